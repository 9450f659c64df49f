"""Exporting to ArviZ: ``InferenceData`` under 0.23, and ``xarray.DataTree`` under 1.x."""

import warnings
from collections.abc import Sequence
from itertools import chain
from itertools import count as counting
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_isb._support.arrays import as_times, flatten, require_count
from pyro_isb._support.random import draw_rows, seeded
from pyro_isb._version import __version__
from pyro_isb.analysis.observed import constants_of_samples
from pyro_isb.bridge import Bridge, internal
from pyro_isb.diagnostics.predictive import matched, states_by_row
from pyro_isb.equation.space import Space
from pyro_isb.errors import LikelihoodError
from pyro_isb.history import History
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.learned import CHAINS, posterior_indices
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.result import FilterResult

_MOST_PREDICTED = 10**7  # numbers, for each Observations
_FILE_DRAWS, _FILE_NUMBERS = 400, 10**6  # of paths, and again of predictions


@torch.no_grad()
def bridge_to_arviz(
    bridge: Bridge, *, num_samples: int = 1000, times: Any = None, seed: int = 0
) -> Any:
    """Do the work of :meth:`Bridge.to_arviz`, which describes the arguments."""
    return assemble(bridge_groups(bridge, num_samples, times, seed))


@torch.no_grad()
def write_netcdf(bridge: Bridge, path: Path) -> None:
    """Write a small export that ``az.from_netcdf`` opens, with no need to import ArviZ."""
    write_groups(small_groups(bridge), path)


def write_groups(groups: dict[str, xr.Dataset], path: Path) -> None:
    """Write each dataset as a group of one netCDF file."""
    for number, (name, data) in enumerate(_labelled(groups).items()):
        data.to_netcdf(path, "a" if number else "w", group=name, engine="h5netcdf")


