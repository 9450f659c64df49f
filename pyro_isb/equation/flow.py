"""The Gaussian approximation of an SDE's transition, by linearising it along its mean.

This is an exponential Rosenbrock method (Hochbruck, Ostermann and Schweitzer, 2009). Each step of
length ``h`` solves the equation linearised with the drift's Jacobian ``J`` exactly, and then
corrects for the nonlinear remainder. Both use the φ functions of ``z = h J``::

    φk(z) = Σ_{j ≥ 0} z^j / (j + k)!
    φ1(z) = (exp(z) - I) / z,   φ2(z) = (φ1(z) - I) / z,   φ3(z) = (φ2(z) - I/2) / z

So the method is stable for stiff equations, and a linear autonomous one takes one step of any
length. One adaptive step length serves a whole batch, even under ``vmap``.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.batching import is_batched, on_whole_batch, quantile_of_batch, share_of_batch
from pyro_isb._support.dimensions import DENSE_UP_TO
from pyro_isb._support.linalg import (
    determinant,
    diagonal,
    identity_like,
    inverse,
    product,
    regular,
    root,
    times,
)
from pyro_isb.equation.diffusion import StateDiffusion, evaluate
from pyro_isb.equation.exponential import exponentials
from pyro_isb.equation.solver import INSET, Euler, Step
from pyro_isb.equation.status import report_unsolved

_TOLERANCE = 0.02  # on a step's lower-order error estimate, relative to the states' scale
_MAX_NOISE_CHANGE = 0.3  # the tolerated change of log g within half a step
_TAIL_FRACTION = 0.15  # the fraction of a batch whose error may exceed the tolerance
_TAIL_TOLERANCE = 20.0  # the factor by which it may do so
_MAX_ACCUMULATED_ERROR = 0.1 / _TOLERANCE  # summed over a solver step's substeps, in tolerances
_DIVERGED = 1e4  # a state has diverged beyond this multiple of the states' scale
_STRICT_ATTEMPTS = 40  # per solver step, after which only the median error is controlled
_MAX_ATTEMPTS = 400  # per solver step, after which substeps are accepted whatever their error
_RESOLUTION = 1e-6  # the relative rounding error of a float32 state
_DIFFERENCE_STEP = 0.01  # of the Jacobian's finite differences, relative to the states' scale


class Transition(NamedTuple):
    """A linearised Gaussian transition: ``N(mean + slope δ, covariance)`` from the start plus δ.

    ``slope`` is the Jacobian of ``mean`` with respect to the start. All three are float64, and
    shaped for the vectors of :meth:`Flow.vectors`. Without noise ``slope`` and ``covariance`` are
    ``None``.
    """

    mean: Tensor
    slope: Any = None
    covariance: Any = None

    def then(self, later: "Transition") -> "Transition":
        """Compose this transition with a ``later`` one that starts from this one's mean."""
        if self.slope is None:
            return later
        return Transition(
            later.mean, product(later.slope, self.slope), later.carry(self.covariance)
        )

    def carry(self, covariance: Tensor) -> Tensor:
        """Return the covariance after this transition, given the ``covariance`` ``P`` before it.

        It is ``F P Fᵀ + Q``, with the mean's Jacobian ``F = self.slope`` and the noise
        ``Q = self.covariance``.
        """
        return product(product(self.slope, covariance), self.slope.mT) + self.covariance

    def draw(self, noise: Tensor) -> Tensor:
        """Return the sample ``mean + chol(covariance) noise``, for standard normal ``noise``."""
        return self.mean + times(root(self.covariance), noise)


class _Linearised(NamedTuple):
    """The drift's first-order Taylor expansion: its value and Jacobian at ``point``."""

    point: Tensor
    velocity: Tensor
    jacobian: Tensor

    def at(self, x: Tensor) -> Tensor:
        """Return the linearised drift at ``x``: ``velocity + jacobian (x - point)``."""
        return self.velocity + times(self.jacobian, x - self.point)


