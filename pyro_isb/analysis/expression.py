"""The genes of AnnData, or the markers of a table, read in tiles that take little memory."""

import difflib
import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from pyro_isb.analysis.cells import Cells
from pyro_isb.likelihoods import Counts
from pyro_isb.tables.annotated import is_anndata, opened
from pyro_isb.tables.basis import basis_of, computed, holds_counts
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.sources import read_table

_INSPECTED_ROWS, _MIN_SCALED_TOTAL = 64, 100.0  # for recognising normalised counts
_ENTRIES = 2**25  # rows × columns of a sparse tile; a dense tile has a quarter of that


@dataclass(frozen=True, eq=False)
class Expression:
    """A matrix of cells by genes, which may be dense, sparse, backed or lazy.

    Attributes:
        genes: The name of each column.
        rows: The matrix row of each of the cells that are analysed.
        are_counts: Whether it holds raw counts, which are normalised as they are read.
    """

    matrix: Any
    genes: list[str]
    rows: np.ndarray
    are_counts: bool

    def _positions(self, genes: Any) -> list[int]:
        """Return the column indices of the named ``genes``, or raise for an unknown name."""
        wanted = list(dict.fromkeys(map(str, [genes] if isinstance(genes, str) else genes)))
        if not wanted:
            raise ValueError("`genes` is empty; name at least one.")
        places = {name: k for k, name in enumerate(self.genes)}
        for name in (name for name in wanted if name not in places):
            spellings = {known.casefold(): known for known in self.genes}
            near = [
                spellings[k] for k in difflib.get_close_matches(name.casefold(), spellings, 3, 0.3)
            ]
            raise ValueError(
                f"`genes` names {name!r}, which the data do not have. The nearest names are "
                f"{near or self.genes[:3]}."
            )
        return [places[name] for name in wanted]

    def tiles(self) -> Iterator[tuple[np.ndarray, slice, Any]]:
        """Yield the analysed cells' expression in blocks: (cell indices, gene slice, values).

        The values are float64, and may be sparse. Raw counts are scaled to the median total count
        and transformed by ``log(1 + x)``. Missing or infinite values raise an error.
        """
        cell_of_row = np.full(self.matrix.shape[0], -1)
        cell_of_row[self.rows] = np.arange(len(self.rows))
        for rows, columns, tile in self._raw_tiles():
            if (is_analysed := cell_of_row[rows] >= 0).any():
                tile = (tile if is_analysed.all() else tile[is_analysed]).astype(np.float64)
                cells = cell_of_row[rows][is_analysed]
                if self.are_counts:
                    scaling = scipy.sparse.diags(self._normalising_factors[self.rows[cells]])
                    tile = (scaling @ scipy.sparse.csr_matrix(tile)).log1p()
                if not np.isfinite(tile.data if scipy.sparse.issparse(tile) else tile).all():
                    raise ValueError(
                        "The genes hold missing or infinite values. Fill them in, or name another "
                        "`layer`."
                    )
                yield cells, columns, tile

    def frame(self, genes: Any) -> pd.DataFrame:
        """Return a dense table of the named ``genes``, with a row for each analysed cell.

        Raw counts are scaled to the median total count and transformed by ``log(1 + x)``.
        """
        wanted = np.array(self._positions(genes))
        values = np.zeros((len(self.rows), len(wanted)))
        for cells, columns, tile in self.tiles():
            inside = np.flatnonzero((columns.start <= wanted) & (wanted < columns.stop))
            part = tile[:, wanted[inside] - columns.start]
            values[np.ix_(cells, inside)] = part.toarray() if scipy.sparse.issparse(part) else part
        return pd.DataFrame(values, columns=[self.genes[k] for k in wanted])

    @cached_property
    def _normalising_factors(self) -> np.ndarray:
        """The factor for each row of the matrix that scales its total count to the median total."""
        totals = np.zeros(self.matrix.shape[0])
        for rows, _, tile in self._raw_tiles():
            totals[rows] += np.ravel(tile.sum(1, dtype=np.float64))
        return max(float(np.median(totals)), 1.0) / totals.clip(min=1)

    def _raw_tiles(self) -> Iterator[tuple[slice, slice, Any]]:
        """Yield the stored matrix in blocks, as (row slice, column slice, raw values)."""
        by_column = getattr(self.matrix, "format", None) == "csc"
        length, width = self.matrix.shape[:: -1 if by_column else 1]
        size = max(1, _ENTRIES // width // (1 if hasattr(self.matrix, "format") else 4))
        for start in range(0, length, size):
            parts = slice(start, min(start + size, length)), slice(0, width)
            rows, columns = parts[::-1] if by_column else parts
            tile = computed(self.matrix[:, columns] if by_column else self.matrix[rows])
            yield rows, columns, tile.tocsr() if scipy.sparse.issparse(tile) else np.asarray(tile)


@contextmanager
def expression(data: Any, cells: Cells, layer: str | None) -> Iterator[Expression]:
    """Open the expression matrix of ``data``, the table or AnnData from which ``cells`` came.

    ``layer`` names a layer of AnnData or ``"raw"``, and defaults to ``X``. Counts are normalised
    and log-transformed as they are read, and repeated gene names get a suffix, each with a warning.
    """
    if not is_anndata(data):
        if layer is not None:
            raise ValueError("`layer` is for AnnData, but `data` is a table. Drop it.")
        yield _of_table(data, cells)
        return
    with opened(data) as view:
        known = (
            ["X"] * (view.matrix("X", "X") is not None) + [*view.layers] + ["raw"] * view.has_raw
        )
        if (name := layer or "X") not in known:
            raise ValueError(f"`layer` is {name!r}, but the AnnData has genes only in {known}.")
        matrix, genes = basis_of(view, name)
        are_counts = holds_counts(view, name) or _are_scaled_counts(matrix)
        yield _checked(Expression(matrix, genes, cells.index.to_numpy(), are_counts))


def _are_scaled_counts(matrix: Any) -> bool:
    """Return whether the matrix looks like counts that were normalised but not log-transformed.

    That is so if its first 64 rows are non-negative and share one total above 100.
    """
    block = computed(matrix[: min(_INSPECTED_ROWS, matrix.shape[0])])
    totals = np.ravel(block.sum(1))
    return bool(block.min() >= 0 and totals.min() > max(0.999 * totals.max(), _MIN_SCALED_TOTAL))


def _of_table(table: Any, cells: Cells) -> Expression:
    """Return a table's measured columns as an expression matrix for the ``cells``.

    A missing value is replaced by its column's mean at that time.
    """
    options: Any = cells.options | {"columns": None, "places": False}
    course = read_table(
        table, bins=0, instrument=Instrument(None, "free"), roles=cells.roles, **options
    )
    values = course.values.reindex(cells.index)
    values = values.fillna(values.groupby(cells.times).transform("mean")).fillna(values.mean())
    is_frame = isinstance(table, pd.DataFrame)
    whole = values.reindex(table.index if is_frame else course.values.index).fillna(0)
    are_counts = any(
        isinstance(item.likelihood, Counts) for item in cells.fitted.model.observations
    )
    rows = whole.index.get_indexer(cells.index)
    return _checked(Expression(whole.to_numpy(), list(map(str, whole)), rows, are_counts))


def _checked(matrix: Expression) -> Expression:
    """Return the matrix with unique gene names; warn of repeated names and of raw counts."""
    if matrix.are_counts:
        warnings.warn(
            "The genes are raw counts, or counts that were only scaled. Each cell's were brought "
            "to the median total, and given as log(1 + x). `layer` names values that are ready.",
            stacklevel=6,
        )
    names, taken = list(matrix.genes), set(matrix.genes)
    renamed = []
    for position in np.flatnonzero(pd.Index(names).duplicated()):
        candidates = (f"{names[position]}-{number}" for number in itertools.count(1))
        names[position] = next(name for name in candidates if name not in taken)
        taken.add(names[position])
        renamed.append(names[position])
    if renamed:
        warnings.warn(
            f"{len(renamed)} genes have the name of an earlier one, and are told apart by a "
            f"suffix: {renamed[:5]}.",
            stacklevel=6,
        )
    return replace(matrix, genes=names)
