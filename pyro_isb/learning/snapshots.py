"""The evidence of snapshots whose rows are states: move each cloud to the next, and compare."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows, spatial_order
from pyro_isb.equation.solver import Solver
from pyro_isb.learning.evidence import ONLY_STREAM, SIZE_ERROR, Evidence
from pyro_isb.learning.features import SummaryStatistics, whitening
from pyro_isb.model.growth import log_growth
from pyro_isb.model.prior import Draw
from pyro_isb.smc.noise import Balanced, Opposed
from pyro_isb.smc.resampler import systematic_indices
from pyro_isb.smc.starts import draw_start

_BATCH, _MOST_INTERVALS = 64, 12  # points of each cloud, and intervals, in one gradient step
_MOST_ROWS = 1000  # of a cloud, behind the posterior
_SIMULATED, _COPIES = 2**13, 4  # particles of a calibration in all, and the fewest for one row
_FAR = 100.0  # the dispersion above which a draw says nothing about the errors near the mode
_BEYOND_CHANCE = 5.0  # standard deviations of a chi-square
_PROPOSED_SHARE = 1 / 16  # of the rows, whose exact posterior is about as wide as this one
_MOST_DISPERSION = 1e4  # or a draw that blows up would leave no likelihood at all


@dataclass(frozen=True, eq=False)
class Interval:
    """The clouds ``[n, *event]`` at two times. Its end is often the start of the next interval."""

    span: tuple[float, float]
    start: Tensor | None  # None for the start that the dynamics declare
    end: Tensor
    log_masses: Tensor | None = None  # (n,) by which the start's points multiply, if it is learned

    def starts(self, count: int, *, evenly: bool = True) -> Tensor:
        """Draw points of the start, in proportion to their masses, and perhaps spread evenly."""
        if self.start is None:
            return self.end[:1].expand(count, *self.end.shape[1:])  # to be replaced
        masses = self.end.new_zeros(len(self.start)) if self.log_masses is None else self.log_masses
        order = self._order if evenly else torch.randperm(len(masses), device=masses.device)
        rows = order[systematic_indices(masses[order], count)]
        return self.start[rows[torch.randperm(count, device=rows.device)]]

    @cached_property
    def _order(self) -> Tensor:
        assert self.start is not None
        return spatial_order(self.start)


@dataclass(frozen=True, eq=False)
class _Calibration:
    """What a large simulation under one draw says about the moments' residuals."""

    draw: Draw
    solver: Solver
    residuals: Tensor  # (m,)
    whitening: Tensor  # (m, m) that makes them independent, with variance one
    dispersion: float  # by which their variance exceeds what sampling explains
    settled: bool  # whether that has stopped falling from level to level


