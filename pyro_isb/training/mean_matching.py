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

SIGNAL_SHARE = 0.2  # the part of a target's size that is assumed to be signal and not noise


class MeanMatching:
    """A ``nn.regression.Sampler`` of mean-matching targets, drawn from a cached filter pass.

    Args:
        run_filter: Runs one pass of the particle filter, keeping the mean of each step.
        refresh_rows: The number of targets to serve before the filter is run again.
        loss: ``"exact"`` for the target ``(x - x') / Δ``, where a particle steps from ``x`` to
            ``x'``; ``"paper"`` for ``(F(x) - F(x')) / Δ``, where ``F`` is the step's mean.
        mixtures: The closed-form bridge to which the drift is added, if any. Its mean reverse
            velocity is subtracted from the targets.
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
        """Return one batch of ``count`` regression targets for the reverse drift, in a list.

        They are antithetic pairs, at uniformly random steps and particles of a cached filter pass.
        The filter is run again after every ``refresh_rows`` targets.
        """
        if self.rows_drawn >= self.refresh_rows:
            self._store(self.run_filter())
        self.rows_drawn += count
        steps = torch.randint(len(self.means), (count // 2,), device=self.means.device)
        return [self._targets(steps, torch.randint_like(steps, self.means.shape[1]))]

    def calibrate(self, drift: Drift, problem: Problem, *, trained: bool) -> None:
        """Fit the affine part of ``drift`` to the cached targets by least squares, step by step.

        A ``trained`` drift has a fit of its residuals added. Otherwise the affine part and the
        scales of the network's inputs and outputs are set anew. ``problem`` gives the scale of the
        noise.
        """
        particles = torch.arange(self.means.shape[1], device=self.means.device)
        typical = replace(problem, reference=self.process.kernel)
        deviations = typical.step_variances(self.means[:, :4].flatten(0, 1)).sqrt()
        for step, deviation in enumerate(deviations):
            targets = self._targets(torch.full_like(particles, step), particles)
            if trained:
                drift.recalibrate(step, targets.x, targets.velocity, deviation)
            else:
                drift.calibrate(step, targets.x, targets.velocity, deviation)
                drift.gain[step] *= SIGNAL_SHARE

    def _store(self, result: FilterResult) -> None:
        """Cache the start state, mean and noise scale of each particle's every step in ``result``.

        With ``loss="paper"``, a step into an observed time also keeps the resampled particles, and
        its means are those moved by the same optimal-transport resampling.
        """
        assert result.step_means is not None
        self.means = result.step_means  # (K, N, *event)
        self.rows_drawn = 0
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
        """Return two regression targets, with noises ``+ξ`` and ``-ξ``, for each step and particle.

        ``steps`` and ``particles`` are paired indices ``[n]`` into the cached filter pass. A step
        from ``x`` with mean ``F(x)`` is redrawn as ``x' = F(x) ± g √Δ ξ``. The target at ``x'`` is
        ``(x − x') / Δ``, or ``(F(x) − F(x')) / Δ`` with ``loss="paper"``, less the reverse velocity
        of any closed-form bridge. With ``loss="paper"``, ``x'`` at an observed time is the
        resampled particle, with no fresh noise.
        """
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
            mean_reverse_step = self.mixtures.mean_change(x[steps == step], after, before)
            velocity[steps == step] -= mean_reverse_step / self.lengths[step]
        return Targets(x, steps, velocity, torch.ones_like(steps, dtype=torch.bool))

    def _drift(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return the drift of the SDE that moved the cached particles, at each state ``x[i]``.

        It is taken at the time from which the particles enter the grid step ``steps[i]``.
        """
        drift = self.process.kernel.drift
        if isinstance(drift, Drift) and drift.grid is self.process.grid:
            return drift.velocity(x, steps)
        velocity = torch.zeros_like(x)
        for step in steps.unique().tolist() if drift is not None else ():
            time = float(self.process.grid.times[step if self.process.forward else step + 1])
            velocity[steps == step] = self.process.kernel.velocity(x[steps == step], time)
        return velocity
