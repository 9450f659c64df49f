"""A process: what the filter, the smoother and the sampler consume."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Euler
from pyro_isb.equation.space import Space
from pyro_isb.model import marginals
from pyro_isb.model.growth import rate_at
from pyro_isb.model.snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class Process:
    """A start, a kernel and a log-weight, in one direction along a grid.

    Calling it runs it as a Pyro program, whose state at grid index ``k`` is the site ``x_k``.
    That site and the result are in the user's units; the methods work on internal states.
    """

    grid: TimeGrid
    origin: marginals.End
    kernel: Kernel
    snapshots: Mapping[int, Sequence[Snapshot]] = field(default_factory=dict)  # by grid index
    forward: bool = True
    rate: DriftFunction | None = None  # of growth, forward in time
    start_state: Tensor | None = None  # that earlier sites have decided, in place of `origin`
    space: Space = field(default_factory=Space)

    def __call__(self, *, predict: bool = False) -> Tensor:
        """Return the path ``[num_times, *batch, *event]``, in order of increasing time."""
        path: list[Tensor] = []
        for index in self.indices:
            path.append(self.arrive(path[-1] if path else None, index))
            if self.rate is not None and len(path) > 1:
                pyro.factor(f"growth_{index}", self.log_growth(path[-2], path[-1], index))
            self.observe(path[-1], index, predict=predict)
        states = torch.broadcast_tensors(*(path if self.forward else path[::-1]))
        return self.space.outward(torch.stack(states))

    def arrive(self, x: Tensor | None, index: int) -> Tensor:
        """Like :meth:`transition`, or :meth:`start` with no ``x``; the site is in user's units."""
        if not self.space.bends:
            return self.start() if x is None else self.transition(x, index)
        name, rank = f"x_{index}", self.example.dim()
        if x is None and self.start_state is not None:
            pyro.deterministic(name, self.space.outward(self.start_state), rank)
            return self.start_state
        step = marginals.as_distribution(self.origin) if x is None else self._step(x, index)
        shown = dist.TransformedDistribution(step, self.space.transform(rank), validate_args=False)
        return self.space.inward(pyro.sample(name, shown))

    def start(self) -> Tensor:
        """Sample the state at the end from which paths set out."""
        name = f"x_{self.indices[0]}"
        if self.start_state is not None:
            return pyro.deterministic(name, self.start_state, self.example.dim())
        return pyro.sample(name, marginals.as_distribution(self.origin))

    def moments(self, x: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation of the step from ``x`` to grid ``index``."""
        return self.kernel(x, *self._times(index))

    def transition(self, x: Tensor, index: int) -> Tensor:
        """Sample the state at grid ``index``, given the state one step earlier on the way."""
        return self.kernel.space.reflect(pyro.sample(f"x_{index}", self._step(x, index)))

    def log_growth(self, before: Tensor, after: Tensor, index: int) -> Tensor:
        """Return the log-weight ``[*batch]`` of the step to ``index``; backward, its negative."""
        assert self.rate is not None
        step = index - 1 if self.forward else index
        start, end = self.grid.times[step : step + 2].tolist()
        earlier, length = (before, end - start) if self.forward else (after, start - end)
        return length * rate_at(self.rate, earlier, start, self.example.dim())

    def weigh(self, x: Tensor, log_weights: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Return normalised log-weights and the log evidence, taking the snapshots in turn."""
        log_evidence = x.new_zeros(())
        for snapshot in self.snapshots[index]:
            log_weights, share = snapshot.weigh(x, log_weights)
            log_evidence = log_evidence + share
        return log_weights, log_evidence

    def observe(self, x: Tensor, index: int, *, predict: bool = False) -> None:
        """Run the snapshots at grid ``index`` as Pyro sites, if there are any."""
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

    @cached_property
    def has_plain_noise(self) -> bool:
        """See :meth:`Kernel.has_plain_noise`."""
        return self.kernel.has_plain_noise(self.grid)

    def _step(self, x: Tensor, index: int) -> Any:
        if not (isinstance(self.kernel.solver, Euler) and self.has_plain_noise):
            return _Solved(self.kernel, x, self._times(index))
        step = dist.Normal(*self.moments(x, index), validate_args=False)
        return dist.Independent(step, self.example.dim(), validate_args=False)

    def _times(self, index: int) -> tuple[float, float]:
        before = self.grid.times[index - 1 if self.forward else index + 1]
        return float(before), float(self.grid.times[index])


class _Solved(dist.TorchDistribution):
    """The state after the solver's steps from ``x``, where that is no plain Gaussian.

    Draws are the solver's own. The moments and the density are those of the kernel's Gaussian
    approximation, which has weak order one in the grid's step. A coordinate with no noise adds
    nothing to the density.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, kernel: Kernel, x: Tensor, times: tuple[float, float]) -> None:
        self.kernel, self.x, self.times = kernel, x, times
        event = kernel.example.shape
        super().__init__(x.shape[: x.dim() - len(event)], event, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Solved":
        return _Solved(self.kernel, self.x.expand(*batch_shape, *self.event_shape), self.times)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        x, steps = self.x.expand(*sample_shape, *self.x.shape), self.kernel.steps(*self.times)
        return self.kernel.path(x, steps, (torch.randn_like(x) for _ in steps))[-1]

    def log_prob(self, value: Tensor) -> Tensor:
        return self.kernel.log_density(value, *self._moments)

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
        return self.kernel(self.x, *self.times)
