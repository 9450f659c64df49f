"""Langevin mixing within groups, for a process whose marginals have no closed form.

A finite memory adds moves that leave each time's marginal invariant. They need its density, which
is estimated here by fitting Gaussian mixtures to simulated states.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.groups.mixture import GaussianMixture, k_means, statistics
from pyro_isb.mixtures.basis import Basis
from pyro_isb.mixtures.density import MixtureDensity
from pyro_isb.mixtures.mixing import Mixing
from pyro_isb.model.defaults import PLENTIFUL
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.model.windows import in_windows
from pyro_isb.smc.sampling import simulate_weighted
from pyro_isb.warm_start.closed_form import find_groups

_PATHS = 2048  # simulated paths to which the mixtures are fitted
_STEPS_PER_WINDOW = 10  # grid steps that share one k-means clustering
_ROWS_PER_COMPONENT, _MIN_COMPONENTS = 50, 12
_COARSE_CLUSTERS, _EM_STEPS = 3, 5


@dataclass(frozen=True, eq=False)
class PathMixing:
    """A Markov kernel for each grid time, which mixes states but keeps their marginal invariant.

    Attributes:
        tables: For each time of the ``grid``, a Gaussian mixture that approximates the marginal,
            and the Ornstein-Uhlenbeck moves within its components.
    """

    grid: TimeGrid
    tables: list[tuple[MixtureDensity, Mixing]]

    @classmethod
    def of(cls, problem: Problem, process: Process) -> "PathMixing":
        """Build for each grid time a Langevin kernel that mixes states but keeps their marginal.

        Each marginal is a Gaussian mixture, fitted to paths of the forward ``process`` under their
        growth weights.
        """
        tables: list[tuple[MixtureDensity, Mixing]] = []
        x = None
        log_growth = process.example.new_zeros(_PATHS)
        last = problem.grid.num_steps
        with seeded(0):
            for start, end in pairwise([*range(0, last, _STEPS_PER_WINDOW), last]):
                wanted = np.arange(start, end + 1)
                paths, log_weights = simulate_weighted(process, _PATHS, wanted, x, start)
                window = list(_fit_mixtures(problem, paths, (log_growth + log_weights).softmax(1)))
                tables += window[1:] if tables else window
                x = paths[-1]
                log_growth = log_growth + log_weights[-1]
        return cls(problem.grid, tables)

    def __call__(self, x: Tensor, before: float, after: float, memory: Tensor) -> Tensor:
        """Apply Langevin moves that keep the marginal to ``x``, ahead of a step from ``before``.

        ``memory`` is each path's relaxation time, and ``after``, the step's end, gives only the
        direction. The moves for a whole step of the fit's grid are made at its start, so ``x`` is
        returned unchanged if ``before`` is not a time of that grid.
        """
        index = int(self.grid.nearest(np.array([before]))[0])
        if not math.isclose(self.grid.times[index], before, abs_tol=1e-9 * self.grid.duration):
            return x
        density, mixing = self.tables[index]
        length = float(self.grid.lengths[index - (after < before)])
        return mixing(density, x, torch.zeros_like(memory, dtype=torch.long), length / memory)


def _fit_mixtures(
    problem: Problem, paths: Tensor, weights: Tensor
) -> Iterator[tuple[MixtureDensity, Mixing]]:
    """Yield a Gaussian mixture and its Langevin kernel per time of ``[times, n, *event]`` paths.

    ``weights``, ``[times, n]``, sum to one at each time. The paths are clustered by k-means on
    their first and last states. EM starts from those clusters, and then from the previous time's
    responsibilities.

    The kernel is preconditioned by the covariance of each well-separated cluster of states. Those
    clusters are found on no more paths than a snapshot has rows, since a network memorises a small
    snapshot and its paths then form spurious clumps.
    """
    rows = _typical_rows(problem)
    dim = problem.example.numel()
    count = np.clip(rows // _ROWS_PER_COMPONENT, _MIN_COMPONENTS, _MIN_COMPONENTS * dim**2)
    ends = flatten((paths[[0, -1]] / problem.spread).transpose(0, 1))
    # Coordinates are scaled by their standard deviation within a few coarse clusters.
    coarse = k_means(ends, _COARSE_CLUSTERS)[0].to(ends)
    residuals = ends - coarse.T @ (coarse @ ends / coarse.sum(1, keepdim=True).clamp_min(1))
    responsibilities = k_means(ends / residuals.std(0).clamp_min(1e-3), int(count))
    groups = torch.nn.functional.one_hot(find_groups(problem, paths[-1], paths[-1, :rows])).float()

    basis = Basis.principal(list(paths), problem.spread)
    block_size = basis.block_size
    for number, (x, weight) in enumerate(zip(paths, weights, strict=True)):
        sufficient = statistics(basis.inward(x), block_size)
        for _ in range(1 if number else _EM_STEPS):
            mixture = GaussianMixture.fit(sufficient, weight * responsibilities, block_size)
            responsibilities = mixture.responsibilities(sufficient)
        mixture = GaussianMixture.fit(sufficient, weight * responsibilities, block_size)
        covariances = mixture.group_covariances((responsibilities @ groups).argmax(2))
        yield MixtureDensity.of(basis, mixture), Mixing.of(mixture, covariances)


def _typical_rows(problem: Problem) -> int:
    """Return the median number of rows in the snapshots of 20 or more, or else in the two ends.

    The result is clipped to between 20 and the number of simulated paths.
    """
    rows = [len(item) for item in in_windows(problem).all_snapshots if len(item) >= PLENTIFUL]
    ends = problem.initial, problem.terminal
    rows = rows or [len(end) if isinstance(end, Tensor) else _PATHS for end in ends]
    return int(np.clip(np.median(rows), PLENTIFUL, _PATHS))
