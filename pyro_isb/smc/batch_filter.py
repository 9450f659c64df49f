"""A particle filter for all individuals at once, under one draw of the model's constants.

Its likelihood estimate checks the Kalman filter's, and replaces it where that is poor. No control
flow depends on a single draw, so ``torch.func.vmap`` runs it for a batch of draws.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.kernel import Kernel
from pyro_isb.model.readings import Readings
from pyro_isb.pooling import LOG_FLOOR, logsumexp
from pyro_isb.smc.core import Filtered, particle_filter
from pyro_isb.smc.gaussian import QuadraticLikelihood
from pyro_isb.smc.guide import Guide
from pyro_isb.smc.noise import Independent, Stratified
from pyro_isb.smc.quasi_random import sorted_path, strip_order
from pyro_isb.smc.starts import FirstStates, draw_start


@dataclass(frozen=True, eq=False)
class BatchFilter:
    """One particle filter for each individual, run together on ``[N, individuals, *event]``.

    Attributes:
        kernel: The SDE.
        readings: The observations, in stages: stage ``t`` holds each individual's ``t``-th time.
        constants: The values of the likelihoods' parameters.
        noise: The source of random numbers, which also sets the number of particles ``N``.
        guided: Whether to use the auxiliary filter of :class:`Guide`, or the bootstrap filter.
        quadratics: The log-likelihoods of any stages that seem quadratic, which spare the guide its
            Newton iterations. They only shape the proposal.
    """

    kernel: Kernel
    readings: Readings
    constants: Mapping[str, Tensor]
    noise: Stratified | Independent
    guided: bool
    quadratics: Mapping[Readings, QuadraticLikelihood] = field(default_factory=dict)

    def run(self, start: Any) -> Iterator[Filtered]:
        """Run a particle filter for each individual, and yield its weighted particles by stage.

        Stage ``t`` holds every individual's ``t``-th observation time. In each result, ``moved``
        holds the particles' ancestor indices ``[N, individuals]``, or ``None`` if no time has
        passed. ``weighed`` holds the estimate of ``log p(y_t | y_1, ..., y_{t−1})``,
        ``[individuals]``.

        Args:
            start: The initial state: a distribution, a tensor, an :class:`EmpiricalStart` or
                :class:`FirstStates`.
        """
        if isinstance(start, FirstStates):
            x, log_weights = start.draw(self.noise)
        else:
            x = draw_start(start, self.noise)
            x = x.expand(-1, self.readings.individuals, *x.shape[2:])
            log_weights = x.new_zeros(x.shape[:2])
        return particle_filter(
            x,
            log_weights - math.log(len(x)),
            self.readings.by_stage,
            move=self._move,
            weigh=self._weigh,
            resample=lambda x, log_weights, _: (x, log_weights, None),  # `_move` resamples
        )

    def smooth(self, start: Any) -> Tensor:
        """Draw each individual's states ``[stages, individuals, *event]`` given all observations.

        Filter from the initial state ``start``, draw one final particle by its weight, and trace
        its ancestors back. Stage ``t`` is each individual's ``t``-th observation time.
        """
        stages = list(self.run(start))
        cumulative = stages[-1].log_weights.softmax(0).cumsum(0)
        uniform = self.noise.uniforms(cumulative.shape[1])[:, 0]
        chosen = (cumulative < uniform).sum(0, keepdim=True).clamp_max(len(cumulative) - 1)
        path = []
        for stage in reversed(stages):
            path.append(_take(stage.particles, chosen))
            chosen = chosen if stage.moved is None else _take(stage.moved, chosen)
        return torch.cat(path[::-1])

    def _move(self, x: Tensor, log_weights: Tensor, stage: Readings) -> tuple[Tensor, Tensor, Any]:
        """Resample the particles, and propagate them to the times of the observations in ``stage``.

        If ``guided``, this is an auxiliary particle filter's step (Pitt and Shephard, 1999): it
        resamples by weight times approximate predictive likelihood, and divides by the latter
        afterwards. Return the particles, their log-weights before the likelihood, and their
        ancestor indices ``[N, individuals]``, or ``None`` if no time passes.
        """
        if stage.has_zero_duration:
            return x, log_weights, None
        steps = self.kernel.steps(*stage.times)
        guide = None
        if self.guided and stage.sets:
            log_likelihood = partial(stage.log_likelihood, constants=self.constants)
            guide = Guide.of(self.kernel, x, steps, self.quadratics.get(stage, log_likelihood))
            log_weights = log_weights + guide.log_lookahead
        log_total = logsumexp(log_weights, 0)
        ancestors = _sorted_systematic(x, log_weights - log_total, self.noise)
        x = _take(x, ancestors)
        log_weights = (log_total - math.log(len(x))).expand_as(log_weights)
        if guide is None:
            path = sorted_path(self.kernel, x, steps, self.noise, is_sorted=True)
            return path[-1], log_weights, ancestors
        noise, log_ratio = guide.noise(_take(guide.whitened_means, ancestors), self.noise)
        log_weights = log_weights + log_ratio - _take(guide.log_lookahead, ancestors)
        return self.kernel.path(x, steps, noise)[-1], log_weights, ancestors

    def _weigh(self, x: Tensor, log_weights: Tensor, stage: Readings) -> tuple[Tensor, Tensor, Any]:
        """Weight the particles ``x`` by the likelihood of the observations in ``stage``.

        Return ``x``, the normalised log-weights, and each individual's log evidence.
        """
        log_weights = log_weights + stage.log_likelihood(x, self.constants)
        log_evidence = logsumexp(log_weights, 0)
        return x, log_weights - log_evidence, log_evidence


def _sorted_systematic(
    particles: Tensor, log_weights: Tensor, noise: Stratified | Independent
) -> Tensor:
    """Return ancestor indices ``[N, individuals]``, by systematic resampling in spatial order.

    Sorting the particles adds no bias, and a small change of the weights then replaces an ancestor
    only by a near neighbour. That keeps the evidence nearly continuous in the model's parameters.
    """
    count = len(particles)
    order = strip_order(flatten(particles, 2).detach())
    weights = log_weights.detach().T.gather(1, order).clamp_min(LOG_FLOOR).exp()
    cumulative = weights.cumsum(1)
    # The points (j + u) / N are evenly spaced, so those under each sum are counted with no search.
    below = cumulative * (count / cumulative[:, -1:]) - noise.uniforms(len(order))
    below = below.ceil().long().clamp(0, count)
    ends = below.new_zeros(len(order), count + 1).scatter_add(1, below, torch.ones_like(below))
    return order.gather(1, ends[:, :-1].cumsum(1).clamp_max(count - 1)).T


def _take(values: Tensor, indices: Tensor) -> Tensor:
    """Select particle ``indices[i, j]`` of individual ``j`` from ``[N, individuals, ...]``."""
    index = indices.reshape(*indices.shape, *(1,) * (values.dim() - 2))
    return values.gather(0, index.expand(*indices.shape, *values.shape[2:]))
