"""Mean matching: the drift that retraces a filter's particles (De Bortoli et al., 2021).

Let ``F(x) = x + Δ f(x)`` and ``x' = F(x) + g √Δ ξ``. The drift that steps back from ``x'`` is a
regression on ``x'``, of one of two targets:

- ``"exact"``: ``(x - x') / Δ``, the mean of the discrete chain's reversal. A likelihood does not
  change the reverse kernel, so observation times use the pair before resampling.
- ``"paper"``: ``(F(x) - F(x')) / Δ``, which agrees as Δ falls but is biased where a cloud moves
  by its own width in a few steps. At an observation time ``x'`` is the resampled particle, and
  ``F(x)`` goes through the same transport.

The targets' noise grows as ``1/Δ``. So the cache holds ``F(x)``, and every batch draws fresh pairs
``+ξ, -ξ``, whose noise cancels to first order.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb.equation.solver import Step
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.model.problem import Problem
from pyro_isb.nn.drift import Drift
from pyro_isb.nn.regression import Targets
from pyro_isb.smc.result import FilterResult

SIGNAL_SHARE = 0.2  # of the targets' size; the rest is noise, which the pairs cancel


class MeanMatching:
    """A sampler of targets, whose cache ``run_filter`` refreshes after ``refresh_rows`` rows.

    If the drift adds to the closed form of ``mixtures``, their velocity is taken off the targets.
    """

    def __init__(
        self,
        run_filter: Callable[[], FilterResult],
        refresh_rows: int,
        loss: str,
        mixtures: MixtureEnsemble | None = None,
    ) -> None:
        self.mixtures = mixtures
        self.run_filter, self.refresh_rows, self.loss = run_filter, refresh_rows, loss
        result = run_filter()
        self.first_updates, self.process = result.updates, result.process
        self.lengths = self.process.kernel.noise(self.process.grid)[0]
        self._store(result)

    def __call__(self, count: int) -> list[Targets]:
        if self.rows_drawn >= self.refresh_rows:
            self._store(self.run_filter())
        self.rows_drawn += count
        steps = torch.randint(len(self.means), (count // 2,), device=self.means.device)
        return [self._targets(steps, torch.randint_like(steps, self.means.shape[1]))]

    def calibrate(self, drift: Drift, problem: Problem, *, trained: bool) -> None:
        """Fit the drift's tables to the cache: anew, or by what a ``trained`` one misses."""
        particles = torch.arange(self.means.shape[1], device=self.means.device)
        typical = replace(problem, reference=self.process.kernel)
        for step, deviation in enumerate(
            typical.step_variances(self.means[:, :4].flatten(0, 1)).sqrt()
        ):
            targets = self._targets(torch.full_like(particles, step), particles)
            if trained:
                drift.recalibrate(step, targets.x, targets.velocity, deviation)
            else:
                drift.calibrate(step, targets.x, targets.velocity, deviation)
                drift.gain[step] *= SIGNAL_SHARE

    def _store(self, result: FilterResult) -> None:
        assert result.step_means is not None
        self.means, self.rows_drawn = result.step_means, 0  # (K, N, *event)
        self.departures = result.particles[:-1] if self.process.forward else result.particles[1:]
        kernel, times = self.process.kernel, self.process.grid.times.tolist()
        steps = [Step(start, end, end - start) for start, end in pairwise(times)]
        x = self.departures if kernel.noise_varies else self.departures[:, :1]
        sizes = [kernel.deviation(y, step).expand_as(y) for y, step in zip(x, steps, strict=True)]
        self.deviations = torch.stack(sizes).expand_as(self.means)
        self.arrivals: dict[int, Tensor] = {}
        for update in result.updates if self.loss == "paper" else ():
            if update.carried_means is not None:
                step = update.index - 1 if self.process.forward else update.index
                self.means[step] = update.carried_means
                self.arrivals[step] = result.particles[update.index]

    def _targets(self, steps: Tensor, particles: Tensor) -> Targets:
        """Return two rows, with opposite noise, for each pair of a step and a particle."""
        noise = self.deviations[steps, particles]
        noise = noise * self.process.kernel.correlated(torch.randn_like(noise))
        noise = torch.stack([noise, -noise], 1).flatten(0, 1)
        steps, particles = steps.repeat_interleave(2), particles.repeat_interleave(2)
        means = self.means[steps, particles]
        for step, arrived in self.arrivals.items():
            rows = steps == step
            noise[rows] = arrived[particles[rows]] - means[rows]
        x, lengths = means + noise, self.lengths[steps]
        if self.loss == "paper":
            velocity = -noise / lengths - self._drift(x, steps)
        else:
            velocity = (self.departures[steps, particles] - means - noise) / lengths
        for step in steps.unique().tolist() if self.mixtures is not None else ():
            assert self.mixtures is not None
            before, after = self.process.step_times(step + self.process.forward)
            back = self.mixtures.mean_change(x[steps == step], after, before)
            velocity[steps == step] -= back / self.lengths[step]
        return Targets(x, steps, velocity, torch.ones_like(steps, dtype=torch.bool))

    def _drift(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return the drift that moved the particles, each state on its own step."""
        drift = self.process.kernel.drift
        if isinstance(drift, Drift) and drift.grid is self.process.grid:
            return drift.velocity(x, steps)
        velocity = torch.zeros_like(x)
        for step in steps.unique().tolist() if drift is not None else ():
            time = float(self.process.grid.times[step if self.process.forward else step + 1])
            velocity[steps == step] = self.process.kernel.velocity(x[steps == step], time)
        return velocity
