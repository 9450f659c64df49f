"""The evidence of rows that are seen through a likelihood, from the particle filter."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import new_seed, seeded
from pyro_isb.equation.solver import Solver
from pyro_isb.equation.space import Space
from pyro_isb.learning.evidence import (
    FEWEST_PARTICLES,
    MANY_STREAMS,
    SIZE_ERROR,
    STREAMS,
    Evidence,
)
from pyro_isb.model import marginals
from pyro_isb.model.observations import Observations
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot, place
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.batch_filter import BatchFilter, should_guide
from pyro_isb.smc.blocks import Blocks
from pyro_isb.smc.core import Filtered
from pyro_isb.smc.noise import Balanced, Noise, Stratified
from pyro_isb.smc.population import can_smooth, is_sharp
from pyro_isb.smc.stages import Stage, stages_by_reading
from pyro_isb.smc.starts import FirstStates

MOST_ROWS = 500  # of a population at one time, behind the posterior
_DESCENT_PARTICLES, _DESCENT_ROWS, _DESCENT_TRACKS = 128, 64, 48  # in one gradient step
_FORGOTTEN = 0.2  # the change in the log evidence, when all blocks start elsewhere
_ONLY_STREAM = torch.zeros((), dtype=torch.long, device="cpu")


@dataclass(frozen=True, eq=False, kw_only=True)
class FilterEvidence(Evidence):
    """Particles set out from the draw's start, and pass every observed time.

    A series' readings weigh and resample them. A population's rows are of other individuals, so
    they only score them. A level takes a share of each population's rows, or the first readings.

    Attributes:
        stages: All the data. Each population's rows are in random order.
        by_moments: Whether to resample by moments, which makes the evidence a smooth function.
        sharp: The populations whose rows are too sharp for the particles, and are smoothed.
        blocks: This level's stages cut up to run side by side, if it is a long series.
    """

    stages: Sequence[Stage]
    most_rows: float = MOST_ROWS
    guided: bool = False
    by_moments: bool = False
    sharp: frozenset[str] = frozenset()
    blocks: Blocks | None = None

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        terms, grown = [], []
        with seeded(self.seed), draw.scope():
            for stage in self.run(draw, solver, stream):
                terms += stage.weighed
                grown.append(stage.moved.log_growth)
        if self.problem.growth is not None:
            grown = [terms[0].new_zeros(1) if part is None else part for part in grown]
            spans = [stage.times for stage in self.part]
            terms.append((self.size_misses(draw, torch.cat(grown), spans) / SIZE_ERROR) ** 2 / -2)
        joined = torch.cat(terms).double()
        joined = joined if self.blocks is None else joined[self.blocks.counted]
        return joined.sum(), joined

    def run(self, draw: Draw, solver: Solver, stream: Tensor = _ONLY_STREAM) -> Iterator[Filtered]:
        """Filter this level's data."""
        noise = self.noise(stream, tables=self._tables.setdefault(solver, []))
        if draw.num_effects:  # each particle is another individual
            draw = draw.given(noise.normal(1, draw.num_effects), self.problem.example)
        start, stages = self.start(draw), self.part
        if self.blocks is not None:
            start, stages = self.blocks.start(start), self.blocks.stages
        return self.filter(draw, solver, noise).run(start, stages)

    def noise(self, stream: Tensor, streams: int = MANY_STREAMS, tables: Any = None) -> Noise:
        """Return one stream of random numbers for the particles."""
        numbers = self.particles, self.problem.example, self.seed
        if self.resamples:
            return Stratified(*numbers, stream, streams, tables)
        return Balanced(*numbers, stream % STREAMS, STREAMS)

    def filter(self, draw: Draw, solver: Solver, noise: Noise | None = None) -> BatchFilter:
        """Return the filter of one draw."""
        noise, guided = noise or self.noise(_ONLY_STREAM), self.guided and self.particles > 1
        return BatchFilter(
            *self.equation(draw, solver),
            draw.values,
            noise,
            guided,
            self.by_moments,
            self.sharp,
        )

    def start(self, draw: Draw) -> Any:
        """Return where the particles set out."""
        return draw.dynamics.initial

    @cached_property
    def part(self) -> Sequence[Stage]:
        """The stages of this level."""
        if self.rows < 4 * len(self.stages) or not any(s.populations for s in self.stages):
            return list(self.stages[: math.ceil(self.share * len(self.stages))])

        def thinned(item: Any) -> Any:
            return item[: math.ceil(self.share * min(len(item), self.most_rows))]

        return [replace(s, populations=list(map(thinned, s.populations))) for s in self.stages]

    @property
    def is_biased(self) -> bool:
        return any(stage.populations for stage in self.stages)

    @property
    def is_density(self) -> bool:
        """Whether this is the declared density of the rows, as none of them are states."""
        items = [item for stage in self.stages for item in (*stage.readings, *stage.populations)]
        return not any(item.holds_states for item in items)

    @cached_property
    def _tables(self) -> dict[Any, list[Tensor]]:
        return {}

    @cached_property
    def resamples(self) -> bool:
        return any(stage.readings for stage in self.stages)

    @cached_property
    def rows(self) -> int:
        sizes = [len(item) for s in self.stages for item in (*s.readings, *s.populations)]
        return int(sum(min(size, self.most_rows) for size in sizes))

    @property
    def width(self) -> int:
        stage = (self.part if self.blocks is None else self.blocks.stages)[-1]
        entries = sum(
            len(s) * (1 if s.program.has_fast_path else s.rows.width) for s in stage.populations
        )
        return self.particles * (stage.times[0].size * self.problem.example.numel() + entries // 8)

    def adapted(self, draw: Draw, solver: Solver) -> Self:
        scored = any(stage.populations for stage in self.stages)
        trial = replace(
            self, particles=_DESCENT_PARTICLES if scored else FEWEST_PARTICLES, by_moments=False
        )
        with seeded(self.seed), draw.scope():
            make = partial(trial.filter, draw, solver)
            guided, filtered = should_guide(make, self.start(draw), self.part)
            sharp = _sharp_populations(self.stages, filtered, draw)
        visited = torch.cat([stage.particles[:4].flatten(0, 1) for stage in filtered])
        visited = visited[flatten(visited).isfinite().all(1)]
        # One particle is exact for a series from one state, if the noise is negligible.
        alone = isinstance(self.start(draw), Tensor) and not scored
        found = replace(
            self,
            guided=guided,
            states=visited if len(visited) else self.states,
            particles=self.particles if alone else max(self.particles, FEWEST_PARTICLES),
            blocks=None,
            sharp=sharp,
        )
        is_series = alone and type(self) is FilterEvidence
        blocks = Blocks.of(self.part, filtered) if is_series and solver.autonomous else None
        return (
            replace(found, blocks=blocks)
            if FilterEvidence._forgets(found, blocks, draw, solver)
            else found
        )

    def _forgets(self, blocks: Blocks | None, draw: Draw, solver: Solver) -> bool:
        """Whether the evidence of these blocks stays the same when they start elsewhere."""
        if blocks is None:
            return False
        small = replace(self, particles=FEWEST_PARTICLES, by_moments=True)
        first, second = (
            replace(small, blocks=item)(draw, solver, _ONLY_STREAM)[1]
            for item in (blocks, blocks.displaced())
        )
        return bool((first - second).abs().sum() < _FORGOTTEN)

    def differentiable(self) -> Self:
        rows = max((len(item) for stage in self.part for item in stage.populations), default=0)
        particles = max(self.particles, 2 * FEWEST_PARTICLES, 2 ** rows.bit_length())
        return replace(self, particles=particles, by_moments=True)

    def for_sampling(self) -> Self:
        return replace(self, by_moments=False)

    def for_checking(self) -> Self:
        return Evidence.for_checking(replace(self, blocks=None))

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        """The horizon grows as learning goes on, since far times mislead a poor drift."""
        horizon = max(2, math.ceil(len(self.stages) * min(1.0, 0.2 + 1.3 * progress)))
        whole = self.stages[:horizon]
        stages = [
            replace(s, populations=[p.thinned(_DESCENT_ROWS) for p in s.populations]) for s in whole
        ]
        particles = _DESCENT_PARTICLES // (4 if self.guided else 1)
        batch = replace(
            self,
            stages=stages,
            particles=particles,
            seed=new_seed(),
            share=1.0,
            by_moments=True,
            blocks=None,
        )
        return -batch(draw, solver, _ONLY_STREAM)[0] * replace(self, stages=whole).rows / batch.rows


@dataclass(frozen=True, eq=False, kw_only=True)
class TrackEvidence(FilterEvidence):
    """One filter for each tracked individual, through its readings at their own times.

    Unless the dynamics declare a start, each sets out at its first reading, from a Gaussian with
    the moments of ``population``. A level takes a share of the individuals, or of their readings.
    """

    tracks: Tracks
    population: Tensor | None  # None under a declared start
    first: FirstStates | None = None

    @classmethod
    def of(cls, tracks: Tracks, population: Tensor | None, **fields: Any) -> Self:
        start = fields["problem"].grid.span[0] if population is None else None
        return cls(
            stages=stages_by_reading(tracks, start), tracks=tracks, population=population, **fields
        )

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        terms = super().__call__(draw, solver, stream)[1]
        present = self.tracks.table()[1][: len(self.part), : self._individuals]
        return terms.sum(), terms[present.flatten().nonzero()[:, 0]]

    def start(self, draw: Draw) -> Any:
        return draw.dynamics.initial if self.first is None else self.first[: self._individuals]

    @cached_property
    def part(self) -> Sequence[Stage]:
        readings = math.ceil(len(self.stages) * min(1.0, self.share * len(self.stages[0].times[0])))
        return [stage.of(slice(self._individuals)) for stage in self.stages[:readings]]

    def adapted(self, draw: Draw, solver: Solver) -> Self:
        first = self.first
        if self.population is not None and (
            first is None or self.tracks.readings.program.constants
        ):
            likelihood = partial(self.stages[0].log_likelihood, constants=draw.values)
            with draw.scope():
                first = FirstStates.find(self.population, len(self.stages[0].times[0]), likelihood)
        return FilterEvidence.adapted(replace(self, first=first), draw, solver)

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        count = len(self.stages[0].times[0])
        some = torch.randperm(count, device="cpu")[:_DESCENT_TRACKS]
        small = replace(self, particles=FEWEST_PARTICLES, seed=new_seed(), by_moments=True)
        batch = small.filter(draw, solver)
        start = draw.dynamics.initial if self.first is None else self.first[some]
        with draw.scope():
            filtered = list(batch.run(start, [stage.of(some.numpy()) for stage in self.stages]))
        return -torch.cat([stage.weighed[0] for stage in filtered]).sum() * count / len(some)

    def by_individual(
        self, draw: Draw, solver: Solver, stream: Tensor, copies: int, count: int
    ) -> Tensor:
        """Return the log-likelihoods ``[copies, count]`` of the first individuals, over again."""
        some = torch.arange(count, device="cpu").repeat(copies)
        start = draw.dynamics.initial if self.first is None else self.first[some]
        noise = self.noise(stream, tables=self._tables.setdefault((solver, len(some)), []))
        with seeded(self.seed), draw.scope():
            stages = [stage.of(some.numpy()) for stage in self.stages]
            terms = [
                stage.weighed[0] for stage in self.filter(draw, solver, noise).run(start, stages)
            ]
        return torch.stack(terms).sum(0).view(copies, count)

    @property
    def _individuals(self) -> int:
        return math.ceil(self.share * len(self.stages[0].times[0]))


def _sharp_populations(
    stages: Sequence[Stage], filtered: Sequence[Filtered], draw: Draw
) -> frozenset[str]:
    """Return the names of those whose rows are too sharp for the particles at most times."""
    votes: Counter[str] = Counter()
    for stage, (x, *_) in zip(stages, filtered, strict=False):
        for item in stage.populations:
            sharp = item.holds_states or is_sharp(item, x, draw.values)
            votes[item.name] += 1 if sharp and can_smooth(item, x) else -1
    return frozenset(+votes)


def as_readings(problem: Problem) -> list[Snapshot]:
    """Return the rows for the filter to score, each population's in random order.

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
