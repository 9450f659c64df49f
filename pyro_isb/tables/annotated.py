"""AnnData in memory or on disk, of which only the elements that are asked for are read."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables.guards import as_format_error, require
from pyro_isb.tables.parquet import is_parquet


class InMemory:
    """An AnnData object, which may be backed or lazy."""

    def __init__(self, adata: Any) -> None:
        self.adata = adata
        self.columns: list[Any] = list(adata.obs.columns)
        self.obsm: Mapping[str, Any] = adata.obsm
        self.layers: Mapping[str, Any] = adata.layers
        self.has_raw = getattr(adata, "raw", None) is not None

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

    def colours(self, label: str) -> Any:
        """Return those that scanpy keeps for the categories of a column, if there are any."""
        colours = self.adata.uns.get(f"{label}_colors")
        return colours.compute() if hasattr(colours, "compute") else colours

    def genes(self, place: str) -> list[str]:
        """Return the ``var_names`` that go with the matrix in ``place``."""
        return list(map(str, (self.adata.raw if place == "raw" else self.adata).var_names))

    def matrix(self, place: str, name: str) -> Any:
        """Return ``X``, ``raw``, or an entry of ``obsm`` or ``layers``: a frame, or a sliceable."""
        if place in ("X", "raw"):
            return (self.adata.raw if place == "raw" else self.adata).X
        found = getattr(self, place)[name]
        return found.to_memory() if hasattr(found, "ds") else found


class OnDisk(InMemory):
    """The groups of an ``.h5ad`` file or a Zarr store."""

    def __init__(self, root: Any, io: Any, path: Path) -> None:
        self.root, self.io, self.path = root, io, path
        self.columns = list(map(_text, root["obs"].attrs["column-order"]))
        self.obsm, self.layers = (root.get(name, {}) for name in ("obsm", "layers"))
        self.has_raw = "raw/X" in root

    def column(self, position: int) -> pd.Series:
        name = self.columns[position]
        return pd.Series(self._read(self.root["obs"][name]), name=name)

    def cells(self) -> Any:
        obs = self.root["obs"]
        return np.asarray(self._read(obs[_text(obs.attrs["_index"])]), object)

    def colours(self, label: str) -> Any:
        element = self.root.get(f"uns/{label}_colors")
        return None if element is None else self._read(element)

    def genes(self, place: str) -> list[str]:
        var = self.root["raw/var" if place == "raw" else "var"]
        return list(map(_text, self._read(var[_text(var.attrs["_index"])])))

    def matrix(self, place: str, name: str) -> Any:
        element = self.root.get({"X": "X", "raw": "raw/X"}.get(place, f"{place}/{name}"))
        kind = None if element is None else _text(element.attrs.get("encoding-type", "array"))
        if kind in ("csr_matrix", "csc_matrix"):
            return self.io.sparse_dataset(element)
        return element if kind in (None, "array") else self._read(element)

    def _read(self, element: Any) -> Any:
        fault = f"{element.name} in {self.path} cannot be read"
        with as_format_error(fault, "If a newer anndata wrote it, upgrade anndata."):
            return self.io.read_elem(element)


def _text(name: Any) -> str:
    """Return a name as text. Writers other than Python's store them as bytes of a fixed length."""
    return name.decode() if isinstance(name, bytes) else str(name)


def is_anndata(data: Any) -> bool:
    """Whether this is AnnData, or a path that stands for it."""
    if not isinstance(data, str | os.PathLike):
        return hasattr(data, "obsm")
    path = Path(data)
    return path.suffix.casefold() in (".h5ad", ".zarr") or (path.is_dir() and not is_parquet(path))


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
        current = _text(root["obs"].attrs.get("encoding-version", "0.1.0")) != "0.1.0"
    except (OSError, KeyError, ValueError) as error:
        kind = "AnnData store of Zarr" if zarr else ".h5ad file"
        raise FormatError(f"{path} is not a readable {kind} ({error}).") from None
    try:
        if current:
            yield OnDisk(root, anndata.io, path)
        else:  # from before anndata 0.8, whose elements cannot be read one by one
            with warnings.catch_warnings(action="ignore"):  # that the format is old
                whole = anndata.read_zarr(path) if zarr else anndata.read_h5ad(path)
            _restore_factors(whole.obs, root["obs"].get("__categories", {}))
            yield InMemory(whole)
    finally:
        if not zarr:
            root.close()


def _restore_factors(obs: pd.DataFrame, levels: Mapping[str, Any]) -> None:
    """Give back their labels to R's factors, which some converters leave as bare codes."""
    for name in (name for name in levels if name in obs and obs[name].dtype.kind in "iu"):
        labels = [_text(item) if isinstance(item, bytes) else item for item in levels[name][:]]
        codes = obs[name].to_numpy(np.int64)
        codes = codes - (codes.max() == len(labels))  # R counts from one
        obs[name] = pd.Categorical.from_codes(codes.clip(min=-1).tolist(), pd.Index(labels))
