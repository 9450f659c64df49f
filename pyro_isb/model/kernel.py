"""How a state moves from one time to the next: an equation, with its solver."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import broadcasts_to, flatten
from pyro_isb.model.diffusion import Diffusion, evaluate, time_tensor
from pyro_isb.model.grid import TimeGrid
from pyro_isb.model.solver import Euler, Solver, Step

DriftFunction = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True, eq=False)
class Kernel:
    """The transitions of ``dx = f(x, t) dt + g(t) dβ``, as ``solver`` takes them.

    ``drift`` is the velocity per unit of time travelled, in whichever direction that is.
    """

    drift: DriftFunction | None
    diffusion: Diffusion
    example: Tensor  # (*event) a state, for its shape, dtype and device
    solver: Solver = field(default_factory=Euler)
    breaks: Sequence[Any] = ()  # times at which the drift may jump

    def __call__(self, x: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation of a step from states ``[*batch, *event]``.

        They are exact for one Euler step. Otherwise they are the path without noise, and the
        noise as it would be without the drift.
        """
        whole = Step(before, after, abs(after - before))
        return self.path(x, self.steps(before, after))[-1], self.deviation(x, whole)

    def steps(self, before: Any, after: Any) -> list[Step]:
        """Return the solver's steps between two times, or between two for each individual."""
        return self.solver.steps(before, after, self.breaks)

    def path(
        self, x: Tensor, steps: Sequence[Step], noise: Iterable[Tensor] | None = None
    ) -> list[Tensor]:
        """Return ``x`` and the states after each step, given standard normal ``noise`` for each.

        Where individuals take steps of their own, they are the last batch dimension of ``x``.
        """
        path, draws = [x], None if noise is None else iter(noise)
        for step in steps:
            added = None if draws is None else self.deviation(x, step) * next(draws)
            if self.drift is not None:
                x = self.solver.step(self.velocity, x, step, self._length(step), added)
            elif added is not None:
                x = x + added
            x = x if self.solver.bounds is None else x.clamp(*self.solver.bounds)
            path.append(x)
        return path

    def deviation(self, x: Tensor, step: Step) -> Tensor:
        """Return the standard deviation of ``g dβ`` over a step from the states ``x``."""
        return self._length(step) ** 0.5 * evaluate(self.diffusion, step.time_at(0.5), x)

    def velocity(self, x: Tensor, time: Any) -> Tensor:
        """Call the drift on ``[n, *event]``, whatever batch shape the enclosing plates give."""
        if self.drift is None:
            return torch.zeros_like(x)
        states = x.reshape(-1, *self.example.shape)
        drift = self._drift_of(states, time)
        if not isinstance(self.solver, Euler):  # where declared dynamics are NaN, states diffuse
            if drift.requires_grad and not math.isfinite(drift.detach().sum()):
                # One bad row would spoil the gradient of all, so the good ones run again alone.
                rows = flatten(drift).sum(1).isfinite().nonzero()[:, 0]
                drift = torch.zeros_like(drift)
                if len(rows):
                    drift = drift.index_copy(0, rows, self._drift_of(states[rows], time))
            drift = drift.nan_to_num(0, math.inf, -math.inf)
        return drift.reshape(x.shape)

    def opposed(self) -> "Kernel":
        """Return the kernel that steps against this drift."""
        drift = self.drift
        return self if drift is None else replace(self, drift=lambda x, t: -drift(x, t))

    def diffusions(self, grid: TimeGrid) -> Tensor:
        """Return g for each step: ``[K, *event]``."""
        values = [evaluate(self.diffusion, float(t), self.example) for t in grid.midpoints]
        return torch.stack([value.detach().expand(self.example.shape) for value in values])

    def noise(self, grid: TimeGrid) -> tuple[Tensor, Tensor]:
        """Return each step's length ``[K, 1, ...]`` and its noise's variance ``[K, *event]``."""
        lengths = self.example.new_tensor(grid.lengths).reshape(-1, *(1,) * self.example.dim())
        return lengths, self.diffusions(grid).square() * lengths

    def _drift_of(self, states: Tensor, time: Any) -> Tensor:
        assert self.drift is not None
        drift = self.drift(states, time_tensor(time))
        drift = torch.as_tensor(drift, dtype=states.dtype, device=states.device)
        if drift.shape == states.shape:
            return drift
        if not broadcasts_to(drift.shape, states.shape):
            raise ValueError(
                f"`reference_drift` returned shape {list(drift.shape)} for states of shape "
                f"{list(states.shape)}; it must return one velocity for each state."
            )
        return drift.expand_as(states)

    def _length(self, step: Step) -> Any:
        """Return a step's length, shaped to meet the states."""
        if not isinstance(step.length, Tensor):
            return step.length
        return step.length.to(self.example).reshape(step.length.shape + (1,) * self.example.dim())
