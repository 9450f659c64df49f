"""The transition kernel of an SDE: its coefficients, together with a solver."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import broadcasts_to, flatten
from pyro_isb._support.batching import share_of_batch
from pyro_isb._support.linalg import diagonal, identity_like, inverse, root
from pyro_isb.equation.diffusion import Diffusion, StateDiffusion, evaluate, time_tensor
from pyro_isb.equation.flow import Flow
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.solver import INSET, Euler, ExponentialRosenbrock, Solver, Step
from pyro_isb.equation.space import Space

DriftFunction = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True, eq=False)
class Kernel:
    """The transition kernel of ``dx = f(x, t) dt + g(x, t) dβ``, as discretised by ``solver``.

    It acts on internal (transformed) states. A step of length ``h > 0`` adds about ``h * drift``,
    whether it goes forward or backward in time.
    """

    drift: DriftFunction | None
    diffusion: Diffusion
    example: Tensor  # (*event) a state, for its shape, dtype and device
    solver: Solver = field(default_factory=Euler)
    breaks: Sequence[Any] = ()  # times at which the drift may jump
    correlation: Tensor | None = None  # (d, d) Cholesky factor of dβ's correlation matrix
    space: Space = field(default_factory=Space)  # gives the reflecting and absorbing bounds

    def __call__(self, x: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation at time ``after``, given ``x`` at ``before``.

        They are exact for one Euler step. Otherwise the mean is the end of the noise-free path, and
        the deviation is ``g √h`` for the whole interval ``h``, which ignores the drift.
        """
        whole = Step(before, after, abs(after - before))
        return self.path(x, self.steps(before, after))[-1], self.deviation(x, whole)

    def log_density(self, x: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
        """Return the Gaussian log transition density ``[*batch]`` of ``x`` ``[*batch, *event]``.

        The covariance is ``D L Lᵀ D``, with ``D = diag(deviation)`` and the Cholesky factor ``L``
        in ``correlation``. A coordinate with zero deviation is left out, and the others get their
        marginal density.
        """
        noisy = deviation > 0
        scale = deviation.where(noisy, 1)
        z = noisy * (x - mean) / scale
        log_normaliser = noisy * (math.sqrt(2 * math.pi) * scale).log()
        if self.correlation is not None and share_of_batch(~noisy):
            noisy = noisy & noisy.new_ones(self.example.shape)
            factor = self.correlation.double()
            pairs = noisy[..., None] & noisy[..., None, :]
            factor = root((factor @ factor.mT).where(pairs, identity_like(factor)))
            z = torch.einsum("...ij,...j->...i", inverse(factor).to(z), z)
            log_normaliser = log_normaliser + diagonal(factor).log().to(z)
        elif self.correlation is not None:
            z = z @ self.correlation.inverse().mT
            log_normaliser = log_normaliser + self.correlation.diagonal().log()
        return -flatten(z.square() / 2 + log_normaliser, z.dim() - self.example.dim()).sum(-1)

    def steps(self, before: Any, after: Any) -> list[Step]:
        """Return the solver's steps between two times: numbers, or arrays over individuals."""
        return self.solver.steps(before, after, self.breaks)

    def path(
        self, x: Tensor, steps: Sequence[Step], noise: Iterable[Tensor] | None = None
    ) -> list[Tensor]:
        """Return ``x`` and the states after each step, given standard normal ``noise`` for each.

        Without ``noise`` the path follows the drift alone. After each step the states are
        reflected, absorbed or clipped at any bounds. If the steps have a length for each
        individual, the individuals are the last batch dimension of ``x``.
        """
        path = [x]
        draws = None if noise is None else iter(noise)
        flow = (
            Flow(self, noisy=draws is not None)
            if isinstance(self.solver, ExponentialRosenbrock)
            else None
        )
        for step in steps:
            if flow is not None:
                transition = flow.over(flow.vectors(x), [step])
                x = flow.states(
                    transition.mean if draws is None else transition.draw(flow.vectors(next(draws)))
                )
            else:
                increment = None if draws is None else self.increment(x, step, next(draws))
                if self.drift is not None:
                    x = self.solver.step(self.velocity, x, step, self._length(step), increment)  # type: ignore[attr-defined]
                elif increment is not None:
                    x = x + increment
            path.append(x := self.confined(x))
        return path

    def confined(self, x: Tensor) -> Tensor:
        """Reflect or absorb states at the support's bounds, then clip to any ``solver.bounds``."""
        x = self.space.reflect(x)
        return x if self.solver.bounds is None else x.clamp(*self.solver.bounds)

    def draw(self, x: Tensor, before: float, after: float) -> Tensor:
        """Draw the states at the time ``after``, given the states ``x`` at the time ``before``."""
        steps = self.steps(before, after)
        return self.path(x, steps, (torch.randn_like(x) for _ in steps))[-1]

    def increment(self, x: Tensor, step: Step, noise: Tensor) -> Tensor:
        """Return ``g dβ`` over a step from the states ``x``, given standard normal ``noise``.

        g is taken at the step's middle time. Unless the solver is Euler's, a state-dependent g is
        evaluated where the drift alone takes ``x`` in half the step.
        """
        if self.noise_varies and self.drift is not None and not isinstance(self.solver, Euler):
            # Evaluate g at the noise-free midpoint: it does not depend on Δβ, as Itô requires.
            x = x + self._length(step) / 2 * self.velocity(x, step.time_at(INSET))
        return self.deviation(x, step) * self.correlated(noise)

    def correlated(self, noise: Tensor) -> Tensor:
        """Return ``L ε`` for standard normal ``noise`` ε, where ``L Lᵀ`` is dβ's correlation."""
        return noise if self.correlation is None else noise @ self.correlation.mT

    @property
    def noise_varies(self) -> bool:
        """Whether the noise depends on the state."""
        return isinstance(self.diffusion, StateDiffusion)

    def has_plain_noise(self, grid: TimeGrid) -> bool:
        """Whether the noise is state-independent, uncorrelated, and nonzero all over ``grid``."""
        simple = not self.noise_varies and self.correlation is None
        return simple and bool(self.diffusions(grid).all())

    def is_deterministic(self, grid: TimeGrid, states: Tensor) -> bool:
        """Whether the diffusion is zero on every grid step, at ``states`` and around them."""
        return not self.largest_noise(grid, states).any()

    def largest_noise(self, grid: TimeGrid, states: Tensor) -> Tensor:
        """Return the largest g ``[K, *event]`` on each grid step, at ``states`` and around them.

        The offsets have both signs and many sizes, since g may vanish at a bound and beyond it.
        """
        x = states[:1]
        if self.noise_varies:
            offsets = [sign * 10.0**power / 3 for sign in (-1, 1) for power in range(-4, 3, 2)]
            x = torch.cat([states, *(states + offset for offset in offsets)])
        sizes = [evaluate(self.diffusion, float(t), x).expand_as(x) for t in grid.midpoints]
        return torch.stack(sizes).amax(1)

    def deviation(self, x: Tensor, step: Step) -> Tensor:
        """Return the standard deviation of ``g dβ`` over a step from the states ``x``.

        It is ``g √h``, for the step's length ``h`` and with g taken at the step's middle time.
        """
        return self._length(step) ** 0.5 * evaluate(self.diffusion, step.time_at(0.5), x)

    def velocity(self, x: Tensor, time: Any) -> Tensor:
        """Return the drift at states ``[*batch, *event]`` and ``time``, in the shape of ``x``.

        Euler's solver takes it as it is. Under the others a NaN entry becomes zero, so that the
        state only diffuses, and an infinite one is kept. If they need its gradient, a state with
        either gets a zero drift in every coordinate, which keeps the gradient finite.
        """
        if self.drift is None:
            return torch.zeros_like(x)
        states = x.reshape(-1, *self.example.shape)
        drift = self._drift_of(states, time)
        if not isinstance(self.solver, Euler):  # treat a NaN in the user's drift as zero
            if drift.requires_grad and not math.isfinite(drift.detach().sum()):
                # One non-finite row makes every gradient NaN, so re-evaluate it at a valid state.
                valid = flatten(drift).sum(1).isfinite().view(-1, *(1,) * self.example.dim())
                drift = torch.zeros_like(drift)
                if valid.any():
                    safe = states.where(valid, states[valid.flatten()][0].detach())
                    drift = self._drift_of(safe, time).where(valid, 0)
            drift = drift.nan_to_num(0, math.inf, -math.inf)
        return drift.reshape(x.shape)

    def opposed(self) -> "Kernel":
        """Return this kernel with its drift negated, for stepping backward in time."""
        drift = self.drift
        return self if drift is None else replace(self, drift=lambda x, t: -drift(x, t))

    def diffusions(self, grid: TimeGrid, states: Tensor | None = None) -> Tensor:
        """Return the diffusion g at the midpoint of each of the grid's K steps, ``[K, *event]``.

        A state-dependent g is reduced to its median over ``states`` ``[n, *event]``, or by default
        taken at the single state ``self.example``.
        """
        x = self.example[None] if states is None or not self.noise_varies else states
        values = [evaluate(self.diffusion, float(t), x).detach() for t in grid.midpoints]
        return torch.stack([value.expand_as(x) for value in values]).median(1).values

    def noise(self, grid: TimeGrid, states: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return each grid step's length ``h``, ``[K, 1, ...]``, and noise variance ``g² h``.

        The variances are ``[K, *event]``. A state-dependent g is its median over ``states``.
        """
        lengths = self.example.new_tensor(grid.lengths).reshape(-1, *(1,) * self.example.dim())
        return lengths, self.diffusions(grid, states).square() * lengths

    def _drift_of(self, states: Tensor, time: Any) -> Tensor:
        """Call ``drift`` on states ``[n, *event]``, and broadcast to their shape or raise."""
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
        """Return a step's length, reshaped to broadcast against states if it is a tensor."""
        if not isinstance(step.length, Tensor):
            return step.length
        return step.length.to(self.example).reshape(step.length.shape + (1,) * self.example.dim())
