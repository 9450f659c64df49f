"""The Gaussian approximation of an SDE's transition, by linearising it along its mean.

This is an exponential Rosenbrock method (Hochbruck, Ostermann and Schweitzer, 2009). Each step
solves the equation that is linear with the drift's Jacobian, and then adds what the drift does
beyond that. So it is stable for any rates, and a linear equation takes one step of any length.
The steps adapt to the error of a whole batch at once, even under ``vmap``.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.batching import is_batched, on_whole_batch, quantile_of_batch, share_of_batch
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

DENSE_UP_TO = 12  # coordinates, whose covariances are kept; without noise, thrice as many

_TOLERANCE = 0.02  # of a step's error, in the states' scale. The estimate is of a lower order
_NOISE_CHANGE = 0.3  # the share by which the noise may change within half a step
_NEGLECTED, _ROUGHLY = 0.15, 20.0  # the share of a batch whose error may be larger; by this factor
_MOST_ERROR = 0.1 / _TOLERANCE  # the sum of a step's local errors, in tolerances
_LOST = 1e4  # times the states' scale
_STEPS_FOR_ALL, _MOST_STEPS = 40, 400  # attempts between two of the solver's times; see _error
_RESOLUTION = 1e-6  # of a state's size, to which float32 holds it
_NUDGE = 0.01  # of the scale, over which the Jacobian is taken


class Transition(NamedTuple):
    """Where states go: their ``mean``, its ``slope`` in the start, and the noise's ``covariance``.

    All are float64, on vectors as :meth:`Flow.vectors` gives them. Without noise the last two are
    ``None``.
    """

    mean: Tensor
    slope: Any = None
    covariance: Any = None

    def then(self, later: "Transition") -> "Transition":
        """Return this transition followed by another, which sets out from its mean."""
        if self.slope is None:
            return later
        return Transition(
            later.mean, product(later.slope, self.slope), later.carry(self.covariance)
        )

    def carry(self, covariance: Tensor) -> Tensor:
        """Return the covariance afterwards, given that of the start."""
        return product(product(self.slope, covariance), self.slope.mT) + self.covariance

    def draw(self, noise: Tensor) -> Tensor:
        """Return the states afterwards, given standard normal vectors."""
        return self.mean + times(root(self.covariance), noise)


class _Linearised(NamedTuple):
    """The drift as its ``velocity`` at a ``point``, and its ``jacobian``."""

    point: Tensor
    velocity: Tensor
    jacobian: Tensor

    def at(self, x: Tensor) -> Tensor:
        return self.velocity + times(self.jacobian, x - self.point)


class Flow:
    """Moves states ``[*batch, *event]`` under a ``Kernel``, perhaps with their covariance.

    In many dimensions every matrix is diagonal, and is held as a batch of one by one matrices.
    """

    def __init__(self, kernel: Any, *, noisy: bool) -> None:
        self.kernel, self.noisy, solver = kernel, noisy, kernel.solver
        size = kernel.example.numel()
        self.shape = (size,) if size <= DENSE_UP_TO * (1 if noisy else 3) else (size, 1)
        scale = torch.ones_like(kernel.example) if solver.scale is None else solver.scale
        self.scale = self.vectors(scale)
        self.is_steady = solver.is_linear and solver.autonomous
        self._length = math.inf  # that the next step tries
        self._follows_all = True  # until some state needs more steps than can be afforded
        self._steady: dict[Any, Any] = {}  # the linearisation and the operators, if they stay

    def vectors(self, x: Tensor) -> Tensor:
        """Return states as the float64 vectors on which the matrices act."""
        return x.double().reshape(*x.shape[: x.dim() - self.kernel.example.dim()], *self.shape)

    def states(self, x: Tensor) -> Tensor:
        """Invert :meth:`vectors`."""
        example = self.kernel.example
        return x.to(example.dtype).reshape((*x.shape[: -len(self.shape)], *example.shape))

    def log_density(self, start: Tensor, transition: Transition, end: Tensor) -> Tensor:
        """Return the Gaussian log density ``[*batch]`` of the vectors ``end`` after a transition.

        Coordinates that are NaN are integrated out. Each variance is at least the square of what
        float32 can resolve at the ``start``, so that a coordinate with no noise has a density.
        """
        is_seen = ~end.isnan()
        miss = (end.nan_to_num() - transition.mean).where(is_seen, 0)
        covariance = self.resolved(start, transition.covariance)
        unseen = identity_like(covariance) / (2 * math.pi)  # whose density at zero is one
        covariance = covariance.where(is_seen[..., None] & is_seen[..., None, :], unseen)
        squares = (miss * times(inverse(covariance), miss)).sum(-1)
        terms = squares + determinant(2 * math.pi * covariance).log()
        return (terms if len(self.shape) == 1 else terms.sum(-1)) / -2

    def resolved(self, x: Tensor, covariance: Tensor) -> Tensor:
        """Return a covariance plus the variance of float32's rounding at the vectors ``x``."""
        return regular(covariance, (_RESOLUTION * (x.abs() + self.scale)).square())

    def between(self, x: Tensor, before: Any, after: Any) -> Transition:
        """Return the transition of vectors between two times, or two for each individual."""
        solver, diffusion = self.kernel.solver, self.kernel.diffusion
        if isinstance(diffusion, StateDiffusion) or not callable(diffusion):
            solver = replace(solver, longest=math.inf, halvings=0)  # as the steps adapt themselves
        return self.over(x, solver.steps(before, after, self.kernel.breaks))

    def over(self, x: Tensor, steps: Sequence[Step]) -> Transition:
        """Return the transition over these steps, each of which is cut up as its error demands.

        A step that takes many attempts reports the states whose local errors add up to too much.
        """
        total, precision = Transition(x), self.kernel.solver.precision
        for step in steps:
            longest = step.length
            longest = quantile_of_batch(longest, 1) if isinstance(longest, Tensor) else longest
            left, attempts = 1.0, 0  # the share of the step that is still to go
            accumulated: Any = 0.0
            while left > 0:
                attempts += 1
                is_spent = attempts > _MOST_STEPS * 2**precision
                pieces = max(1, math.ceil(left * longest / self._length - 0.2))
                share = left / (min(pieces, 1 + 8 * left) if is_spent else pieces)
                part = Step(
                    step.time_at(1 - left), step.time_at(1 - left + share), share * step.length
                )
                transition, errors = self._attempt(total, part)
                errors = None if errors is None else self._in_tolerances(errors, total.mean)
                self._follows_all &= attempts <= _STEPS_FOR_ALL * 2**precision
                error = 0.0 if errors is None else self._error(errors)
                if longest > 0 and (error > 0.01 or share * longest * 4 > self._length):
                    self._length = share * longest * min(max(0.9 / (error + 1e-30) ** 0.3, 0.2), 4)
                if error <= 1.5 or is_spent:
                    total, left = total.then(transition), 0 if share >= left else left - share
                    accumulated = accumulated if errors is None else accumulated + errors
            if isinstance(accumulated, Tensor) and attempts > _STEPS_FOR_ALL:
                report_unsolved(share_of_batch(accumulated > _MOST_ERROR * 5**precision))
        return total

    def _in_tolerances(self, errors: Tensor, x: Tensor) -> Tensor:
        """Return errors as multiples of the tolerance. States that have blown up count as zero."""
        is_in_range = ((x / self.scale).abs() < _LOST).flatten(-len(self.shape)).all(-1)
        return errors.where(is_in_range, 0) / (_TOLERANCE / 5**self.kernel.solver.precision)

    def _error(self, errors: Tensor) -> float:
        """Return a batch's error as a multiple of what is tolerated.

        Most states have to be precise, and all have to be roughly right, so that none is lost for
        being fast. Once that has taken many attempts, only the median counts: the fastest may be
        blowing up, and would leave no steps for the others.
        """
        if not self._follows_all:
            return quantile_of_batch(errors, 0.5)
        usual = quantile_of_batch(errors, 1 - _NEGLECTED / 3**self.kernel.solver.precision)
        return max(usual, quantile_of_batch(errors, 1) / _ROUGHLY)

    def _attempt(self, so_far: Transition, step: Step) -> tuple[Transition, Tensor | None]:
        """Take one step. Also return its error for each state, unless it can have none."""
        x, h, kernel = so_far.mean, step.length, self.kernel
        h = h.to(x).reshape(h.shape + (1,) * len(self.shape)) if isinstance(h, Tensor) else float(h)
        linear = self._linearised(x, step.time_at(INSET))
        push = h * linear.at(x)
        if isinstance(kernel.solver, Euler):
            length = h[..., None] if isinstance(h, Tensor) else h
            slope = identity_like(linear.jacobian) + length * linear.jacobian
            return self._transition(
                x + push, slope, length * self._noise(x, step.time_at(0.5))
            ), None
        slope, first, *others = self._operators(linear.point, step, linear.jacobian, h)
        end, covariance = x + times(first, push), others[-1] if self.noisy else None
        if self.is_steady:
            return self._transition(end, slope, covariance), None

        # What the linear equation leaves out of the drift is taken as a parabola in time.
        second, third, half = others[:3]
        halfway = x + times(half, push) / 2
        middle, last = (
            h * (self._velocity(point, step.time_at(share)) - linear.at(point))
            for point, share in ((self._rounded(halfway), 0.5), (self._rounded(end), 1 - INSET))
        )
        tilt, bend = 4 * middle - last, 2 * last - 4 * middle
        mean = end + times(second, tilt) + 2 * times(third, bend)
        misses = (times(second - 2 * third, part).abs() for part in (tilt, bend))
        errors = torch.minimum(*misses) / (self.scale + (end - x).abs().minimum(10 * self.scale))
        if covariance is not None and kernel.noise_varies and not kernel.solver.is_linear:
            # The noise is read halfway through the step, and across the states' width there.
            variance = 0 if so_far.covariance is None else diagonal(so_far.covariance)
            width = (variance + diagonal(covariance) / 2).clamp_min(1e-200).sqrt()
            before, now, low, high = (
                diagonal(self._noise(y, step.time_at(0.5))) + 1e-200
                for y in (x, halfway, halfway - width, halfway + width)
            )
            change = (now / before).sqrt().clamp(0.25, 4)
            ratios = change * ((low + high) / (2 * now)).clamp(0.5, 2).sqrt()
            covariance = covariance * ratios[..., None] * ratios[..., None, :]
            errors = errors.maximum(_TOLERANCE * (change.log() / _NOISE_CHANGE).square())
        errors = errors.nan_to_num(math.inf).where(push.isfinite(), 0)
        return self._transition(mean, slope, covariance), errors.flatten(-len(self.shape)).amax(-1)

    def _transition(self, mean: Tensor, slope: Tensor, covariance: Any) -> Transition:
        kernel = self.kernel
        if kernel.space.has_walls or kernel.solver.bounds is not None:
            mean = self.vectors(kernel.confined(self.states(mean)))
        return Transition(mean, slope, covariance) if self.noisy else Transition(mean)

    def _operators(self, x: Tensor, step: Step, jacobian: Tensor, h: Any) -> tuple[Tensor, ...]:
        """Return the :func:`exponentials` of a step. Those of a steady equation are found once."""
        key = round(math.log(h + 1e-300), 9) if self.is_steady and isinstance(h, float) else None
        if key in self._steady:
            return self._steady[key]
        h = h[..., None] if isinstance(h, Tensor) else h
        inputs: Sequence[Tensor] = [h * jacobian]
        if self.noisy:
            inputs = torch.broadcast_tensors(inputs[0], h * self._noise(x, step.time_at(0.5)))
        rows, axis = None, -2 - len(self.shape)
        if isinstance(h, Tensor) and h.dim() == -axis and not is_batched(h) and not h.all():
            moves = h.flatten() != 0  # and one of the individuals that rest stands for them all
            kept, rows = (
                torch.cat([moves.nonzero()[:, 0], (~moves).nonzero()[0]]),
                moves.cumsum(0) - 1,
            )
            inputs, rows = (
                [part.index_select(axis, kept) for part in inputs],
                rows.where(moves, len(kept) - 1),
            )
        options = {"higher": not self.is_steady, "precision": self.kernel.solver.precision}
        found = on_whole_batch(partial(exponentials, **options), *inputs)
        if rows is not None:
            found = tuple(part.index_select(axis, rows) for part in found)
        self._steady |= {} if key is None else {key: found}
        return found

    def _linearised(self, x: Tensor, time: Any) -> _Linearised:
        if "linearised" in self._steady:
            return self._steady["linearised"]
        point, size = self._rounded(x).detach(), self.shape[-1]
        if self.kernel.solver.is_uniform:
            point = point[(slice(1),) * (x.dim() - len(self.shape))]
        nudges = self.scale + point.abs()
        if not self.kernel.solver.is_linear:
            nudges = _NUDGE * self.scale.maximum(_NUDGE * point.abs())
        nudges = self._rounded(point + nudges) - point
        axes = torch.eye(size + 1, size, dtype=x.dtype, device=x.device)
        values = self._velocity(
            point + axes.view(size + 1, *(1,) * (x.dim() - 1), size) * nudges, time
        )
        jacobian = (values[:-1] - values[-1]).movedim(0, -1) / nudges[..., None, :]
        found = _Linearised(point, values[-1], jacobian)
        if self.is_steady:
            self._steady["linearised"] = found
        return found

    def _noise(self, x: Tensor, time: Any) -> Any:
        """Return the covariance of ``g dβ`` per unit of time."""
        states, factor = self.states(x), self.kernel.correlation
        g = evaluate(self.kernel.diffusion, time, states)
        g = self.vectors(g.expand(np.broadcast_shapes(g.shape, self.kernel.example.shape)))
        if factor is None or len(self.shape) > 1:
            return torch.diag_embed(g.square())
        return g[..., None] * (factor @ factor.mT).double() * g[..., None, :]

    def _velocity(self, x: Tensor, time: Any) -> Tensor:
        return self.vectors(self.kernel.velocity(self.states(x), time))

    def _rounded(self, x: Tensor) -> Tensor:
        """Return the vectors as the drift gets them, in the model's own precision."""
        return x.to(self.kernel.example.dtype).double()
