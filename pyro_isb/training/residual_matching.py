"""Mean matching for a network that adds to the closed form.

Let ``m(x')`` be the closed form's mean step back from ``x'``, under the path's own member. The
network regresses on ``(x − x' − m(x')) / Δ``. That has mean zero wherever the filter has left the
closed form's marginals as they are, so the network learns only what the closed form leaves.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.random import draw_rows
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.fitted.steps import PopulationSteps
from pyro_isb.model.problem import Problem
from pyro_isb.nn.drift import Drift
from pyro_isb.nn.regression import Targets
from pyro_isb.smc.result import FilterResult


class ResidualMatching:
    """A buffer of regression targets for one drift, to be called as a ``nn.regression.Sampler``.

    After ``refresh_rows`` training samples, the filter is run again to refill it. Its steps may be
    longer than those of the drift's ``grid``.
    """

    def __init__(
        self, run_filter: Callable[[], FilterResult], refresh_rows: int, grid: TimeGrid
    ) -> None:
        self.grid = grid
        self.run_filter, self.refresh_rows = run_filter, refresh_rows
        result = run_filter()
        self.first_updates = result.updates
        self._store(result)

    def __call__(self, count: int) -> list[Targets]:
        if self.rows_drawn >= self.refresh_rows:
            self._store(self.run_filter())
        turns = torch.arange(count // 2, device=self.order.device) + self.rows_drawn // 2
        chosen = self.order[turns % len(self.order)]
        self.rows_drawn += count
        x, velocity = self.x[chosen].flatten(0, 1), self.velocity[chosen].flatten(0, 1)
        steps = self.steps[chosen].repeat_interleave(2)
        return [Targets(x, steps, velocity, torch.ones_like(steps, dtype=torch.bool))]

    def calibrate(self, drift: Drift, problem: Problem, *, trained: bool) -> None:
        """Regress each step's remaining error on the state, and add that to the affine part.

        The signature is that of ``MeanMatching``. On top of a closed form a drift is ``trained``.
        """
        count = self.result.particles.shape[1]
        deviations = problem.step_variances().sqrt()
        for step, own in enumerate(self._own_steps.tolist()):
            x, velocity = _antithetic_targets(self.result, step, count)
            drift.recalibrate(own, x.flatten(0, 1), velocity.flatten(0, 1), deviations[own])

    @property
    def _own_steps(self) -> np.ndarray:
        """For each step of the filter, the drift's step on which its targets set out."""
        process = self.result.process
        arrivals = process.grid.times[1:] if process.forward else process.grid.times[:-1]
        return self.grid.step_from(arrivals, not process.forward)

    def _store(self, result: FilterResult) -> None:
        """Draw all the targets that are used until the next refresh, evenly over the steps."""
        self.result, grid = result, result.process.grid
        count = math.ceil(self.refresh_rows / (2 * grid.num_steps))
        pairs = [_antithetic_targets(result, step, count) for step in range(grid.num_steps)]
        self.x, self.velocity = map(torch.cat, zip(*pairs, strict=True))
        steps = torch.as_tensor(self._own_steps, device=self.x.device)
        self.steps = steps.repeat_interleave(count)
        self.order, self.rows_drawn = torch.randperm(len(self.x), device=self.x.device), 0


def _antithetic_targets(result: FilterResult, step: int, count: int) -> tuple[Tensor, Tensor]:
    """Repeat one step of some particles with the noises ``+ξ`` and ``−ξ``, which cancel.

    Return where they arrive and their targets, both ``[count, 2, *event]``.
    """
    process, steps = result.process, result.process.drawn
    assert isinstance(steps, PopulationSteps)
    assert steps.mixtures is not None
    assert result.draws is not None
    departure, arrival = (step, step + 1) if process.forward else (step + 1, step)
    before, after = process.step_times(arrival)
    length = abs(after - before)
    rows = draw_rows(result.particles.shape[1], count, result.particles.device)
    x = result.particles[departure, rows]
    members = steps.members[result.draws[departure, rows.cpu()]].to(x.device)

    arrived, noise, _ = steps.mixtures.step(x, before, after, members)
    if steps.drift.is_used:
        arrived = arrived + length * steps.drift(x, before)
    arrived = torch.stack([arrived, arrived - 2 * steps.mixtures.basis.displacement(noise, x)], 1)
    back = steps.mixtures.mean_change(
        arrived.flatten(0, 1), after, before, members.repeat_interleave(2)
    )
    return arrived, (x[:, None] - arrived - back.view_as(arrived)) / length
