"""The evidence of a population's rows behind a likelihood, from particles that they all share."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import new_seed, seeded
from pyro_isb.equation.solver import Solver
from pyro_isb.equation.space import Space
from pyro_isb.learning.evidence import FEWEST_PARTICLES, ONLY_STREAM, SIZE_ERROR, STREAMS, Evidence
from pyro_isb.model import marginals
from pyro_isb.model.growth import log_growth
from pyro_isb.model.observations import Observations
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot, place
from pyro_isb.smc.noise import Balanced
from pyro_isb.smc.population import can_smooth, is_sharp, log_densities, smoothed_log_densities
from pyro_isb.smc.starts import draw_start

MOST_ROWS = 500  # of a population at one time, behind the posterior
_DESCENT_PARTICLES, _DESCENT_ROWS = 128, 64  # in one gradient step


class Cloud(NamedTuple):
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
        sharp: The names of those whose rows are too sharp for the particles, and are smoothed.
    """

    may_leap = True

    snapshots: Sequence[Snapshot]
    most_rows: float = MOST_ROWS
    sharp: frozenset[str] = frozenset()

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        terms, grown, times = [], [], [item.time for item in self.part]
        with seeded(self.seed), draw.scope():
            for item, cloud in zip(
                self.part, self.clouds(draw, solver, times, stream), strict=True
            ):
                score = smoothed_log_densities if item.name in self.sharp else log_densities
                terms.append(score(item, cloud.x, cloud.log_weights, draw.values))
                grown.append(cloud.log_growth)
        spans = list(zip([self.problem.grid.span[0], *times], times, strict=False))
        terms.append((self.size_misses(draw, torch.cat(grown), spans) / SIZE_ERROR) ** 2 / -2)
        joined = torch.cat(terms).double()
        return joined.sum(), joined

    def clouds(
        self, draw: Draw, solver: Solver, times: Sequence[float], stream: Tensor = ONLY_STREAM
    ) -> Iterator[Cloud]:
        """Yield the particles at these increasing times."""
        noise = Balanced(self.particles, self.problem.example, self.seed, stream % STREAMS, STREAMS)
        if draw.num_effects:  # each particle is another individual
            draw = draw.given(noise.normal(1, draw.num_effects), self.problem.example)
        (kernel, rate), x = self.equation(draw, solver), draw_start(draw.dynamics.initial, noise)
        log_weights, now = x.new_full(x.shape[:2], -math.log(len(x))), self.problem.grid.span[0]
        for time in times:
            steps, grown = kernel.steps(now, time) if time > now else [], x.new_zeros(1)
            path, now = kernel.path(x, steps, [noise.states(1) for _ in steps]), time
            if rate is not None and steps:
                log_weights = log_weights + log_growth(rate, path, steps, x.dim() - 2)
                grown = log_weights.logsumexp(0)
            x, log_weights = path[-1], log_weights - grown
            yield Cloud(x, log_weights, grown)

    @cached_property
    def part(self) -> Sequence[Snapshot]:
        """The rows of this level."""
        if self.rows < 4 * len(self.snapshots):
            return self.snapshots[: math.ceil(self.share * len(self.snapshots))]
        return [s[: math.ceil(self.share * min(len(s), self.most_rows))] for s in self.snapshots]

    @property
    def is_density(self) -> bool:
        return not any(item.holds_states for item in self.snapshots)

    @cached_property
    def rows(self) -> int:
        return int(sum(min(len(item), self.most_rows) for item in self.snapshots))

    @property
    def width(self) -> int:
        last = self.part[-1]
        entries = len(last) * (1 if last.program.has_fast_path else last.rows.width)
        return self.particles * (self.problem.example.numel() + entries // 8)

    def adapted(self, draw: Draw, solver: Solver) -> Self:
        trial, votes = replace(self, particles=_DESCENT_PARTICLES), Counter[str]()
        with seeded(self.seed), draw.scope():
            clouds = [c.x for c in trial.clouds(draw, solver, [item.time for item in self.part])]
            for item, x in zip(self.snapshots, clouds, strict=False):
                sharp = item.holds_states or is_sharp(item, x, draw.values)
                votes[item.name] += 1 if sharp and can_smooth(item, x) else -1
        visited = torch.cat([x[:4, 0] for x in clouds])
        visited = visited[flatten(visited).isfinite().all(1)]
        return replace(
            self, states=visited if len(visited) else self.states, sharp=frozenset(+votes)
        )

    def differentiable(self) -> Self:
        rows = max(map(len, self.part))
        return replace(
            self, particles=max(self.particles, 2 * FEWEST_PARTICLES, 2 ** rows.bit_length())
        )

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        """The horizon grows as learning goes on, since far times mislead a poor drift."""
        horizon = max(2, math.ceil(len(self.snapshots) * min(1.0, 0.2 + 1.3 * progress)))
        whole = replace(self, snapshots=self.snapshots[:horizon], share=1.0)
        thinned = [item.thinned(_DESCENT_ROWS) for item in whole.snapshots]
        batch = replace(whole, snapshots=thinned, particles=_DESCENT_PARTICLES, seed=new_seed())
        return -batch(draw, solver, ONLY_STREAM)[0] * whole.rows / batch.rows


def rows_to_score(problem: Problem) -> list[Snapshot]:
    """Return the rows that anonymous individuals give, each population's in random order.

    A given terminal end counts as rows, unless the paths are of one individual. Rows that are
    states get the noise that their default likelihood expects.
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
        if item.holds_states:
            values = item.rows.tensors[0]
            noise = item.program.draw(torch.zeros_like(values[:, None]), item.rows[:, None])
            assert isinstance(noise, Tensor)
            item = replace(item, rows=replace(item.rows, values=values + noise[:, 0]))
        found.append(item)
    return found
