"""Reading a Parquet file or folder, whose size is checked before any row is read."""

from pathlib import Path

import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables.guards import require, require_memory_for_paths, require_modest_expansion

_BYTES_PER_VALUE, _COPIES = 8, 5


def is_parquet(path: Path) -> bool:
    """Whether ``path`` is a Parquet file, or a folder of them as Spark and pandas write it."""
    if not path.is_dir():
        return path.is_file() and _begins_like_parquet(path)
    if any((path / name).exists() for name in (".zgroup", "zarr.json")):
        return False
    parts = (item for item in path.rglob("[!._]*") if item.is_file())
    return path.suffix.casefold() in (".parquet", ".pq") or any(map(_begins_like_parquet, parts))


def _begins_like_parquet(path: Path) -> bool:
    with path.open("rb") as handle:
        return handle.read(4) == b"PAR1"


def read_parquet(path: Path, notes: list[str]) -> pd.DataFrame:
    """Return the columns that hold one plain value in each row, and note the others."""
    arrow, datasets = (require(name, "parquet", path) for name in ("pyarrow", "pyarrow.dataset"))
    kinds = arrow.types
    unusable = (kinds.is_nested, kinds.is_binary, kinds.is_large_binary, kinds.is_fixed_size_binary)
    try:
        data = datasets.dataset(path, partitioning="hive")
        schemas = [data.schema, *(part.physical_schema for part in data.get_fragments())]
        schema = arrow.unify_schemas(schemas, promote_options="permissive")
        data = datasets.dataset(path, schema, partitioning="hive")
        kept = [item.name for item in data.schema if not any(f(item.type) for f in unusable)]
        parts = [part.metadata for part in data.get_fragments()]
        groups = [part.row_group(k) for part in parts for k in range(part.num_row_groups)]
        size = sum(
            max(_BYTES_PER_VALUE * g.num_rows * len(kept), g.total_byte_size) for g in groups
        )
        require_modest_expansion(size, sum(Path(name).stat().st_size for name in data.files), path)
        require_memory_for_paths(_COPIES * size, path)
        if others := [name for name in data.schema.names if name not in kept]:
            notes.append(nested_note(others))
        texts = [item.name for item in data.schema if kinds.is_string(item.type)]
        stored = [name for name in texts if any(name in part.names for part in schemas[1:])]
        once = datasets.ParquetFileFormat(dictionary_columns=stored)  # each text is then held once
        held = arrow.dictionary(arrow.int32(), arrow.string())
        fields = [item.with_type(held) if item.name in stored else item for item in schema]
        table = datasets.dataset(path, arrow.schema(fields), once, partitioning="hive").to_table(
            kept
        )
        frame: pd.DataFrame = table.to_pandas(ignore_metadata=True)
        saved = (schema.pandas_metadata or {}).get("index_columns", ())
        if index := [name for name in saved if name in kept]:
            frame = frame.set_index(index)
    except (arrow.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, MemoryError | FormatError):
            raise
        raise FormatError(f"{path} is a damaged Parquet file ({error}). Save it again.") from None
    return frame


def nested_note(names: list[str]) -> str:
    """Return the note for columns that hold no plain values."""
    return f"Left out the columns {names}, which hold lists, records or bytes."