def small_groups(bridge: Bridge, parts: int = 1) -> dict[str, xr.Dataset]:
    """Return the groups for a small file, which so many bridges are to share."""
    times, size = bridge.model.grid.times, parts * _FILE_DRAWS * bridge.model.example.numel()
    count = int(np.clip(_FILE_NUMBERS // size, 2, len(times)))
    times = times[np.linspace(0, len(times) - 1, count).round().astype(int)]
    parts *= max(1, len(bridge.model.observations)) * _MOST_PREDICTED // _FILE_NUMBERS
    return bridge_groups(bridge, _FILE_DRAWS, times, 0, parts)


def bridge_groups(
    bridge: Bridge, num_samples: int, times: Any, seed: int, parts: int = 1
) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups, with one of so many ``parts`` of the usual number of predictions."""
    count, model = _whole_chains(num_samples), bridge.model
    asked = model.grid.times if times is None else as_times(times, "times")
    observed = [snapshot.time for snapshot in model.all_snapshots]
    both = np.concatenate([asked, observed])
    space, bridge = model.space.seamless, internal(bridge)  # a mean across a seam would be wrong
    paths, weights = bridge.sample(count, times=both, weights=True, seed=seed)
    clouds = paths if model.growth is None else bridge.population(count, times=both, seed=seed)
    constants = constants_of_samples(bridge, count, seed)
    with seeded(seed, 1):
        most = None if model.has_paths else _MOST_PREDICTED // parts
        groups = _observation_groups(model, clouds[len(asked) :], constants, most)
    groups["posterior"] = _constants(constants).merge(
        _paths(model, space.outward(paths[: len(asked)]), asked)
    )
    groups["posterior"] = groups["posterior"].merge(
        _effects(bridge, posterior_indices(count, seed))
    )
    if model.growth is not None:
        descendants = _by_chain(weights[: len(asked)].T)
        groups["posterior"]["descendants"] = (("chain", "draw", "time"), descendants)
    return groups | {
        "sample_stats": _training_statistics(bridge.history).merge(_sampler_statistics(model))
    }


@torch.no_grad()
def filter_to_arviz(result: FilterResult, *, num_samples: int = 1000, seed: int = 0) -> Any:
    """Do the work of :meth:`FilterResult.to_arviz`, which describes the result."""
    model = result.model
    if model is None:
        raise ValueError("Only the filter of a BridgeModel can be exported, not of a process.")
    paths = result.smooth(_whole_chains(num_samples), seed=seed)
    snapshots = model.all_snapshots
    posterior = not result.tempered and all(s.pooling.one_individual for s in snapshots)
    with seeded(seed, 1):
        most = None if posterior else _MOST_PREDICTED
        states = model.space.inward(paths[[s.index for s in snapshots]])
        groups = _observation_groups(model, states, {}, most)
    statistics = {
        name: ("observation_time", np.array([getattr(item, field) for item in result.updates]))
        for name, field in _FILTER_STATISTICS.items()
    }
    groups["sample_stats"] = xr.Dataset(
        {**statistics, "log_evidence": float(result.log_evidence)},
        {"observation_time": result.observation_times.numpy()},
    )
    return assemble(groups | {"posterior": _paths(model, paths, model.grid.times)})


_FILTER_STATISTICS = {
    "filter_ess": "ess",
    "sinkhorn_error": "sinkhorn_error",
    "sinkhorn_steps": "sinkhorn_steps",
}


def _safe(name: Any, *taken: str) -> str:
    """Return a name that netCDF allows, and that no dimension has."""
    name = str(name).replace("/", "_")
    return f"{name}_" if name in ("chain", "draw", "", *taken) else name


def _distinct(names: Sequence[str]) -> list[str]:
    """Number the repeats of a name, since labels have to be unique."""
    found: dict[str, None] = {}
    for name in names:
        options = chain([name], (f"{name}.{number}" for number in counting(1)))
        found[next(option for option in options if option not in found)] = None
    return list(found)


def _whole_chains(num_samples: int) -> int:
    return CHAINS * -(-require_count(num_samples, "num_samples") // CHAINS)


def _by_chain(values: Tensor) -> Any:
    return values.cpu().unflatten(0, (CHAINS, -1)).numpy()


def _paths(model: BridgeModel, paths: Tensor, times: Any) -> xr.Dataset:
    values = _by_chain(flatten(paths, 2).transpose(0, 1))
    coordinates = {"time": times, "state": _distinct(model.coordinate_names)}
    return xr.Dataset({"x": (("chain", "draw", "time", "state"), values)}, coordinates)


def _constants(constants: dict[str, Tensor], *leading: str) -> xr.Dataset:
    """Return the draws of some sites, under names that no dimension has."""
    data = xr.Dataset()
    for site, draws in constants.items():
        name = site.replace("/", "_")
        if name in (
            "x",
            "time",
            "state",
            "chain",
            "draw",
            "descendants",
            "individual",
            "condition",
        ):
            name = f"dynamics_{name}"
        own = (f"{name}_dim_{axis}" for axis in range(draws.dim() - 1 - len(leading)))
        data[name] = (("chain", "draw", *leading, *own), _by_chain(draws))
    return data


def _effects(bridge: Bridge, draws: Tensor) -> xr.Dataset:
    """Return those of the tracked individuals, by their labels."""
    effects = {name: values[draws] for name, values in bridge.effects.items()}
    if not effects:
        return xr.Dataset()
    labels = bridge.individuals
    if len(set(map(type, labels))) > 1 or len(set(labels)) < len(labels):
        labels = _distinct(list(map(str, labels)))
    return _constants(effects, "individual").assign_coords(individual=labels)


def _observation_groups(
    model: BridgeModel, states: Tensor, constants: dict[str, Tensor], most: int | None
) -> dict[str, Any]:
    """Return the groups about observations; ``states`` has one cloud for each snapshot.

    Rows are thinned to predict at ``most`` so many numbers. ``None`` keeps all, with their
    pointwise log-likelihoods.
    """
    pointwise = most is None
    groups: dict[str, list[xr.Dataset]] = {}
    labels = _distinct([_safe(name) for name in model.observation_names])
    for name, label in zip(model.observation_names, labels, strict=True):
        columns = model.value_names(name)
        pairs = [(s, x) for s, x in zip(model.all_snapshots, states, strict=True) if s.name == name]
        total = sum(len(snapshot) * snapshot.rows.width * len(x) for snapshot, x in pairs)
        suffix = f"_{label}" if len(model.observations) > 1 else ""
        if most is not None and total > most:
            pairs = [
                (s[draw_rows(len(s), max(1, len(s) * most // total), x.device)], x)
                for s, x in pairs
            ]
        found = (
            _set_groups(pairs, constants, suffix, columns, pointwise, model.space) if pairs else {}
        )
        for group, data in found.items():
            groups.setdefault(group, []).append(data.sortby(f"row{suffix}"))
    return {group: xr.merge(parts) for group, parts in groups.items()}


def _set_groups(
    clouds: list[tuple[Snapshot, Tensor]],
    constants: dict[str, Tensor],
    suffix: str,
    columns: Any,
    pointwise: bool,
    space: Space,
) -> dict[str, xr.Dataset]:
    """Return the groups about one set of observations, given the states at each of its times."""
    joined, x = (
        Snapshot.join([s for s, _ in clouds]),
        torch.cat([states_by_row(*p) for p in clouds], 1),
    )
    row, values, program = f"row{suffix}", joined.rows.values, joined.program
    coordinates = {
        row: joined.row_numbers.cpu().numpy(),
        f"{row}_time": (row, np.concatenate([np.full(len(s), s.time) for s, _ in clouds])),
    }
    try:
        pairs, can_draw = matched(program.draw_under(constants, x, joined.rows[None]), values), True
    except LikelihoodError as error:
        warnings.warn(f"No predictive draws were exported. {error}", stacklevel=5)
        pairs, can_draw = matched(values, values), False
    if joined.holds_states:
        pairs = {key: tuple(map(space.seamless.outward, pair)) for key, pair in pairs.items()}  # type: ignore[misc]
    observed, predicted = xr.Dataset(coords=coordinates), xr.Dataset(coords=coordinates)
    keys = _distinct([_safe(key, "row", "row_time") for key in pairs])
    for key, (drawn, seen) in zip(keys, pairs.values(), strict=True):
        name = key + suffix
        dims = [f"{name}_dim_{axis}" for axis in range(seen.dim() - 1)]
        named = columns is not None and seen.shape[1:] == (len(columns),)
        labels = {dims[0]: _distinct(columns)} if named else {}
        observed[name] = xr.DataArray(seen.cpu().numpy(), labels, (row, *dims))
        if can_draw:
            drawn = _by_chain(drawn.reshape(len(x), *seen.shape))
            predicted[name] = xr.DataArray(drawn, labels, ("chain", "draw", row, *dims))
    density = torch.cat([s.log_predictive(cloud) for s, cloud in clouds]).cpu().numpy()
    groups = {
        "observed_data": observed,
        "posterior_predictive": predicted,
        "log_predictive": xr.Dataset({f"y{suffix}": (row, density)}, coordinates),
    }
    if pointwise:
        matrix = _by_chain(program.log_prob_under(constants, x, joined.rows[None]))
        variables = {f"y{suffix}": (("chain", "draw", row), matrix)}
        groups["log_likelihood"] = xr.Dataset(variables, coordinates)
    return groups


def _sampler_statistics(model: BridgeModel) -> xr.Dataset:
    """Return how the posterior was found: in all, by chain, and by stage of the tempering."""
    data = xr.Dataset()
    for name, value in ({} if model.learned is None else model.learned.estimate.sampler).items():
        dims = ("stage", "chain") if name.startswith("stage_") else ("chain",)
        data[name] = (dims[: value.dim()], value.double().cpu().numpy())
    return data


def _training_statistics(history: History) -> xr.Dataset:
    passes, data = history.passes[: 2 * history.iterations], xr.Dataset()
    if passes:
        lead, shape = ("iteration", "direction"), (history.iterations, 2)
        data.coords["iteration"] = np.arange(1, history.iterations + 1)
        data.coords["direction"] = ["forward", "backward"]
        data["loss"] = (lead, np.reshape([np.mean(item.loss) for item in passes], shape))
        data["noise_factor"] = (lead, np.reshape([item.noise_factor for item in passes], shape))
        data["score"] = ("iteration", [history.scores.get(k + 1, np.nan) for k in range(shape[0])])
        for name, field in _FILTER_STATISTICS.items() if history.observation_times else ():
            values = np.reshape([getattr(item, field) for item in passes], (*shape, -1))
            data.coords["observation_time"] = history.observation_times
            data[name] = ((*lead, "observation_time"), values)
    if history.warm_start_loss:
        data["warm_start_loss"] = ("stretch", history.warm_start_loss)
        data["warm_start_score"] = history.scores.get(0, np.nan)
    return data


def _labelled(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    groups = {name: data for name, data in groups.items() if data.data_vars}
    for data in groups.values():
        data.coords.update(
            {k: np.arange(data.sizes[k]) for k in ("chain", "draw") if k in data.dims}
        )
        data.attrs.update(inference_library="pyro_isb", inference_library_version=__version__)
    return groups


def assemble(groups: dict[str, xr.Dataset]) -> Any:
    """Return the groups in the container of the ArviZ that is installed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x on import
        import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**_labelled(groups))
    return xr.DataTree.from_dict(_labelled(groups))
