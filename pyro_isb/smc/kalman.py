"""The Gaussian approximation of individuals' paths given their observations.

It is an iterated extended Kalman filter on the user's own drift and likelihoods, and so is exact
where those are linear and Gaussian. No control flow depends on a single draw of the model's
constants, so ``vmap`` runs it for a batch of draws.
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

_RESOLUTION = 1e-6  # times a coordinate's scale: the floor on a standard deviation in a solve


class KalmanStep(NamedTuple):
    """The Kalman filter's output at one stage, that is, at one observation time of each individual.

    Attributes:
        transition: The SDE's linearised transition from the previous stage; ``None`` if no time
            has passed.
        predicted: The moments of ``p(x_t | y_1, ..., y_{t−1})``.
        filtered: The moments of ``p(x_t | y_1, ..., y_t)``.
        log_evidence: ``log p(y_t | y_1, ..., y_{t−1})``, ``[individuals]``.
    """

    transition: Transition | None
    predicted: GaussianMoments
    filtered: GaussianMoments
    log_evidence: Tensor


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """An iterated extended Kalman filter, for all the individuals of ``readings`` at once.

    Attributes:
        kernel: The SDE.
        readings: The observations, in stages: stage ``t`` holds each individual's ``t``-th time.
        constants: The values of the likelihoods' parameters.
        seen: The indices of the flattened state's coordinates on which the likelihoods depend.
        near: Given only if the log-likelihoods are known to be quadratic: the centres and widths,
            each ``[stages x individuals, d]``, of the finite differences that fit them. All stages
            are then fitted in one call, and need no Newton iterations.
    """

    kernel: Kernel
    readings: Readings
    constants: Mapping[str, Tensor]
    seen: Tensor
    near: tuple[Tensor, Tensor] | None = None

    def run(self, start: GaussianMoments) -> Iterator[KalmanStep]:
        """Yield the predicted and filtered moments at each stage, from the initial state ``start``.

        The prediction linearises the SDE along the mean, with Jacobian ``F`` and noise ``Q``::

            m ← flow(m),    P ← F P Fᵀ + Q

        :func:`~pyro_isb.smc.gaussian.update` then conditions ``N(m, P)`` on the observations.
        ``start`` holds one Gaussian for each individual, or one for all. Stage ``t`` is each
        individual's ``t``-th observation time.
        """
        flow = Flow(self.kernel, noisy=True)
        quadratics = self.quadratic_likelihoods()
        m, P = start
        for t, stage in enumerate(self.readings.by_stage):
            transition = None
            if not stage.has_zero_duration:
                transition = _linearised_transition(flow, m, stage)
                m, P = transition.mean, transition.carry(P)
            predicted = filtered = GaussianMoments(m.expand(self.readings.individuals, -1), P)
            log_evidence = 0 * predicted.mean[:, 0]
            if stage.sets:
                if quadratics is None:
                    log_likelihood = partial(self._log_likelihood, flow, stage)
                    updated, _ = condition(predicted, log_likelihood, self.seen)
                else:
                    updated = update(predicted, quadratics[t], self.seen)
                filtered, log_evidence = updated.posterior, updated.log_evidence
            yield KalmanStep(transition, predicted, filtered, log_evidence)
            m, P = filtered

    def without_noise(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the drift's ODE from the states ``start``, and score the observations on its paths.

        Return the states ``[stages, individuals, *event]`` at the observation times, and the
        observations' log-likelihoods ``[stages, individuals]``.
        """
        flow = Flow(self.kernel, noisy=False)
        x = flow.vectors(start.expand(self.readings.individuals, *self.kernel.example.shape))
        path = []
        for stage in self.readings.by_stage:
            if not stage.has_zero_duration:
                x = flow.between(x, *stage.times).mean
            path.append(x)
        states = flow.states(torch.stack(path))
        log_likelihoods = self.readings.log_likelihood(states.flatten(0, 1)[None], self.constants)
        return states, log_likelihoods.view(states.shape[:2]).double()

    def smooth(self, start: GaussianMoments) -> Tensor:
        """Draw each individual's states ``[stages, individuals, *event]`` given all observations.

        This is forward filtering from the initial state ``start``, and backward sampling by
        Matheron's rule. With the filtered ``N(m, P)`` at stage ``t``, the next transition's
        Jacobian ``F`` and noise ``Q``, and the predicted ``N(m⁻, P⁻)`` at stage ``t + 1``::

            x_t = m + e + P Fᵀ (P⁻)⁻¹ (x_{t+1} − m⁻ − F e − w),    e ~ N(0, P),  w ~ N(0, Q)
        """
        flow = Flow(self.kernel, noisy=True)
        stages = list(self.run(start))
        last = stages[-1].filtered

        def draw_centred(covariance: Tensor) -> Tensor:
            return times(root(covariance), torch.randn_like(last.mean))

        path = [last.mean + draw_centred(last.covariance)]
        for later, earlier in pairwise(reversed(stages)):
            if later.transition is None:
                path.append(path[-1])
                continue
            m, P = earlier.filtered
            _, F, Q = later.transition
            m_predicted, P_predicted = later.predicted
            e = draw_centred(P)
            w = draw_centred(Q)
            residual = path[-1] - m_predicted - times(F, e) - w
            scaled_residual = _solve(P_predicted, residual, flow.scale)
            path.append(m + e + times(P, times(F.mT, scaled_residual)))
        return flow.states(torch.stack(path[::-1]))

    def quadratic_likelihoods(self) -> list[QuadraticLikelihood] | None:
        """Fit a quadratic to the log-likelihood at each observation time, by finite differences.

        Return ``None`` unless the log-likelihoods are known to be quadratic. In that case
        ``self.near`` holds the states at which to expand, and the step along each coordinate.
        """
        if self.near is None:
            return None
        log_likelihood = partial(self._log_likelihood, Flow(self.kernel, noisy=True), self.readings)
        joint = QuadraticLikelihood.through(log_likelihood, *self.near, self.seen, is_exact=True)
        fields = (field.split(self.readings.individuals) for field in joint)
        return [QuadraticLikelihood(*of_stage) for of_stage in zip(*fields, strict=True)]

    def _log_likelihood(self, flow: Flow, readings: Readings, x: Tensor) -> Tensor:
        return readings.log_likelihood(flow.states(x), self.constants)


