"""The paths of one tracked individual, given its own readings."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten, require_count
from pyro_isb._support.random import draw_rows, new_seed, seeded
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.requests import path_times
from pyro_isb.learning.tracks import smooth_tracks
from pyro_isb.model import marginals
from pyro_isb.model.posterior import DRAWS
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.sampling import require_room

_TRIES, _ENSEMBLE = 16, 512  # the fewest candidates for each path, and for all of them together


@torch.no_grad()
def paths_of(
    fitted: Fitted, individual: Any, num_samples: int, times: Any, seed: int | None
) -> Tensor:
    """Do the work of :meth:`Bridge.paths_of`, and return internal states."""
    problem, count = fitted.problem, require_count(num_samples, "num_samples")
    track = _track_of(fitted, individual)
    _, times = path_times(problem.grid, times, None, forward=True, has_start=False)
    grid = TimeGrid(np.array(problem.grid.span)).including(track.times).including(times)
    require_room(count, len(grid.times), problem.example)
    with seeded(seed):
        clouds = fitted.marginals(256, None, seed=0)[track.indices.unique()]
        population = marginals.draw(clouds.flatten(0, 1), 1024)
        paths = smooth_tracks(problem, track, population, count, grid)[:, 0]
        if fitted.forgets:
            _join_readings(fitted, paths, grid.times, np.unique(grid.nearest(track.times)))
    return paths[grid.nearest(times)]


def _track_of(fitted: Fitted, individual: Any) -> Tracks:
    for tracks in fitted.problem.tracks:
        if individual in tracks.labels:
            rows = (tracks.owners == list(tracks.labels).index(individual)).nonzero()[:, 0]
            if len(rows):
                return tracks[rows]
    known = fitted.individuals[:8]
    raise ValueError(
        f"`individual` {individual!r} was not seen at two times. "
        + (f"Some that were: {known}." if known else "Fit with `individuals`, or `individual=`.")
    )


def _join_readings(fitted: Fitted, paths: Tensor, times: Times, read: np.ndarray) -> None:
    """Replace the paths away from the ``read`` indices by the fit's own, which have its memory."""
    count = paths.shape[1]
    memory = fitted.memory[draw_rows(DRAWS, count, fitted.memory.device)]
    for first, end in [(read[0], 0), *zip(read, [*read[1:], len(times) - 1], strict=True)]:
        step, is_pinned = 1 if end > first else -1, end in read
        way = np.arange(first + step, end + step, step)
        if len(way) <= is_pinned:
            continue
        tries = max(_TRIES, _ENSEMBLE // count) if is_pinned else 1
        free, _ = fitted.paths(
            tries * count,
            times[way],
            start=paths[first],
            start_time=times[first],
            forward=end > first,
            memory=memory.repeat(tries),
            seed=new_seed(),
        )
        free = free.unflatten(1, (tries, count))
        paths[way] = _pinned(free, paths[end], fitted.problem.spread) if is_pinned else free[:, 0]


def _pinned(free: Tensor, goal: Tensor, spread: Tensor) -> Tensor:
    """Return paths ``[times, n, *event]`` to the ``goal``, given several tries at each.

    Each is the candidate that ends nearest, moved by its miss times the regression of the earlier
    states on the last (Beaumont et al., 2002).
    """
    deviations = flatten((free - free.mean(1, keepdim=True)).flatten(1, 2), 2).double()
    slopes = (torch.linalg.pinv(deviations[-1], rtol=1e-5) @ deviations).to(free)
    best = flatten((free[-1] - goal) / spread, 2).square().sum(2).argmin(0)
    chosen = free[:, best, torch.arange(len(goal), device=goal.device)]
    return chosen + (flatten(goal - chosen[-1]) @ slopes).view_as(chosen)
