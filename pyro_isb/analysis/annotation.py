"""Results in the places where scanpy and CellRank look for them."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb._support.random import resolve_seed
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.embedding import embedded_velocity
from pyro_isb.analysis.expected import all_fates
from pyro_isb.analysis.fates import arrivals
from pyro_isb.analysis.time_label import TimeLabel
from pyro_isb.analysis.transitions import DIES, NEARLY_NONE
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.requests import states_at_times
from pyro_isb.tables.annotated import InMemory
from pyro_isb.tables.basis import basis_of
from pyro_isb.tables.columns import locate, positions_of

_PATHS = 2**16  # from the cells of one time, shared between them
_GROWTH_COLUMNS = ("growth_rate", "growth_rate_low", "growth_rate_high")
_NEIGHBOURS = 5  # among which a path's end is shared


@torch.no_grad()
def annotate(
    fitted: Fitted,
    adata: Any,
    *,
    label: str | None = None,
    memory: Any = None,
    seed: int | None = 0,
    **options: Any,
) -> None:
    """Do the work of :meth:`Bridge.annotate`, which describes the arguments."""
    annotate_all([(fitted, options | {"memory": memory, "seed": seed})], adata, label)


@torch.no_grad()
def annotate_all(arms: Sequence[tuple[Fitted, dict[str, Any]]], adata: Any, label: Any) -> None:
    """Write the results of bridges, each with its options. A cell of several gets their mean."""
    if label is not None and str(label) in ("fate", "descendants", *_GROWTH_COLUMNS):
        raise ValueError(
            f"`label` is {label!r}, a column that annotate() writes, so yours would be lost. "
            "Rename it."
        )
    count = _require_anndata(adata).n_obs
    sums: dict[str, np.ndarray] = {}
    fate_names: dict[str, None] = {}
    owners = np.zeros(count, np.float32)
    lacks_intervals = not all(fitted.has_growth_intervals for fitted, _ in arms)
    for fitted, options in arms:
        rows, found = _results(fitted, adata, label, **options)
        for name in _GROWTH_COLUMNS[1:] if lacks_intervals else ():
            found.pop(name, None)
        owners[rows] += 1
        for name, values in found.items():
            values = np.asarray(values.cpu() if isinstance(values, torch.Tensor) else values)
            sums.setdefault(name, np.zeros((count, *values.shape[1:]), np.float32))[rows] += values
            fate_names |= {name: None} if name.startswith("fate_") else {}
    owners[owners == 0] = np.nan
    for name, values in sums.items():
        np.divide(values.T, owners, out=values.T)
        (adata.obs if values.ndim == 1 else adata.obsm)[name] = values
    if fate_names:
        names = [name.removeprefix("fate_") for name in fate_names]
        shares = np.stack([sums[name] for name in fate_names], 1)
        adata.obsm["fate_probabilities"] = pd.DataFrame(shares, adata.obs_names, names)
        codes = np.where(np.isnan(owners), -1, np.nan_to_num(shares).argmax(1))
        if (dying := sums.get("descendants", owners) < NEARLY_NONE).any():
            names += [DIES] * (DIES not in names)
            codes[dying] = names.index(DIES)
        adata.obs["fate"] = pd.Categorical.from_codes(codes.tolist(), pd.Index(names))


def _results(
    fitted: Fitted, adata: Any, label: Any, memory: Any = None, seed: int | None = 0, **options: Any
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the positions of one bridge's cells, and its results for them by their keys."""
    cells = Cells.read(fitted, adata, label, **options)
    found: dict[str, Any] = {}
    basis, placed = (
        cells.options.get("basis", "X_pca"),
        states_at_times(fitted.model, cells.states, cells.times),
    )
    velocity = flatten(fitted.law.velocity(*placed, forward=True))
    if "X_umap" in adata.obsm:
        embedding = np.asarray(adata.obsm["X_umap"])[cells.index]
        found["velocity_umap"] = embedded_velocity(cells.states, velocity, embedding)
    if basis not in adata.obsm or any(item.likelihood for item in fitted.model.observations):
        basis, found["X_isb"] = "X_isb", flatten(cells.states)
    else:  # each component goes in its own place in the basis, and any other does not move
        names = basis_of(InMemory(adata), basis)[1]
        places = velocity.new_tensor(positions_of(names, cells.columns)).long()
        velocity = velocity.new_zeros(len(velocity), len(names)).index_copy_(1, places, velocity)
    found[f"velocity_{basis.removeprefix('X_')}"] = velocity
    if fitted.model.growth is not None:
        rates = fitted.growth(*placed, intervals=True)
        found |= dict(zip(_GROWTH_COLUMNS, rates, strict=True))
    if label is not None:
        table, offspring = all_fates(cells, memory, seed)
        for name in table:  # a slash would not save
            found[f"fate_{str(name).replace('/', '_')}"] = table[name].to_numpy()
        found |= {} if fitted.model.growth is None else {"descendants": offspring}
    return cells.index.to_numpy(), found


