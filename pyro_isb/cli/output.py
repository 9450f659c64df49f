"""Writing tables that a spreadsheet opens as they were meant."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

from pyro_isb._support.files import replacing

_METHODS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zip": "zip"}


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """Write to ``path``, atomically, or to standard output."""
    header, table = [as_text(str(name)) for name in table.columns], table.copy(deep=False)
    words = header.copy()
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            column = table.iloc[:, position].astype(object)
            table.isetitem(
                position, column.map(lambda cell: as_text(str(cell)), "ignore").to_numpy()
            )
            words += map(str, column.unique())
    if path is None:
        # Standard output translates line ends itself.
        table.to_csv(sys.stdout, header=header, index=False, lineterminator="\n")
        return
    encoding = "utf-8" if "".join(words).isascii() else "utf-8-sig"  # so that Excel reads names
    with replacing(path) as scratch:
        table.to_csv(
            scratch, header=header, index=False, encoding=encoding, compression=_compression(path)
        )


def _compression(path: Path) -> Any:
    """Return what the suffix asks for, which pandas cannot see on a scratch file."""
    inner = {"zip": {"archive_name": path.stem}}
    method = _METHODS.get(path.suffix.casefold())
    return method and {"method": method, **inner.get(method, {})}


def as_text(name: str) -> str:
    """Keep a spreadsheet from reading a name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