@dataclass(frozen=True, eq=False, kw_only=True)
class SnapshotEvidence(Evidence):
    """The energy distance for descent, and a synthetic likelihood (Wood, 2010) of the moments.

    The first needs no scale and has no bias. The second knows how the rows of each time err, as
    the end of one interval and the start of the next, so it gives the uncertainty. Each level
    calibrates it at a better draw. A small simulation then only has to give the change from there.

    Attributes:
        exact: The particle estimate of the rows' own likelihood, if they have one.
    """

    allows_exact_step = True

    intervals: Sequence[Interval]
    exact: Evidence | None = None
    particles: int = 64
    calibration: _Calibration | None = None
    starts: Tensor | None = None  # (particles / 2, intervals, *event)
    offsets: Tensor | None = None  # (m,) from the small simulation to the large one

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        assert self.calibration is not None and self.offsets is not None  # noqa: PT018
        residuals = self.small_residuals(draw, solver, 0 * stream) + self.offsets
        terms = self.calibration.whitening @ residuals
        return terms.square().sum() / -2, terms

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        chosen = torch.randperm(len(self.intervals), device="cpu")[:_MOST_INTERVALS]
        intervals = [self.intervals[k] for k in chosen.tolist()]
        starts = torch.stack([item.starts(_BATCH, evenly=False) for item in intervals], 1)
        x, grown = self.move(draw, solver, starts, intervals)
        y = torch.stack(
            [item.end[draw_rows(len(item.end), _BATCH, x.device)] for item in intervals]
        )
        x, y = (self._scaled(z) @ self._metrics[chosen] for z in (x.transpose(0, 1), y))
        weights = grown.T.softmax(1)
        energy = _energy(x, weights, y)
        spans = [item.span for item in intervals]
        misses = self.size_misses(draw, grown.logsumexp(0) - math.log(_BATCH), spans)
        return self.rows * (energy.mean() + misses.square().sum() / len(intervals))

    @property
    def rows(self) -> int:
        return sum(min(len(item.end), _MOST_ROWS) for item in self.intervals)

    @property
    def width(self) -> int:
        return self.particles * len(self.intervals) * self.problem.example.numel()

    def next_level(self, draw: Draw, solver: Solver) -> Self | None:
        done = self.calibration is not None and self.calibration.settled
        return None if done else self.last_level(draw, solver)

    def last_level(self, draw: Draw, solver: Solver) -> Self:
        residuals, covariance = self._large(draw, solver)
        of_ends = torch.full_like(residuals, SIZE_ERROR**2)
        variances = torch.cat(
            [(s.var(0).nan_to_num() + 1e-4) / len(s) for s in self._features.seen]
        )
        of_ends[: len(variances)] = variances
        dispersion = float((residuals.square() / of_ends).mean().nan_to_num(1e300, 1e300))
        if dispersion > _FAR:  # so only the errors of the ends' own rows are known
            matrix = torch.diag((of_ends * min(dispersion, _MOST_DISPERSION)).rsqrt())
        else:
            root = torch.linalg.cholesky(covariance)
            matrix = torch.linalg.solve_triangular(
                root, torch.eye(len(root), device=root.device).to(root), upper=False
            )
            dispersion = max(1.0, float((matrix @ residuals).square().mean()))
            matrix = matrix / dispersion**0.5
        settled = self.calibration is not None and dispersion > 0.7 * self.calibration.dispersion
        found = _Calibration(draw, solver, residuals, matrix, dispersion, settled)
        return replace(self, calibration=found, share=1.0).resized(self.particles)

    def for_solver(self, solver: Solver) -> Self:
        assert self.calibration is not None
        return self.last_level(self.calibration.draw, solver)

    def by_particles(self, draw: Draw, solver: Solver) -> Evidence:
        """Rows that scatter more than the model allows keep these intervals, which are wider."""
        if self.exact is None or self.last_level(draw, solver).misfit > 1:
            return self
        return replace(self.exact, arm=self.arm, share=_PROPOSED_SHARE)

    @property
    def is_synthetic(self) -> bool:
        return True

    @property
    def misfit(self) -> float:
        """The dispersion of the moments' residuals, if chance cannot explain it; otherwise one."""
        assert self.calibration is not None
        dispersion, count = self.calibration.dispersion, len(self.calibration.residuals)
        return dispersion if dispersion > 1 + _BEYOND_CHANCE * math.sqrt(2 / count) else 1.0

    def resized(self, particles: int) -> Self:
        known = self.calibration
        assert known is not None
        starts = torch.stack([item.starts(particles // 2) for item in self.intervals], 1)
        other = replace(self, particles=particles, starts=starts)
        small = other.small_residuals(known.draw, known.solver, ONLY_STREAM)
        offsets = (known.residuals - small).nan_to_num(0, 0, 0) * (known.dispersion <= _FAR)
        return replace(other, offsets=offsets)

    def move(
        self,
        draw: Draw,
        solver: Solver,
        x: Tensor,
        intervals: Sequence[Interval],
        noise: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Move ``x`` ``[N, intervals, *event]``; also return its log growth ``[N, intervals]``."""
        kernel, rate = self.equation(draw, solver)
        if noise is None:
            noise = Opposed(len(x), kernel.example)
        if any(item.start is None for item in intervals):
            declared = torch.tensor([item.start is None for item in intervals], device=x.device)
            start = draw_start(draw.dynamics.initial, noise)
            x = torch.where(declared.view(-1, *(1,) * kernel.example.dim()), start, x)
        spans, ends, growth = np.array([item.span for item in intervals]), [], []
        for some in (
            [slice(None)] if solver.autonomous else [slice(k, k + 1) for k in range(len(spans))]
        ):
            steps = kernel.steps(*spans[some].T)
            path = kernel.path(x[:, some], steps, (noise.states(len(spans[some])) for _ in steps))
            ends.append(path[-1])
            if rate is not None:
                growth.append(log_growth(rate, path, steps, kernel.example.dim()))
        return torch.cat(ends, 1), torch.cat(growth, 1) if growth else x.new_zeros(x.shape[:2])

    def small_residuals(self, draw: Draw, solver: Solver, stream: Tensor) -> Tensor:
        """Return the residuals of a simulation of few particles."""
        assert self.starts is not None
        half = self.starts + stream  # which is zero, and makes them a whole batch under vmap
        noise = Balanced(self.particles, self.problem.example, self.seed, stream, 1)
        x, grown = self.move(draw, solver, torch.cat([half, half]), self.intervals, noise)
        return self._residuals(draw, self._features(x), grown - math.log(len(x)))

    def _large(self, draw: Draw, solver: Solver) -> tuple[Tensor, Tensor]:
        """Move every row. Return the residuals, and their covariance from the sampling of rows."""
        intervals = self.intervals
        clouds = {
            id(c): c[:_MOST_ROWS] for i in intervals for c in (i.start, i.end) if c is not None
        }
        count = max(_SIMULATED // len(intervals) // _COPIES, *map(len, clouds.values()))
        origins = [clouds.get(id(item.start), item.end[:1]) for item in intervals]
        sources = [(torch.arange(count, device=c.device) % len(c)).repeat(_COPIES) for c in origins]
        log_shares = torch.stack([-rows.bincount()[rows].double().log() for rows in sources], 1)
        for k, item in enumerate(intervals):
            log_shares[:, k] += 0 if item.log_masses is None else item.log_masses[sources[k]]
        starts = torch.stack([c[rows] for c, rows in zip(origins, sources, strict=True)], 1)
        x, grown = self.move(draw, solver, starts, intervals)
        values, log_weights = self._features(x).double(), grown + log_shares.log_softmax(0)
        residuals, size = self._residuals(draw, values, log_weights), values.shape[2]

        # What each row adds to the residuals, as the end of one interval and the start of the next
        errors = {
            key: values.new_zeros(len(cloud), len(residuals)) for key, cloud in clouds.items()
        }
        for k, (item, seen) in enumerate(zip(intervals, self._features.seen, strict=True)):
            weights, block = log_weights[:, k].softmax(0), slice(k * size, (k + 1) * size)
            drawn = (values[:, k] - weights @ values[:, k]).nan_to_num(0, 0, 0)
            # The rows' own variances would favour the times at which they happen to be small.
            ratio = (weights @ drawn.square() / seen.var(0)).nan_to_num(1.0).clamp(0.5, 2)
            errors[id(item.end)][:, block] += (seen - seen.mean(0)) * ratio.sqrt() / len(seen)
            if item.start is not None:
                spread = (-weights[:, None] * drawn).nan_to_num(0, 0, 0)
                errors[id(item.start)][:, block].index_add_(0, sources[k], spread)
        covariance = torch.stack([part.T @ part for part in errors.values()]).sum(0)
        rows = self.rows / len(intervals)
        doubt = min(1.0, size / rows)  # about the correlations that few rows show
        floor = torch.full_like(residuals, 1e-4 / rows)
        floor[size * len(intervals) :] = SIZE_ERROR**2
        return residuals, covariance.lerp(torch.diag(covariance.diagonal()), doubt) + torch.diag(
            floor
        )

    def _residuals(self, draw: Draw, values: Tensor, log_weights: Tensor) -> Tensor:
        """Return the misses of each interval's moments, and then those of the known sizes."""
        means = (log_weights.softmax(0).to(values)[..., None] * values).sum(0).double()
        sizes = self.size_misses(draw, log_weights.logsumexp(0), [i.span for i in self.intervals])
        return torch.cat([(means - self._features.goal).flatten(), sizes.double()])

    @cached_property
    def _features(self) -> SummaryStatistics:
        return SummaryStatistics(
            [item.end[:_MOST_ROWS] for item in self.intervals], self.problem.spread
        )

    @cached_property
    def _metrics(self) -> Tensor:
        return torch.stack([whitening(self._scaled(item.end[None])[0]) for item in self.intervals])

    def _scaled(self, x: Tensor) -> Tensor:
        return flatten((x - self.states[0]) / self.problem.spread, 2)


def _energy(x: Tensor, weights: Tensor, y: Tensor) -> Tensor:
    """Return the energy distances from weighted clouds ``[k, n, d]`` to others, up to a constant.

    No particle is paired with itself, which would favour a narrow cloud.
    """
    distances = (weights[:, None] @ torch.cdist(x, torch.cat([y, x], 1)))[:, 0]
    to_rows, to_particles = distances.tensor_split([y.shape[1]], 1)
    distinct = (1 - weights.square().sum(1)).clamp_min(1e-3)
    return 2 * to_rows.mean(1) - (to_particles * weights).sum(1) / distinct
