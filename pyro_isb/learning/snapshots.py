"""A synthetic likelihood for snapshots of states: simulate each to the next; compare moments."""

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
from pyro_isb.learning.evidence import ONLY_STREAM, SIZE_ERROR, Evidence, Method
from pyro_isb.learning.features import SummaryStatistics, whitening
from pyro_isb.model.growth import log_growth
from pyro_isb.model.prior import Draw
from pyro_isb.smc.noise import Antithetic, MomentMatched
from pyro_isb.smc.resampler import systematic_indices
from pyro_isb.smc.starts import draw_start

_BATCH, _MAX_INTERVALS = 64, 12  # points of each cloud, and intervals, in one gradient step
_MAX_ROWS = 1000  # of each snapshot, that enter the synthetic likelihood
_CALIBRATION_PARTICLES = 2**13  # over all intervals
_CHEAP_WIDTH = 2**11  # particles × intervals × coordinates of a small simulation
_COPIES = 4  # the fewest particles that start from each row in a calibration
_FAR_DISPERSION = 100.0  # above it, a draw is too far from the mode to give a covariance
_MISFIT_Z_SCORE = 5.0  # standard deviations of a chi-square, above which a misfit is significant
_FIRST_EXACT_SHARE = 1 / 16  # of the rows give an exact posterior as wide as the synthetic one
_MAX_DISPERSION = 1e4  # a cap, or calibrating at a diverging draw would flatten the likelihood


@dataclass(frozen=True, eq=False)
class Interval:
    """Two snapshots of states ``[n, *event]``, at the start and the end of the times ``span``."""

    span: tuple[float, float]
    start: Tensor | None  # None if the dynamics declare the initial distribution
    end: Tensor
    log_masses: Tensor | None = None  # (n,) log growth factors of the start's points, if learned

    def starts(self, count: int, *, evenly: bool = True) -> Tensor:
        """Resample ``count`` points of the start snapshot systematically, weighted by any growth.

        With ``evenly`` the resampling follows a space-filling order, which stratifies it. If there
        is no start snapshot, the result is a placeholder of the right shape.
        """
        if self.start is None:
            return self.end[:1].expand(count, *self.end.shape[1:])  # a placeholder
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
    """The synthetic likelihood's residuals and their covariance, from one large simulation."""

    draw: Draw
    solver: Solver
    residuals: Tensor  # (m,)
    whitening: Tensor  # (m, m) maps the residuals to uncorrelated ones of variance one
    dispersion: float  # the residuals' mean square over what sampling noise explains
    settled: bool  # whether the dispersion has stopped falling between calibrations


