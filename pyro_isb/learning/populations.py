"""The evidence of a population's rows behind a likelihood, from particles that they all share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.density import log_density
from pyro_isb._support.random import new_seed, seeded
from pyro_isb.equation.flow import Flow
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import RungeKutta, Solver
from pyro_isb.equation.space import Space
from pyro_isb.learning.evidence import ONLY_STREAM, SIZE_ERROR, Evidence
from pyro_isb.model import marginals
from pyro_isb.model.growth import log_growth
from pyro_isb.model.observations import Observations
from pyro_isb.model.posterior import CHAINS
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot, place
from pyro_isb.smc import population
from pyro_isb.smc.noise import Balanced, Noise, Stratified
from pyro_isb.smc.quasi_random import SORTED_UP_TO, sorted_path
from pyro_isb.smc.starts import draw_start

MOST_ROWS = 500  # of a population at one time, behind the posterior
_PARTICLES = 512  # with all the data, and half as many before; twice as many for exact states
_DESCENT_PARTICLES, _DESCENT_ROWS = 128, 64  # in one gradient step


class WeightedParticles(NamedTuple):
    """Particles ``[N, 1, *event]`` with normalised log-weights, and by how much they have grown."""

    x: Tensor
    log_weights: Tensor
    log_growth: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationEvidence(Evidence):
    """Particles set out from the draw's start, and each row has its mean likelihood under them.

    A level takes a share of each snapshot's rows, or the first snapshots if those are small.

    Attributes:
        snapshots: All of them in order of time, each with its rows in random order.
        are_exact: Whether the rows are exact states, whose likelihood is the last step's density.
    """

    allows_exact_step = True

    snapshots: Sequence[Snapshot]
    particles: int = _PARTICLES // 2
    most_rows: float = MOST_ROWS
    are_exact: bool = False

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        terms, grown, times = [], [], [item.time for item, _ in self._distinct]
        with seeded(self.seed), draw.scope():
            scored = self._likelihoods(draw, solver, stream % CHAINS)
            for (item, copies), (cloud, likelihoods) in zip(self._distinct, scored, strict=True):
                width = 1 if item.program.has_fast_path else item.rows.width
                own = population.log_densities(likelihoods, len(item), cloud.log_weights, width)
                terms.append(own[copies])
                grown.append(cloud.log_growth)
        spans = list(zip([self.problem.grid.span[0], *times], times, strict=False))
        terms.append((self.size_misses(draw, torch.cat(grown), spans) / SIZE_ERROR) ** 2 / -2)
        joined = torch.cat(terms).double()
        return joined.sum(), joined

    def clouds(
        self, draw: Draw, solver: Solver, times: Sequence[float], stream: Tensor = ONLY_STREAM
    ) -> Iterator[WeightedParticles]:
        """Yield the particles at these increasing times."""
        return self._walk(*self._individuals(draw, stream), solver, times)

    def _last_step(self, gap: float, solver: Solver) -> float:
        """Return the length of the Gaussian step onto exact states that follow this ``gap``.

        It is the bandwidth of a kernel estimate: a longer one is less Gaussian, and a shorter one
        needs more particles to cover the cloud. So it falls as they grow, more slowly in more
        coordinates.
        """
        growth = max(1.0, self.particles / (2 * _PARTICLES))
        return min(gap, solver.longest / 1.5) / growth ** (0.5 / self.problem.example.numel())

    def _individuals(self, draw: Draw, stream: Tensor) -> tuple[Draw, Noise]:
        """Return the draw in which each particle is another individual, and the random numbers."""
        example = self.problem.example
        kind = Stratified if example.numel() <= SORTED_UP_TO else Balanced
        noise = kind(self.particles, example, self.seed, stream, CHAINS)
        if draw.num_effects:
            draw = draw.given(noise.normal(1, draw.num_effects), example)
        return draw, noise

    def _walk(
        self, draw: Draw, noise: Noise, solver: Solver, times: Sequence[float]
    ) -> Iterator[WeightedParticles]:
        (kernel, rate), x = self.equation(draw, solver), draw_start(draw.dynamics.initial, noise)
        log_weights, now = x.new_full(x.shape[:2], -math.log(len(x))), self.problem.grid.span[0]
        log_weights = log_weights + 0 * noise.stream
        for time in times:
            steps, grown = kernel.steps(now, time) if time > now else [], x.new_zeros(1)
            path = sorted_path(kernel, x, steps, noise)
            if rate is not None and steps:
                log_weights = log_weights + log_growth(rate, path, steps, x.dim() - 2)
                grown = log_weights.logsumexp(0)
            x, log_weights, now = path[-1], log_weights - grown, max(time, now)
            yield WeightedParticles(x, log_weights, grown)

    def _likelihoods(
        self, draw: Draw, solver: Solver, stream: Tensor
    ) -> Iterator[tuple[WeightedParticles, population.LogLikelihoods]]:
        """Yield each snapshot's particles, and the log-likelihoods of its distinct rows."""
        snapshots, start = [item for item, _ in self._distinct], self.problem.grid.span[0]
        times = [item.time for item in snapshots]
        if self.are_exact:
            times = [time - self._last_step(time - start, solver) for time in times]
        draw, noise = self._individuals(draw, stream)
        kernel = self.equation(draw, solver)[0]
        for item, time, cloud in zip(
            snapshots, times, self._walk(draw, noise, solver, times), strict=True
        ):
            if not self.are_exact:
                x = cloud.x.movedim(0, -1).contiguous().movedim(-1, 0)  # particles side by side
                yield cloud, partial(_of_some_rows, item, x, draw.values)
            elif item.time > start:
                yield cloud, _of_last_step(item, kernel, cloud.x[:, 0], time)
            else:
                at_start = log_density(draw.dynamics.initial, item.rows.tensors[0])
                yield cloud, partial(_for_all_particles, at_start, len(cloud.x))

    @cached_property
    def part(self) -> Sequence[Snapshot]:
        """The rows of this level."""
        if self.rows < 4 * len(self.snapshots):
            return self.snapshots[: math.ceil(self.share * len(self.snapshots))]
        return [s[: math.ceil(self.share * min(len(s), self.most_rows))] for s in self.snapshots]

    @cached_property
    def _distinct(self) -> list[tuple[Snapshot, Tensor]]:
        """Each snapshot of this level without repeated rows, and each row's position in that."""
        pairs = []
        for item in self.part:
            columns = [*item.rows.tensors, *item.rows.covariates.values()]
            table = torch.cat([flatten(column).double() for column in columns], 1)
            copies = table.nan_to_num(math.inf).unique(dim=0, return_inverse=True)[1]
            numbers = torch.arange(len(item), device=copies.device)
            pairs.append(
                (item[copies.new_empty(int(copies.max()) + 1).scatter(0, copies, numbers)], copies)
            )
        return pairs

    @property
    def is_density(self) -> bool:
        return not any(item.holds_states for item in self.snapshots)

    @cached_property
    def rows(self) -> int:
        return int(sum(min(len(item), self.most_rows) for item in self.snapshots))

    @property
    def width(self) -> int:
        return self.particles * self.problem.example.numel()

    @property
    def can_grow(self) -> bool:
        return self.particles <= 2 * _PARTICLES

    def adapted(self, draw: Draw, solver: Solver) -> Self:
        trial = replace(self, particles=_DESCENT_PARTICLES)
        with seeded(self.seed), draw.scope():
            clouds = trial.clouds(draw, solver, [item.time for item in self.part])
            visited = torch.cat([cloud.x[:: _DESCENT_PARTICLES // 16 + 1, 0] for cloud in clouds])
        visited = visited[flatten(visited).isfinite().all(1)]
        particles = max(self.particles, _PARTICLES * (self.share == 1) * (1 + self.are_exact))
        return replace(self, states=visited if len(visited) else self.states, particles=particles)

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        """The horizon grows as learning goes on, since far times mislead a poor drift."""
        horizon = max(2, math.ceil(len(self.snapshots) * min(1.0, 0.2 + 1.3 * progress)))
        whole = replace(self, snapshots=self.snapshots[:horizon], share=1.0)
        thinned = [item.thinned(_DESCENT_ROWS) for item in whole.snapshots]
        batch = replace(whole, snapshots=thinned, particles=_DESCENT_PARTICLES, seed=new_seed())
        return -batch(draw, solver, ONLY_STREAM)[0] * whole.rows / batch.rows


def _of_some_rows(
    item: Snapshot, x: Tensor, constants: Mapping[str, Tensor], rows: slice
) -> Tensor:
    is_all = rows.stop - (rows.start or 0) >= len(item)
    return population.log_likelihoods(item if is_all else item[rows], x, constants).T


def _for_all_particles(log_densities: Tensor, count: int, rows: slice) -> Tensor:
    return log_densities[rows, None].expand(-1, count)


def _of_last_step(
    item: Snapshot, kernel: Kernel, x: Tensor, time: float
) -> population.LogLikelihoods:
    """Return the log densities of a snapshot's states, after one Gaussian step from ``x``."""
    flow, steps = (
        Flow(kernel, noisy=True),
        replace(kernel.solver, halvings=0).steps(time, item.time, kernel.breaks),
    )
    if isinstance(kernel.solver, RungeKutta):
        mean, covariance = population.unscented_step(kernel, x, steps)
    else:
        mean, _, covariance = flow.between(flow.vectors(x), time, item.time)
    rows = flow.vectors(item.rows.tensors[0])
    mean, covariance = population.with_defensive_component(mean, covariance)
    return population.gaussian_log_likelihoods(rows, mean, flow.resolved(mean, covariance))


def rows_to_score(problem: Problem, *, are_exact: bool = False) -> list[Snapshot]:
    """Return the rows that anonymous individuals give, each population's in random order.

    A given terminal end counts as rows, unless the paths are of one individual. Rows that are
    states get the noise that their default likelihood expects, unless they ``are_exact``.
    """
    snapshots, grid = problem.all_snapshots, problem.grid
    if grid.num_steps not in problem.free_ends and not any(
        s.pooling.one_individual for s in snapshots
    ):
        points = marginals.typical_points(problem.terminal, 1000)
        rows = Observations([grid.span[1]] * len(points), points)
        snapshots += place(rows, "terminal", grid, points[:32], problem.spread, {}, Space())
    found = []
    for item in snapshots:
        item = item[torch.randperm(len(item), device=item.row_numbers.device)]
        if item.holds_states and not are_exact:
            values = item.rows.tensors[0]
            noise = item.program.draw(torch.zeros_like(values[:, None]), item.rows[:, None])
            assert isinstance(noise, Tensor)
            item = replace(item, rows=replace(item.rows, values=values + noise[:, 0]))
        found.append(item)
    return found
