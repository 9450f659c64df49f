"""Driver genes: the correlation of each gene with each fate's probability, within times."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.expression import Expression, expression
from pyro_isb.analysis.genes import Ancestry, interval_half_width
from pyro_isb.fitted.fitted import Fitted

_MIN_CELLS = 10
_BATCHES = 32  # batches of cells, which the jackknife leaves out in turn
_ROUNDING = 1e-11  # a gene is constant if its centred sum of squares is under this part of the raw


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
    """Return each gene's correlation with each fate's probability; see :meth:`Bridge.drivers`.

    The correlations are within times, over the cells before the last time that ``among`` selects,
    and come with 90% intervals. ``reading`` has the options with which ``data`` is read.
    """
    data, cells = Ancestry.read(fitted, data, label, reading)
    descendants = Descendants.of(cells, end_time, memory, seed)
    with expression(data, descendants.cells, layer) as genes:
        chosen = chosen_cells(descendants.cells, genes, among)
        return table_of_drivers(Ancestry.of(descendants), genes, chosen)


def chosen_cells(cells: Cells, genes: Expression, among: Any) -> np.ndarray:
    """Return the mask of the ``cells`` over which genes are correlated with fates.

    It selects the cells before the last time that are in ``among``, which may be labels, a mask
    over the rows of the expression matrix ``genes``, or ``None`` for all. Raise ``ValueError`` if
    fewer than 10 cells are left.
    """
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
    if chosen.sum() < _MIN_CELLS:
        raise ValueError(
            f"`among` leaves {chosen.sum()} cells before the last time, and a correlation needs "
            f"{_MIN_CELLS}. Take in more."
        )
    return chosen


def table_of_drivers(ancestry: Ancestry, genes: Expression, chosen: np.ndarray) -> pd.DataFrame:
    """Return the correlation of each gene with each fate's probability, over the ``chosen`` cells.

    The table has the columns ``fate``, ``gene``, ``correlation``, ``low`` and ``high``. Genes and
    probabilities are centred within each time before Pearson's ``r`` is taken. The 90% interval is
    symmetric in Fisher's ``z = artanh r``. It combines the variation between the ensemble's
    members with a jackknife, over batches of cells or over replicates, whichever is wider. Constant
    genes and fates are left out with a warning. Each fate's genes are sorted by falling ``r``.
    """
    times = np.unique(ancestry.cells.times, return_inverse=True)[1]
    fates = ancestry.variants / ancestry.variants.sum(2, keepdims=True).clip(1e-300)
    for time in np.unique(times[chosen]):
        rows = chosen & (times == time)
        fates[:, rows] -= fates[:, rows].mean(1, keepdims=True)
    batches, replicates = _batches(ancestry.replicates, chosen)
    sums = _Sums.of(genes, fates, times, batches)
    gene_varies = sums.genes.sum(0) > 0
    fate_varies = sums.fates.sum(0) > 1e-12
    _warn_of_constant(np.array(genes.genes)[~gene_varies], "genes do not vary")
    _warn_of_constant(ancestry.fates[~fate_varies], "fates' probabilities do not vary")

    z = _fisher_z(sums.by_variant, sums.genes.sum(0), (fates[:, chosen] ** 2).sum(1))
    half_width = np.zeros_like(z[0])
    for groups in (np.arange(len(replicates)), replicates):  # keep the wider interval
        if (count := len(np.unique(groups))) > 1:
            half_width = np.maximum(
                half_width, interval_half_width(sums.jackknife(groups), count - 1, z)
            )
    bounds = {"correlation": z[0], "low": z[0] - half_width, "high": z[0] + half_width}
    index = pd.MultiIndex.from_product([ancestry.fates, genes.genes], names=["fate", "gene"])
    table = index.to_frame(index=False).assign(
        **{k: np.tanh(v.T.ravel()) for k, v in bounds.items()}
    )
    order = np.lexsort((-table.correlation, index.codes[0]))
    kept = order[np.outer(fate_varies, gene_varies).ravel()[order]]
    return ancestry.cells.coloured(table.iloc[kept].reset_index(drop=True))


class _Sums(NamedTuple):
    """Sufficient statistics for the correlations of genes with fate probabilities.

    Both are centred within each time, and the sums run over the cells of each jackknife batch.

    Attributes:
        products: Sums of gene times fate, ``[batches, genes, fates]``.
        genes: Sums of squares of the genes, ``[batches, genes]``.
        fates: Sums of squares of the fates, ``[batches, fates]``.
        by_variant: Sums of gene times fate over all batches, for each of ``Ancestry.variants``:
            ``[variants, genes, fates]``.
    """

    products: np.ndarray
    genes: np.ndarray
    fates: np.ndarray
    by_variant: np.ndarray

    @classmethod
    def of(
        cls, genes: Expression, fates: np.ndarray, times: np.ndarray, batches: np.ndarray
    ) -> "_Sums":
        """Sum the squares and products of genes and fate probabilities, by jackknife batch.

        The genes are centred within each time, and read in one pass over the expression matrix.

        Args:
            fates: Fate probabilities ``[variants, cells, fates]``, centred within each time. The
                first variant is the estimate, and the others are perturbations of it.
            times: The index of each cell's time.
            batches: The index of each cell's batch, or -1 to leave the cell out.
        """
        num_batches, num_genes, num_fates = batches.max() + 1, len(genes.genes), fates.shape[2]
        at_time = np.eye(times.max() + 1)[times]
        all_fates = np.hstack(list(fates))  # (cells, variants × fates)
        products = np.zeros((num_batches, num_genes, num_fates))
        by_variant = np.zeros((num_genes, len(fates) * num_fates))
        squares = np.zeros((num_batches, num_genes))
        totals = np.zeros((num_batches, at_time.shape[1], num_genes))
        for cells, columns, tile in genes.tiles():
            for batch in np.unique(batches[cells][batches[cells] >= 0]):
                rows = np.flatnonzero(batches[cells] == batch)
                x, cell_rows = tile[rows], cells[rows]
                cross = x.T @ all_fates[cell_rows]
                products[batch, columns] += cross[:, :num_fates]
                by_variant[columns] += cross
                is_sparse = scipy.sparse.issparse(x)
                squares[batch, columns] += np.ravel((x.power(2) if is_sparse else x**2).sum(0))
                by_time = scipy.sparse.csr_matrix(at_time[cell_rows].T) @ x
                totals[batch, :, columns] += by_time.toarray() if is_sparse else by_time

        in_batch = (batches == np.arange(num_batches)[:, None]).astype(float)
        sizes = in_batch @ at_time
        means = totals.sum(0) / sizes.sum(0).clip(1)[:, None]
        for batch, weights in enumerate(in_batch):
            products[batch] -= means.T @ ((at_time * weights[:, None]).T @ fates[0])
        centred = squares - 2 * (totals * means).sum(1) + sizes @ means**2
        centred *= centred.sum(0) > _ROUNDING * squares.sum(0)
        return cls(
            products, centred, in_batch @ fates[0] ** 2, np.stack(np.hsplit(by_variant, len(fates)))
        )

    def jackknife(self, groups: np.ndarray) -> np.ndarray:
        """Return the jackknife variance ``[genes, fates]`` of each correlation's Fisher's z.

        ``groups`` assigns each batch of cells to one of ``G`` groups. With ``z_g`` the estimate
        without group ``g``, the variance is ``(G − 1) / G Σ_g (z_g − mean z)²``.
        """
        totals = [sums.sum(0) for sums in self[:3]]
        estimates = []
        for group in np.unique(groups):
            remaining = [
                total - sums[groups == group].sum(0)
                for total, sums in zip(totals, self, strict=False)
            ]
            estimates.append(_fisher_z(*remaining).astype(np.float32))
        return (len(estimates) - 1) * np.var(estimates, 0)


def _fisher_z(products: np.ndarray, genes: np.ndarray, fates: np.ndarray) -> np.ndarray:
    """Return Fisher's ``z = artanh(S_xy / √(S_xx S_yy))``, or 0 where a sum of squares is zero.

    Args:
        products: The centred cross products ``S_xy``, ``[..., genes, fates]``.
        genes: The genes' sums of squares ``S_xx``, ``[genes]``.
        fates: The fates' sums of squares ``S_yy``, ``[..., fates]``.
    """
    norms = np.sqrt((genes[:, None] * fates[..., None, :]).clip(0))
    correlations = np.divide(products, norms, out=np.zeros_like(products), where=norms > 1e-150)
    return np.arctanh(correlations.clip(-0.999999, 0.999999))


def _batches(replicates: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split the ``chosen`` cells at random into about 32 jackknife batches, within replicates.

    Return each cell's batch, which is -1 if it is not chosen, and each batch's replicate.
    """
    per_replicate = -(-_BATCHES // (replicates.max() + 1))
    within_replicate = np.random.default_rng(0).permutation(chosen.sum()) % per_replicate
    names, numbers = np.unique(
        replicates[chosen] * per_replicate + within_replicate, return_inverse=True
    )
    batches = np.full(len(chosen), -1)
    batches[chosen] = numbers
    return batches, names // per_replicate


def _warn_of_constant(names: Any, why: str) -> None:
    """Warn that the genes or fates ``names``, if any, are left out because they are constant.

    ``why`` is the phrase for the message, such as "genes do not vary".
    """
    if len(names):
        warnings.warn(
            f"{len(names)} {why} among these cells within a time, so they have no correlation and "
            f"are left out: {list(map(str, names[:5]))}{' and more' * (len(names) > 5)}.",
            stacklevel=5,
        )
