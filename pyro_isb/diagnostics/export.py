"""Exporting a fit to ArviZ."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_isb._support.arrays import as_times
from pyro_isb._support.random import seeded
from pyro_isb.export.groups import (
    FILTER_STATISTICS,
    MOST_PREDICTED,
    assemble,
    by_chain,
    distinct,
    of_constants,
    of_observations,
    of_paths,
    whole_chains,
    write_groups,
)
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.history import History
from pyro_isb.model.posterior import posterior_indices

_FILE_DRAWS = 400  # posterior draws in a small file
_FILE_NUMBERS = 10**6  # a small file's budget for paths, and separately for predictions


def to_arviz(
    fitted: Fitted,
    *,
    num_samples: int = 1000,
    times: Any = None,
    seed: int = 0,
    path: Path | None = None,
) -> Any:
    """Return the fit's paths, posterior and statistics for ArviZ; see :meth:`Bridge.to_arviz`.

    With a ``path``, write a thinned version to that file instead, ignoring the other options.
    """
    if path is not None:
        return write_groups(small_groups(fitted), path)
    return assemble(bridge_groups(fitted, num_samples, times, seed))


def small_groups(fitted: Fitted, num_bridges: int = 1) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups by name, with times and predictions thinned to suit a small file.

    The file gets about a million numbers of paths and a million of predictions. That budget is
    divided by ``num_bridges``, the number of fits that share the file.
    """
    times = fitted.model.grid.times
    numbers_per_time = num_bridges * _FILE_DRAWS * fitted.model.example.numel()
    count = int(np.clip(_FILE_NUMBERS // numbers_per_time, 2, len(times)))
    times = times[np.linspace(0, len(times) - 1, count).round().astype(int)]
    thinning = max(1, len(fitted.model.observations)) * MOST_PREDICTED // _FILE_NUMBERS
    return bridge_groups(fitted, _FILE_DRAWS, times, 0, num_bridges * thinning)


@torch.no_grad()
def bridge_groups(
    fitted: Fitted, num_samples: int, times: Any, seed: int, thinning: int = 1
) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups by name: the posterior with its paths, predictions and statistics.

    Args:
        times: The times at which the paths are exported; ``None`` for the whole grid.
        thinning: The factor by which to lower the limit on the number of predicted values.
    """
    count = whole_chains(num_samples)
    model, snapshots = fitted.model, fitted.problem.all_snapshots
    asked = model.grid.times if times is None else as_times(times, "times")
    all_times = np.concatenate([asked, [snapshot.time for snapshot in snapshots]])
    paths, log_weights = fitted.paths(count, all_times, weighted=True, seed=seed)
    clouds = paths if model.growth is None else fitted.population(count, all_times, seed=seed)
    draws = posterior_indices(count, seed)
    constants = {name: values[draws] for name, values in fitted.draws.items()}
    with seeded(seed, 1):
        max_predicted = None if fitted.posterior.is_series else MOST_PREDICTED // thinning
        groups = of_observations(model, snapshots, clouds[len(asked) :], constants, max_predicted)
    # Longitudes stay unwrapped, since a mean across the date line would be wrong.
    states = model.space.seamless.outward(paths[: len(asked)])
    posterior = of_constants(constants).merge(of_paths(model, states, asked))
    posterior = posterior.merge(_effects(fitted, draws))
    if model.growth is not None:
        descendants = by_chain(log_weights[: len(asked)].exp().T)
        posterior["descendants"] = (("chain", "draw", "time"), descendants)
    statistics = _training_statistics(fitted.history).merge(_sampler_statistics(fitted))
    return groups | {"posterior": posterior, "sample_stats": statistics}


def _effects(fitted: Fitted, draws: Tensor) -> xr.Dataset:
    """Return the tracked individuals' effects under the posterior ``draws``, indexed by label."""
    effects = {name: values[draws] for name, values in fitted.posterior.estimate.effects.items()}
    if not effects:
        return xr.Dataset()
    labels = fitted.individuals
    if len(set(map(type, labels))) > 1 or len(set(labels)) < len(labels):
        labels = distinct(list(map(str, labels)))
    return of_constants(effects, "individual").assign_coords(individual=labels)


def _sampler_statistics(fitted: Fitted) -> xr.Dataset:
    """Return the posterior sampler's diagnostics: overall, by chain, and by tempering stage."""
    data = xr.Dataset()
    for name, value in fitted.posterior.estimate.sampler.items():
        dims = ("stage", "chain") if name.startswith("stage_") else ("chain",)
        data[name] = (dims[: value.dim()], value.double().cpu().numpy())
    return data


def _training_statistics(history: History) -> xr.Dataset:
    """Return the training's losses, scores and filter statistics, by iteration and direction."""
    passes = history.passes[: 2 * history.iterations]
    data = xr.Dataset()
    if passes:
        dims, shape = ("iteration", "direction"), (history.iterations, 2)
        data.coords["iteration"] = np.arange(1, history.iterations + 1)
        data.coords["direction"] = ["forward", "backward"]
        data["loss"] = (dims, np.reshape([np.mean(item.loss) for item in passes], shape))
        data["noise_factor"] = (dims, np.reshape([item.noise_factor for item in passes], shape))
        data["score"] = ("iteration", [history.scores.get(k + 1, np.nan) for k in range(shape[0])])
        for name, field in FILTER_STATISTICS.items() if history.observation_times else ():
            values = np.reshape([getattr(item, field) for item in passes], (*shape, -1))
            data.coords["observation_time"] = history.observation_times
            data[name] = ((*dims, "observation_time"), values)
    if history.warm_start_loss:
        data["warm_start_loss"] = ("stretch", history.warm_start_loss)
        data["warm_start_score"] = history.scores.get(0, np.nan)
    return data
