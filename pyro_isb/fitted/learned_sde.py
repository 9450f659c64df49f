"""The paths of a population: those of the bridge's drift, with its memory and growth."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import evaluate
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.fitted.displacement import Displacement
from pyro_isb.fitted.mixing import PathMixing
from pyro_isb.fitted.paths import Departure, FittedProcess, Paths, Request, members_of
from pyro_isb.fitted.steps import PopulationSteps
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.model import marginals
from pyro_isb.model.ito import outward_velocity
from pyro_isb.model.posterior import DRAWS
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.nn.drift import Drifts
from pyro_isb.nn.rate import EnsembleRate
from pyro_isb.smc.sampling import populate, simulate, simulate_weighted

_CLOUD_WIDTH = 4.0  # standard deviations from a cloud's centre to its edge
_OUTLIERS = 0.05  # the share of any real cloud that may lie far from the rest
_AVERAGED_DRAWS = 16  # over which the velocity of displaced paths is averaged


@dataclass(frozen=True, eq=False)
class LearnedSDE(FittedProcess):
    """The closed form's steps, if there is one, plus Euler steps of the learned ``drifts``.

    Before each step individuals mix within their groups. The bridge was fitted at the most probable
    constants. ``displacement`` carries its paths over to the other draws of the posterior.
    """

    problem: Problem
    mixtures: MixtureEnsemble | None
    drifts: Drifts
    displacement: Displacement = field(default_factory=Displacement)

    def paths(self, request: Request, *, weighted: bool = False) -> Paths:
        process, first, wanted = self._route(request)
        start, draws, since = request.start, request.draws, request.start_time
        if start is None:  # mixing changes no marginal, so it can wait until the paths are seen
            since = float(request.times.min() if request.forward else request.times.max())
        else:
            self._warn_if_far(start)
            start = self.displacement.undo(start, since, draws)
        if self.mixtures is not None or request.memory.isfinite().any():
            steps = self._steps(request.forward, request.memory, request.members, since)
            process = replace(process, drawn=replace(steps, in_order=True))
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
        with seeded(0):  # so that threads take turns at the tables, and no autocast rounds them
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
        process = self.at_the_mode(forward)
        if origin is not None:
            self._warn_if_far(marginals.typical_points(origin))
            process = replace(process, origin=origin)
        if memory.isinf().all() and not self.displacement:
            return process
        since = self.problem.grid.span[not forward]
        steps = self._steps(forward, memory, members_of(torch.arange(DRAWS, device="cpu")), since)
        return replace(process, drawn=replace(steps, displacement=self.displacement))

    def at_the_mode(self, forward: bool) -> Process:
        """Return the process at the most probable constants, with no memory.

        Its kernel is the Euler step of the ensemble's mean velocity. That stands in for the closed
        form's own steps only where a Gaussian density is needed.
        """
        problem = self.problem
        kernel = self.drifts.towards(forward).kernel(problem.reference)
        if self.mixtures is None:
            return problem.process(kernel, forward=forward)
        kernel = replace(kernel, drift=partial(self._mean_velocity, forward=forward))
        members = torch.arange(len(self.mixtures), device="cpu")
        memory = torch.full(members.shape, math.inf, dtype=torch.float64, device="cpu")
        steps = self._steps(forward, memory, members, problem.grid.span[not forward])
        return replace(problem.process(kernel, forward=forward), drawn=steps)

    def _steps(
        self, forward: bool, memory: Tensor, members: Tensor, since: float
    ) -> PopulationSteps:
        growth = self.problem.growth
        if growth is not None and not isinstance(growth.fitted, EnsembleRate):
            growth = None
        drift = self.drifts.towards(forward)
        return PopulationSteps(
            self.mixtures,
            drift,
            partial(getattr, self, "_path_mixing"),
            growth,
            memory,
            members,
            since,
        )

    @cached_property
    def _path_mixing(self) -> PathMixing:
        return PathMixing.of(self.problem, self.at_the_mode(True))

    def _mean_velocity(self, x: Tensor, time: Any, *, forward: bool) -> Tensor:
        """Return the mean velocity of states on the step that leaves a time, over all members."""
        drift, grid = self.drifts.towards(forward), self.problem.grid
        if self.mixtures is None:
            return drift(x, time)
        step = int(grid.step_from(float(time), forward))
        end = float(grid.times[step + forward])
        start = float(time) if float(time) != end else float(grid.times[step + 1 - forward])
        velocity = self.mixtures.mean_change(x, start, end) / abs(end - start)
        return velocity + drift(x, time) if drift.is_used else velocity

    def _route(self, request: Request) -> tuple[Process, int, NDArray[np.intp]]:
        """Return the process on a grid with all the times, the first index, and those wanted."""
        begin = np.array([request.start_time])
        grid = self._grid(request).including(begin).including(request.times)
        process = replace(self.at_the_mode(request.forward), grid=grid)
        return process, int(grid.nearest(begin)[0]), grid.nearest(request.times)

    def _grid(self, request: Request) -> TimeGrid:
        """Return the fit's grid, thinned to any resolution if the closed form alone moves paths."""
        problem, growth = self.problem, self.problem.growth
        needs_steps = self.drifts.towards(request.forward).is_used or problem.space.has_walls
        needs_steps |= growth is not None and not isinstance(growth.fitted, EnsembleRate)
        if request.resolution is None or self.mixtures is None or needs_steps:
            return problem.grid
        times, knots = self.mixtures.grid.times, self.mixtures.knots
        kept = [
            times[first : last : max(1, (last - first) // request.resolution)]
            for first, last in pairwise(knots)
        ]
        return TimeGrid(np.concatenate([*kept, times[-1:]]))

    def _displaced_velocity(self, x: Tensor, steps: Tensor, forward: bool) -> Tensor:
        """Return the internal velocity on these steps, averaged over the posterior."""
        grid = self.problem.grid
        if not self.displacement and self.mixtures is None:
            return self.drifts.towards(forward).velocity(x, steps)
        draws = self.displacement.stratified_draws(_AVERAGED_DRAWS)
        total = torch.zeros_like(x)
        for step in steps.unique().tolist():
            rows = (steps == step).expand(len(x))
            before, after = grid.times[step : step + 2][:: 1 if forward else -1].tolist()
            length = abs(after - before)
            for draw in draws.split(1):
                y = self.displacement.undo(x[rows], before, draw)
                velocity = self._mean_velocity(y, before, forward=forward)
                if self.displacement:
                    arrived = self.displacement.apply(y + length * velocity, after, draw)
                    velocity = (arrived - x[rows]) / length
                total[rows] += velocity
        return total / len(draws)

    def _warn_if_far(self, start: Tensor) -> None:
        """Warn of states that lie further from all the fitted clouds than those are wide."""
        centres = torch.cat([drift.centre for drift in self.drifts])
        reach = _CLOUD_WIDTH * torch.cat([drift.scale for drift in self.drifts])
        low, high = (centres - reach).amin(0), (centres + reach).amax(0)
        is_far = flatten((start < 2 * low - high) | (start > 2 * high - low)).any(1)
        if is_far.double().mean() > _OUTLIERS:
            warnings.warn(
                f"{is_far.double().mean():.0%} of the states in `start` lie far outside all the "
                "data. The drift was not learned there, so their paths and fates are guesses. "
                "Check their units and the order of their columns.",
                stacklevel=2,
            )
