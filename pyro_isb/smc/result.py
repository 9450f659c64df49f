"""What a run of the particle filter returns, and smoothing from it."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, require_count
from pyro_isb._support.random import draw_columns, draw_rows, seeded
from pyro_isb.errors import WeightCollapseWarning
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.process import Process
from pyro_isb.transport.sinkhorn import squared_distances

_BLOCK_ENTRIES = 2**22
_FEW_ANCESTORS = 50
_MIN_DEVIATION = 1e-3  # of a step in the smoother, relative to the particles' standard deviation


@dataclass(frozen=True, eq=False)
class Update:
    """The record of the particle filter's weighting and resampling at one observation time."""

    index: int  # into the grid
    predicted: Tensor  # (N, *event) the particles before resampling
    log_weights: Tensor  # (N,) normalised
    ess: float  # before any tempering to `min_ess`
    resampled: bool
    sinkhorn_error: float
    sinkhorn_steps: int
    carried_means: Tensor | None  # (N, *event) the step's means, sent through the resampler
    log_evidence: Tensor | float = 0.0  # this time's term of the log marginal likelihood


@dataclass(frozen=True, eq=False)
class FilterResult:
    """The filtering distribution at every time of the grid, as :meth:`ParticleFilter.run` gives it.

    Times increase, whatever the direction.

    Attributes:
        particles: Equally weighted states ``[num_times, num_particles, *event]``.

    Example:
        >>> result = bridge.filter(readings, num_particles=100, seed=0)
        >>> result.observation_times.tolist()
        [0.5, 1.5]
    """

    model: BridgeModel | None  # that built the process, if one did
    process: Process
    particles: Tensor  # (num_times, N, *event) equally weighted
    updates: tuple[Update, ...]
    tempered: bool  # whether `noise_factor` or `min_ess` may have changed the weights
    step_means: Tensor | None = None  # (num_steps, N, *event) the mean of each transition
    lines: Tensor | None = None  # (num_times, N, *event) ancestral paths, in internal coordinates
    draws: Tensor | None = None  # (num_times, N) each particle's index into the posterior draws

    @property
    def times(self) -> Tensor:
        """The grid times ``[num_times]``."""
        return torch.from_numpy(self.process.grid.times.copy())

    @property
    def observation_times(self) -> Tensor:
        """The times that have observations, in increasing order: one for each entry of ``ess``."""
        return self.times[[update.index for update in self.updates]]

    @property
    def ess(self) -> Tensor:
        """The effective sample size ``1 / Σ w²`` at each observation time."""
        return self.particles.new_tensor([update.ess for update in self.updates])

    @property
    def log_evidence(self) -> Tensor:
        """The estimated log marginal likelihood of all observations.

        Observations at one time are combined as their ``pooling`` says, for example as readings of
        one individual (``Product``), or of different ones (``Population``).
        """
        return self.particles.new_zeros(()) + sum(update.log_evidence for update in self.updates)

    @torch.no_grad()
    def smooth(self, num_samples: int | None = None, *, seed: int | None = None) -> Tensor:
        """Draw whole paths ``[num_times, num_samples, *event]`` given all the observations.

        This is backward simulation (Godsill et al., 2004), which converges to the smoothing
        distribution as the particles grow in number, and costs particles x samples per step.
        It needs Gaussian Markov steps. Where a step depends on its path's past (a fit's
        ``memory``), or on the path's own posterior draw or member of an ensemble, each path is
        instead traced back through the ancestors of one final particle.

        Args:
            num_samples: How many paths; by default as many as there are particles.
            seed: Fixes the draws.

        Example:
            >>> paths = bridge.filter(readings, num_particles=100).smooth(20)
        """
        count = self.particles.shape[1]
        wanted = count if num_samples is None else require_count(num_samples, "num_samples")
        if self.lines is not None:
            with seeded(seed):
                rows = draw_rows(self.lines.shape[1], wanted, self.lines.device)
            return self.process.space.outward(self.lines[:, rows])
        indices = self.process.indices[::-1]
        particles = self.process.space.inward(self.particles)
        paths = particles.new_empty(len(indices), wanted, *self.process.example.shape)
        with seeded(seed):
            paths[indices[0]] = particles[indices[0]][draw_rows(count, wanted, paths.device)]
            for later, earlier in pairwise(indices):
                moments = self.process.moments(particles[earlier], later)
                blocks = _transition_weights(self.process, paths[later], *moments)
                ancestors = torch.cat([draw_columns(block)[:, 0] for block in blocks])
                paths[earlier] = particles[earlier][ancestors]
        return self.process.space.outward(paths)

    @torch.no_grad()
    def to_arviz(self, *, num_samples: int = 1000, seed: int = 0) -> Any:
        """Export smoothed paths, predictions, the data and the filter's statistics to ArviZ.

        If all observations are of one individual (``Product`` pooling) and the weights were not
        tempered, the paths are a posterior, and there is a ``log_likelihood`` group for ``az.loo``.

        Args:
            num_samples: Smoothed paths, in all four chains together.
            seed: Fixes the draws.

        Example:
            >>> data = bridge.filter(readings, num_particles=100).to_arviz(num_samples=40)
        """
        from pyro_isb.export import groups  # xarray is slow to import

        if self.model is None:
            raise ValueError("Only the filter of a BridgeModel can be exported, not of a process.")
        paths = self.smooth(groups.whole_chains(num_samples), seed=seed)
        if (self.particles[1] != self.particles[1, 0]).any():  # identical particles are no collapse
            _warn_of_few_ancestors(paths)
        statistics = {
            name: [getattr(item, field) for item in self.updates]
            for name, field in groups.FILTER_STATISTICS.items()
        }
        record = groups.of_filter(statistics, self.observation_times, float(self.log_evidence))
        with seeded(seed, 1):
            path_groups = groups.of_smoothed_paths(
                self.model, paths, is_posterior=not self.tempered
            )
        return groups.assemble(path_groups | {"sample_stats": record})

    def __repr__(self) -> str:
        return (
            f"FilterResult(particles={list(self.particles.shape)}, "
            f"log_evidence={float(self.log_evidence.detach()):.4g})"
        )


