"""One time step of a fitted population's paths: mixing, the closed form, drift and growth."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.random import draw_rows
from pyro_isb.fitted.displacement import Displacement
from pyro_isb.fitted.mixing import PathMixing
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.model.growth import Growth
from pyro_isb.model.process import Process
from pyro_isb.nn.drift import Drift


@dataclass(frozen=True, eq=False)
class PopulationSteps:
    """The transition kernel of a fitted population, as an implementation of ``DrawnSteps``.

    A step mixes the states within their groups, takes the closed form's step, and adds an Euler
    step of the learned drift. With no closed form, the mixing is followed by the Euler step of the
    process's kernel. Each path has a *draw*, its index into ``memory`` and ``members``.

    Attributes:
        mixtures: The ensemble of closed-form Gaussian-mixture bridges, if there is one.
        drift: The learned drift, which adds to the closed form's velocity.
        path_mixing: Returns the Langevin kernel for paths that a network moves, when first needed.
        growth: The declared growth, with any known sizes, if ``mixtures`` give the rates.
        memory: The relaxation time of each draw's mixing.
        members: Each draw's index in the ensemble.
        since: The time from which paths mix.
        displacement: The map from states at the posterior's mode to those under each draw.
        in_order: Whether path ``i`` takes the draw ``i``, rather than a random one.
    """

    mixtures: MixtureEnsemble | None
    drift: Drift
    path_mixing: Callable[[], PathMixing]
    growth: Growth | None
    memory: Tensor
    members: Tensor
    since: float
    displacement: Displacement = field(default_factory=Displacement)
    in_order: bool = False

    @property
    def matches_kernel(self) -> bool:
        return bool(self.memory.isinf().all()) and not self.displacement

    def draws_at(self, x: Tensor, time: float) -> Tensor:
        if self.in_order:
            return torch.arange(len(x), device=self.memory.device) % len(self.memory)
        return draw_rows(len(self.memory), len(x), self.memory.device)

    def advance(
        self, process: Process, x: Tensor, index: int, draws: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        before, after = process.step_times(index)
        x = self.displacement.undo(x, before, draws)
        members = self.members[draws].to(x.device)
        memory: Tensor | None = self.memory[draws].to(x.device)
        if (after - self.since) * (after - before) <= 0 or self.memory.isinf().all():
            memory = None
        if memory is not None and (self.mixtures is None or self.drift.is_used):
            x, memory = self.path_mixing()(x, before, after, memory), None
        if self.mixtures is None:
            return self.displacement.apply(process.kernel_step(x, index), after, draws), None
        x_next, _, log_growth = self.mixtures.step(x, before, after, members, memory)
        if self.drift.is_used:
            x_next = x_next + abs(after - before) * self.drift(x, before)
        x_next = self.displacement.apply(process.kernel.space.reflect(x_next), after, draws)
        return x_next, None if self.growth is None else log_growth + self._log_size_change(
            before, after
        )

    def log_growth(self, process: Process, x: Tensor, index: int, draws: Tensor) -> Tensor | None:
        """Return the log growth ``[n]`` of states ``x`` over the step to grid ``index``.

        It is averaged over the ensemble of closed-form Gaussian-mixture bridges, since a Pyro
        factor must be a function of the sampled sites alone, and it includes any known change in
        the population's size. Return ``None`` if that ensemble does not give the growth rate.
        """
        if self.growth is None or self.mixtures is None:
            return None
        before, after = process.step_times(index)
        x = self.displacement.undo(x, before, draws)
        rates = self.mixtures.growth_rates(x, before, process.forward)
        return rates.mean(1) * (after - before) + self._log_size_change(before, after)

    def _log_size_change(self, before: float, after: float) -> float:
        """Return the change in the log of the total population size between two times."""
        assert self.growth is not None
        return float(np.diff(self.growth.log_sizes(np.array([before, after])))[0])
