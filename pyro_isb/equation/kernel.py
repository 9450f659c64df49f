"""How a state moves from one time to the next: an equation, with its solver."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import broadcasts_to, flatten
from pyro_isb.equation.diffusion import Diffusion, StateDiffusion, evaluate, time_tensor
from pyro_isb.equation.flow import Flow
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.solver import INSET, Euler, ExponentialRosenbrock, Solver, Step
from pyro_isb.equation.space import Space

DriftFunction = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True, eq=False)
class Kernel:
    """The transitions of ``dx = f(x, t) dt + g(x, t) dβ`` for internal states, by ``solver``.

    ``drift`` is the velocity per unit of time travelled, in whichever direction that is.
    """

    drift: DriftFunction | None
    diffusion: Diffusion
    example: Tensor  # (*event) a state, for its shape, dtype and device
    solver: Solver = field(default_factory=Euler)
    breaks: Sequence[Any] = ()  # times at which the drift may jump
    correlation: Tensor | None = None  # (d, d) the Cholesky factor of that of dβ
    space: Space = field(default_factory=Space)  # at whose walls states are reflected

    def __call__(self, x: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation of a step from states ``[*batch, *event]``.

        They are exact for one Euler step. Otherwise they are the path without noise, and the
        noise as it would be without the drift.
        """
        whole = Step(before, after, abs(after - before))
        return self.path(x, self.steps(before, after))[-1], self.deviation(x, whole)

    def log_density(self, x: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
        """Return that of arriving at ``x`` ``[*batch, *event]``, by a step with these moments."""
        noisy, size = deviation > 0, deviation.where(deviation > 0, 1)
        z, volume = noisy * (x - mean) / size, noisy * (math.sqrt(2 * math.pi) * size).log()
        if self.correlation is not None:
            z, volume = (
                z @ self.correlation.inverse().mT,
                volume + self.correlation.diagonal().log(),
            )
        return -flatten(z.square() / 2 + volume, z.dim() - self.example.dim()).sum(-1)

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
        flow = (
            Flow(self, noisy=draws is not None)
            if isinstance(self.solver, ExponentialRosenbrock)
            else None
        )
        for step in steps:
            if flow is not None:
                moved = flow.over(flow.vectors(x), [step])
                x = flow.states(
                    moved.mean if draws is None else moved.draw(flow.vectors(next(draws)))
                )
            else:
                added = None if draws is None else self.increment(x, step, next(draws))
                if self.drift is not None:
                    x = self.solver.step(self.velocity, x, step, self._length(step), added)  # type: ignore[attr-defined]
                elif added is not None:
                    x = x + added
            path.append(x := self.confined(x))
        return path

    def confined(self, x: Tensor) -> Tensor:
        """Return the states reflected at any walls, and kept within any bounds of the solver."""
        x = self.space.reflect(x)
        return x if self.solver.bounds is None else x.clamp(*self.solver.bounds)

    def draw(self, x: Tensor, before: float, after: float) -> Tensor:
        """Draw the states at the time ``after``, given the states ``x`` at the time ``before``."""
        steps = self.steps(before, after)
        return self.path(x, steps, (torch.randn_like(x) for _ in steps))[-1]

    def increment(self, x: Tensor, step: Step, noise: Tensor) -> Tensor:
        """Return ``g dβ`` over a step from the states ``x``, given standard normal ``noise``."""
        if self.noise_varies and self.drift is not None and not isinstance(self.solver, Euler):
            # g is read where the drift alone leads in half the step, which keeps it Itô's.
            x = x + self._length(step) / 2 * self.velocity(x, step.time_at(INSET))
        return self.deviation(x, step) * self.correlated(noise)

    def correlated(self, noise: Tensor) -> Tensor:
        """Return independent standard normal ``noise`` with the correlations of dβ."""
        return noise if self.correlation is None else noise @ self.correlation.mT

    @property
    def noise_varies(self) -> bool:
        """Whether the noise depends on the state."""
        return isinstance(self.diffusion, StateDiffusion)

    def has_plain_noise(self, grid: TimeGrid) -> bool:
        """Whether every coordinate has noise of its own, of the same size for all states."""
        simple = not self.noise_varies and self.correlation is None
        return simple and bool(self.diffusions(grid).all())

    def is_deterministic(self, grid: TimeGrid, states: Tensor) -> bool:
        """Whether there is no noise at all, at these states or near them."""
        x = torch.cat([states, states + 1])
        return not any(evaluate(self.diffusion, float(t), x).any() for t in grid.midpoints)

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
                # One bad row would spoil the gradient of all, so a good state takes its place.
                good = flatten(drift).sum(1).isfinite().view(-1, *(1,) * self.example.dim())
                drift = torch.zeros_like(drift)
                if good.any():
                    safe = states.where(good, states[good.flatten()][0].detach())
                    drift = self._drift_of(safe, time).where(good, 0)
            drift = drift.nan_to_num(0, math.inf, -math.inf)
        return drift.reshape(x.shape)

    def opposed(self) -> "Kernel":
        """Return the kernel that steps against this drift."""
        drift = self.drift
        return self if drift is None else replace(self, drift=lambda x, t: -drift(x, t))

    def diffusions(self, grid: TimeGrid, states: Tensor | None = None) -> Tensor:
        """Return g for each step, ``[K, *event]``: its median over ``states``, if they matter."""
        x = self.example[None] if states is None or not self.noise_varies else states
        values = [evaluate(self.diffusion, float(t), x).detach() for t in grid.midpoints]
        return torch.stack([value.expand_as(x) for value in values]).median(1).values

    def noise(self, grid: TimeGrid, states: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return each step's length ``[K, 1, ...]`` and its noise's variance ``[K, *event]``."""
        lengths = self.example.new_tensor(grid.lengths).reshape(-1, *(1,) * self.example.dim())
        return lengths, self.diffusions(grid, states).square() * lengths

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
