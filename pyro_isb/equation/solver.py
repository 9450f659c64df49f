"""Solvers of ``dx = f(x, t) dt + g(t) dβ``: where their steps lie, and how each is taken."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times

INSET = 0.002
"""The drift is evaluated this fraction inside a step's ends, to avoid a discontinuity there."""

Velocity = Callable[[Tensor, Any], Tensor]


class Step(NamedTuple):
    """One step of a solver. Its times are tensors if they depend on latent constants."""

    start: Any
    end: Any
    length: Any  # non-negative; a tensor ``[individuals]`` if each has its own length

    def time_at(self, fraction: float) -> Any:
        """Return the time ``start + fraction * (end - start)``."""
        return self.start + fraction * (self.end - self.start)


@dataclass(frozen=True, eq=False)
class Solver:
    """The settings that place an SDE solver's steps. Each subclass is one integration scheme.

    Attributes:
        longest: The maximum step length.
        times: Increasing times at which a step has to end.
        autonomous: Whether the equation is independent of time. Individuals that are at different
            times can then take their steps together.
        bounds: The lower and upper corners of a box to which states are clipped, if any.
        scale: Each coordinate's typical variation, relative to which errors are measured.
        is_linear: Whether the drift is affine, and the diffusion independent of the state.
        is_uniform: Whether the equation is linear, and also the same for all individuals.
        halvings: How many times each step is halved.
        precision: How many times the tolerance of adaptive steps has been tightened.
    """

    longest: float = math.inf
    times: Times = field(default_factory=lambda: np.empty(0))
    autonomous: bool = False
    bounds: tuple[Tensor, Tensor] | None = None
    scale: Tensor | None = None
    is_linear: bool = False
    is_uniform: bool = False
    halvings: int = 0
    precision: int = 0

    def refined(self) -> Self:
        """Return the solver with twice the steps, and a tighter tolerance for adaptive steps.

        The result does not assume that the equation is linear, as the numerical test of linearity
        can be wrong.
        """
        changes: Any = {"halvings": self.halvings + 1, "precision": self.precision + 1}
        return replace(self, is_linear=False, is_uniform=False, **changes)

    def steps(self, before: Any, after: Any, breaks: Sequence[Any] = ()) -> list[Step]:
        """Return the steps from time ``before`` to ``after``, split at the drift's ``breaks``.

        Steps also end at the solver's own ``times``, and none exceeds its maximum length.
        ``before`` and ``after`` may be two numbers, in either order. Two arrays give each
        individual its own forward interval, and the steps may then have a length for each
        individual.
        """
        if np.ndim(before) == 0:
            return self._shared_steps(float(before), float(after), breaks)
        if np.ptp(before) == 0 == np.ptp(after):
            return self._shared_steps(float(before[0]), float(after[0]), breaks)
        if self.autonomous:
            lengths = after - before
            count = self.num_steps(lengths.max())
            length = (
                lengths[0] / count if np.ptp(lengths) == 0 else torch.from_numpy(lengths / count)
            )
            return [Step(float(before[0]), float(before[0]), length)] * count
        steps = []  # an individual's steps have length zero outside its own interval
        for start, end in pairwise(np.unique([before, after]).tolist()):
            moving = torch.from_numpy((before <= start) & (end <= after))
            if moving.any():
                shared = self._shared_steps(start, end, breaks)
                steps += [step._replace(length=step.length * moving.double()) for step in shared]
        return steps or self._shared_steps(float(before[0]), float(before[0]), ())

    def _shared_steps(self, before: float, after: float, breaks: Sequence[Any]) -> list[Step]:
        """Return the steps between two scalar times, split at ``self.times`` and ``breaks``.

        Each piece is then divided into equal steps, no longer than the solver's maximum. A break
        that is a tensor is clamped to the interval and always adds a step, possibly of length zero.
        """
        low, high = sorted((before, after))
        margin = 1e-9 * (high - low)
        inside = self.times[slice(*self.times.searchsorted([low + margin, high - margin]))].tolist()
        inside += [time for time in breaks if isinstance(time, float) and low < time < high]
        nodes: Any = [low]
        for start, end in pairwise([low, *sorted(set(inside)), high]):
            count = self.num_steps(end - start)
            nodes += [start + (end - start) * k / count for k in range(1, count)] + [end]
        if tensor_breaks := [time for time in breaks if isinstance(time, Tensor)]:
            clipped = torch.stack(tensor_breaks).double().clamp(low, high)
            nodes = torch.cat([clipped.new_tensor(nodes), clipped]).sort().values.unbind()
        nodes = nodes if before <= after else nodes[::-1]
        return [Step(start, end, abs(end - start)) for start, end in pairwise(nodes)]

    def num_steps(self, length: float) -> int:
        """Return the number of equal steps into which an interval of this length is divided."""
        return max(1, math.ceil(length / self.longest - 1e-6)) * 2**self.halvings


class Euler(Solver):
    """The Euler-Maruyama scheme, whose Gaussian steps define a bridge's discrete-time process."""

    def step(self, f: Velocity, x: Tensor, step: Step, h: Any, noise: Tensor | None) -> Tensor:
        """Return ``x + h f(x, t) + noise``, where ``noise`` is the step's increment ``g Δβ``."""
        mean = x + h * f(x, step.start)
        return mean if noise is None else mean + noise


class RungeKutta(Solver):
    """The classical Runge-Kutta scheme: order four for ODEs, weak order two with additive noise.

    The four stages have the weights ``b = (1, 2, 2, 1) / 6``, and their inputs include the
    fractions ``c = (0, 0, 1, 1)`` of the step's noise increment. That meets the weak order
    conditions ``Σ b c = Σ b c² = 1/2``. Dynamics with unknown constants use this scheme, since
    Euler's discretisation error would bias the estimates.
    """

    def step(self, f: Velocity, x: Tensor, step: Step, h: Any, noise: Tensor | None) -> Tensor:
        """Return ``x`` after one step of length ``h``, with the ``noise`` increment ``w = g Δβ``.

        The result is ``x + w + h (k1 + 2 k2 + 2 k3 + k4) / 6``, with::

            k1 = f(x, t)
            k2 = f(x + h k1 / 2, t + h / 2)
            k3 = f(x + w + h k2 / 2, t + h / 2)
            k4 = f(x + w + h k3, t + h)
        """

        def advance(origin: Tensor, slope: Tensor, fraction: float) -> Tensor:
            if isinstance(h, Tensor):
                return torch.addcmul(origin, h, slope, value=fraction)
            return torch.add(origin, slope, alpha=fraction * h)

        noisy_x = x if noise is None else x + noise
        k1 = f(x, step.time_at(INSET))
        midpoint = step.time_at(0.5)
        k2 = f(advance(x, k1, 0.5), midpoint)
        k3 = f(advance(noisy_x, k2, 0.5), midpoint)
        k4 = f(advance(noisy_x, k3, 1.0), step.time_at(1 - INSET))
        return advance(noisy_x, torch.add(k1 + k4, k2 + k3, alpha=2), 1 / 6)


class ExponentialRosenbrock(Solver):
    """The exponential integrator for stiff equations, which solves each linearised step exactly.

    It is exact for a linear autonomous equation. This class only selects the scheme: :class:`Flow`
    takes the steps.
    """