@dataclass(frozen=True, eq=False, kw_only=True)
class SnapshotEvidence(Evidence):
    """A synthetic likelihood (Wood, 2010) for snapshots whose rows are states.

    Each snapshot is simulated to the time of the next. The residuals ``r(θ)`` are the simulated
    minus the observed means of summary statistics. A large simulation at a calibration draw ``θ0``
    gives their whitening matrix ``W``, and corrects a small simulation as a control variate::

        log L(θ) = -|W (r_small(θ) + r_large(θ0) - r_small(θ0))|² / 2

    Each level recalibrates at a better draw. Gradient descent uses the energy distance instead,
    which needs no calibration.

    Attributes:
        exact: The particle estimator of the rows' own likelihood, if they have a density.
    """

    intervals: Sequence[Interval]
    exact: Evidence | None = None
    particles: int = 64
    calibration: _Calibration | None = None
    starts: Tensor | None = None  # (particles / 2, intervals, *event)
    offsets: Tensor | None = None  # (m,) large minus small simulation's residuals, at calibration

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        assert self.calibration is not None and self.offsets is not None  # noqa: PT018
        residuals = self.small_residuals(draw, solver, 0 * stream) + self.offsets
        terms = self.calibration.whitening @ residuals
        return terms.square().sum() / -2, terms

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        """Return the energy distance of simulated from observed snapshots, times the row count.

        It is computed up to a constant, on whitened minibatches, and averaged over a random subset
        of the intervals. Squared errors in any observed log ratios of population sizes are added to
        it.
        """
        chosen = torch.randperm(len(self.intervals), device="cpu")[:_MAX_INTERVALS]
        intervals = [self.intervals[k] for k in chosen.tolist()]
        starts = torch.stack([item.starts(_BATCH, evenly=False) for item in intervals], 1)
        x, log_weights = self.move(draw, solver, starts, intervals)
        y = torch.stack(
            [item.end[draw_rows(len(item.end), _BATCH, x.device)] for item in intervals]
        )
        x, y = (self._scaled(z) @ self._whitenings[chosen] for z in (x.transpose(0, 1), y))
        weights = log_weights.T.softmax(1)
        energy = _energy_distance(x, weights, y)
        spans = [item.span for item in intervals]
        size_residuals = self.size_residuals(
            draw, log_weights.logsumexp(0) - math.log(_BATCH), spans
        )
        return self.rows * (energy.mean() + size_residuals.square().sum() / len(intervals))

    @property
    def rows(self) -> int:
        return sum(min(len(item.end), _MAX_ROWS) for item in self.intervals)

    @property
    def width(self) -> int:
        return self.particles * len(self.intervals) * self.problem.example.numel()

    def next_level(self, draw: Draw, solver: Solver) -> Self | None:
        done = self.calibration is not None and self.calibration.settled
        return None if done else self.last_level(draw, solver)

    def last_level(self, draw: Draw, solver: Solver) -> Self:
        """Return the synthetic likelihood with its covariance calibrated under ``draw``.

        The covariance is that of the residuals, the simulated minus the observed summary
        statistics. If they are overdispersed, it is inflated by their whitened mean square. Far
        from the mode, only the observed statistics' sampling variances are used, likewise inflated.
        """
        residuals, covariance = self._residuals_and_covariance(draw, solver)
        end_variances = torch.full_like(residuals, SIZE_ERROR**2)
        variances = torch.cat(
            [(s.var(0).nan_to_num() + 1e-4) / len(s) for s in self._features.observed]
        )
        end_variances[: len(variances)] = variances
        dispersion = float((residuals.square() / end_variances).mean().nan_to_num(1e300, 1e300))
        if dispersion > _FAR_DISPERSION:  # use only the end snapshots' sampling variances
            whitener = torch.diag((end_variances * min(dispersion, _MAX_DISPERSION)).rsqrt())
        else:
            root = torch.linalg.cholesky(covariance)
            identity = torch.eye(len(root), device=root.device).to(root)
            whitener = torch.linalg.solve_triangular(root, identity, upper=False)
            dispersion = max(1.0, float((whitener @ residuals).square().mean()))
            whitener = whitener / dispersion**0.5
        settled = self.calibration is not None and dispersion > 0.7 * self.calibration.dispersion
        calibration = _Calibration(draw, solver, residuals, whitener, dispersion, settled)
        return replace(self, calibration=calibration, share=1.0).resized(self._enough_particles)

    @property
    def _enough_particles(self) -> int:
        """The particles that evaluate a draw: doubled, while cheap, up to a snapshot's rows.

        The simulation's error grows with the distance from the draw at which it was calibrated, and
        adds to the residuals. With far fewer particles than rows, that narrows the posterior around
        that draw. This is harmless if the posterior is only a proposal for the rows' own likelihood
        ``exact``, so the count is then kept.
        """
        particles = self.particles
        while self.exact is None and particles * len(self.intervals) < self.rows:
            if 2 * replace(self, particles=particles).width > _CHEAP_WIDTH:
                break
            particles *= 2
        return particles

    def for_solver(self, solver: Solver) -> Self:
        assert self.calibration is not None
        return self.last_level(self.calibration.draw, solver)

    def by_particles(self, draw: Draw, solver: Solver) -> Evidence:
        """Return the particle estimator of the rows' own likelihood, on a fraction of the rows.

        Return ``self`` if there is none, or if the summary statistics under ``draw`` miss the
        observed ones by more than sampling noise explains: the synthetic likelihood then widens the
        posterior to allow for the misfit.
        """
        if self.exact is None or self.last_level(draw, solver).misfit > 1:
            return self
        return replace(self.exact, arm=self.arm, share=_FIRST_EXACT_SHARE)

    @property
    def allows_exact_step(self) -> bool:
        return True

    @property
    def method(self) -> Method:
        return Method.SURROGATE

    @property
    def misfit(self) -> float:
        """The summary statistics' squared error over its expected value under sampling noise.

        It is measured at the calibration draw, and is 1 unless it is significantly above 1.
        """
        assert self.calibration is not None
        dispersion = self.calibration.dispersion
        count = len(self.calibration.residuals)
        return dispersion if dispersion > 1 + _MISFIT_Z_SCORE * math.sqrt(2 / count) else 1.0

    def resized(self, particles: int) -> Self:
        calibration = self.calibration
        assert calibration is not None
        starts = torch.stack([item.starts(particles // 2) for item in self.intervals], 1)
        other = replace(self, particles=particles, starts=starts)
        small = other.small_residuals(calibration.draw, calibration.solver, ONLY_STREAM)
        is_near_mode = calibration.dispersion <= _FAR_DISPERSION
        offsets = (calibration.residuals - small).nan_to_num(0, 0, 0) * is_near_mode
        return replace(other, offsets=offsets)

    def move(
        self,
        draw: Draw,
        solver: Solver,
        x: Tensor,
        intervals: Sequence[Interval],
        noise: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Simulate states ``x`` ``[N, intervals, *event]`` from each interval's start to its end.

        Return the end states, and each particle's integrated growth rate ``[N, intervals]``. An
        interval with no start snapshot begins at the draw's initial distribution. ``noise``
        supplies the normal variates; by default they are fresh and antithetic.
        """
        kernel, rate = self.equation(draw, solver)
        if noise is None:
            noise = Antithetic(len(x), kernel.example)
        if any(item.start is None for item in intervals):
            declared = torch.tensor([item.start is None for item in intervals], device=x.device)
            start = draw_start(draw.dynamics.initial, noise)
            x = torch.where(declared.view(-1, *(1,) * kernel.example.dim()), start, x)
        spans = np.array([item.span for item in intervals])
        one_by_one = [slice(k, k + 1) for k in range(len(spans))]
        ends, growth = [], []
        for group in [slice(None)] if solver.autonomous else one_by_one:
            steps = kernel.steps(*spans[group].T)
            path = kernel.path(x[:, group], steps, (noise.states(len(spans[group])) for _ in steps))
            ends.append(path[-1])
            if rate is not None:
                growth.append(log_growth(rate, path, steps, kernel.example.dim()))
        return torch.cat(ends, 1), torch.cat(growth, 1) if growth else x.new_zeros(x.shape[:2])

    def small_residuals(self, draw: Draw, solver: Solver, stream: Tensor) -> Tensor:
        """Return the simulated minus the observed summary statistics ``[m]``, from few particles.

        Errors in any observed log ratios of population sizes come last. The starts and the
        antithetic noise are fixed, so the result is smooth in the constants.
        """
        assert self.starts is not None
        half = self.starts + stream  # adding zero gives the states vmap's batch dimension
        noise = MomentMatched(self.particles, self.problem.example, self.seed, stream, 1)
        x, log_weights = self.move(draw, solver, torch.cat([half, half]), self.intervals, noise)
        return self._residuals(draw, self._features(x), log_weights - math.log(len(x)))

    def _residuals_and_covariance(self, draw: Draw, solver: Solver) -> tuple[Tensor, Tensor]:
        """Simulate several copies of every row; return the summary residuals and their covariance.

        The residuals are the simulated minus the observed summary statistics of each interval's end
        snapshot. The covariance ``[m, m]`` is that due to sampling the rows: ``Σ_i e_i e_iᵀ``,
        where ``e_i`` is row i's influence on the residuals, both as an interval's end and as the
        next one's start. It is shrunk towards its diagonal if the rows are few.
        """
        intervals = self.intervals
        clouds = {
            id(c): c[:_MAX_ROWS] for i in intervals for c in (i.start, i.end) if c is not None
        }
        count = max(_CALIBRATION_PARTICLES // len(intervals) // _COPIES, *map(len, clouds.values()))
        origins = [clouds.get(id(item.start), item.end[:1]) for item in intervals]
        sources = [(torch.arange(count, device=c.device) % len(c)).repeat(_COPIES) for c in origins]
        log_shares = torch.stack([-rows.bincount()[rows].double().log() for rows in sources], 1)
        for k, item in enumerate(intervals):
            log_shares[:, k] += 0 if item.log_masses is None else item.log_masses[sources[k]]
        starts = torch.stack([c[rows] for c, rows in zip(origins, sources, strict=True)], 1)
        x, log_growths = self.move(draw, solver, starts, intervals)
        values = self._features(x).double()
        log_weights = log_growths + log_shares.log_softmax(0)
        residuals = self._residuals(draw, values, log_weights)
        size = values.shape[2]

        # Each row's influence on the residuals, as one interval's end and the next one's start
        influences = {
            key: values.new_zeros(len(cloud), len(residuals)) for key, cloud in clouds.items()
        }
        for k, (item, observed) in enumerate(zip(intervals, self._features.observed, strict=True)):
            weights = log_weights[:, k].softmax(0)
            block = slice(k * size, (k + 1) * size)
            simulated = (values[:, k] - weights @ values[:, k]).nan_to_num(0, 0, 0)
            # Rescale to the simulated variances. Sample ones favour times where they are small.
            ratio = (weights @ simulated.square() / observed.var(0)).nan_to_num(1.0).clamp(0.5, 2)
            influences[id(item.end)][:, block] += (
                (observed - observed.mean(0)) * ratio.sqrt() / len(observed)
            )
            if item.start is not None:
                start_influence = (-weights[:, None] * simulated).nan_to_num(0, 0, 0)
                influences[id(item.start)][:, block].index_add_(0, sources[k], start_influence)
        covariance = torch.stack([part.T @ part for part in influences.values()]).sum(0)
        rows = self.rows / len(intervals)
        shrinkage = min(1.0, size / rows)  # of the correlations, if the rows are few
        jitter = torch.full_like(residuals, 1e-4 / rows)
        jitter[size * len(intervals) :] = SIZE_ERROR**2
        covariance = covariance.lerp(torch.diag(covariance.diagonal()), shrinkage)
        return residuals, covariance + torch.diag(jitter)

    def _residuals(self, draw: Draw, values: Tensor, log_weights: Tensor) -> Tensor:
        """Return simulated minus observed feature means, then log size ratios, in one vector.

        ``values`` ``[N, intervals, features]`` are the particles' features. Their ``log_weights``
        ``[N, intervals]`` include growth: an interval's weights sum to its ratio of population
        sizes.
        """
        means = (log_weights.softmax(0).to(values)[..., None] * values).sum(0).double()
        sizes = self.size_residuals(
            draw, log_weights.logsumexp(0), [i.span for i in self.intervals]
        )
        return torch.cat([(means - self._features.observed_means).flatten(), sizes.double()])

    @cached_property
    def _features(self) -> SummaryStatistics:
        return SummaryStatistics(
            [item.end[:_MAX_ROWS] for item in self.intervals], self.problem.spread
        )

    @cached_property
    def _whitenings(self) -> Tensor:
        """The whitening matrix of each interval's scaled end snapshot, ``[intervals, d, d]``."""
        return torch.stack([whitening(self._scaled(item.end[None])[0]) for item in self.intervals])

    def _scaled(self, x: Tensor) -> Tensor:
        return flatten((x - self.states[0]) / self.problem.spread, 2)


def _energy_distance(x: Tensor, weights: Tensor, y: Tensor) -> Tensor:
    """Return the energy distances ``[k]`` between clouds ``x`` and ``y``, up to a constant.

    ``x`` is ``[k, n, d]``, with normalised ``weights`` ``w``, and ``y`` is ``[k, m, d]``::

        2 Σ_i w_i mean_j |x_i - y_j| - Σ_ij w_i w_j |x_i - x_j| / (1 - Σ_i w_i²)

    The divisor excludes the pairs ``i = j``, which would favour a narrow cloud.
    """
    distances = (weights[:, None] @ torch.cdist(x, torch.cat([y, x], 1)))[:, 0]
    to_rows, to_particles = distances.tensor_split([y.shape[1]], 1)
    distinct = (1 - weights.square().sum(1)).clamp_min(1e-3)
    return 2 * to_rows.mean(1) - (to_particles * weights).sum(1) / distinct
