"""The particle filter under one draw of the constants, for all individuals at once.

Nothing here branches on a tensor, so ``torch.func.vmap`` runs it for a whole batch of draws. It
gives the evidence from which constants are learned, and the smoothed paths under them.
"""

import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.model.growth import log_growth
from pyro_isb.smc.batch_resamplers import MomentResampler, sorted_systematic, take
from pyro_isb.smc.core import Filtered, particle_filter
from pyro_isb.smc.guide import GUIDED_UP_TO, Guide
from pyro_isb.smc.noise import Noise, Stratified
from pyro_isb.smc.population import log_densities, smoothed_log_densities
from pyro_isb.smc.stages import Stage
from pyro_isb.smc.starts import FirstStates, draw_start


class Moved(NamedTuple):
    """What the move of one stage reports."""

    states: list[Tensor]  # at each of the stage's times but the first
    log_growth: Tensor | None = None  # of the whole population
    ancestors: Tensor | None = None  # if the particles were resampled before they moved


@dataclass(frozen=True, eq=False)
class BatchFilter:
    """Filters particles ``[N, individuals, *event]``.

    Attributes:
        kernel: The dynamics.
        rate: The growth, if there is any.
        constants: The values of the likelihoods' constants.
        noise: Its random numbers, and so the number of particles.
        guided: Whether particles are steered towards each reading.
        differentiable: Whether to resample by moments, instead of by copying particles.
        sharp: The names of the populations whose rows are scored by a kernel estimate.
    """

    kernel: Kernel
    rate: DriftFunction | None
    constants: Mapping[str, Tensor]
    noise: Noise
    guided: bool = False
    differentiable: bool = False
    sharp: Container[str] = ()

    def run(self, start: Any, stages: Sequence[Stage]) -> Iterator[Filtered]:
        """Filter from a start that :func:`draw_start` takes, or from :class:`FirstStates`.

        Each stage reports a :class:`Moved`, the log densities of its rows, and the ancestors.
        """
        if isinstance(start, FirstStates):
            x, log_weights = start.draw(self.noise)
        else:
            x = draw_start(start, self.noise)
            x = x.expand(-1, np.size(stages[0].times[0]), *x.shape[2:])
            log_weights = x.new_zeros(x.shape[:2])
        log_weights = log_weights - math.log(len(x))
        return particle_filter(x, log_weights, stages, self._move, self._weigh, self._resample)

    def smooth(self, start: Any, stages: Sequence[Stage]) -> Tensor:
        """Draw one path of each individual given all its readings: ``[times, individuals, ...]``.

        It is the line of ancestors of one last particle, at each time of each stage but its first.
        """
        assert isinstance(self.noise, Stratified)
        history: list[Tensor] = []  # states, and between them the ancestors, in little memory
        for stage in self.run(start, stages):
            parts = [stage.moved.ancestors, *stage.moved.states, stage.resampled]
            history += [p if p.is_floating_point() else p.short() for p in parts if p is not None]
        shares, path = stage.log_weights.softmax(0).cumsum(0), []
        uniform = self.noise.levels(shares.shape[1])[:, 0] * len(shares)
        chosen = (shares < uniform).sum(0, keepdim=True).clamp_max(len(shares) - 1)
        for part in reversed(history):
            if part.is_floating_point():
                path.append(take(part, chosen))
            else:
                chosen = take(part, chosen).long()
        return torch.cat(path[::-1])

    def _move(self, x: Tensor, log_weights: Tensor, stage: Stage) -> tuple[Tensor, Tensor, Moved]:
        if stage.rests:
            return x, log_weights, Moved([x] * (len(stage.times) - 1))
        parts = [self.kernel.steps(*times) for times in pairwise(stage.times)]
        steps, grown, ancestors = [step for part in parts for step in part], None, None
        if self.guided and stage.readings:
            guide = Guide.of(
                self.kernel, x, steps, partial(stage.log_likelihood, constants=self.constants)
            )
            pulls = guide.pulls
            if self._looks_ahead(stage):
                log_weights = log_weights + guide.log_forecasts
                total = log_weights.logsumexp(0)
                x, _, ancestors = self._copied(x, log_weights - total)
                pulls = take(pulls, ancestors)
                log_weights = total - math.log(len(x)) - take(guide.log_forecasts, ancestors)
            noise, log_ratio = guide.noise(pulls, self.noise)
            log_weights = log_weights + log_ratio
        else:
            noise = [self.noise.states(x.shape[1]) for _ in steps]
        path = self.kernel.path(x, steps, noise)
        if self.rate is not None:
            after = log_weights + log_growth(self.rate, path, steps, x.dim() - 2)
            grown = after.logsumexp(0) - log_weights.logsumexp(0)
            log_weights = after - grown
        return (
            path[-1],
            log_weights,
            Moved([path[k] for k in accumulate(map(len, parts))], grown, ancestors),
        )

    def _weigh(self, x: Tensor, log_weights: Tensor, stage: Stage) -> tuple[Tensor, Tensor, Any]:
        terms = []
        if stage.readings:
            log_weights = log_weights + stage.log_likelihood(x, self.constants)
            terms.append(log_weights.logsumexp(0))
            log_weights = log_weights - terms[0]
        for snapshot in stage.populations:
            score = smoothed_log_densities if snapshot.name in self.sharp else log_densities
            terms.append(score(snapshot, x, log_weights, self.constants))
        return x, log_weights, terms

    def _resample(self, x: Tensor, log_weights: Tensor, stage: Stage) -> tuple[Tensor, Tensor, Any]:
        if not stage.readings or len(x) == 1 or self._looks_ahead(stage):
            return x, log_weights, None
        if not self.differentiable:
            return self._copied(x, log_weights)
        x = MomentResampler().resample(x, log_weights).particles
        return x, torch.full_like(log_weights, -math.log(len(x))), None

    def _looks_ahead(self, stage: Stage) -> bool:
        """Whether particles are resampled before the move, by how they will explain the reading."""
        return self.guided and not self.differentiable and not stage.rests

    def _copied(self, x: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(self.noise, Stratified)
        ancestors = sorted_systematic(x, log_weights, self.noise)
        equal = torch.full(ancestors.shape, -math.log(len(x)), dtype=x.dtype, device=x.device)
        return take(x, ancestors), equal, ancestors


def should_guide(
    make: Callable[[], BatchFilter], start: Any, stages: Sequence[Stage]
) -> tuple[bool, list[Filtered]]:
    """Try the guided proposal against the bootstrap one. Also return the better one's run.

    A filter that wastes its particles underestimates the log evidence. The guided one is taken
    unless it does that clearly more, as it can under a likelihood that is far from Gaussian.
    """
    plain = replace(make(), guided=False)
    runs = [list(plain.run(start, stages))]
    if plain.kernel.example.numel() > GUIDED_UP_TO or not any(s.readings for s in stages):
        return False, runs[0]
    runs.append(list(replace(make(), guided=True).run(start, stages)))
    terms = [torch.cat([term for stage in run for term in stage.weighed]) for run in runs]
    guided = bool((terms[1] - terms[0]).sum() > -math.sqrt(len(terms[0])))  # more than by chance
    return guided, runs[guided]