class Flow:
    """An adaptive integrator of the mean of a ``Kernel``'s SDE, and of its covariance if ``noisy``.

    It linearises the drift along the mean, and returns Gaussian :class:`Transition` objects. Above
    ``DENSE_UP_TO`` coordinates (three times as many without noise, or with correlated noise), every
    matrix is approximated as diagonal, and is stored as a batch of 1 × 1 matrices.
    """

    def __init__(self, kernel: Any, *, noisy: bool) -> None:
        self.kernel, self.noisy = kernel, noisy
        solver = kernel.solver
        size = kernel.example.numel()
        is_correlated = noisy and kernel.correlation is not None
        limit = DENSE_UP_TO * (3 if is_correlated or not noisy else 1)
        self.shape = (size,) if size <= limit else (size, 1)
        if is_correlated and size > limit:
            warnings.warn(
                f"The `correlation` of {size} coordinates is left out of the transitions between "
                "observed states, so tracks say nothing about it, and their paths and likelihood "
                f"take the noise as independent. Use at most {limit} coordinates.",
                stacklevel=1,
            )
        scale = torch.ones_like(kernel.example) if solver.scale is None else solver.scale
        self.scale = self.vectors(scale)
        self.is_steady = solver.is_linear and solver.autonomous
        self._trial_length = math.inf  # the length that the next substep tries
        self._controls_tail = True  # False once a solver step has needed too many attempts
        self._cache: dict[Any, Any] = {}  # the linearisation and operators, if `is_steady`

    def vectors(self, x: Tensor) -> Tensor:
        """Flatten states ``[*batch, *event]`` to float64 vectors ``[*batch, d]``.

        If ``d`` is so large that Jacobians and covariances are approximated as diagonal, the result
        is ``[*batch, d, 1]``, a batch of one-dimensional vectors.
        """
        return x.double().reshape(*x.shape[: x.dim() - self.kernel.example.dim()], *self.shape)

    def states(self, x: Tensor) -> Tensor:
        """Reshape flattened float64 states back to ``[*batch, *event]``, in the model's dtype."""
        example = self.kernel.example
        return x.to(example.dtype).reshape((*x.shape[: -len(self.shape)], *example.shape))

    def log_density(self, start: Tensor, transition: Transition, end: Tensor) -> Tensor:
        """Return the Gaussian log density ``[*batch]`` of flat states ``end`` under ``transition``.

        Coordinates of ``end`` that are NaN are marginalised out. The flat states ``start`` only set
        the size of float32's rounding error, whose variance is added to the covariance so that a
        coordinate with no noise still has a density.
        """
        is_observed = ~end.isnan()
        residual = (end.nan_to_num() - transition.mean).where(is_observed, 0)
        covariance = self.resolved(start, transition.covariance)
        placeholder = identity_like(covariance) / (2 * math.pi)  # N(0; 0, 1 / 2π) = 1
        covariance = covariance.where(
            is_observed[..., None] & is_observed[..., None, :], placeholder
        )
        mahalanobis = (residual * times(inverse(covariance), residual)).sum(-1)
        terms = mahalanobis + determinant(2 * math.pi * covariance).log()
        return (terms if len(self.shape) == 1 else terms.sum(-1)) / -2

    def resolved(self, x: Tensor, covariance: Tensor) -> Tensor:
        """Return a covariance plus the variance of float32's rounding at flattened states ``x``."""
        return regular(covariance, (_RESOLUTION * (x.abs() + self.scale)).square())

    def between(self, x: Tensor, before: Any, after: Any) -> Transition:
        """Return the Gaussian transition of flat states ``x`` from time ``before`` to ``after``.

        The SDE is linearised along its mean. Each time is a number, or an array with one entry for
        each individual.
        """
        solver = self.kernel.solver
        diffusion = self.kernel.diffusion
        if isinstance(diffusion, StateDiffusion) or not callable(diffusion):
            solver = replace(solver, longest=math.inf, halvings=0)  # `over` subdivides the steps
        return self.over(x, solver.steps(before, after, self.kernel.breaks))

    def over(self, x: Tensor, steps: Sequence[Step]) -> Transition:
        """Return the Gaussian transition of flat states ``x`` over consecutive solver ``steps``.

        Each step is divided into adaptive substeps. With the batch's error ``e`` in units of the
        tolerance, a substep is accepted if ``e ≤ 1.5``, and the next length is this one times
        ``clip(0.9 / e^0.3, 0.2, 4)``. After some hundreds of attempts in one step, substeps are
        accepted whatever their error. If a step needs many attempts, the fraction of states whose
        summed local error is too large goes to :func:`report_unsolved`.
        """
        total = Transition(x)
        precision = self.kernel.solver.precision
        for step in steps:
            length = step.length
            length = quantile_of_batch(length, 1) if isinstance(length, Tensor) else length
            remaining = 1.0  # the fraction of the step that is still to go
            attempts = 0
            error_sum: Any = 0.0
            while remaining > 0:
                attempts += 1
                is_exhausted = attempts > _MAX_ATTEMPTS * 2**precision
                pieces = max(1, math.ceil(remaining * length / self._trial_length - 0.2))
                fraction = remaining / (min(pieces, 1 + 8 * remaining) if is_exhausted else pieces)
                substep = Step(
                    step.time_at(1 - remaining),
                    step.time_at(1 - remaining + fraction),
                    fraction * step.length,
                )
                transition, errors = self._attempt(total, substep)
                errors = None if errors is None else self._relative_to_tolerance(errors, total.mean)
                self._controls_tail &= attempts <= _STRICT_ATTEMPTS * 2**precision
                error = 0.0 if errors is None else self._batch_error(errors)
                if length > 0 and (error > 0.01 or fraction * length * 4 > self._trial_length):
                    factor = min(max(0.9 / (error + 1e-30) ** 0.3, 0.2), 4)
                    self._trial_length = fraction * length * factor
                if error <= 1.5 or is_exhausted:
                    total = total.then(transition)
                    remaining = 0 if fraction >= remaining else remaining - fraction
                    error_sum = error_sum if errors is None else error_sum + errors
            if isinstance(error_sum, Tensor) and attempts > _STRICT_ATTEMPTS:
                report_unsolved(share_of_batch(error_sum > _MAX_ACCUMULATED_ERROR * 5**precision))
        return total

    def _relative_to_tolerance(self, errors: Tensor, x: Tensor) -> Tensor:
        """Divide local errors by the tolerance, and set them to zero where ``x`` has diverged."""
        is_in_range = ((x / self.scale).abs() < _DIVERGED).flatten(-len(self.shape)).all(-1)
        return errors.where(is_in_range, 0) / (_TOLERANCE / 5**self.kernel.solver.precision)

    def _batch_error(self, errors: Tensor) -> float:
        """Reduce the states' errors, in units of the tolerance, to one that sets the step length.

        It is the larger of a high quantile and the maximum divided by ``_TAIL_TOLERANCE``, so that
        most states are accurate and none is far off. Once a solver step has needed too many
        attempts it is the median, since the fastest states may be diverging and would use up the
        budget of steps.
        """
        if not self._controls_tail:
            return quantile_of_batch(errors, 0.5)
        bulk_error = quantile_of_batch(errors, 1 - _TAIL_FRACTION / 3**self.kernel.solver.precision)
        return max(bulk_error, quantile_of_batch(errors, 1) / _TAIL_TOLERANCE)

    def _attempt(self, so_far: Transition, step: Step) -> tuple[Transition, Tensor | None]:
        """Try one step from the mean ``x`` of ``so_far``; return its transition and local errors.

        This is an exponential Rosenbrock step, which follows the transition ``so_far``. With the
        drift ``f``, its Jacobian ``J`` at ``x``, the step's length ``h`` and
        ``φk(z) = Σ_j z^j / (j + k)!``::

            y(s) = x + s φ1(s h J) h f(x)                 the linearised solution, 0 ≤ s ≤ 1
            r(s) = h (f(y(s)) - f(x) - J (y(s) - x))      ≈ a s + b s², fitted at s = 1/2 and 1
            mean = y(1) + φ2(h J) a + 2 φ3(h J) b

        The error estimate is the smaller of ``|(φ2 - 2 φ3) a|`` and ``|(φ2 - 2 φ3) b|``, relative
        to the states' scale, and is raised where state-dependent noise changes fast. Each state
        gets its maximum over the coordinates. The errors are ``None`` for a linear autonomous
        equation, whose step is exact, and for the Euler solver, which does not adapt.
        """
        x = so_far.mean
        h = step.length
        kernel = self.kernel
        h = h.to(x).reshape(h.shape + (1,) * len(self.shape)) if isinstance(h, Tensor) else float(h)
        linear = self._linearised(x, step.time_at(INSET))
        euler_step = h * linear.at(x)
        if isinstance(kernel.solver, Euler):
            length = h[..., None] if isinstance(h, Tensor) else h
            slope = identity_like(linear.jacobian) + length * linear.jacobian
            mean = x + euler_step
            covariance = length * self._noise_covariance(x, step.time_at(0.5))
            return self._transition(mean, slope, covariance), None
        slope, phi1, *others = self._operators(linear.point, step, linear.jacobian, h)
        end = x + times(phi1, euler_step)
        covariance = others[-1] if self.noisy else None
        if self.is_steady:
            return self._transition(end, slope, covariance), None

        # Interpolate the nonlinear remainder of the drift as r(s) = a s + b s².
        phi2, phi3, phi1_half = others[:3]
        halfway = x + times(phi1_half, euler_step) / 2
        r_half, r_end = (
            h * (self._velocity(point, step.time_at(fraction)) - linear.at(point))
            for point, fraction in ((self._rounded(halfway), 0.5), (self._rounded(end), 1 - INSET))
        )
        a = 4 * r_half - r_end
        b = 2 * r_end - 4 * r_half
        mean = end + times(phi2, a) + 2 * times(phi3, b)
        differences = (times(phi2 - 2 * phi3, part).abs() for part in (a, b))
        errors = torch.minimum(*differences)
        errors = errors / (self.scale + (end - x).abs().minimum(10 * self.scale))
        if covariance is not None and kernel.noise_varies and not kernel.solver.is_linear:
            # Rescale the covariance from g² at the start to its mean at halfway ± one deviation.
            variance = 0 if so_far.covariance is None else diagonal(so_far.covariance)
            deviation = (variance + diagonal(covariance) / 2).clamp_min(1e-200).sqrt()
            at_start, at_halfway, below, above = (
                diagonal(self._noise_covariance(y, step.time_at(0.5))) + 1e-200
                for y in (x, halfway, halfway - deviation, halfway + deviation)
            )
            change = (at_halfway / at_start).sqrt().clamp(0.25, 4)
            ratios = change * ((below + above) / (2 * at_halfway)).clamp(0.5, 2).sqrt()
            covariance = covariance * ratios[..., None] * ratios[..., None, :]
            errors = errors.maximum(_TOLERANCE * (change.log() / _MAX_NOISE_CHANGE).square())
        errors = errors.nan_to_num(math.inf).where(euler_step.isfinite(), 0)
        return self._transition(mean, slope, covariance), errors.flatten(-len(self.shape)).amax(-1)

    def _transition(self, mean: Tensor, slope: Tensor, covariance: Any) -> Transition:
        """Return the :class:`Transition` with this ``mean``, reflected or clipped at any bounds.

        ``slope`` is the mean's Jacobian with respect to the starting state. It and ``covariance``
        are dropped if this flow integrates only the mean (``noisy=False``).
        """
        kernel = self.kernel
        if kernel.space.has_walls or kernel.solver.bounds is not None:
            mean = self.vectors(kernel.confined(self.states(mean)))
        return Transition(mean, slope, covariance) if self.noisy else Transition(mean)

    def _operators(self, x: Tensor, step: Step, jacobian: Tensor, h: Any) -> tuple[Tensor, ...]:
        """Return the matrix functions of ``z = h J`` that an exponential integrator's step needs.

        ``J`` is the drift's ``jacobian``, and ``h`` the length of ``step``. The result is
        ``exp(z)``, ``φ1(z)``, ``φ2(z)``, ``φ3(z)`` and ``φ1(z / 2)``, as in :func:`exponentials`.
        If the flow is ``noisy``, the step's covariance follows, with the diffusion evaluated at
        ``x``. A linear autonomous equation needs no φ function but ``φ1(z)``, and its results are
        cached by ``h``.
        """
        key = round(math.log(h + 1e-300), 9) if self.is_steady and isinstance(h, float) else None
        if key in self._cache:
            return self._cache[key]
        h = h[..., None] if isinstance(h, Tensor) else h
        inputs: Sequence[Tensor] = [h * jacobian]
        if self.noisy:
            inputs = torch.broadcast_tensors(
                inputs[0], h * self._noise_covariance(x, step.time_at(0.5))
            )
        rows = None
        axis = -2 - len(self.shape)
        if isinstance(h, Tensor) and h.dim() == -axis and not is_batched(h) and not h.all():
            # Individuals whose step has length zero share one result, which is computed once.
            moves = h.flatten() != 0
            kept = torch.cat([moves.nonzero()[:, 0], (~moves).nonzero()[0]])
            inputs = [part.index_select(axis, kept) for part in inputs]
            rows = (moves.cumsum(0) - 1).where(moves, len(kept) - 1)
        options = {"higher": not self.is_steady, "precision": self.kernel.solver.precision}
        operators = on_whole_batch(partial(exponentials, **options), *inputs)
        if rows is not None:
            operators = tuple(part.index_select(axis, rows) for part in operators)
        self._cache |= {} if key is None else {key: operators}
        return operators

    def _linearised(self, x: Tensor, time: Any) -> _Linearised:
        """Linearise the drift at flattened states ``x`` and ``time``, by forward differences.

        In high dimensions, where the Jacobian is approximated as diagonal, all coordinates are
        perturbed at once. A linear drift that all individuals share is expanded at the first state
        only. A linear autonomous drift is linearised only once.
        """
        if "linearised" in self._cache:
            return self._cache["linearised"]
        point = self._rounded(x).detach()
        size = self.shape[-1]
        if self.kernel.solver.is_uniform:
            point = point[(slice(1),) * (x.dim() - len(self.shape))]
        deltas = self.scale + point.abs()
        if not self.kernel.solver.is_linear:
            deltas = _DIFFERENCE_STEP * self.scale.maximum(_DIFFERENCE_STEP * point.abs())
        deltas = self._rounded(point + deltas) - point
        axes = torch.eye(size + 1, size, dtype=x.dtype, device=x.device)
        axes = axes.view(size + 1, *(1,) * (x.dim() - 1), size)  # the last row is zero
        values = self._velocity(point + axes * deltas, time)
        jacobian = (values[:-1] - values[-1]).movedim(0, -1) / deltas[..., None, :]
        linearised = _Linearised(point, values[-1], jacobian)
        if self.is_steady:
            self._cache["linearised"] = linearised
        return linearised

    def _noise_covariance(self, x: Tensor, time: Any) -> Any:
        """Return the covariance of ``g dβ`` per unit of time, at flattened states ``x``.

        In high dimensions, where covariances are approximated as diagonal, any correlation is
        ignored.
        """
        states = self.states(x)
        factor = self.kernel.correlation
        g = evaluate(self.kernel.diffusion, time, states)
        g = self.vectors(g.expand(np.broadcast_shapes(g.shape, self.kernel.example.shape)))
        if factor is None or len(self.shape) > 1:
            return torch.diag_embed(g.square())
        return g[..., None] * (factor @ factor.mT).double() * g[..., None, :]

    def _velocity(self, x: Tensor, time: Any) -> Tensor:
        """Return the drift at flattened states ``x`` and ``time``, as float64 like ``x``."""
        return self.vectors(self.kernel.velocity(self.states(x), time))

    def _rounded(self, x: Tensor) -> Tensor:
        """Round float64 vectors to the model's dtype, in which the drift is evaluated."""
        return x.to(self.kernel.example.dtype).double()
