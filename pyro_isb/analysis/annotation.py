"""Writing velocities, growth rates, fates and couplings in the formats of scanpy and CellRank."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb._support.random import resolve_seed
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.embedding import embedded_velocity
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.fates import simulate_endpoints
from pyro_isb.analysis.labels import GREYS
from pyro_isb.analysis.time_label import TimeLabel
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.requests import states_at_times
from pyro_isb.tables.annotated import InMemory
from pyro_isb.tables.basis import basis_of
from pyro_isb.tables.columns import locate, positions_of

_PATHS = 2**16  # budget of paths for a coupling, divided among the earlier time's cells
_GROWTH_COLUMNS = ("growth_rate", "growth_rate_low", "growth_rate_high")
_NEIGHBOURS = 5  # later cells that share the weight of a path's endpoint


@torch.no_grad()
def annotate(
    arms: Sequence[tuple[Fitted, dict[str, Any]]],
    adata: Any,
    label: str | None,
    end_time: float | None,
    memory: Any,
    seed: int | None,
) -> None:
    """Write each cell's velocity, growth rate and fates into ``adata``; see ``Bridge.annotate``.

    ``arms`` pairs each fit with the reader options that select its cells. A cell that belongs to
    several fits gets the mean of their results.
    """
    if label is not None and str(label) in ("fate", "descendants", *_GROWTH_COLUMNS):
        raise ValueError(
            f"`label` is {label!r}, a column that annotate() writes, so yours would be lost. "
            "Rename it."
        )
    if label is None and end_time is not None:
        raise ValueError("`end_time` says when fates are taken, so it needs `label` too.")
    count = _require_anndata(adata).n_obs
    results: dict[str, list[pd.DataFrame]] = {}
    fates = []
    for fitted, reading in arms:
        cells = Cells.read(fitted, adata, label, **reading)
        for key, values in _velocities_and_growth(cells, adata).items():
            results.setdefault(key, []).append(pd.DataFrame(values.cpu().numpy(), cells.index))
        if label is not None:
            table, numbers = Descendants.of(cells, end_time, memory, seed).fates()
            fates.append(table)
            if fitted.model.growth is not None:
                results.setdefault("descendants", []).append(pd.DataFrame(numbers, table.index))
    for key, parts in results.items():
        means = _mean_by_cell(parts, count).to_numpy()
        if key in (_GROWTH_COLUMNS[0], "descendants"):
            adata.obs[key] = means[:, 0]
        elif key not in _GROWTH_COLUMNS:
            adata.obsm[key] = means
        elif all(fitted.has_growth_intervals for fitted, _ in arms):
            adata.obs[key] = means[:, 0]
    if fates:
        _write_fates(adata, _mean_by_cell(fates, count), cells.colours)


def _mean_by_cell(parts: list[pd.DataFrame], count: int) -> pd.DataFrame:
    """Average tables that are indexed by cell position, into one table of ``count`` rows.

    A cell that is in no table gets NaN. A column that one of the tables lacks counts there as zero.
    """
    table = parts[0] if len(parts) == 1 else pd.concat(parts).fillna(0.0).groupby(level=0).mean()
    return table.reindex(range(count)).astype(np.float32)


def _write_fates(adata: Any, table: pd.DataFrame, colours: dict[str, str]) -> None:
    """Write the fate probabilities ``table`` into ``adata``, replacing any earlier ones.

    They go to ``obsm["fate_probabilities"]`` and to a column ``obs["fate_<name>"]`` each. Also
    write each cell's most probable fate to ``obs["fate"]``, and the fates' colours to ``uns``.
    """
    earlier = getattr(adata.obsm.get("fate_probabilities"), "columns", ())
    adata.obs.drop(columns=[f"fate_{name}" for name in earlier], errors="ignore", inplace=True)
    names = _storable(list(map(str, table.columns)))
    probabilities = table.to_numpy()
    for name, column in zip(names, probabilities.T, strict=True):
        adata.obs[f"fate_{name}"] = column
    adata.obsm["fate_probabilities"] = pd.DataFrame(probabilities, adata.obs_names, names)
    codes = np.where(np.isnan(probabilities[:, 0]), -1, np.nan_to_num(probabilities).argmax(1))
    adata.obs["fate"] = pd.Categorical.from_codes(codes.tolist(), pd.Index(names))
    adata.uns["fate_colors"] = [(GREYS | colours).get(str(label), "k") for label in table.columns]


def _storable(labels: list[str]) -> list[str]:
    """Return distinct names without a slash, which HDF5 would take for a path.

    A slash becomes ``_``, or ``|`` if that would give another label.
    """
    names: list[str] = []
    for label in labels:
        name = label.replace("/", "_")
        name = label.replace("/", "|") if name in labels or name in names else name
        while name in names or (name != label and name in labels):
            name += "|"
        names.append(name)
    return names


def _velocities_and_growth(cells: Cells, adata: Any) -> dict[str, Tensor]:
    """Return the cells' velocities and any growth rates, by their keys in AnnData.

    A velocity is the forward drift at the cell's state and time. If the states are not an entry of
    ``adata.obsm``, they are returned too, under ``"X_isb"``. Velocities are also projected into any
    UMAP, and growth rates come with lower and upper bounds.
    """
    fitted = cells.fitted
    results: dict[str, Any] = {}
    basis = cells.options.get("basis", "X_pca")
    x, times = states_at_times(fitted.model, cells.states, cells.times)
    velocity = flatten(fitted.law.velocity(x, times, forward=True))
    if "X_umap" in adata.obsm:
        embedding = np.asarray(adata.obsm["X_umap"])[cells.index]
        results["velocity_umap"] = embedded_velocity(cells.states, velocity, embedding)
    if basis not in adata.obsm or any(item.likelihood for item in fitted.model.observations):
        basis = "X_isb"
        results[basis] = flatten(cells.states)
    else:  # columns of the basis that were not fitted get zero velocity
        names = basis_of(InMemory(adata), basis)[1]
        positions = velocity.new_tensor(positions_of(names, cells.columns)).long()
        velocity = velocity.new_zeros(len(velocity), len(names)).index_copy_(1, positions, velocity)
    results[f"velocity_{basis.removeprefix('X_')}"] = velocity
    if fitted.model.growth is not None:
        rates = fitted.growth(x, times, intervals=True)
        results |= dict(zip(_GROWTH_COLUMNS, rates, strict=True))
    return results


@torch.no_grad()
def couplings(
    fitted: Fitted, adata: Any, memory: Any, seed: int | None, reading: dict[str, Any]
) -> dict[tuple[Any, Any], Any]:
    """Return sparse cell-to-cell couplings between consecutive times; see ``Bridge.couplings``.

    Paths are simulated from each earlier cell, and each path's weight is shared equally among the
    five later cells nearest to its end. Each matrix sums to one. ``reading`` has the reader
    options. The time column of ``adata.obs`` is made categorical in place, for CellRank.
    """
    import anndata
    import scipy.sparse

    cells = Cells.read(fitted, _require_anndata(adata), None, **reading)
    view = InMemory(adata)
    column = view.column(locate(view.columns, cells.options["time"], "time"))
    raw_times = column.iloc[cells.index]
    times = np.unique(cells.times)
    if raw_times.nunique() > len(times):
        raise ValueError(
            f"`time`: {column.name!r} has {raw_times.nunique()} values for the fit's {len(times)} "
            "times. Couplings need one value for each time; bin that column first."
        )
    labels = {time: raw_times.iloc[cells.at(time)[0]] for time in times}
    if isinstance(adata.obs, pd.DataFrame):  # lazy data cannot be written to
        _prepare_for_cellrank(adata.obs, column, list(labels.values()), cells.index)
    keys = {t: TimeLabel(k, float(t)) if isinstance(k, str) else k for t, k in labels.items()}
    names = view.cells()[cells.index]
    spread = fitted.model.spread
    matrices = {}
    for start, end in pairwise(times):
        first, second = cells.at(start), cells.at(end)
        count = min(max(_PATHS // len(first), 2), 64)
        x, later = cells.clouds(start, end).values()
        blocks = []
        for ends, weights in simulate_endpoints(
            fitted, x, start, end, count, memory, resolve_seed(seed)
        ):
            near = nearest(ends / spread, later / spread, _NEIGHBOURS)
            values = weights[:, None].expand_as(near).flatten().cpu().numpy()
            rows = np.repeat(np.arange(len(near) // count), count * near.shape[1])
            entries = values, (rows, near.flatten().cpu().numpy())
            blocks.append(scipy.sparse.csr_matrix(entries, (len(near) // count, len(second))))
        matrix = scipy.sparse.vstack(blocks, "csr")
        obs, var = (pd.DataFrame(index=names[k]) for k in (first, second))
        matrices[keys[start], keys[end]] = anndata.AnnData(matrix / matrix.sum(), obs, var)
    return matrices


def _prepare_for_cellrank(
    obs: pd.DataFrame, column: pd.Series, labels: list[Any], coupled: pd.Index
) -> None:
    """Make the time ``column`` of ``obs`` categorical, with the ``labels`` first and in order.

    If some cells are not among the positions ``coupled``, add the mask ``obs["coupled"]`` and warn.
    """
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
    """Return ``adata``, or raise ``TypeError`` if it is not AnnData."""
    if not hasattr(adata, "obsm"):
        raise TypeError(f"`adata` must be AnnData, not a {type(adata).__name__}; open it first.")
    return adata
