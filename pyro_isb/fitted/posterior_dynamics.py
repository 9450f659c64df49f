"""The paths of a series, of individuals with effects, and of dynamics with no noise."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.random import draw_near, draw_rows, seeded
from pyro_isb.equation.diffusion import evaluate
from pyro_isb.equation.solver import Solver
from pyro_isb.fitted.forecast import choose_steps, draws_near, forecast
from pyro_isb.fitted.paths import Departure, FittedProcess, Paths, Request
from pyro_isb.fitted.stored import joined, read_paths
from pyro_isb.model import marginals
from pyro_isb.model.ito import outward_velocity
from pyro_isb.model.memory import NO_MEMORY
from pyro_isb.model.posterior import DRAWS
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process

_AVERAGED_DRAWS = 200  # over which a velocity is averaged


@dataclass(frozen=True, eq=False)
class PosteriorDynamics(FittedProcess):
    """The declared SDE, with each path under its own draw from the posterior.

    Paths from a given start are solved when they are asked for. Those with no start, which for a
    series are conditioned on its readings, were drawn by the fit: ``stored`` has one for each draw.
    """

    problem: Problem
    stored: Tensor

    def paths(self, request: Request, *, weighted: bool = False) -> Paths:
        _require_no_memory(request.memory)
        problem, times = self.problem, request.times
        if request.start is None:
            with seeded(request.seed, 2):
                found = read_paths(problem, self.stored, request.draws, times)
            return Paths.unweighted(found)
        self._require_reversible(request.forward, "from a `start`")
        with seeded(request.seed, 1):
            start = Departure(request.start)
            return forecast(problem, start, request.start_time, times, forward=request.forward)

    def departure(self, request: Request) -> Departure:
        noise, draws = self.problem.posterior.path_noise, request.draws
        return Departure(
            self.population(request)[0], draws, None if noise is None else noise[draws]
        )

    def velocity(self, x: Tensor, time: Times, *, forward: bool) -> Tensor:
        self._require_reversible(forward, "in drift()")
        found = torch.zeros_like(x)
        for moment in np.unique(time).tolist():
            rows = np.broadcast_to(time == moment, len(x)).copy()
            with seeded(0):
                found[rows] = self._mean_velocity(x[rows], moment)
        return found if forward else -found

    def process(
        self, *, forward: bool, memory: Tensor, origin: marginals.End | None = None
    ) -> Process:
        _require_no_memory(memory)
        problem = self.problem
        kernel = problem.reference if forward else problem.reference.opposed()
        process = problem.process(kernel, forward=forward)
        if origin is None:
            return replace(process, origin=self.stored[0 if forward else -1], drawn=_Replay(self))
        solver = choose_steps(problem, marginals.typical_points(origin, 128), problem.grid)
        return replace(process, origin=origin, drawn=_Solve(problem, solver))

    def _mean_velocity(self, x: Tensor, time: float) -> Tensor:
        """Average over the draws, and over the effects of individuals that pass near the states."""
        problem, posterior = self.problem, self.problem.posterior
        draws = torch.arange(0, DRAWS, DRAWS // _AVERAGED_DRAWS, device="cpu")
        noise = x.new_empty(len(draws), len(x), 0)
        if posterior.has_effects:
            many = Departure(x.repeat(len(draws), *(1,) * (x.dim() - 1)))
            noise = draws_near(problem, many, time).effects_noise.view(len(draws), len(x), -1)  # type: ignore[union-attr]

        def under(draw: Draw, own: Tensor) -> tuple[Tensor]:
            dynamics = draw.given(own, problem.example).dynamics
            kernel = problem.reference
            if posterior.program is not None:
                kernel = dynamics.kernel(kernel, kernel.solver)
            states = x + own.sum() * 0  # which makes them a whole batch under vmap
            diffusion = evaluate(kernel.diffusion, time, states)
            return (
                outward_velocity(problem.space, states, kernel.velocity(states, time), diffusion),
            )

        return posterior.over_draws(under, draws, noise)[0].mean(0)

    def _require_reversible(self, forward: bool, where: str) -> None:
        """Refuse to run backward, unless each state has one past under each draw."""
        problem = self.problem
        is_ode = problem.reference.is_deterministic(problem.grid, self.stored[0])
        if not forward and (problem.posterior.has_effects or not is_ode):
            cause = "each_individual()" if problem.posterior.has_effects else "a series"
            raise ValueError(
                f"direction='backward' {where} does not work with {cause}, where the past of a "
                "state depends on more than that state. Draw whole paths with no `start`, and keep "
                "those that pass near your points."
            )


class _WithoutGrowth:
    """What the two kinds of steps below share."""

    matches_kernel = False

    def log_growth(self, process: Process, x: Tensor, index: int, draws: Tensor) -> None:
        return None


@dataclass(frozen=True, eq=False)
class _Replay(_WithoutGrowth):
    """Steps along the stored paths."""

    owner: PosteriorDynamics

    def draws_at(self, x: Tensor, time: float) -> Tensor:
        problem = self.owner.problem
        known = self.owner.stored[int(problem.grid.nearest(np.array([time]))[0])]
        return draw_near(x / problem.spread, known / problem.spread)

    def advance(
        self, process: Process, x: Tensor, index: int, draws: Tensor
    ) -> tuple[Tensor, None]:
        grid, (before, time) = self.owner.problem.grid, process.step_times(index)
        ahead = int(grid.step_from(before, process.forward)) + process.forward
        goal = self.owner.stored[ahead, draws]
        if time == grid.times[ahead]:
            return goal, None
        order = 1 if process.forward else -1
        pins, times = (
            torch.stack([x, x, goal][::order]),
            np.array([before, time, grid.times[ahead]][::order]),
        )
        return joined(self.owner.problem, pins, times, np.array([True, False, True]), draws)[
            1
        ], None


@dataclass(frozen=True, eq=False)
class _Solve(_WithoutGrowth):
    """Steps of the dynamics, each under the path's own draw."""

    problem: Problem
    solver: Solver

    def draws_at(self, x: Tensor, time: float) -> Tensor:
        return draw_rows(DRAWS, len(x), torch.device("cpu"))

    def advance(
        self, process: Process, x: Tensor, index: int, draws: Tensor
    ) -> tuple[Tensor, None]:
        before, time = process.step_times(index)
        start, times = Departure(x, draws), np.array([time])
        return forecast(self.problem, start, before, times, solver=self.solver).states[0], None


def _require_no_memory(memory: Tensor) -> None:
    if memory.isfinite().any():
        raise ValueError(NO_MEMORY)
