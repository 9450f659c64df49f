"""The genes that go with each fate: their correlations with its probability, within each time."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.expression import Expression, expression
from pyro_isb.analysis.genes import Ancestry, margin
from pyro_isb.fitted.fitted import Fitted

_FEWEST_CELLS = 10
_BATCHES = 32  # of cells, which the jackknife leaves out in turn
_ROUNDING = 1e-11  # of a gene's sum of squares, below which it does not vary


def drivers(
    fitted: Fitted,
    data: Any,
    label: str,
    among: Any,
    layer: str | None,
    end_time: float | None,
    memory: Any,
    seed: int | None,
    reading: dict[str, Any],
) -> pd.DataFrame:
    """Do the work of :meth:`Bridge.drivers`, which describes the arguments."""
    data, cells = Ancestry.read(fitted, data, label, reading)
    descendants = Descendants.of(cells, end_time, memory, seed)
    with expression(data, descendants.cells, layer) as genes:
        chosen = chosen_cells(descendants.cells, genes, among)
        return table_of_drivers(Ancestry.of(descendants), genes, chosen)


def chosen_cells(cells: Cells, genes: Expression, among: Any) -> np.ndarray:
    """Return which cells count: those before the last time that are ``among`` labels or a mask."""
    assert cells.labels is not None
    chosen = cells.times < cells.times.max()
    if among is not None:
        wanted = np.atleast_1d(np.asarray(sorted(among) if isinstance(among, set) else among))
        if wanted.dtype == bool:
            if wanted.shape != genes.matrix.shape[:1]:
                raise ValueError(
                    f"`among` is a mask of shape {list(wanted.shape)}, but the data have "
                    f"{genes.matrix.shape[0]} rows. Give one entry for each."
                )
            chosen &= wanted[genes.rows]
        else:
            known = cells.labels.categories
            if unknown := [name for name in wanted.tolist() if name not in known]:
                raise ValueError(f"`among` names {unknown}, but the labels are {list(known[:30])}.")
            chosen &= cells.labels.isin(wanted)
    if chosen.sum() < _FEWEST_CELLS:
        raise ValueError(
            f"`among` leaves {chosen.sum()} cells before the last time, and a correlation needs "
            f"{_FEWEST_CELLS}. Take in more."
        )
    return chosen


def table_of_drivers(ancestry: Ancestry, genes: Expression, chosen: np.ndarray) -> pd.DataFrame:
    """Return the long table for the ``chosen`` cells."""
    times = np.unique(ancestry.cells.times, return_inverse=True)[1]
    fates = ancestry.variants / ancestry.variants.sum(2, keepdims=True).clip(1e-300)
    for time in np.unique(times[chosen]):
        rows = chosen & (times == time)
        fates[:, rows] -= fates[:, rows].mean(1, keepdims=True)
    batches, replicates = _batches(ancestry.replicates, chosen)
    sums = _Sums.of(genes, fates, times, batches)
    varies, is_open = sums.genes.sum(0) > 0, sums.fates.sum(0) > 1e-12
    _note_constant(np.array(genes.genes)[~varies], "genes do not vary")
    _note_constant(ancestry.fates[~is_open], "fates' probabilities do not vary")

    z = _fisher(sums.by_variant, sums.genes.sum(0), (fates[:, chosen] ** 2).sum(1))
    half = np.zeros_like(z[0])
    for parts in (np.arange(len(replicates)), replicates):  # the wider of the two
        if (count := len(np.unique(parts))) > 1:
            half = np.maximum(half, margin(sums.jackknife(parts), count - 1, z))
    bounds = {"correlation": z[0], "low": z[0] - half, "high": z[0] + half}
    index = pd.MultiIndex.from_product([ancestry.fates, genes.genes], names=["fate", "gene"])
    table = index.to_frame(index=False).assign(
        **{k: np.tanh(v.T.ravel()) for k, v in bounds.items()}
    )
    order = np.lexsort((-table.correlation, index.codes[0]))
    kept = order[np.outer(is_open, varies).ravel()[order]]
    return ancestry.cells.coloured(table.iloc[kept].reset_index(drop=True))


class _Sums(NamedTuple):
    """Sums of the products and the squares of genes and fates, less their means at each time."""

    products: np.ndarray  # (batches, genes, fates)
    genes: np.ndarray  # (batches, genes)
    fates: np.ndarray  # (batches, fates)
    by_variant: np.ndarray  # (variants, genes, fates), the products over all the batches

    @classmethod
    def of(
        cls, genes: Expression, fates: np.ndarray, times: np.ndarray, batches: np.ndarray
    ) -> "_Sums":
        """Pass once over the genes. A cell of the batch -1 does not count."""
        count, size, kinds = batches.max() + 1, len(genes.genes), fates.shape[2]
        at_time, beside = np.eye(times.max() + 1)[times], np.hstack(list(fates))
        products, by_variant = np.zeros((count, size, kinds)), np.zeros((size, len(fates) * kinds))
        squares, totals = np.zeros((count, size)), np.zeros((count, at_time.shape[1], size))
        for cells, columns, tile in genes.tiles():
            for batch in np.unique(batches[cells][batches[cells] >= 0]):
                rows = np.flatnonzero(batches[cells] == batch)
                x, own = tile[rows], cells[rows]
                found = x.T @ beside[own]
                products[batch, columns] += found[:, :kinds]
                by_variant[columns] += found
                is_sparse = scipy.sparse.issparse(x)
                squares[batch, columns] += np.ravel((x.power(2) if is_sparse else x**2).sum(0))
                by_time = scipy.sparse.csr_matrix(at_time[own].T) @ x
                totals[batch, :, columns] += by_time.toarray() if is_sparse else by_time

        members = (batches == np.arange(count)[:, None]).astype(float)
        sizes = members @ at_time
        means = totals.sum(0) / sizes.sum(0).clip(1)[:, None]
        for batch, weights in enumerate(members):
            products[batch] -= means.T @ ((at_time * weights[:, None]).T @ fates[0])
        centred = squares - 2 * (totals * means).sum(1) + sizes @ means**2
        centred *= centred.sum(0) > _ROUNDING * squares.sum(0)
        return cls(
            products, centred, members @ fates[0] ** 2, np.stack(np.hsplit(by_variant, len(fates)))
        )

    def jackknife(self, parts: np.ndarray) -> np.ndarray:
        """Return the variance of Fisher's z, from leaving out each part's batches in turn."""
        totals, found = [sums.sum(0) for sums in self[:3]], []
        for part in np.unique(parts):
            left = [
                total - sums[parts == part].sum(0)
                for total, sums in zip(totals, self, strict=False)
            ]
            found.append(_fisher(*left).astype(np.float32))
        return (len(found) - 1) * np.var(found, 0)


def _fisher(products: np.ndarray, genes: np.ndarray, fates: np.ndarray) -> np.ndarray:
    """Return Fisher's z of the correlations ``[..., genes, fates]``, or 0 where there is none."""
    sizes = np.sqrt((genes[:, None] * fates[..., None, :]).clip(0))
    correlations = np.divide(products, sizes, out=np.zeros_like(products), where=sizes > 1e-150)
    return np.arctanh(correlations.clip(-0.999999, 0.999999))


def _batches(replicates: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Deal the chosen cells into batches within replicates. Also return each batch's replicate."""
    each = -(-_BATCHES // (replicates.max() + 1))
    turns = np.random.default_rng(0).permutation(chosen.sum()) % each
    names, numbers = np.unique(replicates[chosen] * each + turns, return_inverse=True)
    batches = np.full(len(chosen), -1)
    batches[chosen] = numbers
    return batches, names // each


def _note_constant(names: Any, why: str) -> None:
    if len(names):
        warnings.warn(
            f"{len(names)} {why} among these cells within a time, so they have no correlation and "
            f"are left out: {list(map(str, names[:5]))}{' and more' * (len(names) > 5)}.",
            stacklevel=5,
        )
