"""Langevin dynamics within groups, for a process whose marginals have no closed form.

A finite memory needs the density at each time, which is estimated here from simulated states.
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

_PATHS, _STRETCH = 2048, 10  # to which the mixtures are fitted; steps that share their clusters
_ROWS_PER_COMPONENT, _FEWEST_COMPONENTS = 50, 12
_COARSE_CLUSTERS, _EM_STEPS = 3, 5


@dataclass(frozen=True, eq=False)
class PathMixing:
    """At each time of a grid, a Gaussian mixture of the states and a kernel that keeps it."""

    grid: TimeGrid
    tables: list[tuple[MixtureDensity, Mixing]]

    @classmethod
    def of(cls, problem: Problem, process: Process) -> "PathMixing":
        """Fit the forward ``process``, with as many components as the problem's rows can show."""
        tables: list[tuple[MixtureDensity, Mixing]] = []
        x, grown = None, process.example.new_zeros(_PATHS)
        last = problem.grid.num_steps
        with seeded(0):
            for start, end in pairwise([*range(0, last, _STRETCH), last]):
                wanted = np.arange(start, end + 1)
                paths, log_weights = simulate_weighted(process, _PATHS, wanted, x, start)
                stretch = list(_followed(problem, paths, (grown + log_weights).softmax(1)))
                tables += stretch[1:] if tables else stretch
                x, grown = paths[-1], grown + log_weights[-1]
        return cls(problem.grid, tables)

    def __call__(self, x: Tensor, before: float, after: float, memory: Tensor) -> Tensor:
        """Mix states that leave a time of the grid, for as long as its whole step takes."""
        index = int(self.grid.nearest(np.array([before]))[0])
        if not math.isclose(self.grid.times[index], before, abs_tol=1e-9 * self.grid.duration):
            return x
        density, mixing = self.tables[index]
        length = float(self.grid.lengths[index - (after < before)])
        return mixing(density, x, torch.zeros_like(memory, dtype=torch.long), length / memory)


def _followed(
    problem: Problem, paths: Tensor, weights: Tensor
) -> Iterator[tuple[MixtureDensity, Mixing]]:
    """Cluster paths ``[times, n, *event]`` by both their ends, and follow the clusters by EM.

    A network learns a few rows by heart, so its paths clump. Groups are therefore found among no
    more paths than a snapshot has rows.
    """
    rows, size = _typical_rows(problem), problem.example.numel()
    count = np.clip(rows // _ROWS_PER_COMPONENT, _FEWEST_COMPONENTS, _FEWEST_COMPONENTS * size**2)
    ends = flatten((paths[[0, -1]] / problem.spread).transpose(0, 1))
    coarse = k_means(ends, _COARSE_CLUSTERS)[0].to(ends)  # which shows the scale within groups
    within = ends - coarse.T @ (coarse @ ends / coarse.sum(1, keepdim=True).clamp_min(1))
    shares = k_means(ends / within.std(0).clamp_min(1e-3), int(count))
    groups = torch.nn.functional.one_hot(find_groups(problem, paths[-1], paths[-1, :rows])).float()

    basis = Basis.principal(list(paths), problem.spread)
    block_size = basis.block_size
    for number, (x, weight) in enumerate(zip(paths, weights, strict=True)):
        sufficient = statistics(basis.inward(x), block_size)
        for _ in range(1 if number else _EM_STEPS):
            shares = GaussianMixture.fit(sufficient, weight * shares, block_size).responsibilities(
                sufficient
            )
        mixture = GaussianMixture.fit(sufficient, weight * shares, block_size)
        covariances = mixture.group_covariances((shares @ groups).argmax(2))
        yield MixtureDensity.of(basis, mixture), Mixing.of(mixture, covariances)


def _typical_rows(problem: Problem) -> int:
    """Return the median size of the plentiful snapshots, or else of the two ends."""
    rows = [len(item) for item in in_windows(problem).all_snapshots if len(item) >= PLENTIFUL]
    ends = problem.initial, problem.terminal
    rows = rows or [len(end) if isinstance(end, Tensor) else _PATHS for end in ends]
    return int(np.clip(np.median(rows), PLENTIFUL, _PATHS))
