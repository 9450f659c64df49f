"""The discrete-time Feynman–Kac model that the particle filter, smoother and sampler run."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_isb._support.batching import largest_of_batch
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Euler
from pyro_isb.equation.space import Space
from pyro_isb.model import marginals
from pyro_isb.model.growth import rate_at
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.vectorised import plate_shape


class DrawnSteps(Protocol):
    """Transitions that depend on a posterior draw, whose index each path keeps throughout."""

    @property
    def matches_kernel(self) -> bool:
        """Whether the Gaussian step of ``Process.kernel`` can stand in for these transitions.

        The kernel is the same for all posterior draws. If this is true, the two agree on a fine
        grid, so its density may be used to score steps and to guide proposals.
        """

    def draws_at(self, x: Tensor, time: float) -> Tensor:
        """Return a posterior draw index ``[n]`` for each path that starts at ``x`` at ``time``."""

    def advance(
        self, process: "Process", x: Tensor, index: int, draws: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Sample the states at grid ``index``, given the previous states ``x`` ``[n, *event]``.

        ``draws`` ``[n]`` indexes each path's posterior draw. Also return the step's log growth
        weights ``[n]`` if they are a by-product of sampling, and otherwise ``None``.
        """

    def log_growth(self, process: "Process", x: Tensor, index: int, draws: Tensor) -> Tensor | None:
        """Return the log growth weights ``[n]`` of the step from ``x`` to grid ``index``.

        ``None`` tells the caller to compute them from ``process.rate``.
        """


