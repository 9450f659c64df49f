"""Choosing one of AnnData's matrices, and reading it as coordinates."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from pyro_isb._support.memory import require_memory
from pyro_isb.errors import FormatError
from pyro_isb.model.defaults import DEFAULT_BASIS
from pyro_isb.tables import cells
from pyro_isb.tables.annotated import InMemory
from pyro_isb.tables.columns import coordinates, positions_of

BYTES_PER_VALUE = 40  # float64, and the copies that building a model makes
_BYTES_PER_COUNT = 24  # float32, likewise
_BLOCK = 1024  # rows
_EMBEDDING = re.compile(r"(?!velocity).*(pca|harmony|sca?n?vi|mnn|scanorama|latent|integr|emb|lsi)")


def chosen_basis(view: InMemory, basis: str | None, counts: bool, notes: list[str]) -> str | None:
    """Return the basis to read. Where the choice was left open, note it and the other options."""
    if counts and basis == DEFAULT_BASIS:  # which holds no counts
        layers = sorted(view.layers, key=lambda name: name != "counts")
        named = [name for name in layers if re.search("count|raw|umi", str(name).casefold())]
        options = [*named[: "counts" in named], "X", *named, *["raw"] * view.has_raw]
        basis = next((name for name in options if holds_counts(view, name)), options[0])
        notes.append(f"The counts were read from {basis!r}; `basis` names another layer.")
    elif basis is DEFAULT_BASIS and basis in view.obsm:
        others = [name for name in view.obsm if name != basis]
        if any(_EMBEDDING.match(name.casefold()) for name in others):
            notes.append(f"The coordinates are {basis!r}; `basis` chooses one of {others} instead.")
    return None if basis is None else str(basis)


def holds_counts(view: InMemory, basis: str) -> bool:
    """Whether the first rows of a matrix are whole numbers, none of them negative."""
    if basis == "X" and view.matrix("X", basis) is None:
        return False
    matrix = basis_of(view, basis)[0]
    block = computed(matrix[: min(_BLOCK, matrix.shape[0])])
    numbers = block.data if issparse(block) else np.asarray(block)
    return not ((numbers < 0) | (numbers > np.floor(numbers))).any()


def basis_of(view: InMemory, basis: str | None) -> tuple[Any, list[str]]:
    """Return the matrix that ``basis`` names, and the names of its columns."""
    if basis is not None and basis in view.obsm:
        matrix = view.matrix("obsm", basis)
        if isinstance(matrix, pd.DataFrame):
            return matrix, list(map(str, matrix.columns))
        if len(shape := getattr(matrix, "shape", ())) != 2:
            raise FormatError(f"`basis` {basis!r} has shape {list(shape)}; it must be a matrix.")
        stem = "pc" if basis == "X_pca" else basis.removeprefix("X_")
        return matrix, [f"{stem}{k + 1}" for k in range(matrix.shape[1])]
    places = {"raw": "raw"} if view.has_raw else {}
    places |= dict.fromkeys(view.layers, "layers") | {"X": "X"}
    place = places.get(basis or "X")
    if place is not None and (matrix := view.matrix(place, basis or "X")) is not None:
        return matrix, view.genes(place)
    known = [*view.obsm, *(name for name in places if name != (basis or "X"))]
    raise FormatError(f"`basis` is {basis!r}, but the AnnData has only {known}.")


def read_basis(
    view: InMemory, basis: str | None, columns: list[Any] | None, counts: bool, notes: list[str]
) -> tuple[pd.DataFrame, Any]:
    """Return the coordinates, and each row's total over all the columns."""
    matrix, names = basis_of(view, basis)
    positions = list(range(len(names))) if columns is None else positions_of(names, columns)
    if isinstance(matrix, pd.DataFrame):
        if any(dtype.kind not in "biuf" for dtype in matrix.dtypes):
            parts = [
                matrix.iloc[:, k].reset_index(drop=True).rename(n) for k, n in enumerate(names)
            ]
            wanted = columns and [names[k] for k in positions]
            values = coordinates(list(map(cells.clean, parts)), wanted, ".", notes, genes=counts)
            return values, values.sum(axis=1)
        matrix = matrix.to_numpy(np.float64, na_value=np.nan)
    size, dtype = (_BYTES_PER_COUNT, np.float32) if counts else (BYTES_PER_VALUE, np.float64)
    require_memory(
        size * matrix.shape[0] * len(positions),
        f"{matrix.shape[0]:,} cells x {len(positions):,} coordinates",
        "Use a `basis` such as X_pca, or fewer `columns`.",
    )
    if len(positions) < len(names):
        notes.append(f"Left out {len(names) - len(positions)} columns that were not asked for.")
    dense, totals = _dense_columns(matrix, positions, dtype)
    return pd.DataFrame(dense, columns=[names[k] for k in positions], copy=False), totals


def _dense_columns(matrix: Any, positions: list[int], dtype: Any) -> tuple[Any, Any]:
    """Return some columns of a dense, sparse, stored or lazy matrix, and its rows' totals."""
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise FormatError(f"`basis` holds {matrix.dtype}, not numbers. Name another.")
    if getattr(matrix, "format", None) == "csc":  # whose rows cannot be read apart
        matrix = (matrix.to_memory() if hasattr(matrix, "to_memory") else matrix).tocsr()
    count = matrix.shape[0]
    dense, totals = np.empty((count, len(positions)), dtype), np.empty(count)
    for start in range(0, count, _BLOCK):
        rows = slice(start, min(start + _BLOCK, count))
        block = computed(matrix[rows])
        totals[rows], block = np.ravel(block.sum(1)), block[:, positions]
        dense[rows] = block.toarray() if issparse(block) else block
    return dense, totals


def computed(block: Any) -> Any:
    """Return a block of a matrix that may be lazy."""
    return block.compute() if hasattr(block, "compute") else block
