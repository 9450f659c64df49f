"""Barcodes, by which cells are known to descend from one cell."""

from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import Times
from pyro_isb.errors import FormatError
from pyro_isb.tables.basis import computed


def clones_of_matrix(matrix: Any, name: str, notes: list[str]) -> pd.Series:
    """Return each cell's clone, as the column of its largest entry in a cells-by-clones matrix."""
    from scipy.sparse import csr_matrix

    try:
        loaded = matrix.to_memory() if hasattr(matrix, "to_memory") else computed(matrix)
        entries = csr_matrix(loaded, dtype=float)
    except (TypeError, ValueError):
        raise FormatError(
            f"`clone` names obsm[{name!r}], which is no matrix of numbers. Give a cells-by-clones "
            "matrix, or a column of `obs`."
        ) from None
    entries.data = np.nan_to_num(entries.data)
    counts = np.ravel((entries > 0).sum(1))
    if several := int((counts > 1).sum()):
        notes.append(
            f"{several} cells have several clones in {name!r}; each got its largest entry."
        )
    return pd.Series(np.ravel(entries.argmax(1)), name=name).where(counts > 0)


def why_useless(clones: pd.Series, times: Times) -> str | None:
    """Return why these barcodes say nothing about fates, if that is so."""
    rows = pd.DataFrame({"clone": clones.to_numpy(), "time": times}).dropna()
    if rows.clone.nunique() == len(rows):
        return "no two cells have the same barcode"
    if rows.clone.nunique() == 1:
        return "all the barcodes are the same"
    return (
        None if rows.drop_duplicates().clone.duplicated().any() else "no clone is seen at two times"
    )
