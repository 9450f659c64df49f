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
"""The share of a step by which its ends are avoided, so that a jump there falls outside it."""

Velocity = Callable[[Tensor, Any], Tensor]


class Step(NamedTuple):
    """One step of a solver. Its times are tensors where they depend on constants."""

    start: Any
    end: Any
    length: Any  # not negative; ``[individuals]`` if those take steps of their own

    def time_at(self, share: float) -> Any:
        """Return the time at which this share of the step is done."""
        return self.start + share * (self.end - self.start)


@dataclass(frozen=True, eq=False)
class Solver:
    """The steps that one equation needs. Each subclass is a scheme for taking them.

    Attributes:
        longest: The length that no step exceeds.
        times: Increasing times at which a step has to end.
        autonomous: Whether the equation ignores the time. Individuals that are at different times
            can then take their steps together.
        bounds: The corners of a box that no state leaves, if there is one.
        scale: How much each coordinate varies, against which errors are measured.
        is_linear: Whether the drift is affine, and the noise the same at all states.
        is_uniform: Whether, beyond that, they are the same for all individuals.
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
        """Return the solver with twice the steps, and a tighter tolerance where it adapts them.

        It no longer relies on the probe that found the equation linear.
        """
        changes: Any = {"halvings": self.halvings + 1, "precision": self.precision + 1}
        return replace(self, is_linear=False, is_uniform=False, **changes)

    def steps(self, before: Any, after: Any, breaks: Sequence[Any] = ()) -> list[Step]:
        """Return the steps from one time to another; or forward, from one for each individual."""
        if np.ndim(before) == 0:
            return self._shared_steps(float(before), float(after), breaks)
        if np.ptp(before) == 0 == np.ptp(after):
            return self._shared_steps(float(before[0]), float(after[0]), breaks)
        if self.autonomous:
            lengths = after - before
            count = self._count(lengths.max())
            length = (
                lengths[0] / count if np.ptp(lengths) == 0 else torch.from_numpy(lengths / count)
            )
            return [Step(float(before[0]), float(before[0]), length)] * count
        steps = []  # each individual rests before its own start, and after its own end
        for start, end in pairwise(np.unique([before, after]).tolist()):
            moving = torch.from_numpy((before <= start) & (end <= after))
            if moving.any():
                shared = self._shared_steps(start, end, breaks)
                steps += [step._replace(length=step.length * moving.double()) for step in shared]
        return steps or self._shared_steps(float(before[0]), float(before[0]), ())

    def _shared_steps(self, before: float, after: float, breaks: Sequence[Any]) -> list[Step]:
        low, high = sorted((before, after))
        margin = 1e-9 * (high - low)
        inside = self.times[slice(*self.times.searchsorted([low + margin, high - margin]))].tolist()
        inside += [time for time in breaks if isinstance(time, float) and low < time < high]
        nodes: Any = [low]
        for start, end in pairwise([low, *sorted(set(inside)), high]):
            count = self._count(end - start)
            nodes += [start + (end - start) * k / count for k in range(1, count)] + [end]
        if unknown := [time for time in breaks if isinstance(time, Tensor)]:
            clipped = torch.stack(unknown).double().clamp(low, high)
            nodes = torch.cat([clipped.new_tensor(nodes), clipped]).sort().values.unbind()
        nodes = nodes if before <= after else nodes[::-1]
        return [Step(start, end, abs(end - start)) for start, end in pairwise(nodes)]

    def _count(self, length: float) -> int:
        return max(1, math.ceil(length / self.longest - 1e-6)) * 2**self.halvings


class Euler(Solver):
    """The Euler-Maruyama scheme. Its step is Gaussian, and a bridge's drift is defined by it."""

    def step(self, f: Velocity, x: Tensor, step: Step, h: Any, noise: Tensor | None) -> Tensor:
        """Return ``x`` after one step of the length ``h``, in which ``g dβ`` adds ``noise``."""
        mean = x + h * f(x, step.start)
        return mean if noise is None else mean + noise


class RungeKutta(Solver):
    """The classical four-stage scheme, of order four without noise and weak order two with it.

    The stages, whose weights b are (1, 2, 2, 1) / 6, see the shares c = (0, 0, 1, 1) of the step's
    noise. That meets the conditions ``Σ b c = Σ b c² = 1/2`` for an additive noise. Learned
    dynamics use it, since Euler's error would bias their constants.
    """

    def step(self, f: Velocity, x: Tensor, step: Step, h: Any, noise: Tensor | None) -> Tensor:
        def ahead(origin: Tensor, slope: Tensor, share: float) -> Tensor:
            if isinstance(h, Tensor):
                return torch.addcmul(origin, h, slope, value=share)
            return torch.add(origin, slope, alpha=share * h)

        whole = x if noise is None else x + noise
        first, middle = f(x, step.time_at(INSET)), step.time_at(0.5)
        second = f(ahead(x, first, 0.5), middle)
        third = f(ahead(whole, second, 0.5), middle)
        fourth = f(ahead(whole, third, 1.0), step.time_at(1 - INSET))
        return ahead(whole, torch.add(first + fourth, second + third, alpha=2), 1 / 6)


class ExponentialRosenbrock(Solver):
    """The scheme for stiff equations: each step solves the equation as linearised along the way.

    It is stable for any rates, and exact for a linear equation. :class:`Flow` takes its steps.
    """
