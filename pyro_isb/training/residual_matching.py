"""Mean matching for a network whose drift is added to the closed-form bridge between mixtures.

A particle steps from ``x`` to ``x'`` in the time ``Δ``. Let ``m(x')`` be the mean displacement of
the closed form's reverse step from ``x'``, under the particle's own member of the ensemble. The
network regresses on ``(x − x' − m(x')) / Δ``. This target has conditional mean zero wherever the
filter's marginals are those of the closed form, so the network learns only the difference.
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
    """A ``nn.regression.Sampler`` of the targets ``(x − x' − m(x')) / Δ`` for one drift.

    Here a particle steps from ``x`` to ``x'``, and ``m`` is the closed form's mean reverse step.

    Args:
        run_filter: Runs one pass of the particle filter, whose grid may be coarser than ``grid``.
        refresh_rows: The number of targets to serve before the filter is run again.
        grid: The time grid of the drift that is trained.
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
        """Return the next batch of ``count`` regression targets for the reverse drift, in a list.

        They are antithetic pairs from a shuffled buffer, which a new filter pass refills after
        every ``refresh_rows`` targets.
        """
        if self.rows_drawn >= self.refresh_rows:
            self._store(self.run_filter())
        positions = torch.arange(count // 2, device=self.order.device) + self.rows_drawn // 2
        chosen = self.order[positions % len(self.order)]
        self.rows_drawn += count
        x, velocity = self.x[chosen].flatten(0, 1), self.velocity[chosen].flatten(0, 1)
        steps = self.steps[chosen].repeat_interleave(2)
        return [Targets(x, steps, velocity, torch.ones_like(steps, dtype=torch.bool))]

    def calibrate(self, drift: Drift, problem: Problem, *, trained: bool) -> None:
        """Add to ``drift``'s affine part a least-squares fit of its residuals on each filter step.

        ``problem`` gives the scale of the noise. ``trained`` is unused: it is there to match
        :meth:`MeanMatching.calibrate`.
        """
        count = self.result.particles.shape[1]
        deviations = problem.step_variances().sqrt()
        for step, drift_step in enumerate(self._drift_steps.tolist()):
            x, velocity = _antithetic_targets(self.result, step, count)
            drift.recalibrate(
                drift_step, x.flatten(0, 1), velocity.flatten(0, 1), deviations[drift_step]
            )

    @property
    def _drift_steps(self) -> np.ndarray:
        """For each filter step, the index of the step of ``self.grid`` that begins to retrace it.

        That step leaves the filter step's arrival time, in the opposite direction.
        """
        process = self.result.process
        arrivals = process.grid.times[1:] if process.forward else process.grid.times[:-1]
        return self.grid.step_from(arrivals, not process.forward)

    def _store(self, result: FilterResult) -> None:
        """Refill the shuffled buffer of regression targets, equally from each filter step."""
        self.result, grid = result, result.process.grid
        count = math.ceil(self.refresh_rows / (2 * grid.num_steps))
        pairs = [_antithetic_targets(result, step, count) for step in range(grid.num_steps)]
        self.x, self.velocity = map(torch.cat, zip(*pairs, strict=True))
        steps = torch.as_tensor(self._drift_steps, device=self.x.device)
        self.steps = steps.repeat_interleave(count)
        self.order = torch.randperm(len(self.x), device=self.x.device)
        self.rows_drawn = 0


def _antithetic_targets(result: FilterResult, step: int, count: int) -> tuple[Tensor, Tensor]:
    """Simulate one filter step again for ``count`` random particles, with noises ``+ξ`` and ``−ξ``.

    Return the arrivals ``x'`` and the targets ``(x − x' − m(x')) / Δ``, both
    ``[count, 2, *event]``, where ``x`` is the departure and ``m`` is the mean reverse step of the
    closed-form bridge between mixtures. A pair's noise cancels to first order.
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
    mirrored = arrived - 2 * steps.mixtures.basis.displacement(noise, x)
    arrived = torch.stack([arrived, mirrored], 1)
    mean_reverse_step = steps.mixtures.mean_change(
        arrived.flatten(0, 1), after, before, members.repeat_interleave(2)
    )
    return arrived, (x[:, None] - arrived - mean_reverse_step.view_as(arrived)) / length