@dataclass(frozen=True, eq=False)
class Process:
    """A Feynman–Kac model on a time grid: initial distribution, transitions and log-weights.

    Calling it runs it as a Pyro program, whose state at grid index ``k`` is the site ``x_k``.
    That site and the result are in the user's units; the methods work in internal coordinates.

    Attributes:
        grid: The time grid, of ``K`` steps.
        origin: The marginal from which paths start: the terminal one if not ``forward``.
        kernel: The transition kernel of the SDE.
        snapshots: The observations whose likelihoods weight the paths, by grid index.
        forward: Whether paths run forward in time.
        rate: The growth rate ``rate(x, t)`` forward in time, whose integral is a log-weight.
        start_state: A starting state that earlier sites have determined, used instead of
            ``origin``.
        space: The map from internal coordinates to the user's units.
        drawn: Transitions that depend on a posterior draw, used instead of the kernel's.
    """

    grid: TimeGrid
    origin: marginals.End
    kernel: Kernel
    snapshots: Mapping[int, Sequence[Snapshot]] = field(default_factory=dict)
    forward: bool = True
    rate: DriftFunction | None = None
    start_state: Tensor | None = None
    space: Space = field(default_factory=Space)
    drawn: DrawnSteps | None = None

    def __call__(self, *, predict: bool = False) -> Tensor:
        """Sample a path as a Pyro program: ``[num_times, *batch, *event]``, by increasing time.

        The path is in the user's units. Any growth adds a ``pyro.factor`` at each step. The
        observations are conditioned on, or drawn if ``predict`` is true.
        """
        path = [self.arrive(None, self.indices[0])]
        arrive = self.arrive if self.drawn is not None or self._has_density else self._from_noise
        draws = self.draws_at(path[0])
        self.observe(path[0], self.indices[0], predict=predict)
        for index in self.indices[1:]:
            path.append(arrive(path[-1], index, draws))
            if self.rate is not None:
                pyro.factor(f"growth_{index}", self.log_growth(path[-2], path[-1], index, draws))
            self.observe(path[-1], index, predict=predict)
        states = torch.broadcast_tensors(*(path if self.forward else path[::-1]))
        return self.space.outward(torch.stack(states))

    def arrive(self, x: Tensor | None, index: int, draws: Tensor | None = None) -> Tensor:
        """Sample the Pyro site ``x_{index}`` in the user's units, and return the internal state.

        ``x`` is the previous internal state, or ``None`` at the start of the path. ``draws``
        indexes each path's posterior draw.
        """
        if not self.space.is_nonlinear:
            return self.start() if x is None else self.transition(x, index, draws)
        name = f"x_{index}"
        rank = self.example.dim()
        if x is None and self.start_state is not None:
            pyro.deterministic(name, self.space.outward(self.start_state), rank)
            return self.start_state
        step = marginals.as_distribution(self.origin) if x is None else self._step(x, index, draws)
        outward = dist.TransformedDistribution(
            step, self.space.transform(rank), validate_args=False
        )
        arrived = self.space.inward(pyro.sample(name, outward))
        return arrived if x is None else self._confined(x, arrived)

    def _from_noise(self, x: Tensor, index: int, draws: Tensor) -> Tensor:
        """Sample the internal state at grid ``index`` from ``x``, in non-centred form.

        This serves transitions that have no density. The state ``x_k`` is a deterministic function
        of the standard normal site ``x_k_noise``, which has a row for each solver step, and is
        omitted for an ODE. ``draws`` is ignored; it matches the signature of :meth:`arrive`.
        """
        steps = self.kernel.steps(*self.step_times(index))
        rank = self.example.dim()
        x = x.expand(torch.broadcast_shapes(x.shape, plate_shape() + self.example.shape))
        noise = None
        if self._noise_sizes.any():
            standard = dist.Normal(x.new_zeros(len(steps), *self.example.shape), 1.0)
            noise = pyro.sample(f"x_{index}_noise", standard.to_event(rank + 1)).unbind(-rank - 1)
        arrived = self.space.outward(self._confined(x, self.kernel.path(x, steps, noise)[-1]))
        return self.space.inward(pyro.deterministic(f"x_{index}", arrived, rank))

    @property
    def _has_density(self) -> bool:
        """Whether every transition has a density: all coordinates are noisy, and none absorbs."""
        return bool(self._noise_sizes.all()) and not self.kernel.space.absorbs

    @cached_property
    def _noise_sizes(self) -> Tensor:
        """The diffusion coefficient ``[K, *event]`` at each step, maximised over some test states.

        Inside a ``vmap``, the maximum is also over the batch, so that code can branch on it.
        """
        return largest_of_batch(self.kernel.largest_noise(self.grid, self.example[None]))

    def _confined(self, before: Tensor, after: Tensor) -> Tensor:
        """Return the states ``after`` a step, reflected or absorbed at the support's bounds.

        Forward in time, a coordinate that was already absorbed ``before`` the step keeps its value.
        """
        space = self.kernel.space
        after = space.reflect(after)
        if space.absorbs and self.forward:
            return before.where(space.is_absorbed(before), after)
        return after

    def start(self) -> Tensor:
        """Sample the first state in the direction of travel, as a Pyro site.

        It is drawn from the initial marginal, or from the terminal one for a backward process. If
        earlier sites have already determined it, the site is deterministic.
        """
        name = f"x_{self.indices[0]}"
        if self.start_state is not None:
            return pyro.deterministic(name, self.start_state, self.example.dim())
        return pyro.sample(name, marginals.as_distribution(self.origin))

    def draws_at(self, x: Tensor) -> Tensor:
        """Return a posterior draw index ``[*batch]`` for each path that starts at ``x``.

        The indices are all zero if the transitions do not depend on a posterior draw.
        """
        batch = x.shape[: x.dim() - self.example.dim()]
        if self.drawn is None:
            return torch.zeros(batch, dtype=torch.long, device="cpu")
        time = float(self.grid.times[self.indices[0]])
        return self.drawn.draws_at(x.detach().reshape(-1, *self.example.shape), time).view(batch)

    def moments(self, x: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation of the state at grid ``index``, given ``x``.

        ``x`` is the previous state. The moments are exact for one Euler-Maruyama step. Otherwise
        they are the end of the noise-free path, and ``g √Δt``.
        """
        return self.kernel(x, *self.step_times(index))

    def transition(self, x: Tensor, index: int, draws: Tensor | None = None) -> Tensor:
        """Sample the state at grid ``index`` as a Pyro site, given the previous state ``x``.

        ``draws`` indexes each path's posterior draw; without it, the kernel's transition is used.
        The result is reflected or absorbed at any bounds of the support.
        """
        return self._confined(x, pyro.sample(f"x_{index}", self._step(x, index, draws)))

    def kernel_step(self, x: Tensor, index: int) -> Tensor:
        """Sample the state at grid ``index`` from the kernel's transition, with no Pyro site.

        ``x`` is the previous state. The result is reflected or absorbed at any bounds of the
        support.
        """
        return self._confined(x, self._step(x, index, None).rsample())

    def advance(self, x: Tensor, index: int, draws: Tensor) -> tuple[Tensor, Tensor | None]:
        """Move the states ``x`` ``[n, *event]`` one step, to grid ``index``, with no Pyro site.

        ``draws`` ``[n]`` indexes each path's posterior draw. Return the new states, and the step's
        log growth weights ``[n]``, which are ``None`` without growth.
        """
        if self.drawn is None:
            after, log_growth = self.kernel_step(x, index), None
        else:
            after, log_growth = self.drawn.advance(self, x, index, draws)
            after = self._confined(x, after)
        if self.rate is None:
            return after, None
        return after, self.log_growth(x, after, index, draws) if log_growth is None else log_growth

    def log_growth(self, before: Tensor, after: Tensor, index: int, draws: Tensor) -> Tensor:
        """Return the log growth weight ``[*batch]`` of the step from ``before`` to ``after``.

        It is ``rate(x, t) Δt`` at the step's earlier time and state, negated for a backward
        process, unless ``drawn`` supplies its own. ``index`` is the grid index of ``after``, and
        ``draws`` indexes each path's posterior draw.
        """
        assert self.rate is not None
        if self.drawn is not None:
            x = before.expand_as(after)
            batch = x.shape[: x.dim() - self.example.dim()]
            rows = x.reshape(-1, *self.example.shape)
            log_weights = self.drawn.log_growth(self, rows, index, draws.expand(batch).flatten())
            if log_weights is not None:
                return log_weights.view(batch)
        step = index - 1 if self.forward else index
        start, end = self.grid.times[step : step + 2].tolist()
        earlier, length = (before, end - start) if self.forward else (after, start - end)
        return length * rate_at(self.rate, earlier, start, self.example.dim())

    def weigh(self, x: Tensor, log_weights: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Reweight the particles ``x`` by each snapshot at grid ``index`` in turn.

        Return the new normalised log-weights ``[N]``, and the increment of the log evidence.
        """
        log_evidence = x.new_zeros(())
        for snapshot in self.snapshots[index]:
            log_weights, increment = snapshot.weigh(x, log_weights)
            log_evidence = log_evidence + increment
        return log_weights, log_evidence

    def observe(self, x: Tensor, index: int, *, predict: bool = False) -> None:
        """Run the likelihoods of any snapshots at grid ``index`` as Pyro sites, given states ``x``.

        With ``predict``, the observations are sampled instead of conditioned on.
        """
        for snapshot in self.snapshots.get(index, ()):
            snapshot.observe(x, x.shape[: x.dim() - self.example.dim()], predict=predict)

    @property
    def indices(self) -> range:
        """The indices of the grid times, in the order of travel."""
        return self.grid.indices(self.forward)

    @property
    def example(self) -> Tensor:
        """A state, for its shape, dtype and device."""
        return self.kernel.example

    @property
    def matches_kernel(self) -> bool:
        """Whether the kernel's Gaussian density approximates the transitions that are sampled."""
        return self.drawn is None or self.drawn.matches_kernel

    @cached_property
    def has_plain_noise(self) -> bool:
        """Whether the diffusion is diagonal, nonzero, and independent of the state."""
        return self.kernel.has_plain_noise(self.grid)

    def _step(self, x: Tensor, index: int, draws: Tensor | None) -> Any:
        """Return the transition distribution from ``x`` to grid ``index``, ignoring any bounds."""
        if self.drawn is not None and draws is not None:
            return _Drawn(self, x, index, draws)
        if not (isinstance(self.kernel.solver, Euler) and self.has_plain_noise):
            return _Solved(self, x, index)
        step = dist.Normal(*self.moments(x, index), validate_args=False)
        return dist.Independent(step, self.example.dim(), validate_args=False)

    def step_times(self, index: int) -> tuple[float, float]:
        """Return the departure and arrival times of the step that arrives at grid ``index``."""
        before = self.grid.times[index - 1 if self.forward else index + 1]
        return float(before), float(self.grid.times[index])


class _Solved(dist.TorchDistribution):
    """The transition from ``x`` to grid ``index``, where it is not one diagonal Gaussian step.

    Samples come from the SDE solver. The moments and the density are those of the kernel's Gaussian
    approximation, which has weak order one in the grid's step. A coordinate with no noise adds
    nothing to the density.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, process: Process, x: Tensor, index: int, draws: Any = None) -> None:
        self.process, self.x, self.index, self.draws = process, x, index, draws
        event = process.example.shape
        super().__init__(x.shape[: x.dim() - len(event)], event, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Solved":
        x = self.x.expand(*batch_shape, *self.event_shape)
        return type(self)(self.process, x, self.index, self.draws)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        x = self.x.expand(*sample_shape, *self.x.shape)
        return self.process.kernel.draw(x, *self.process.step_times(self.index))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.process.kernel.log_density(value, *self._moments)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1].square().expand_as(self.x)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.process.moments(self.x, self.index)


class _Drawn(_Solved):
    """The transition from ``x`` to grid ``index`` under each path's own posterior draw.

    Samples come from ``process.drawn``. The density is the kernel's Gaussian approximation, and
    warns if that does not match the samples.
    """

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        assert self.process.drawn is not None
        x = self.x.expand(*sample_shape, *self.x.shape)
        draws = self.draws.expand((*sample_shape, *self.batch_shape)).flatten()
        rows = x.reshape(-1, *self.event_shape)
        return self.process.drawn.advance(self.process, rows, self.index, draws)[0].reshape(x.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        if not self.process.matches_kernel:
            warnings.warn(
                "The density of a fitted step leaves out the `memory` and the uncertainty of the "
                "constants, which its draws carry. NUTS and SVI therefore see paths without them, "
                "as with memory=math.inf.",
                stacklevel=1,
            )
        return super().log_prob(value)
