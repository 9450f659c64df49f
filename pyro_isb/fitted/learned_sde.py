"""Sampling a population's paths from the fitted bridge, with its mixing and growth."""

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
_MAX_OUTLIER_FRACTION = (
    0.05  # fraction of start states that may lie far from the data without a warning
)
_AVERAGED_DRAWS = 16  # posterior draws over which the velocity is averaged


@dataclass(frozen=True, eq=False)
class LearnedSDE(FittedProcess):
    """The path sampler of a bridge that was fitted to a population.

    A step is that of the closed-form ``mixtures``, if there are any, plus an Euler step of the
    learned ``drifts``. Under a finite memory, a Langevin move within groups comes before each step.
    The bridge was fitted at the posterior mode, and ``displacement`` maps its paths to the other
    posterior draws.
    """

    problem: Problem
    mixtures: MixtureEnsemble | None
    drifts: Drifts
    displacement: Displacement = field(default_factory=Displacement)

    def paths(self, request: Request, *, weighted: bool = False) -> Paths:
        process, first, wanted = self._process_and_indices(request)
        start, draws, since = request.start, request.draws, request.start_time
        if start is None:  # mixing keeps the marginals, so it can wait until the first wanted time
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
        """Draw equally weighted samples ``[times, n, *event]`` of the fitted population.

        Without growth they are paths. With growth they are resampled by their growth weights, any
        ``request.start`` is ignored, and the moves that mix paths are skipped, as they change no
        marginal.
        """
        if self.problem.growth is None:
            return super().population(request)
        process, first, wanted = self._process_and_indices(request)
        with seeded(request.seed):
            clouds = populate(process, request.count, wanted, None, first)
        return self.displacement.along(clouds, request.times, request.draws)

    def departure(self, request: Request) -> Departure:
        (time,) = request.times
        draws = request.draws
        if time < self.problem.grid.span[1]:
            states = self.population(request)[0]
        else:  # the terminal marginal is known, so it need not be simulated
            with seeded(request.seed):
                states = marginals.draw_stratified(self.problem.terminal, request.count)
            states = self.displacement.apply(states, time, draws)
        return Departure(states, draws if self.displacement else None)

    def velocity(self, x: Tensor, time: Times, *, forward: bool) -> Tensor:
        """Return the fitted drift at internal states ``x``, converted to the user's units.

        It is averaged over the posterior draws and any ensemble of closed-form bridges. ``time``
        holds one time for all the states, or one for each.
        """
        grid = self.problem.grid
        steps = torch.as_tensor(grid.step_from(time, forward), device=x.device)
        with seeded(0):  # so that threads take turns at the tables, and no autocast rounds them
            velocity = self._displaced_velocity(x, steps, forward)
        noise = torch.zeros_like(x)
        if (
            self.problem.space.is_nonlinear
        ):  # a nonlinear change of units: Itô's formula needs the noise
            diffusion = self.drifts.towards(forward).kernel(self.problem.reference).diffusion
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
        """Return the forward or backward process at the posterior mode, without mixing.

        Mixing is the optional Langevin move before each step. If the fit has an ensemble of
        closed-form Gaussian-mixture bridges, paths take their exact steps, plus any learned drift.
        The process's kernel is then the Euler step of the mean velocity, used only where a Gaussian
        transition density is needed.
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
        """Return the sampler of single steps in one direction, which mixes from the time ``since``.

        Mixing is a Langevin move that keeps the marginal, made before each step. A path with the
        draw ``i`` mixes with the relaxation time ``memory[i]``, and follows number ``members[i]``
        of the ensemble of closed-form Gaussian-mixture bridges, if there is one.
        """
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
        """The Langevin kernels that keep each time's marginal, as estimated from simulated paths.

        They are needed under a learned drift, whose marginals have no closed form.
        """
        return PathMixing.of(self.problem, self.at_the_mode(True))

    def _mean_velocity(self, x: Tensor, time: Any, *, forward: bool) -> Tensor:
        """Return the velocity ``E[x' − x | x] / Δt`` of the grid step that leaves ``time``.

        It is the learned drift at the posterior mode, plus the mean velocity of the ensemble of
        closed-form Gaussian-mixture bridges, if there is one.
        """
        drift = self.drifts.towards(forward)
        if self.mixtures is None:
            return drift(x, time)
        grid = self.problem.grid
        step = int(grid.step_from(float(time), forward))
        end = float(grid.times[step + forward])
        start = float(time) if float(time) != end else float(grid.times[step + 1 - forward])
        velocity = self.mixtures.mean_change(x, start, end) / abs(end - start)
        return velocity + drift(x, time) if drift.is_used else velocity

    def _process_and_indices(self, request: Request) -> tuple[Process, int, NDArray[np.intp]]:
        """Return the process at the mode, on a grid that includes all the request's times.

        Also return the grid index of the start time, and the grid indices of ``request.times``.
        """
        begin = np.array([request.start_time])
        grid = self._grid(request).including(begin).including(request.times)
        process = replace(self.at_the_mode(request.forward), grid=grid)
        return process, int(grid.nearest(begin)[0]), grid.nearest(request.times)

    def _grid(self, request: Request) -> TimeGrid:
        """Return the fit's grid or, where possible, a coarser one if the request has a resolution.

        ``request.resolution`` is about how many steps to keep between two snapshots. Coarsening
        needs steps that are exact at any length: a closed-form Gaussian-mixture bridge with no
        learned drift, no reflecting boundary, and no growth rate to integrate.
        """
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
        """Return the internal velocity of ``x`` on the grid ``steps``, averaged over the posterior.

        Let ``v`` be the velocity at the posterior mode, and ``T``, ``T'`` the affine maps from
        states at the mode to states under a draw, at the start and the end of the step. The result,
        in the fit's internal coordinates, is the mean over up to 16 representative draws of::

            (T'(y + v(y) Δt) − x) / Δt,  where y = T⁻¹(x)
        """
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
        """Warn if over 5% of the ``start`` states lie far from the data, where no drift was fitted.

        Far means outside the bounding box of the fitted marginals by more than that box's width.
        """
        centres = torch.cat([drift.centre for drift in self.drifts])
        half_widths = _CLOUD_WIDTH * torch.cat([drift.scale for drift in self.drifts])
        low, high = (centres - half_widths).amin(0), (centres + half_widths).amax(0)
        is_far = flatten((start < 2 * low - high) | (start > 2 * high - low)).any(1)
        if is_far.double().mean() > _MAX_OUTLIER_FRACTION:
            warnings.warn(
                f"{is_far.double().mean():.0%} of the states in `start` lie far outside all the "
                "data. The drift was not learned there, so their paths and fates are guesses. "
                "Check their units and the order of their columns.",
                stacklevel=2,
            )
