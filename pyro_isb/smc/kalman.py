"""The Gaussian approximation of individuals' paths given their readings.

It is an iterated extended Kalman filter on the user's own programs, and so is exact where those
are linear and Gaussian. Nothing here branches on one draw, so ``vmap`` runs it for a batch of them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.linalg import inverse, regular, root, times
from pyro_isb.equation.flow import Flow, Transition
from pyro_isb.equation.kernel import Kernel
from pyro_isb.model.readings import Readings
from pyro_isb.smc.gaussian import GaussianMoments, QuadraticLikelihood, condition, update

_RESOLUTION = 1e-6  # of a coordinate's scale, below which its variance counts as none


class KalmanStep(NamedTuple):
    """What the filter knows at one stage, before and after its readings."""

    transition: Transition | None  # None if no time has passed
    predicted: GaussianMoments
    filtered: GaussianMoments
    log_evidence: Tensor  # (individuals,)


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """Filters all the individuals of ``readings`` at once.

    Attributes:
        constants: The values of the likelihoods' constants.
        seen: The flat coordinates on which the likelihoods depend.
        near: If the log-likelihoods are parabolas, a state and widths for each stage and
            individual. They are then all fitted there in one call, and not stage by stage.
    """

    kernel: Kernel
    readings: Readings
    constants: Mapping[str, Tensor]
    seen: Tensor
    near: tuple[Tensor, Tensor] | None = None

    def run(self, start: GaussianMoments) -> Iterator[KalmanStep]:
        """Yield each stage. The start may be one for all the individuals."""
        flow, readings, state = Flow(self.kernel, noisy=True), self.readings, start
        parabolas = self._parabolas(flow)
        for number, stage in enumerate(readings.by_stage):
            transition = None
            if not stage.rests:
                transition = _transition(flow, state.mean, stage)
                state = GaussianMoments(transition.mean, transition.carry(state.covariance))
            state = predicted = GaussianMoments(
                state.mean.expand(readings.individuals, -1), state.covariance
            )
            log_evidence = 0 * state.mean[:, 0]
            if stage.sets:
                if parabolas is None:
                    found = condition(state, partial(self._log_likelihood, flow, stage), self.seen)[
                        0
                    ]
                else:
                    found = update(state, parabolas[number], self.seen)
                state, log_evidence = found.posterior, found.log_evidence
            yield KalmanStep(transition, predicted, state, log_evidence)

    def without_noise(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """Return the paths from the states ``start``, and their log-likelihoods, by stage."""
        flow, readings, path = Flow(self.kernel, noisy=False), self.readings, []
        x = flow.vectors(start.expand(readings.individuals, *self.kernel.example.shape))
        for stage in readings.by_stage:
            path.append(x := x if stage.rests else flow.between(x, *stage.times).mean)
        states = flow.states(torch.stack(path))
        values = readings.log_likelihood(states.flatten(0, 1)[None], self.constants)
        return states, values.view(states.shape[:2]).double()

    def smooth(self, start: GaussianMoments) -> Tensor:
        """Draw each individual's states ``[stages, individuals, *event]``, by backward sampling."""
        flow, stages = Flow(self.kernel, noisy=True), list(self.run(start))

        def deviation(covariance: Tensor) -> Tensor:
            return times(root(covariance), torch.randn_like(stages[-1].filtered.mean))

        path = [stages[-1].filtered.mean + deviation(stages[-1].filtered.covariance)]
        for later, (_, _, (mean, covariance), _) in pairwise(reversed(stages)):
            if (step := later.transition) is None:
                path.append(path[-1])
                continue
            # A free draw of both states is moved by its miss of the later one (Matheron's rule).
            free = deviation(covariance)
            miss = (
                path[-1]
                - later.predicted.mean
                - times(step.slope, free)
                - deviation(step.covariance)
            )
            pull = _solve(later.predicted.covariance, miss, flow.scale)
            path.append(mean + free + times(covariance, times(step.slope.mT, pull)))
        return flow.states(torch.stack(path[::-1]))

    def _parabolas(self, flow: Flow) -> list[QuadraticLikelihood] | None:
        if self.near is None:
            return None
        of_all = partial(self._log_likelihood, flow, self.readings)
        found = QuadraticLikelihood.through(of_all, *self.near, self.seen, is_exact=True)
        parts = (part.split(self.readings.individuals) for part in found)
        return [QuadraticLikelihood(*own) for own in zip(*parts, strict=True)]

    def _log_likelihood(self, flow: Flow, readings: Readings, x: Tensor) -> Tensor:
        return readings.log_likelihood(flow.states(x), self.constants)


def pinned_paths(
    kernel: Kernel,
    moments: Times,
    pins: Tensor,
    is_pinned: np.ndarray,
    start_variance: Tensor | None = None,
) -> Tensor:
    """Draw paths ``[len(moments), n, *event]`` through those ``pins`` for which it ``is_pinned``.

    Each runs freely from one pin, and then spreads its miss of the next over the way, as the
    linearised equation would. It sets out from ``pins[0]``. If that is no pin, it is a draw from a
    prior with the ``start_variance``.
    """
    flow = Flow(kernel, noisy=True)
    goals = flow.vectors(pins)
    flags = torch.as_tensor(is_pinned, device=pins.device).view(
        *is_pinned.shape, *(1,) * len(flow.shape)
    )
    x, spread = (
        goals[0],
        torch.zeros_like(flow.scale) if start_variance is None else flow.vectors(start_variance),
    )
    covariance = torch.diag_embed(spread * ~flags[0])
    free, covariances, slopes, pulls = [x], [covariance], [], []
    for number, pair in enumerate(pairwise(moments), 1):
        step = flow.over(x, kernel.steps(*pair))
        x, covariance = step.draw(torch.randn_like(x)), step.carry(covariance)
        x = flow.vectors(kernel.confined(flow.states(x))) if kernel.space.has_walls else x
        slopes.append(step.slope)
        pulls.append(
            _solve(covariance, goals[number] - x, flow.scale) if is_pinned[number].any() else 0 * x
        )
        x, covariance = (
            goals[number].where(flags[number], x),
            covariance * ~flags[number, ..., None],
        )
        free.append(x)
        covariances.append(covariance)
    pull = 0 * x
    for number in reversed(range(len(slopes))):
        pull = times(slopes[number].mT, pulls[number].where(flags[number + 1], pull))
        free[number] = free[number] + times(covariances[number], pull)
    return kernel.space.reflect(flow.states(torch.stack(free)))


def _transition(flow: Flow, mean: Tensor, stage: Readings) -> Transition:
    """Move the means of a stage. Individuals that have been alike so far share one solution."""
    if len(mean) > 1 or stage.individuals == 1 or not flow.kernel.solver.is_uniform:
        return flow.between(mean.expand(stage.individuals, -1), *stage.times)
    spans, rows = np.unique(stage.times, axis=1, return_inverse=True)
    found = flow.between(mean.expand(spans.shape[1], -1), *spans)
    return Transition(
        *(part.expand(spans.shape[1], *part.shape[1:])[rows.ravel()] for part in found)
    )


def _solve(covariance: Tensor, x: Tensor, scale: Tensor) -> Tensor:
    """Divide by a covariance, leaving out the directions in which it is negligible."""
    return times(inverse(regular(covariance, (_RESOLUTION * scale).square())), x)
