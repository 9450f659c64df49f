"""ArviZ's groups: ``InferenceData`` under 0.23, and ``xarray.DataTree`` under 1.x."""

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

from pyro_isb._support.arrays import flatten, require_count
from pyro_isb._support.random import draw_rows
from pyro_isb._version import __version__
from pyro_isb.equation.space import Space
from pyro_isb.errors import LikelihoodError
from pyro_isb.export.predictive import matched, states_by_row
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.posterior import CHAINS
from pyro_isb.model.snapshot import Snapshot

MOST_PREDICTED = 10**7  # numbers, for each Observations
_TAKEN = ("x", "time", "state", "chain", "draw", "descendants", "individual", "condition")
FILTER_STATISTICS = {
    "filter_ess": "ess",
    "sinkhorn_error": "sinkhorn_error",
    "sinkhorn_steps": "sinkhorn_steps",
}


def of_smoothed_paths(model: BridgeModel, paths: Tensor, *, is_posterior: bool) -> dict[str, Any]:
    """Return the groups of a filter's paths over the whole grid, which are in the user's units."""
    snapshots = model.all_snapshots
    is_posterior &= all(item.pooling.one_individual for item in snapshots)
    states = model.space.inward(paths[[item.index for item in snapshots]])
    found = of_observations(model, snapshots, states, {}, None if is_posterior else MOST_PREDICTED)
    return found | {"posterior": of_paths(model, paths, model.grid.times)}


def of_filter(statistics: dict[str, list[float]], times: Tensor, log_evidence: float) -> xr.Dataset:
    """Return what a filter has recorded at each of the observed times."""
    variables = {
        name: ("observation_time", np.array(values)) for name, values in statistics.items()
    }
    return xr.Dataset(
        {**variables, "log_evidence": log_evidence}, {"observation_time": times.numpy()}
    )


def of_paths(model: BridgeModel, paths: Tensor, times: Any) -> xr.Dataset:
    """Return paths ``[times, n, *event]`` as the variable ``x``."""
    values = by_chain(flatten(paths, 2).transpose(0, 1))
    coordinates = {"time": times, "state": distinct(model.coordinate_names)}
    return xr.Dataset({"x": (("chain", "draw", "time", "state"), values)}, coordinates)


def of_constants(constants: dict[str, Tensor], *leading: str) -> xr.Dataset:
    """Return the draws of some sites, under names that no dimension has."""
    data, sites = xr.Dataset(), sorted(constants, key=lambda site: "/" in site)
    names = (f"dynamics_{site}" if site in _TAKEN else site.replace("/", "_") for site in sites)
    for name, draws in zip(distinct(list(names)), map(constants.__getitem__, sites), strict=True):
        own = (f"{name}_dim_{axis}" for axis in range(draws.dim() - 1 - len(leading)))
        data[name] = (("chain", "draw", *leading, *own), by_chain(draws))
    return data


def of_observations(
    model: BridgeModel,
    snapshots: Sequence[Snapshot],
    states: Tensor,
    constants: dict[str, Tensor],
    most: int | None,
) -> dict[str, Any]:
    """Return the groups about observations; ``states`` has one cloud for each snapshot.

    Rows are thinned to predict at ``most`` so many numbers. ``None`` keeps all, with their
    pointwise log-likelihoods.
    """
    pointwise = most is None
    groups: dict[str, list[xr.Dataset]] = {}
    labels = distinct([_safe(name) for name in model.observation_names])
    for name, label in zip(model.observation_names, labels, strict=True):
        columns = model.value_names(name)
        pairs = [(s, x) for s, x in zip(snapshots, states, strict=True) if s.name == name]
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
    keys = distinct([_safe(key, "row", "row_time") for key in pairs])
    for key, (drawn, seen) in zip(keys, pairs.values(), strict=True):
        name = key + suffix
        dims = [f"{name}_dim_{axis}" for axis in range(seen.dim() - 1)]
        named = columns is not None and seen.shape[1:] == (len(columns),)
        labels = {dims[0]: distinct(columns)} if named else {}
        observed[name] = xr.DataArray(seen.cpu().numpy(), labels, (row, *dims))
        if can_draw:
            drawn = by_chain(drawn.reshape(len(x), *seen.shape))
            predicted[name] = xr.DataArray(drawn, labels, ("chain", "draw", row, *dims))
    density = torch.cat([s.log_predictive(cloud) for s, cloud in clouds]).cpu().numpy()
    groups = {
        "observed_data": observed,
        "posterior_predictive": predicted,
        "log_predictive": xr.Dataset({f"y{suffix}": (row, density)}, coordinates),
    }
    if pointwise:
        matrix = by_chain(program.log_prob_under(constants, x, joined.rows[None]))
        variables = {f"y{suffix}": (("chain", "draw", row), matrix)}
        groups["log_likelihood"] = xr.Dataset(variables, coordinates)
    return groups


def write_groups(groups: dict[str, xr.Dataset], path: Path) -> None:
    """Write each dataset as a group of one netCDF file."""
    for number, (name, data) in enumerate(_labelled(groups).items()):
        data.to_netcdf(path, "a" if number else "w", group=name, engine="h5netcdf")


def assemble(groups: dict[str, xr.Dataset]) -> Any:
    """Return the groups in the container of the ArviZ that is installed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x on import
        import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**_labelled(groups))
    return xr.DataTree.from_dict(_labelled(groups))


def _labelled(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    groups = {name: data for name, data in groups.items() if data.data_vars}
    for data in groups.values():
        data.coords.update(
            {k: np.arange(data.sizes[k]) for k in ("chain", "draw") if k in data.dims}
        )
        data.attrs.update(inference_library="pyro_isb", inference_library_version=__version__)
    return groups


def whole_chains(num_samples: int) -> int:
    """Round a number of draws up, so that all the chains are equally long."""
    return CHAINS * -(-require_count(num_samples, "num_samples") // CHAINS)


def by_chain(values: Tensor) -> Any:
    """Return draws ``[n, ...]`` as an array ``[CHAINS, n / CHAINS, ...]``."""
    return values.cpu().unflatten(0, (CHAINS, -1)).numpy()


def distinct(names: Sequence[str]) -> list[str]:
    """Number the repeats of a name, since labels have to be unique."""
    found: dict[str, None] = {}
    for name in names:
        options = chain([name], (f"{name}.{number}" for number in counting(1)))
        found[next(option for option in options if option not in found)] = None
    return list(found)


def _safe(name: Any, *taken: str) -> str:
    """Return a name that netCDF allows, and that no dimension has."""
    name = str(name).replace("/", "_")
    return f"{name}_" if name in ("chain", "draw", "", *taken) else name
