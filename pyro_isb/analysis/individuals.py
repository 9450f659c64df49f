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
from pyro_isb.smc.sampling import require_memory_for_paths

_MIN_CANDIDATES_PER_PATH, _MIN_CANDIDATES = 16, 512  # simulated between two readings


@torch.no_grad()
def paths_of(
    fitted: Fitted, individual: Any, num_samples: int, times: Any, seed: int | None
) -> Tensor:
    """Draw paths of one tracked individual, given its readings; see :meth:`Bridge.paths_of`.

    Return internal states ``[times, num_samples, *event]``.
    """
    problem = fitted.problem
    count = require_count(num_samples, "num_samples")
    track = _track_of(fitted, individual)
    _, times = path_times(problem.grid, times, None, forward=True, has_start=False)
    grid = TimeGrid(np.array(problem.grid.span)).including(track.times).including(times)
    require_memory_for_paths(count, len(grid.times), problem.example)
    with seeded(seed):
        clouds = fitted.marginals(256, None, seed=0)[track.indices.unique()]
        population = marginals.draw(clouds.flatten(0, 1), 1024)
        paths = smooth_tracks(problem, track, population, count, grid)[:, 0]
        if fitted.has_finite_memory:
            _resample_between_readings(
                fitted, paths, grid.times, np.unique(grid.nearest(track.times))
            )
    return paths[grid.nearest(times)]


def _track_of(fitted: Fitted, individual: Any) -> Tracks:
    """Return the readings of the ``individual`` with this label, or raise if it has no track."""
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


def _resample_between_readings(
    fitted: Fitted, paths: Tensor, times: Times, observed: np.ndarray
) -> None:
    """Redraw ``paths`` in place between, before and after one individual's readings.

    This is for a fit whose individuals gradually forget their positions within their clusters.
    ``paths`` is ``[times, n, *event]``, and its states at the time indices ``observed`` are kept.
    Between two of those, simulations of the fit are conditioned on the later state by approximate
    Bayesian computation. Before the first and after the last they run freely.
    """
    count = paths.shape[1]
    memory = fitted.memory[draw_rows(DRAWS, count, fitted.memory.device)]
    for first, end in [
        (observed[0], 0),
        *zip(observed, [*observed[1:], len(times) - 1], strict=True),
    ]:
        step = 1 if end > first else -1
        is_pinned = end in observed
        indices = np.arange(first + step, end + step, step)
        if len(indices) <= is_pinned:
            continue
        tries = max(_MIN_CANDIDATES_PER_PATH, _MIN_CANDIDATES // count) if is_pinned else 1
        candidates, _ = fitted.paths(
            tries * count,
            times[indices],
            start=paths[first],
            start_time=times[first],
            forward=end > first,
            memory=memory.repeat(tries),
            seed=new_seed(),
        )
        candidates = candidates.unflatten(1, (tries, count))
        if is_pinned:
            paths[indices] = _condition_on_end(candidates, paths[end], fitted.problem.spread)
        else:
            paths[indices] = candidates[:, 0]


def _condition_on_end(candidates: Tensor, target: Tensor, spread: Tensor) -> Tensor:
    """Return paths ``[times, n, *event]`` that end at ``target``, by regression-adjusted ABC.

    ``candidates``, ``[times, tries, n, *event]``, are unconditioned paths. For each of the ``n``,
    the one that ends nearest, in units of ``spread``, is adjusted (Beaumont et al., 2002)::

        x_t + (target − x_T) B_t

    ``B_t`` is the least-squares regression of the candidates' states at ``t`` on their last states.
    """
    deviations = flatten((candidates - candidates.mean(1, keepdim=True)).flatten(1, 2), 2).double()
    slopes = (torch.linalg.pinv(deviations[-1], rtol=1e-5) @ deviations).to(candidates)
    best = flatten((candidates[-1] - target) / spread, 2).square().sum(2).argmin(0)
    chosen = candidates[:, best, torch.arange(len(target), device=target.device)]
    return chosen + (flatten(target - chosen[-1]) @ slopes).view_as(chosen)
