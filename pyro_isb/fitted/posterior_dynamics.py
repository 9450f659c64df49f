"""Sampling paths of a fit that stores them: a series, individuals with effects, or an ODE."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.random import draw_near, draw_rows, seeded
from pyro_isb.equation.diffusion import evaluate
from pyro_isb.equation.solver import Solver
from pyro_isb.fitted.forecast import forecast, forecast_solver, with_effects
from pyro_isb.fitted.paths import Departure, FittedProcess, Paths, Request
from pyro_isb.fitted.stored import conditioned_paths, read_paths
from pyro_isb.model import marginals
from pyro_isb.model.ito import outward_velocity
from pyro_isb.model.memory import NO_MEMORY
from pyro_isb.model.posterior import DRAWS
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process

_AVERAGED_DRAWS = 200  # posterior draws over which the velocity is averaged


@dataclass(frozen=True, eq=False)
class PosteriorDynamics(FittedProcess):
    """The path sampler that follows the declared SDE, with one posterior draw for each path.

    Paths from a given start are integrated on request. Paths with no start are read from
    ``stored``.

    Attributes:
        stored: One path for each posterior draw, ``[grid times, draws, *event]``, drawn by the fit.
            For a series they are conditioned on its observations.
    """

    problem: Problem
    stored: Tensor

    def paths(self, request: Request, *, weighted: bool = False) -> Paths:
        _require_no_memory(request.memory)
        problem, times = self.problem, request.times
        if request.start is None:
            with seeded(request.seed, 2):
                states = read_paths(problem, self.stored, request.draws, times)
            return Paths.unweighted(states)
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
        velocity = torch.zeros_like(x)
        for moment in np.unique(time).tolist():
            rows = np.broadcast_to(time == moment, len(x)).copy()
            with seeded(0):
                velocity[rows] = self._mean_velocity(x[rows], moment)
        return velocity if forward else -velocity

    def process(
        self, *, forward: bool, memory: Tensor, origin: marginals.End | None = None
    ) -> Process:
        _require_no_memory(memory)
        problem = self.problem
        kernel = problem.reference if forward else problem.reference.opposed()
        process = problem.process(kernel, forward=forward)
        if origin is None:
            return replace(process, origin=self.stored[0 if forward else -1], drawn=_Replay(self))
        solver = forecast_solver(problem, marginals.typical_points(origin, 128), problem.grid)
        return replace(process, origin=origin, drawn=_Solve(problem, solver))

    def _mean_velocity(self, x: Tensor, time: float) -> Tensor:
        """Return the posterior mean of the drift at internal states ``x``, in the user's units.

        Any individual effects are taken from stored paths that pass near each state.
        """
        problem, posterior = self.problem, self.problem.posterior
        draws = torch.arange(0, DRAWS, DRAWS // _AVERAGED_DRAWS, device="cpu")
        noise = x.new_empty(len(draws), len(x), 0)
        if posterior.has_effects:
            starts = Departure(x.repeat(len(draws), *(1,) * (x.dim() - 1)))
            noise = with_effects(problem, starts, time).effects_noise.view(len(draws), len(x), -1)  # type: ignore[union-attr]

        def velocity_under(draw: Draw, effects_noise: Tensor) -> tuple[Tensor]:
            dynamics = draw.given(effects_noise, problem.example).dynamics
            kernel = problem.reference
            if posterior.program is not None:
                kernel = dynamics.kernel(kernel, kernel.solver)
            states = x + effects_noise.sum() * 0  # makes the states batched under vmap
            diffusion = evaluate(kernel.diffusion, time, states)
            velocity = kernel.velocity(states, time)
            return (outward_velocity(problem.space, states, velocity, diffusion),)

        return posterior.over_draws(velocity_under, draws, noise)[0].mean(0)

    def _require_reversible(self, forward: bool, where: str) -> None:
        """Raise for the backward direction, unless the dynamics are an ODE without effects.

        ``where`` names the operation in the error message.
        """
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
    """A base for ``DrawnSteps`` that add no growth weights and have no Gaussian approximation."""

    matches_kernel = False

    def log_growth(self, process: Process, x: Tensor, index: int, draws: Tensor) -> None:
        return None


@dataclass(frozen=True, eq=False)
class _Replay(_WithoutGrowth):
    """``DrawnSteps`` that follow the stored path of each particle's posterior draw."""

    owner: PosteriorDynamics

    def draws_at(self, x: Tensor, time: float) -> Tensor:
        """Return, for each state, the index of the stored path nearest to it at ``time``."""
        problem = self.owner.problem
        known = self.owner.stored[int(problem.grid.nearest(np.array([time]))[0])]
        return draw_near(x / problem.spread, known / problem.spread)

    def advance(
        self, process: Process, x: Tensor, index: int, draws: Tensor
    ) -> tuple[Tensor, None]:
        """Step to grid ``index`` along the stored paths ``draws``, and return no growth weight.

        Between two stored times, sample the dynamics conditioned on ``x`` and the next stored
        state.
        """
        grid = self.owner.problem.grid
        before, time = process.step_times(index)
        ahead = int(grid.step_from(before, process.forward)) + process.forward
        next_stored = self.owner.stored[ahead, draws]
        if time == grid.times[ahead]:
            return next_stored, None
        order = 1 if process.forward else -1
        pins = torch.stack([x, x, next_stored][::order])
        times = np.array([before, time, grid.times[ahead]][::order])
        is_pinned = np.array([True, False, True])
        return conditioned_paths(self.owner.problem, pins, times, is_pinned, draws)[1], None


@dataclass(frozen=True, eq=False)
class _Solve(_WithoutGrowth):
    """``DrawnSteps`` that integrate the declared dynamics under each particle's posterior draw."""

    problem: Problem
    solver: Solver

    def draws_at(self, x: Tensor, time: float) -> Tensor:
        return draw_rows(DRAWS, len(x), torch.device("cpu"))

    def advance(
        self, process: Process, x: Tensor, index: int, draws: Tensor
    ) -> tuple[Tensor, None]:
        before, time = process.step_times(index)
        start = Departure(x, draws)
        paths = forecast(self.problem, start, before, np.array([time]), solver=self.solver)
        return paths.states[0], None


def _require_no_memory(memory: Tensor) -> None:
    """Raise if any ``memory``, the relaxation time of mixing between paths, is finite.

    A fit with stored paths cannot mix them.
    """
    if memory.isfinite().any():
        raise ValueError(NO_MEMORY)
