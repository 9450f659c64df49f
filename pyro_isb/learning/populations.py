"""The likelihood of a population's anonymous rows, from one set of simulated particles."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.density import log_density
from pyro_isb._support.dimensions import SORTED_UP_TO
from pyro_isb._support.random import new_seed, seeded
from pyro_isb.equation.flow import Flow
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import RungeKutta, Solver
from pyro_isb.equation.space import Space
from pyro_isb.learning.evidence import ONLY_STREAM, SIZE_ERROR, Evidence, Method
from pyro_isb.model import marginals
from pyro_isb.model.growth import log_growth
from pyro_isb.model.observations import Observations
from pyro_isb.model.posterior import CHAINS
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot, place
from pyro_isb.smc import kernel_density, lattice, population
from pyro_isb.smc.noise import MomentMatched, Noise, Stratified
from pyro_isb.smc.quasi_random import sorted_path
from pyro_isb.smc.starts import draw_start

MAX_ROWS = 500  # of one snapshot, that enter the posterior
_PARTICLES = 512  # at the last level, and twice as many for exact states
_FIRST_PARTICLES = 32  # the fewest, however few the rows
_LATTICE_ERROR = 0.3  # the root sum of squares of the rows' errors, up to which a lattice serves
_OVERDISPERSION = 1.25  # c in the effects' proposal; it keeps half the ESS up to 100 effects
_DESCENT_PARTICLES, _DESCENT_ROWS = 128, 64  # in one gradient step; the rows are of each snapshot


class WeightedParticles(NamedTuple):
    """The simulated population at one time.

    Attributes:
        x: The particles, ``[N, 1, *event]``.
        log_weights: Their normalised log-weights ``[N, 1]``, from growth, from the effects'
            proposal, or the masses of a lattice's nodes.
        log_growth: The log of the factor by which the population has grown since the previous time.
    """

    x: Tensor
    log_weights: Tensor
    log_growth: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationEvidence(Evidence):
    """Estimates ``Σ_j log p(y_j | θ)`` as ``Σ_j log Σ_i w_i p(y_j | x_i(t_j))``.

    The particles ``x_i`` are simulated from the initial distribution, and never resampled. All rows
    share them, so the estimate has a bias of order 1 / N. A level takes a fraction of each
    snapshot's rows, or the first snapshots if they have under four rows on average.

    Attributes:
        snapshots: All of them in order of time, each with its rows in random order.
        most_rows: How many rows of one snapshot are used at the last level.
        are_exact: Whether the rows are exact states. ``p(y | x_i)`` is then the Gaussian density of
            a last short step from ``x_i`` (Pedersen, 1995).
        resolution: If positive, the particles are the weighted nodes of a :mod:`.lattice`, with so
            many to a standard deviation of one step's noise. Only the start is then sampled.
        smoothed: The names of the sets of rows whose likelihoods are too sharp for the particles.
            They get a :mod:`.kernel_density` estimate, which particles check where they can.
    """

    snapshots: Sequence[Snapshot]
    particles: int = _FIRST_PARTICLES
    most_rows: float = MAX_ROWS
    are_exact: bool = False
    resolution: float = 0.0
    smoothed: frozenset[str] = frozenset()

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        terms, grown = [], []
        times = [item.time for item, _ in self._distinct]
        with seeded(self.seed), draw.scope():
            scored = self._likelihoods(draw, solver, stream % CHAINS)
            for (item, copies), (cloud, likelihoods) in zip(self._distinct, scored, strict=True):
                width = 1 if item.program.has_fast_path else item.rows.width
                own = population.log_densities(likelihoods, len(item), cloud.log_weights, width)
                terms.append(own[copies])
                grown.append(cloud.log_growth)
        spans = list(zip([self.problem.grid.span[0], *times], times, strict=False))
        terms.append((self.size_residuals(draw, torch.cat(grown), spans) / SIZE_ERROR) ** 2 / -2)
        joined = torch.cat(terms).double()
        return joined.sum(), joined

    def clouds(
        self, draw: Draw, solver: Solver, times: Sequence[float], stream: Tensor = ONLY_STREAM
    ) -> Iterator[WeightedParticles]:
        """Simulate the population under ``draw``; yield its particles at increasing ``times``."""
        return self._propagate(*self._individuals(draw, stream), solver, times)

    def _last_step(self, gap: float, solver: Solver) -> float:
        """Return the length of the final, Gaussian step from particles to exactly observed states.

        It is at most ``gap``, the observation's time since the start, and acts as the bandwidth of
        a kernel density estimate. A longer step is less nearly Gaussian, and a shorter one needs
        more particles. It is halved whenever the solver's steps are.
        """
        return min(gap, solver.longest / 1.5) / 2**solver.halvings

    def _individuals(
        self, draw: Draw, stream: Tensor, *, overdispersed: bool = False
    ) -> tuple[Draw, Noise, Tensor]:
        """Draw each particle's random effects; return ``draw`` given them, noise and log-weights.

        The noise source gives stratified or moment-matched normal variates, fixed by ``stream``. If
        ``overdispersed``, the k effects are importance-sampled from ``N(0, (1 + 1.25 / √k) I)``, so
        that rows in the tails have particles near them. The log-weights ``[N, 1]`` are normalised,
        and otherwise uniform.
        """
        example, count = self.problem.example, draw.num_effects
        kind = Stratified if example.numel() <= SORTED_UP_TO else MomentMatched
        noise = kind(self.particles, example, self.seed, stream, CHAINS)
        log_weights = example.new_zeros(self.particles, 1) + 0 * stream  # batched under vmap
        if count:
            z = noise.normal(1, count)
            effects = z * math.sqrt(1 + overdispersed * _OVERDISPERSION / math.sqrt(count))
            log_weights = (z.square() - effects.square()).sum(2) / 2
            draw = draw.given(effects, example)
        return draw, noise, log_weights.log_softmax(0)

    def _propagate(
        self, draw: Draw, noise: Noise, log_weights: Tensor, solver: Solver, times: Sequence[float]
    ) -> Iterator[WeightedParticles]:
        """Simulate particles from the initial distribution, and yield them at each of ``times``.

        They follow sampled paths or, if ``resolution`` is positive and the solver allows it, are
        the nodes of a point-mass filter's lattice. ``log_weights`` ``[N, 1]`` are those at the
        start, and any growth rate accumulates in them.
        """
        kernel, rate = self.equation(draw, solver)
        x = draw_start(draw.dynamics.initial, noise)
        now = self.problem.grid.span[0]
        offset = (noise.stream.to(x) + 0.5) / CHAINS - 0.5  # each chain has its own lattices
        for time in times:
            if time > now and self.resolution and lattice.applies_to(kernel):
                x, log_weights = lattice.propagate(
                    kernel, rate, x, log_weights, (now, time), self.resolution, offset
                )
            elif time > now:
                steps = kernel.steps(now, time)
                path = sorted_path(kernel, x, steps, noise)
                x = path[-1]
                if rate is not None:
                    log_weights = log_weights + log_growth(rate, path, steps, x.dim() - 2)
            grown = x.new_zeros(1) if rate is None else log_weights.logsumexp(0)
            log_weights, now = log_weights - grown, max(time, now)
            yield WeightedParticles(x, log_weights, grown)

    def _likelihoods(
        self, draw: Draw, solver: Solver, stream: Tensor
    ) -> Iterator[tuple[WeightedParticles, population.LogLikelihoods]]:
        """Yield each snapshot's particles, and its distinct rows' log-likelihoods under them.

        The latter is a function from a slice of rows to ``[rows, particles]``. The sets of rows in
        ``smoothed`` get kernel densities instead. For rows that are exact states, the particles
        stop one short step early, and that step's Gaussian density is used; at the initial time,
        the initial density is.
        """
        snapshots, start = [item for item, _ in self._distinct], self.problem.grid.span[0]
        times = [item.time for item in snapshots]
        if self.are_exact:
            times = [time - self._last_step(time - start, solver) for time in times]
        draw, noise, log_weights = self._individuals(draw, stream, overdispersed=True)
        kernel = self.equation(draw, solver)[0]
        for item, time, cloud in zip(
            snapshots, times, self._propagate(draw, noise, log_weights, solver, times), strict=True
        ):
            if item.name in self.smoothed:
                yield cloud, kernel_density.kernels(item, cloud.x, cloud.log_weights, draw.values)
            elif not self.are_exact:
                x = cloud.x.movedim(0, -1).contiguous().movedim(-1, 0)  # particles side by side
                yield cloud, partial(_row_log_likelihoods, item, x, draw.values)
            elif item.time > start:
                yield _after_last_step(item, kernel, cloud, time)
            else:
                at_start = log_density(draw.dynamics.initial, item.rows.tensors[0])
                yield cloud, partial(_same_for_all_particles, at_start, len(cloud.x))

    @cached_property
    def part(self) -> Sequence[Snapshot]:
        """The snapshots, each cut to the fraction ``share`` of its first ``most_rows`` rows.

        If they average under four rows, it is the first fraction ``share`` of the snapshots
        instead.
        """
        if self.rows < 4 * len(self.snapshots):
            return self.snapshots[: math.ceil(self.share * len(self.snapshots))]
        return [s[: math.ceil(self.share * min(len(s), self.most_rows))] for s in self.snapshots]

    @cached_property
    def _distinct(self) -> list[tuple[Snapshot, Tensor]]:
        """For each snapshot in use: its distinct rows, and the index of every row among them."""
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
        size = self.problem.example.numel()
        if self.resolution:
            return lattice.most_nodes(size, self.resolution)
        return self.particles * size

    @property
    def method(self) -> Method:
        if self.smoothed:
            return Method.SURROGATE
        return Method.LATTICE if self.resolution else Method.SHARED

    @property
    def allows_exact_step(self) -> bool:
        return not self.resolution

    @property
    def can_grow(self) -> bool:
        return self.particles <= 2 * _PARTICLES

    @property
    def seems_exact(self) -> bool:
        return not self.smoothed

    def adapted(self, draw: Draw, solver: Solver) -> Self:
        """Return the estimator with its method, particles and typical states tuned to ``draw``.

        The density is propagated on a lattice (a point-mass filter) if that is accurate, and
        otherwise by sampled paths. In that case, a set of rows whose likelihood is narrower than
        the gaps between particles gets a kernel density estimate.
        """
        sampled = replace(self, resolution=0.0, smoothed=frozenset())
        with seeded(self.seed), draw.scope():
            trial = replace(sampled, particles=_DESCENT_PARTICLES)
            clouds = [c.x for c in trial.clouds(draw, solver, [item.time for item in self.part])]
        visited = torch.cat([x[:: _DESCENT_PARTICLES // 16 + 1, 0] for x in clouds])
        # The log-likelihood's variance is proportional to rows / particles.
        early = min(_PARTICLES // 2, 2 ** sum(map(len, self.part)).bit_length())
        particles = max(self.particles, early if self.share < 1 else self._final_particles)
        tuned = replace(sampled, particles=particles).with_states(visited)
        if resolution := tuned._resolution(draw, solver):
            return replace(tuned, resolution=resolution)
        with seeded(self.seed), draw.scope():
            too_sharp = self._too_sharp(clouds, draw)
        return replace(tuned, smoothed=too_sharp, particles=early) if too_sharp else tuned

    def by_particles(self, draw: Draw, solver: Solver) -> Self:
        if not self.smoothed:
            return self
        return replace(self, smoothed=frozenset(), particles=self._final_particles)

    @property
    def _final_particles(self) -> int:
        return _PARTICLES * (1 + self.are_exact)

    def _too_sharp(self, clouds: Sequence[Tensor], draw: Draw) -> frozenset[str]:
        """Return the names of the sets of rows that are to get a kernel density estimate.

        In most of such a set's snapshots, a typical row's likelihood puts its weight on very few
        particles; and the estimate must apply to all its snapshots. ``clouds`` are the particles
        ``[N, 1, *event]`` under ``draw`` at each snapshot's time.
        """
        if self.are_exact:
            return frozenset()
        votes: Counter[str] = Counter()
        refused = set()
        for item, x in zip(self.snapshots, clouds, strict=False):
            votes[item.name] += 1 if kernel_density.is_needed(item, x, draw.values) else -1
            if not kernel_density.applies_to(item, x):
                refused.add(item.name)
        return frozenset(+votes) - refused

    def _resolution(self, draw: Draw, solver: Solver) -> float:
        """Return the coarsest accurate lattice's nodes per standard deviation of a step's noise.

        A lattice is accurate if the rows' log-likelihoods under ``draw`` agree with those on the
        next finer one. Return zero if lattices do not apply, as with random effects, or if none is
        accurate: the likelihood may be far narrower than the population, or mass may pile up where
        the SDE's noise vanishes.
        """
        if draw.num_effects or not lattice.applies_to(self.equation(draw, solver)[0]):
            return 0.0
        trials = (replace(self, resolution=resolution) for resolution in lattice.RESOLUTIONS)
        terms = (trial(draw, solver, ONLY_STREAM)[1] for trial in trials)
        for resolution, (coarse, fine) in zip(lattice.RESOLUTIONS, pairwise(terms), strict=False):
            if (coarse - fine).norm() < _LATTICE_ERROR:
                return resolution
        return 0.0

    def for_solver(self, solver: Solver) -> Self:
        """Return the estimator, with sampled particles if a lattice cannot follow ``solver``."""
        return self if isinstance(solver, RungeKutta) else replace(self, resolution=0.0)

    def resized(self, particles: int) -> Self:
        """Return the estimator with this number of particles.

        Any lattice's resolution is multiplied by the sixth root of the ratio of particle counts.
        """
        factor = (particles / self.particles) ** (1 / 6)
        return replace(self, particles=particles, resolution=factor * self.resolution)

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        """Return a minibatch estimate of the negative log-likelihood, for gradient descent.

        Later snapshots join as ``progress`` rises from 0 to 1, since they mislead a poor drift.
        """
        horizon = max(2, math.ceil(len(self.snapshots) * min(1.0, 0.2 + 1.3 * progress)))
        whole = replace(self, snapshots=self.snapshots[:horizon], share=1.0, resolution=0.0)
        thinned = [item.thinned(_DESCENT_ROWS) for item in whole.snapshots]
        batch = replace(whole, snapshots=thinned, particles=_DESCENT_PARTICLES, seed=new_seed())
        return -batch(draw, solver, ONLY_STREAM)[0] * whole.rows / batch.rows


def _row_log_likelihoods(
    item: Snapshot, x: Tensor, constants: Mapping[str, Tensor], rows: slice
) -> Tensor:
    """Return ``log p(y_j | x_i)`` as ``[rows, particles]``, for a slice of a snapshot's rows."""
    is_all = rows.stop - (rows.start or 0) >= len(item)
    return population.log_likelihoods(item if is_all else item[rows], x, constants).T


