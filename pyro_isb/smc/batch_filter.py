"""The particle filter under one draw of the constants, for all individuals at once.

It checks the Gaussian approximation, and takes its place where that is poor. Nothing here branches
on one draw, so ``torch.func.vmap`` runs it for a whole batch of them.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.kernel import Kernel
from pyro_isb.model.readings import Readings
from pyro_isb.smc.core import Filtered, particle_filter
from pyro_isb.smc.guide import Guide
from pyro_isb.smc.noise import Independent, Stratified
from pyro_isb.smc.quasi_random import sorted_path, spatial_order
from pyro_isb.smc.starts import FirstStates, draw_start


@dataclass(frozen=True, eq=False)
class BatchFilter:
    """Filters particles ``[N, individuals, *event]``.

    Attributes:
        constants: The values of the likelihoods' constants.
        noise: Its random numbers, and so the number of particles.
        guided: Whether particles are steered towards each reading.
    """

    kernel: Kernel
    readings: Readings
    constants: Mapping[str, Tensor]
    noise: Stratified | Independent
    guided: bool

    def run(self, start: Any) -> Iterator[Filtered]:
        """Filter from a start that :func:`draw_start` takes, or from :class:`FirstStates`.

        Each stage reports the particles' ancestors as it moves, and its log evidence as it weighs.
        """
        if isinstance(start, FirstStates):
            x, log_weights = start.draw(self.noise)
        else:
            x = draw_start(start, self.noise)
            x = x.expand(-1, self.readings.individuals, *x.shape[2:])
            log_weights = x.new_zeros(x.shape[:2])
        operations = self._move, self._weigh, lambda x, log_weights, _: (x, log_weights, None)
        return particle_filter(
            x, log_weights - math.log(len(x)), self.readings.by_stage, *operations
        )

    def smooth(self, start: Any) -> Tensor:
        """Draw each individual's states ``[stages, individuals, *event]`` given all its readings.

        They are the line of ancestors of one last particle.
        """
        stages, path = list(self.run(start)), []
        shares = stages[-1].log_weights.softmax(0).cumsum(0)
        uniform = self.noise.levels(shares.shape[1])[:, 0] * len(shares)
        chosen = (shares < uniform).sum(0, keepdim=True).clamp_max(len(shares) - 1)
        for stage in reversed(stages):
            path.append(_take(stage.particles, chosen))
            chosen = chosen if stage.moved is None else _take(stage.moved, chosen)
        return torch.cat(path[::-1])

    def _move(self, x: Tensor, log_weights: Tensor, stage: Readings) -> tuple[Tensor, Tensor, Any]:
        """Resample the particles by how they will explain the readings, and move them there."""
        if stage.rests:
            return x, log_weights, None
        steps, guide = self.kernel.steps(*stage.times), None
        if self.guided and stage.sets:
            guide = Guide.of(
                self.kernel, x, steps, partial(stage.log_likelihood, constants=self.constants)
            )
            log_weights = log_weights + guide.log_forecasts
        total = log_weights.logsumexp(0)
        ancestors = _sorted_systematic(x, log_weights - total, self.noise)
        x, log_weights = _take(x, ancestors), (total - math.log(len(x))).expand_as(log_weights)
        if guide is None:
            return sorted_path(self.kernel, x, steps, self.noise)[-1], log_weights, ancestors
        noise, log_ratio = guide.noise(_take(guide.pulls, ancestors), self.noise)
        log_weights = log_weights + log_ratio - _take(guide.log_forecasts, ancestors)
        return self.kernel.path(x, steps, noise)[-1], log_weights, ancestors

    def _weigh(self, x: Tensor, log_weights: Tensor, stage: Readings) -> tuple[Tensor, Tensor, Any]:
        log_weights = log_weights + stage.log_likelihood(x, self.constants)
        log_evidence = log_weights.logsumexp(0)
        return x, log_weights - log_evidence, log_evidence


def _sorted_systematic(
    particles: Tensor, log_weights: Tensor, noise: Stratified | Independent
) -> Tensor:
    """Return systematic ancestors ``[N, individuals]``, in an order that keeps neighbours.

    That has no bias, and a small change of the weights swaps only near neighbours.
    """
    order = spatial_order(flatten(particles, 2).detach())
    cumulative = log_weights.T.gather(1, order).exp().cumsum(1)
    levels = noise.levels(len(order)) * cumulative[:, -1:]
    return order.gather(1, torch.searchsorted(cumulative, levels).clamp_max(len(particles) - 1)).T


def _take(values: Tensor, particles: Tensor) -> Tensor:
    """Return ``[n, individuals, ...]``: each individual's values at its own ``particles``."""
    index = particles.reshape(*particles.shape, *(1,) * (values.dim() - 2))
    return values.gather(0, index.expand(*particles.shape, *values.shape[2:]))
