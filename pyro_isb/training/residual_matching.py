"""Mean matching for a network that adds to the closed form.

Let ``m(x')`` be the closed form's mean step back from ``x'``, under the path's own member. The
network regresses on ``(x − x' − m(x')) / Δ``. That has mean zero wherever the filter has left the
closed form's marginals as they are, so the network learns only what the closed form leaves.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_isb._support.random import draw_rows
from pyro_isb.fitted.steps import PopulationSteps
from pyro_isb.model.problem import Problem
from pyro_isb.nn.drift import Drift
from pyro_isb.nn.regression import Targets
from pyro_isb.smc.result import FilterResult


class ResidualMatching:
    """A sampler of targets, which filters again after every ``refresh_rows`` rows."""

    def __init__(self, run_filter: Callable[[], FilterResult], refresh_rows: int) -> None:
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
        """Add to the drift's tables the affine part of what it misses."""
        count = self.result.particles.shape[1]
        for step, deviation in enumerate(problem.step_variances().sqrt()):
            x, velocity = _antithetic_targets(self.result, step, count)
            drift.recalibrate(step, x.flatten(0, 1), velocity.flatten(0, 1), deviation)

    def _store(self, result: FilterResult) -> None:
        """Draw all the targets that are used until the next refresh, evenly over the steps."""
        self.result, grid = result, result.process.grid
        count = math.ceil(self.refresh_rows / (2 * grid.num_steps))
        pairs = [_antithetic_targets(result, step, count) for step in range(grid.num_steps)]
        self.x, self.velocity = map(torch.cat, zip(*pairs, strict=True))
        self.steps = torch.arange(len(self.x), device=self.x.device) // count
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
