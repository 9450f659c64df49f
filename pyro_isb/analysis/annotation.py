"""Results in the places where scanpy and CellRank look for them."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from pyro_isb._support.arrays import flatten
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.fates import descendants
from pyro_isb.analysis.transitions import DIES, NEARLY_NONE
from pyro_isb.bridge import Bridge
from pyro_isb.tables.columns import locate

_PATHS = 2**16  # from the cells of one time, shared between them
_NEIGHBOURS = 5  # among which a path's end is shared


@torch.no_grad()
def annotate(
    bridge: Bridge,
    adata: Any,
    *,
    label: str | None = None,
    memory: Any = None,
    seed: int | None = 0,
    **options: Any,
) -> None:
    """Write each cell's velocity, growth and fates into ``adata``, as ``docs/lineage.md`` says.

    Args:
        bridge: The fit.
        adata: AnnData, read as the fit's data were.
        label: The column of cell types. Fates are shares of the types at the last time.
        memory: Another value or prior than the model's.
        seed: Fixes the paths.
        options: For the reader, such as ``time`` and ``basis``.
    """
    cells = Cells.read(bridge, _require_anndata(adata), label, **options)

    def per_cell(values: Any) -> np.ndarray:
        found = np.full((adata.n_obs, *values.shape[1:]), np.nan, np.float32)
        found[cells.index] = values.cpu() if isinstance(values, torch.Tensor) else values
        return found

    basis, velocity = cells.options.get("basis", "X_pca"), bridge.drift(cells.states, cells.times)
    obs = {}
    obsm: dict[str, Any] = {}
    if basis not in adata.obsm or any(item.likelihood for item in bridge.model.observations):
        basis, obsm["X_isb"] = "X_isb", per_cell(flatten(cells.states))
    obsm[f"velocity_{basis.removeprefix('X_')}"] = per_cell(flatten(velocity))
    if bridge.model.growth is not None:
        obs["growth_rate"] = per_cell(bridge.growth(cells.states, cells.times))
    if label is not None:
        table, offspring = all_fates(cells, memory, seed)
        names = [str(name).replace("/", "_") for name in table.columns]  # a slash would not save
        table = pd.DataFrame(per_cell(table.to_numpy()), adata.obs_names, names)
        obsm["fate_probabilities"] = table
        obs |= {f"fate_{name}": table[name].to_numpy() for name in names}
        codes = np.where(table.sum(axis=1) > 0, table.fillna(0).to_numpy().argmax(1), -1)
        if bridge.model.growth is not None:
            obs["descendants"] = per_cell(offspring)
            if (dying := obs["descendants"] < NEARLY_NONE).any():
                names += [DIES] * (DIES not in names)
                codes[dying] = names.index(DIES)
        adata.obs["fate"] = pd.Categorical.from_codes(codes.tolist(), pd.Index(names))
    for name, column in obs.items():
        adata.obs[name] = column
    adata.obsm.update(obsm)


def all_fates(cells: Cells, memory: Any, seed: int | None) -> tuple[pd.DataFrame, np.ndarray]:
    """Return every row's fates among the labels of the last time, and its expected descendants."""
    times, order, parts = np.unique(cells.times), [], []
    for time in times:
        found, labels = cells.descendants(time, times[-1], memory, seed)
        order.append(cells.at(time))
        parts.append(found.sum(1, dtype=float))
    counts = np.concatenate(parts)[np.concatenate(order).argsort()]
    total = counts.sum(1, keepdims=True)
    return pd.DataFrame(counts / total, cells.index, labels.categories), total[:, 0]


@torch.no_grad()
def couplings(
    bridge: Bridge, adata: Any, *, memory: Any = None, seed: int | None = 0, **options: Any
) -> dict[tuple[Any, Any], Any]:
    """Return a sparse coupling from the cells of each time to those of the next.

    Each is AnnData, keyed by the two times as ``adata.obs`` spells them, and sums to one. That is
    the ``couplings`` of CellRank's ``RealTimeKernel``, which needs the time column to be
    categorical, so it is made so.
    """
    import anndata

    cells = Cells.read(bridge, _require_anndata(adata), None, **options)
    name = adata.obs.columns[locate(list(adata.obs.columns), cells.options["time"], "time")]
    spelled, times, found = adata.obs[name].iloc[cells.index], np.unique(cells.times), {}
    if spelled.nunique() > len(times):
        raise ValueError(
            f"`time`: {name!r} has {spelled.nunique()} values for the fit's {len(times)} times. "
            "Couplings need one value for each time; bin that column first."
        )
    if not isinstance(adata.obs[name].dtype, pd.CategoricalDtype):
        adata.obs[name] = pd.Categorical(
            adata.obs[name], [spelled.iloc[cells.at(t)[0]] for t in times]
        )
    for start, end in pairwise(times):
        first, second = cells.at(start), cells.at(end)
        count, blocks = min(max(_PATHS // len(first), 2), 64), []
        x, later = cells.states[first], cells.states[second]
        for near, weights in descendants(
            bridge, x, start, end, later, count, memory, seed, _NEIGHBOURS
        ):
            values = weights[..., None].expand_as(near).flatten().cpu().numpy()
            rows = np.repeat(np.arange(len(near)), near[0].numel())
            entries = values, (rows, near.flatten().cpu().numpy())
            blocks.append(scipy.sparse.csr_matrix(entries, (len(near), len(second))))
        matrix = scipy.sparse.vstack(blocks, "csr")
        obs, var = (pd.DataFrame(index=adata.obs_names[cells.index[k]]) for k in (first, second))
        key = spelled.iloc[first[0]], spelled.iloc[second[0]]
        found[key] = anndata.AnnData(matrix / matrix.sum(), obs, var)
    return found


def _require_anndata(adata: Any) -> Any:
    if not hasattr(adata, "obsm"):
        raise TypeError(f"`adata` must be AnnData, not a {type(adata).__name__}; open it first.")
    return adata
