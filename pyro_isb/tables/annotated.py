"""AnnData in memory or on disk, of which only the elements that are asked for are read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables.files import require
from pyro_isb.tables.guards import as_format_error

_BLOCK = 1024  # rows


class InMemory:
    """An AnnData object, which may be backed or lazy."""

    def __init__(self, adata: Any) -> None:
        self.adata = adata
        self.columns: list[Any] = list(adata.obs.columns)
        self.obsm: Mapping[str, Any] = adata.obsm
        self.layers: Mapping[str, Any] = adata.layers

    def column(self, position: int) -> pd.Series:
        """Return a column of ``obs``, indexed by position."""
        obs, name = self.adata.obs, self.columns[position]
        column = (
            obs[[name]].to_memory()[name] if hasattr(obs, "to_memory") else obs.iloc[:, position]
        )
        return column.reset_index(drop=True)

    def cells(self) -> Any:
        """Return ``obs_names``."""
        return np.asarray(self.adata.obs_names, object)

    def genes(self) -> list[str]:
        """Return ``var_names``."""
        return list(map(str, self.adata.var_names))

    def matrix(self, place: str, name: str) -> Any:
        """Return ``X``, or an entry of ``obsm`` or ``layers``: a data frame, or a sliceable."""
        found = self.adata.X if place == "X" else getattr(self, place)[name]
        return found.to_memory() if hasattr(found, "ds") else found


class OnDisk(InMemory):
    """The groups of an ``.h5ad`` file or a Zarr store."""

    def __init__(self, root: Any, io: Any, path: Path) -> None:
        self.root, self.io, self.path = root, io, path
        self.columns = list(map(str, root["obs"].attrs["column-order"]))
        self.obsm, self.layers = (root.get(name, {}) for name in ("obsm", "layers"))

    def column(self, position: int) -> pd.Series:
        name = self.columns[position]
        return pd.Series(self._read(self.root["obs"][name]), name=name)

    def cells(self) -> Any:
        obs = self.root["obs"]
        return np.asarray(self._read(obs[obs.attrs["_index"]]), object)

    def genes(self) -> list[str]:
        var = self.root["var"]
        return list(map(str, self._read(var[var.attrs["_index"]])))

    def matrix(self, place: str, name: str) -> Any:
        element = self.root.get("X") if place == "X" else self.root[place][name]
        kind = None if element is None else element.attrs.get("encoding-type", "array")
        if kind in ("csr_matrix", "csc_matrix"):
            return self.io.sparse_dataset(element)
        return element if kind in (None, "array") else self._read(element)

    def _read(self, element: Any) -> Any:
        fault = f"{element.name} in {self.path} cannot be read"
        with as_format_error(fault, "If a newer anndata wrote it, upgrade anndata."):
            return self.io.read_elem(element)


@contextmanager
def opened(adata: Any) -> Iterator[InMemory]:
    """Yield a view of AnnData, or of the file or folder at a path."""
    if hasattr(adata, "obsm"):
        yield InMemory(adata)
        return
    if not isinstance(adata, str) and not hasattr(adata, "__fspath__"):
        raise TypeError(f"`adata` must be AnnData or a path, not a {type(adata).__name__}.")
    if not (path := Path(adata)).exists():
        raise FileNotFoundError(f"There is no file at {path}; check the path of the AnnData.")
    anndata, zarr = require("anndata", "anndata", path), path.is_dir()
    library = require("zarr" if zarr else "h5py", "anndata", path)
    try:
        root = library.open_group(str(path), mode="r") if zarr else library.File(path, "r")
        current = root["obs"].attrs.get("encoding-version", "0.1.0") != "0.1.0"
    except (OSError, KeyError, ValueError) as error:
        kind = "AnnData store of Zarr" if zarr else ".h5ad file"
        raise FormatError(f"{path} is not a readable {kind} ({error}).") from None
    try:
        if current:
            yield OnDisk(root, anndata.io, path)
        else:  # from before anndata 0.8, whose elements cannot be read one by one
            yield InMemory(anndata.read_zarr(path) if zarr else anndata.read_h5ad(path))
    finally:
        if not zarr:
            root.close()


def basis_of(view: InMemory, basis: str | None) -> tuple[Any, list[str]]:
    """Return the matrix that ``basis`` names, and the names of its columns."""
    genes = basis in (None, "X")
    if basis is not None and basis in view.obsm:
        matrix = view.matrix("obsm", basis)
        if isinstance(matrix, pd.DataFrame):
            return matrix, list(map(str, matrix.columns))
        if len(shape := getattr(matrix, "shape", ())) != 2:
            raise FormatError(f"`basis` {basis!r} has shape {list(shape)}; it must be a matrix.")
        stem = "pc" if basis == "X_pca" else basis.removeprefix("X_")
        return matrix, [f"{stem}{k + 1}" for k in range(matrix.shape[1])]
    if genes or basis in view.layers:
        matrix = view.matrix("X" if genes else "layers", str(basis))
        if matrix is not None:
            return matrix, view.genes()
    known = [*view.obsm, *["X"] * (not genes), *view.layers]
    raise FormatError(f"`basis` is {basis!r}, but the AnnData has only {known}.")


def dense_columns(matrix: Any, positions: list[int], dtype: Any) -> tuple[Any, Any]:
    """Return some columns of a dense, sparse, stored or lazy matrix, and its rows' totals."""
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise FormatError(f"`basis` holds {matrix.dtype}, not numbers. Name another.")
    if getattr(matrix, "format", None) == "csc":  # whose rows cannot be read apart
        matrix = (matrix.to_memory() if hasattr(matrix, "to_memory") else matrix).tocsr()
    count = matrix.shape[0]
    dense, totals = np.empty((count, len(positions)), dtype), np.empty(count)
    for start in range(0, count, _BLOCK):
        rows = slice(start, min(start + _BLOCK, count))
        block = matrix[rows]
        block = block.compute() if hasattr(block, "compute") else block
        totals[rows], block = np.ravel(block.sum(1)), block[:, positions]
        dense[rows] = block.toarray() if hasattr(block, "toarray") else block
    return dense, totals
