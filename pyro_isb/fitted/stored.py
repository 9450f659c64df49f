"""Evaluating a fit's stored paths, such as a series' smoothed ones, on or between grid times."""

import warnings

import numpy as np
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.smc.kalman import pinned_paths


def read_paths(problem: Problem, stored: Tensor, draws: Tensor, times: Times) -> Tensor:
    """Return the states ``[len(times), len(draws), *event]`` of the stored paths ``draws``.

    ``stored`` is ``[grid times, all draws, *event]``. States between two grid times are sampled
    from the dynamics, conditioned on the stored states on both sides.
    """
    fine = problem.grid.including(times)
    wanted, known = fine.nearest(times), fine.nearest(problem.grid.times)
    steps = known.searchsorted(wanted, "right") - 1
    states = stored[steps[:, None], draws]
    if len(between := np.setdiff1d(wanted, known)):
        split_steps = np.unique(steps[np.isin(wanted, between)])
        nodes = np.unique([*between, *known[split_steps], *known[split_steps + 1]])
        pins = stored[known.searchsorted(nodes, "right")[:, None] - 1, draws]
        paths = conditioned_paths(problem, pins, fine.times[nodes], np.isin(nodes, known), draws)
        rows = np.flatnonzero(np.isin(wanted, between))
        states[rows] = paths[nodes.searchsorted(wanted[rows])]
    return states


def conditioned_paths(
    problem: Problem, pins: Tensor, times: Times, is_pinned: np.ndarray, draws: Tensor
) -> Tensor:
    """Sample paths ``[len(times), n, *event]`` of the dynamics, conditioned on some of the states.

    A fit that was loaded without its dynamics' code interpolates linearly instead, with a warning.

    Args:
        pins: States ``[len(times), n, *event]``, which the paths pass through at the pinned times.
        is_pinned: Which of the ``times`` are conditioned on.
        draws: The index ``[n]`` of each path's posterior draw.
    """
    posterior, reference = problem.posterior, problem.reference
    if posterior.lacks_code:
        warnings.warn(
            "The file holds no code, so paths are straight between the grid's times. Pass "
            "your `dynamics` to load().",
            stacklevel=2,
        )
        known = np.flatnonzero(is_pinned)
        positions = np.interp(times, times[known], np.arange(len(known)))
        before, after = (pins[known[f(positions).astype(int)]] for f in (np.floor, np.ceil))
        fractions = pins.new_tensor(positions % 1).view(-1, *(1,) * (pins.dim() - 1))
        return before.lerp(after, fractions)
    if posterior.program is None:
        return pinned_paths(reference, times, pins, np.tile(is_pinned[:, None], len(draws)))

    def path_under(draw: Draw, path_pins: Tensor, noise: Tensor) -> tuple[Tensor]:
        dynamics = draw.given(noise[None], problem.example).dynamics
        kernel = dynamics.kernel(reference, reference.solver)
        return (pinned_paths(kernel, times, path_pins[:, None], is_pinned[:, None])[:, 0],)

    noise = (
        pins.new_empty(len(draws), 0)
        if posterior.path_noise is None
        else posterior.path_noise[draws]
    )
    return posterior.over_draws(path_under, draws, pins.transpose(0, 1), noise)[0].transpose(0, 1)