@torch.no_grad()
def couplings(
    fitted: Fitted, adata: Any, *, memory: Any = None, seed: int | None = 0, **options: Any
) -> dict[tuple[Any, Any], Any]:
    """Do the work of :meth:`Bridge.couplings`, which describes the arguments."""
    import anndata
    import scipy.sparse

    cells = Cells.read(fitted, _require_anndata(adata), None, **options)
    view = InMemory(adata)
    column = view.column(locate(view.columns, cells.options["time"], "time"))
    spelled, times, found = column.iloc[cells.index], np.unique(cells.times), {}
    if spelled.nunique() > len(times):
        raise ValueError(
            f"`time`: {column.name!r} has {spelled.nunique()} values for the fit's {len(times)} "
            "times. Couplings need one value for each time; bin that column first."
        )
    labels = {time: spelled.iloc[cells.at(time)[0]] for time in times}
    if isinstance(adata.obs, pd.DataFrame):  # lazy data cannot be written to
        _prepare_for_cellrank(adata.obs, column, list(labels.values()), cells.index)
    keys = {t: TimeLabel(k, float(t)) if isinstance(k, str) else k for t, k in labels.items()}
    names = view.cells()[cells.index]
    for start, end in pairwise(times):
        first, second = cells.at(start), cells.at(end)
        count, blocks = min(max(_PATHS // len(first), 2), 64), []
        (x, later), spread = cells.clouds(start, end).values(), fitted.model.spread
        for ends, weights in arrivals(fitted, x, start, end, count, memory, resolve_seed(seed)):
            near = nearest(ends / spread, later / spread, _NEIGHBOURS)
            values = weights[:, None].expand_as(near).flatten().cpu().numpy()
            rows = np.repeat(np.arange(len(near) // count), count * near.shape[1])
            entries = values, (rows, near.flatten().cpu().numpy())
            blocks.append(scipy.sparse.csr_matrix(entries, (len(near) // count, len(second))))
        matrix = scipy.sparse.vstack(blocks, "csr")
        obs, var = (pd.DataFrame(index=names[k]) for k in (first, second))
        found[keys[start], keys[end]] = anndata.AnnData(matrix / matrix.sum(), obs, var)
    return found


def _prepare_for_cellrank(
    obs: pd.DataFrame, column: pd.Series, labels: list[Any], coupled: pd.Index
) -> None:
    """Make the time column categorical, in the order of time, and mark cells that are left out."""
    others = [label for label in pd.Categorical(column).categories if label not in labels]
    is_ordered = getattr(column.dtype, "ordered", False)
    obs[column.name] = pd.Categorical(column.to_numpy(), [*labels, *others], is_ordered)
    if len(coupled) < len(obs):
        obs["coupled"] = np.isin(np.arange(len(obs)), coupled)
        warnings.warn(
            f"{len(obs) - len(coupled)} cells have no time or no state, and CellRank takes no cell "
            'without a coupling. Pass it adata[adata.obs["coupled"]].copy().',
            stacklevel=5,
        )


def _require_anndata(adata: Any) -> Any:
    if not hasattr(adata, "obsm"):
        raise TypeError(f"`adata` must be AnnData, not a {type(adata).__name__}; open it first.")
    return adata