def _warn_of_few_ancestors(paths: Tensor) -> None:
    """Warn if smoothed paths ``[num_times, n, *event]`` share few distinct states at some time.

    ArviZ's ESS cannot detect this path degeneracy. The first and last times are not checked, since
    either may be a single given point.
    """
    counts = [len(flatten(states).unique(dim=0)) for states in paths]
    distinct = min(counts[1:-1], default=math.inf)
    if distinct < min(_FEW_ANCESTORS, paths.shape[1] / 4):
        warnings.warn(
            f"At some time the {paths.shape[1]} paths pass through only {distinct} distinct "
            "states, so ArviZ's ESS overstates what they are worth there. Raise `num_particles`.",
            WeightCollapseWarning,
            stacklevel=5,
        )


def _transition_weights(
    process: Process, x: Tensor, mean: Tensor, deviation: Tensor
) -> Iterator[Tensor]:
    """Yield backward simulation's weights ``p(x_s | particle_i)``, in row blocks ``[S, N]``.

    ``x`` are the smoothed states at the later time. ``mean`` ``[N, *event]`` and ``deviation`` give
    each earlier particle's Gaussian transition. Each row is known up to a constant factor.
    """
    if not process.has_plain_noise:
        # Resampling may have moved a noise-free coordinate, which no step would then reach exactly.
        deviation = deviation.maximum(_MIN_DEVIATION * mean.std(0))
        for block in x.split(max(1, _BLOCK_ENTRIES // mean.numel())):
            yield process.kernel.log_density(block[:, None], mean, deviation).softmax(1)
        return
    sources, targets = (flatten((y - mean.mean(0)) / deviation).double() for y in (mean, x))
    for block in targets.split(max(1, _BLOCK_ENTRIES // len(mean))):
        distances = squared_distances(block, sources)
        distances = distances.sub_(distances.amin(1, keepdim=True)).float()
        yield distances.clamp_max_(120).mul_(-0.5).exp_()