def _same_for_all_particles(log_densities: Tensor, count: int, rows: slice) -> Tensor:
    """Repeat the log densities of a slice of ``rows`` for ``count`` particles."""
    return log_densities[rows, None].expand(-1, count)


def _after_last_step(
    item: Snapshot, kernel: Kernel, cloud: WeightedParticles, time: float
) -> tuple[WeightedParticles, population.LogLikelihoods]:
    """Return a Gaussian mixture for exact states, from the particles at an earlier ``time``.

    Each particle's transition to the snapshot's time is approximated by a Gaussian, and one wide,
    defensive component is added. The result is the cloud with the mixture's log-weights, and a
    function from a slice of the snapshot's rows to their log densities ``[rows, components]``.
    """
    x = cloud.x[:, 0]
    flow = Flow(kernel, noisy=True)
    steps = replace(kernel.solver, halvings=0).steps(time, item.time, kernel.breaks)
    if isinstance(kernel.solver, RungeKutta):
        mean, covariance = population.unscented_step(kernel, x, steps)
    else:
        mean, _, covariance = flow.between(flow.vectors(x), time, item.time)
    rows = flow.vectors(item.rows.tensors[0])
    mean, covariance, log_weights = population.with_defensive_component(
        mean, covariance, cloud.log_weights
    )
    likelihoods = population.gaussian_log_likelihoods(rows, mean, flow.resolved(mean, covariance))
    return cloud._replace(log_weights=log_weights), likelihoods


def rows_to_score(problem: Problem, *, are_exact: bool = False) -> list[Snapshot]:
    """Return the problem's snapshots for a population's likelihood, each with its rows shuffled.

    Points of a given terminal distribution count as a further snapshot, unless the rows are of one
    individual. Rows that are states get the noise of their default likelihood added, so that this
    likelihood is correct for them; ``are_exact`` leaves them as they are.
    """
    snapshots, grid = problem.all_snapshots, problem.grid
    if grid.num_steps not in problem.free_ends and not any(
        s.pooling.one_individual for s in snapshots
    ):
        points = marginals.typical_points(problem.terminal, 1000)
        rows = Observations([grid.span[1]] * len(points), points)
        snapshots += place(rows, "terminal", grid, points[:32], problem.spread, {}, Space())
    scored = []
    for item in snapshots:
        item = item[torch.randperm(len(item), device=item.row_numbers.device)]
        if item.holds_states and not are_exact:
            values = item.rows.tensors[0]
            noise = item.program.draw(torch.zeros_like(values[:, None]), item.rows[:, None])
            assert isinstance(noise, Tensor)
            item = replace(item, rows=replace(item.rows, values=values + noise[:, 0]))
        scored.append(item)
    return scored
