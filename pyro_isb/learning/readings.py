"""Scoring dynamics through likelihoods, by the evidence of a differentiable particle filter."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows, seeded
from pyro_isb.learning.motion import Motion
from pyro_isb.learning.objective import SIZE_ERROR, Objective, Terms
from pyro_isb.model import marginals
from pyro_isb.model.dynamics import Dynamics
from pyro_isb.model.observations import Observations
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot, place
from pyro_isb.smc.ot_resampler import restore_moments

_PARTICLES, _ROWS = 128, 64  # in one gradient step
_PAIRS = 2**20  # of particles and rows over all times, behind the posterior
_ENOUGH = 4.0  # effective particles that explain a typical row
_POWERS = [0.7**k for k in range(60)]
_ADJUSTED_UP_TO = 16  # dimensions
_RULED_OUT = -1e6


class Readings(Objective):
    """Particles set out from the start, and pass every snapshot.

    A population's rows are of other individuals, so they score the particles and leave them as
    they are. One individual's readings move them to their weighted mean and covariance: OT
    resampling in the limit of a wide blur, which needs no solver. A likelihood too sharp for the
    particles is tempered, which also anneals it while they are far off. The horizon grows as
    learning goes on.

    The start's mean and spread are the objective's own unknowns: open for a free end, and known to
    within sampling for samples.
    """

    def __init__(self, problem: Problem, start: Tensor, motion: Motion) -> None:
        self.motion, self.origin, self.start = motion, problem.grid.span[0], start
        self.snapshots = [_blurred(item) for item in (*problem.all_snapshots, *_terminal(problem))]
        self.mean, self.deviation = start.mean(0), start.std(0, correction=0)
        self.doubt = (0.0, 0.0)
        if 0 in problem.free_ends:
            self.doubt = (2.0, 0.7)
        elif isinstance(problem.initial, Tensor):
            self.doubt = (len(start) ** -0.5, (2 * len(start)) ** -0.5)
        adjusted = self.doubt[0] > 0 and len(start) > 1 and self.mean.numel() <= _ADJUSTED_UP_TO
        self.nuisance = 2 * self.mean.numel() * adjusted

    def loss(self, dynamics: Dynamics, own: Tensor, progress: float) -> Tensor:
        horizon = math.ceil(len(self.snapshots) * min(1.0, 0.2 + 1.3 * progress))
        whole = self.snapshots[: max(horizon, 2)]
        parts = [item.thinned(_ROWS) for item in whole]
        visited: dict[int, Tensor] = {}
        terms = list(self._filter(dynamics, own, parts, _PARTICLES, {}, visited))
        self.motion.states = torch.cat([x[:32].detach() for x in visited.values()])
        shares = (len(item) / len(part) for item, part in zip(whole, parts, strict=True))
        return -torch.stack([s * term.sum() for s, term in zip(shares, terms, strict=True)]).sum()

    def terms(self, dynamics: Dynamics, own: Tensor) -> list[Terms]:
        parts = [item.thinned(400) for item in self.snapshots]
        seed = int(torch.randint(2**31, (), device="cpu"))
        rows = max(1, sum(len(item) for item in parts if not item.pooling.one_individual))
        count = 2 * min(max(_PAIRS // rows // 2, 256), 1024)
        powers: dict[int, float] = {}  # which the first run chooses

        def values(dynamics: Dynamics, own: Tensor) -> Tensor:
            with seeded(seed):
                return torch.cat(list(self._filter(dynamics, own, parts, count, powers)))

        values(dynamics, own)
        return [Terms(values, squares=False, excess=rows / len(parts) / count)]

    def clouds(self, dynamics: Dynamics, own: Tensor) -> dict[int, Tensor]:
        """Return the particles at the start, the end and each observed time, by grid index."""
        grid = self.motion.problem.grid
        found: dict[int, Tensor] = {}
        parts = [item.thinned(1) for item in self.snapshots]
        for _ in self._filter(dynamics, own, parts, 2048, {}, found):
            pass
        last = max(found)
        if last < grid.num_steps:
            span = (grid.times[last], grid.span[1])
            found[grid.num_steps] = self.motion.move(dynamics, found[last][None], [span])[0][0]
        return found

    def _filter(
        self,
        dynamics: Dynamics,
        own: Tensor,
        snapshots: Sequence[Snapshot],
        count: int,
        powers: dict[int, float],
        record: dict[int, Tensor] | None = None,
    ) -> Iterator[Tensor]:
        """Yield the log density of each row of a population, and of each individual's time."""
        x, time = self._set_out(own, count), self.origin
        log_weights = x.new_full((count,), -math.log(count))
        record = {} if record is None else record
        record[0] = x
        for number, snapshot in enumerate(snapshots):
            miss = x.new_full((), math.nan)  # of the population's size
            if snapshot.time > time:
                moved, growth = self.motion.move(dynamics, x[None], [(time, snapshot.time)])
                x, log_weights = moved[0], log_weights + growth[0]
                miss = log_weights.logsumexp(0) - self.motion.log_ratio((time, snapshot.time))
                log_weights, time = log_weights.log_softmax(0), snapshot.time
            matrix = snapshot.program.log_prob(x[:, None], snapshot.rows[None], relative=True)
            matrix = matrix.nan_to_num(_RULED_OUT, _RULED_OUT, _RULED_OUT)
            alone = snapshot.pooling.one_individual
            matrix = matrix.sum(1, keepdim=True) if alone else matrix
            if number not in powers:
                powers[number] = _power(matrix.detach(), _ENOUGH + alone * self.mean.numel())
            joint = powers[number] * matrix + log_weights[:, None]
            best = joint.detach().amax(0)
            terms = (joint - best).clamp_min(-60).exp().sum(0).log().double() + best
            sized = dynamics.growth is not None and bool(miss.isfinite())
            yield torch.cat([terms, (miss[None] / SIZE_ERROR).square() / -2]) if sized else terms
            if alone:
                flat = flatten(x)
                x = restore_moments(flat[:, None], flat, joint[:, 0], True).view_as(x).to(x)
                log_weights = torch.full_like(log_weights, -math.log(count))
            record[snapshot.index] = x

    def _set_out(self, own: Tensor, count: int) -> Tensor:
        """Return particles whose two halves are alike, so that their opposite noise cancels."""
        x = self.start[draw_rows(len(self.start), count // 2, self.start.device)]
        x = (x - x.mean(0)) * (self.deviation / x.std(0, correction=0)).nan_to_num(1, 1, 1)
        shift, stretch = own.view(2, *self.mean.shape) if self.nuisance else 0 * x[:2]
        x = x * (self.doubt[1] * stretch).exp() + self.mean + self.doubt[0] * self.deviation * shift
        return torch.cat([x, x])


def _power(matrix: Tensor, enough: float) -> float:
    """Return the largest power of the likelihood at which enough particles explain most rows."""
    matrix = matrix[:, :: max(1, matrix.shape[1] // 8)]
    tempered = matrix.new_tensor(_POWERS)[:, None, None] * (matrix - matrix.amax(0))
    sizes = 1 / tempered.clamp_min(-30).softmax(1).square().sum(1).median(1).values
    return _POWERS[min(int((sizes < enough).sum()), len(_POWERS) - 1)]


def _terminal(problem: Problem) -> list[Snapshot]:
    """Return a given terminal end as rows of states, unless the paths are of one individual."""
    alone = any(item.pooling.one_individual for item in problem.all_snapshots)
    if problem.grid.num_steps in problem.free_ends or (alone and problem.snapshots):
        return []
    points = marginals.typical_points(problem.terminal, 1000)
    rows = Observations([problem.grid.span[1]] * len(points), points)
    return place(rows, "terminal", problem.grid, points[:32], problem.spread)


def _blurred(snapshot: Snapshot) -> Snapshot:
    """Give rows that are states the noise that their default likelihood expects."""
    if not snapshot.holds_states:
        return snapshot
    values = snapshot.rows.tensors[0]
    noise = snapshot.program.draw(torch.zeros_like(values[:, None]), snapshot.rows[:, None])
    assert isinstance(noise, Tensor)
    return replace(snapshot, rows=replace(snapshot.rows, values=values + noise[:, 0]))
