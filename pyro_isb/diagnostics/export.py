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

_FILE_DRAWS, _FILE_NUMBERS = 400, 10**6  # of paths, and again of predictions


def to_arviz(
    fitted: Fitted,
    *,
    num_samples: int = 1000,
    times: Any = None,
    seed: int = 0,
    path: Path | None = None,
) -> Any:
    """Do the work of :meth:`Bridge.to_arviz`. A ``path`` gets a small file instead."""
    if path is not None:
        return write_groups(small_groups(fitted), path)
    return assemble(bridge_groups(fitted, num_samples, times, seed))


def small_groups(fitted: Fitted, parts: int = 1) -> dict[str, xr.Dataset]:
    """Return the groups for a small file, which so many bridges are to share."""
    times, size = fitted.model.grid.times, parts * _FILE_DRAWS * fitted.model.example.numel()
    count = int(np.clip(_FILE_NUMBERS // size, 2, len(times)))
    times = times[np.linspace(0, len(times) - 1, count).round().astype(int)]
    parts *= max(1, len(fitted.model.observations)) * MOST_PREDICTED // _FILE_NUMBERS
    return bridge_groups(fitted, _FILE_DRAWS, times, 0, parts)


@torch.no_grad()
def bridge_groups(
    fitted: Fitted, num_samples: int, times: Any, seed: int, parts: int = 1
) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups, with one of so many ``parts`` of the usual number of predictions."""
    count, model, snapshots = whole_chains(num_samples), fitted.model, fitted.problem.all_snapshots
    asked = model.grid.times if times is None else as_times(times, "times")
    both = np.concatenate([asked, [snapshot.time for snapshot in snapshots]])
    paths, log_weights = fitted.paths(count, both, weighted=True, seed=seed)
    clouds = paths if model.growth is None else fitted.population(count, both, seed=seed)
    draws = posterior_indices(count, seed)
    constants = {name: values[draws] for name, values in fitted.draws.items()}
    with seeded(seed, 1):
        most = None if fitted.posterior.is_series else MOST_PREDICTED // parts
        groups = of_observations(model, snapshots, clouds[len(asked) :], constants, most)
    states = model.space.seamless.outward(
        paths[: len(asked)]
    )  # a mean across a seam would be wrong
    posterior = of_constants(constants).merge(of_paths(model, states, asked))
    posterior = posterior.merge(_effects(fitted, draws))
    if model.growth is not None:
        descendants = by_chain(log_weights[: len(asked)].exp().T)
        posterior["descendants"] = (("chain", "draw", "time"), descendants)
    statistics = _training_statistics(fitted.history).merge(_sampler_statistics(fitted))
    return groups | {"posterior": posterior, "sample_stats": statistics}


def _effects(fitted: Fitted, draws: Tensor) -> xr.Dataset:
    """Return those of the tracked individuals, by their labels."""
    effects = {name: values[draws] for name, values in fitted.posterior.estimate.effects.items()}
    if not effects:
        return xr.Dataset()
    labels = fitted.individuals
    if len(set(map(type, labels))) > 1 or len(set(labels)) < len(labels):
        labels = distinct(list(map(str, labels)))
    return of_constants(effects, "individual").assign_coords(individual=labels)


def _sampler_statistics(fitted: Fitted) -> xr.Dataset:
    """Return how the posterior was found: in all, by chain, and by stage of the tempering."""
    data = xr.Dataset()
    for name, value in fitted.posterior.estimate.sampler.items():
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
        for name, field in FILTER_STATISTICS.items() if history.observation_times else ():
            values = np.reshape([getattr(item, field) for item in passes], (*shape, -1))
            data.coords["observation_time"] = history.observation_times
            data[name] = ((*lead, "observation_time"), values)
    if history.warm_start_loss:
        data["warm_start_loss"] = ("stretch", history.warm_start_loss)
        data["warm_start_score"] = history.scores.get(0, np.nan)
    return data
