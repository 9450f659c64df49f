"""Reading the paths that a fit has stored, such as a series' smoothed ones, at any times."""

import warnings

import numpy as np
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.smc.kalman import pinned_paths


def read_paths(problem: Problem, stored: Tensor, draws: Tensor, times: Times) -> Tensor:
    """Return ``[len(times), len(draws), *event]`` from the paths ``stored`` on the grid."""
    fine = problem.grid.including(times)
    wanted, known = fine.nearest(times), fine.nearest(problem.grid.times)
    steps = known.searchsorted(wanted, "right") - 1
    found = stored[steps[:, None], draws]
    if len(between := np.setdiff1d(wanted, known)):
        around = np.unique(steps[np.isin(wanted, between)])
        way = np.unique([*between, *known[around], *known[around + 1]])
        pins = stored[known.searchsorted(way, "right")[:, None] - 1, draws]
        paths = joined(problem, pins, fine.times[way], np.isin(way, known), draws)
        rows = np.flatnonzero(np.isin(wanted, between))
        found[rows] = paths[way.searchsorted(wanted[rows])]
    return found


def joined(
    problem: Problem, pins: Tensor, times: Times, is_pinned: np.ndarray, draws: Tensor
) -> Tensor:
    """Draw the dynamics' paths ``[len(times), n, *event]`` through pins, each under its draw."""
    posterior, reference = problem.posterior, problem.reference
    if posterior.lacks_code:
        warnings.warn(
            "The file holds no code, so paths are straight between the grid's times. Pass "
            "your `dynamics` to load().",
            stacklevel=2,
        )
        known = np.flatnonzero(is_pinned)
        places = np.interp(times, times[known], np.arange(len(known)))
        before, after = (pins[known[f(places).astype(int)]] for f in (np.floor, np.ceil))
        return before.lerp(after, pins.new_tensor(places % 1).view(-1, *(1,) * (pins.dim() - 1)))
    if posterior.program is None:
        return pinned_paths(reference, times, pins, np.tile(is_pinned[:, None], len(draws)))

    def under(draw: Draw, own: Tensor, noise: Tensor) -> tuple[Tensor]:
        kernel = draw.given(noise[None], problem.example).dynamics.kernel(
            reference, reference.solver
        )
        return (pinned_paths(kernel, times, own[:, None], is_pinned[:, None])[:, 0],)

    noise = (
        pins.new_empty(len(draws), 0)
        if posterior.path_noise is None
        else posterior.path_noise[draws]
    )
    return posterior.over_draws(under, draws, pins.transpose(0, 1), noise)[0].transpose(0, 1)