def pinned_paths(
    kernel: Kernel,
    moments: Times,
    pins: Tensor,
    is_pinned: np.ndarray,
    start_variance: Tensor | None = None,
) -> Tensor:
    """Draw paths ``[len(moments), n, *event]`` of an SDE, conditioned on given states (*pins*).

    Each path is simulated forward from one pin to the time ``T`` of the next, and then corrected by
    Matheron's rule under the linearised SDE, which is exact for a linear one::

        x_t ← x_t + P_t F_{t→T}ᵀ P_T⁻¹ (pin_T − x_T)

    ``P_t`` is the covariance accumulated since the last pin, and ``F_{t→T}`` the Jacobian of the
    flow from ``t`` to ``T``. Paths are reflected at any walls of the state space.

    Args:
        moments: The times of the path.
        pins: States ``[len(moments), n, *event]``. Paths start at ``pins[0]``; later entries are
            used only where ``is_pinned``.
        is_pinned: Whether each path is conditioned at each time, ``[len(moments), n]``.
        start_variance: For paths that are not pinned at the first time, the variance ``[*event]``
            of the prior from which ``pins[0]`` was drawn. Zero by default.
    """
    flow = Flow(kernel, noisy=True)
    targets = flow.vectors(pins)
    mask = torch.as_tensor(is_pinned, device=pins.device)
    mask = mask.view(*is_pinned.shape, *(1,) * len(flow.shape))
    x = targets[0]
    variance = (
        torch.zeros_like(flow.scale) if start_variance is None else flow.vectors(start_variance)
    )
    P = torch.diag_embed(variance * ~mask[0])
    path, covariances = [x], [P]
    jacobians, scaled_residuals = [], []
    for t, interval in enumerate(pairwise(moments), 1):
        transition = flow.over(x, kernel.steps(*interval))
        x = transition.draw(torch.randn_like(x))
        P = transition.carry(P)
        x = flow.vectors(kernel.confined(flow.states(x))) if kernel.space.has_walls else x
        jacobians.append(transition.slope)
        scaled_residuals.append(
            _solve(P, targets[t] - x, flow.scale) if is_pinned[t].any() else 0 * x
        )
        x = targets[t].where(mask[t], x)
        P = P * ~mask[t, ..., None]
        path.append(x)
        covariances.append(P)
    adjoint = 0 * x  # F_{t→T}ᵀ P_T⁻¹ (pin_T − x_T), which is zero after the last pin
    for t in reversed(range(len(jacobians))):
        adjoint = times(jacobians[t].mT, scaled_residuals[t].where(mask[t + 1], adjoint))
        path[t] = path[t] + times(covariances[t], adjoint)
    return kernel.space.reflect(flow.states(torch.stack(path)))


def _linearised_transition(flow: Flow, mean: Tensor, stage: Readings) -> Transition:
    """Return the SDE's transition over a ``stage``'s time interval, linearised from ``mean``.

    ``mean`` is ``[individuals, d]``, or ``[1, d]`` if they share it. Individuals with a shared mean
    and the same linear SDE need only one solve for each distinct interval.
    """
    if len(mean) > 1 or stage.individuals == 1 or not flow.kernel.solver.is_uniform:
        return flow.between(mean.expand(stage.individuals, -1), *stage.times)
    spans, rows = np.unique(stage.times, axis=1, return_inverse=True)
    distinct = flow.between(mean.expand(spans.shape[1], -1), *spans)
    return Transition(
        *(part.expand(spans.shape[1], *part.shape[1:])[rows.ravel()] for part in distinct)
    )


def _solve(covariance: Tensor, x: Tensor, scale: Tensor) -> Tensor:
    """Return ``covariance⁻¹ x``, with ``(1e-6 scale)²`` added to the variances for stability."""
    return times(inverse(regular(covariance, (_RESOLUTION * scale).square())), x)
