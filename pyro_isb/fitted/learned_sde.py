"""The paths of a population: those of the bridge's drift, with its memory and growth."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten
from pyro_isb._support.random import draw_rows, seeded
from pyro_isb.equation.diffusion import evaluate
from pyro_isb.fitted.displacement import Displacement
from pyro_isb.fitted.mixing import Mixing
from pyro_isb.fitted.paths import Departure, FittedProcess, Paths, Request
from pyro_isb.model import marginals
from pyro_isb.model.ito import outward_velocity
from pyro_isb.model.posterior import DRAWS
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.nn.drift import Drifts
from pyro_isb.smc.sampling import populate, simulate, simulate_weighted

_CLOUD_WIDTH = 4.0  # standard deviations from a cloud's centre to its edge
_AVERAGED_DRAWS = 16  # over which the velocity of displaced paths is averaged


@dataclass(frozen=True, eq=False)
class LearnedSDE(FittedProcess):
    """Euler steps of the learned drift, after each of which individuals mix within their groups.

    The drifts were fitted at the most probable constants. ``displacement`` carries their paths
    over to the other draws of the posterior.
    """

    problem: Problem
    drifts: Drifts
    displacement: Displacement

    def paths(self, request: Request, *, weighted: bool = False) -> Paths:
        process, first, wanted = self._route(request)
        start, draws, since = request.start, request.draws, request.start_time
        if start is None:  # mixing changes no marginal, so it can wait until the paths are seen
            since = float(request.times.min() if request.forward else request.times.max())
        else:
            self._warn_if_far(start)
            start = self.displacement.undo(start, since, draws)
        if request.memory.isfinite().any():
            process = replace(process, drawn=_Steps(self, request.memory, Displacement(), since))
        with seeded(request.seed):
            if weighted:
                paths = Paths(*simulate_weighted(process, request.count, wanted, start, first))
            else:
                paths = Paths.unweighted(simulate(process, request.count, wanted, start, first))
        return paths._replace(states=self.displacement.along(paths.states, request.times, draws))

    def population(self, request: Request) -> Tensor:
        if self.problem.growth is None:
            return super().population(request)
        process, first, wanted = self._route(request)
        with seeded(request.seed):
            clouds = populate(process, request.count, wanted, None, first)
        return self.displacement.along(clouds, request.times, request.draws)

    def departure(self, request: Request) -> Departure:
        (time,), draws = request.times, request.draws
        if time < self.problem.grid.span[1]:
            states = self.population(request)[0]
        else:  # where the end itself is known better than by simulation
            with seeded(request.seed):
                states = marginals.draw_spread(self.problem.terminal, request.count)
            states = self.displacement.apply(states, time, draws)
        return Departure(states, draws if self.displacement else None)

    def velocity(self, x: Tensor, time: Times, *, forward: bool) -> Tensor:
        drift, grid = self.drifts.towards(forward), self.problem.grid
        steps = torch.as_tensor(grid.step_from(time, forward), device=x.device)
        velocity = self._displaced_velocity(x, steps, forward)
        noise = torch.zeros_like(x)
        if self.problem.space.bends:  # then Itô's formula needs the noise
            diffusion = drift.kernel(self.problem.reference).diffusion
            for step in steps.unique().tolist():
                rows = (steps == step).expand(len(x))
                noise[rows] = evaluate(diffusion, grid.midpoints[step], x[rows])
        return outward_velocity(self.problem.space, x, velocity, noise)

    def process(
        self, *, forward: bool, memory: Tensor, origin: marginals.End | None = None
    ) -> Process:
        process = self._at_the_mode[forward]
        if origin is not None:
            self._warn_if_far(marginals.typical_points(origin))
            process = replace(process, origin=origin)
        if memory.isinf().all() and not self.displacement:
            return process
        since = self.problem.grid.span[not forward]
        return replace(process, drawn=_Steps(self, memory, self.displacement, since))

    @cached_property
    def mixing(self) -> Mixing:
        """The moves within groups, which are fitted when they are first needed."""
        return Mixing.of(self.problem, self._at_the_mode[True])

    @cached_property
    def _at_the_mode(self) -> dict[bool, Process]:
        """The processes of the two drifts alone, by whether they run forward."""
        problem = self.problem
        return {
            d.is_forward: problem.process(d.kernel(problem.reference), forward=d.is_forward)
            for d in self.drifts
        }

    def _route(self, request: Request) -> tuple[Process, int, NDArray[np.intp]]:
        """Return the process on a grid with all the times, the first index, and those wanted."""
        begin = np.array([request.start_time])
        grid = self.problem.grid.including(begin).including(request.times)
        process = replace(self._at_the_mode[request.forward], grid=grid)
        return process, int(grid.nearest(begin)[0]), grid.nearest(request.times)

    def _displaced_velocity(self, x: Tensor, steps: Tensor, forward: bool) -> Tensor:
        """Return the internal velocity on these steps, averaged over the posterior."""
        drift, grid = self.drifts.towards(forward), self.problem.grid
        if not self.displacement:
            return drift.velocity(x, steps)
        total = torch.zeros_like(x)
        for step in steps.unique().tolist():
            rows = (steps == step).expand(len(x))
            before, after = grid.times[step : step + 2][:: 1 if forward else -1].tolist()
            length = abs(after - before)
            for draw in torch.arange(0, DRAWS, DRAWS // _AVERAGED_DRAWS, device="cpu").split(1):
                y = self.displacement.undo(x[rows], before, draw)
                y = y + length * drift.velocity(y, steps.new_tensor([step]))
                total[rows] += (self.displacement.apply(y, after, draw) - x[rows]) / length
        return total / len(range(0, DRAWS, DRAWS // _AVERAGED_DRAWS))

    def _warn_if_far(self, start: Tensor) -> None:
        """Warn of states that lie further from all the fitted clouds than those are wide."""
        centres = torch.cat([drift.centre for drift in self.drifts])
        reach = _CLOUD_WIDTH * torch.cat([drift.scale for drift in self.drifts])
        low, high = (centres - reach).amin(0), (centres + reach).amax(0)
        is_far = flatten((start < 2 * low - high) | (start > 2 * high - low)).any(1)
        if is_far.any():
            warnings.warn(
                f"{is_far.double().mean():.0%} of the states in `start` lie far outside all the "
                "data. The drift was not learned there, so their paths and fates are guesses. "
                "Check their units and the order of their columns.",
                stacklevel=2,
            )


@dataclass(frozen=True, eq=False)
class _Steps:
    """Steps of paths that each have an entry of ``memory``, and mix after the time ``since``."""

    sde: LearnedSDE
    memory: Tensor
    displacement: Displacement
    since: float

    def draws_at(self, x: Tensor, time: float) -> Tensor:
        return draw_rows(len(self.memory), len(x), self.memory.device)

    def advance(self, process: Process, x: Tensor, index: int, draws: Tensor) -> Tensor:
        before, time = process.step_times(index)
        x = process.kernel_step(self.displacement.undo(x, before, draws), index)
        memory = self.memory[draws]
        if (time - self.since) * (time - before) > 0 and memory.isfinite().any():
            x = self.sde.mixing(x, before, time, memory)
        return self.displacement.apply(x, time, draws)
