"""Mixing individuals within their groups, in a way that changes no marginal.

Adding the drift ``A ∇log p / 2`` and noise of covariance ``A`` leaves a marginal ``p`` as it is.
Here ``A`` is twice the covariance of an individual's group, over its memory, and ``p`` is a mixture
of Gaussians fitted to the process's own paths. A move picks a component by its responsibility, and
takes an autoregressive step within it. That keeps the mixture exactly, however thin it is. A
move that would leave the individual's group is rejected, which keeps it too.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_columns, seeded
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.groups.groups import Groups
from pyro_isb.groups.mixture import ROUNDS, Mixture, Statistics, clusters
from pyro_isb.model.defaults import PLENTIFUL
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.model.windows import in_windows
from pyro_isb.smc.sampling import stretches

_PATHS, _STRETCH = 2048, 10  # to which the mixtures are fitted; steps that share their clusters
_ROWS_PER_COMPONENT, _FEWEST_COMPONENTS = 50, 12
_GROUPED, _CAUTION = (
    1000,
    0.4,
)  # paths that show the groups, whose valleys are shallower than the data's
_COARSE_CLUSTERS = 3
_MOST_FORGOTTEN, _MOST_MOVES = 0.06, 8  # in one move; and moves in one step
_BLOCK = 8192


@dataclass(frozen=True, eq=False)
class _MixingKernel:
    """The moves at one time, in coordinates in which each component is standard normal.

    Attributes:
        centre: With ``axes`` ``[d, d]``, it takes states in spreads to the mixture's points.
        colouring: From each component's own leading coordinates to the points', ``[k, r, r]``.
        groups: Which group each component belongs to, ``[k, groups]``.
        ratios: In its own coordinates, the variances of its group, ``[k, d]``.
    """

    centre: Tensor
    axes: Tensor
    mixture: Mixture
    colouring: Tensor
    whitening: Tensor
    ratios: Tensor
    groups: Tensor

    @classmethod
    def of(cls, centre: Tensor, axes: Tensor, mixture: Mixture, groups: Tensor) -> "_MixingKernel":
        (covariances, variances), inverse = mixture.joined(groups), mixture.root.inverse()
        sizes, turns = torch.linalg.eigh(inverse @ covariances @ inverse.mT)
        ratios = torch.cat([sizes.clamp_min(0), variances / mixture.variances], 1)
        members = torch.nn.functional.one_hot(groups.unique(return_inverse=True)[1]).float()
        return cls(centre, axes, mixture, mixture.root @ turns, turns.mT @ inverse, ratios, members)

    def __call__(self, x: Tensor, forgotten: Tensor) -> Tensor:
        points, rank = (x - self.centre) @ self.axes, self.colouring.shape[1]
        shares = self.mixture.responsibilities(Statistics(points)).T
        own = draw_columns(shares)[:, 0]
        lead, rest = (points - self.mixture.means[own]).tensor_split([rank], 1)
        deviations = self.mixture.variances[own].sqrt()
        z = torch.cat([(self.whitening[own] * lead[:, None]).sum(2), rest / deviations], 1)
        pull = (forgotten[:, None] * self.ratios[own]).clamp_max(1)
        change = (pull * (2 - pull)).sqrt() * torch.randn_like(z, dtype=torch.float32) - pull * z
        lead, rest = change.tensor_split([rank], 1)
        change = torch.cat([(self.colouring[own] * lead[:, None]).sum(2), rest * deviations], 1)
        if self.groups.shape[1] > 1:
            both = shares, self.mixture.responsibilities(Statistics(points + change)).T
            before, after = ((part @ self.groups).argmax(1) for part in both)
            change = change * (before == after)[:, None]
        return x + change @ self.axes.T


@dataclass(frozen=True, eq=False)
class Mixing:
    """The moves at each time of a grid."""

    grid: TimeGrid
    spread: Tensor
    moves: list[_MixingKernel]

    @classmethod
    def of(cls, problem: Problem, process: Process) -> "Mixing":
        """Fit the forward ``process``, with as many components as the problem's rows can show."""
        rows = [len(s) for s in in_windows(problem).all_snapshots if len(s) >= PLENTIFUL]
        ends = problem.initial, problem.terminal
        rows = rows or [len(end) if isinstance(end, Tensor) else _PATHS for end in ends]
        spread = problem.spread.flatten().double()
        count = min(np.median(rows), _PATHS) // _ROWS_PER_COMPONENT
        count = int(np.clip(count, _FEWEST_COMPONENTS, _FEWEST_COMPONENTS * len(spread) ** 2))
        moves: list[_MixingKernel] = []
        with seeded(0):
            for paths, log_weights in stretches(process, _PATHS, _STRETCH):
                found = _fitted(flatten(paths, 2) / spread, log_weights.double().softmax(1), count)
                moves += found[bool(moves) :]
        return cls(problem.grid, spread, moves)

    def __call__(self, x: Tensor, before: float, time: float, memory: Tensor) -> Tensor:
        """Mix the states that have come from ``before`` to ``time``; each has its own ``memory``.

        Between the times of the grid nothing is done, and the next one makes up for it.
        """
        index = int(self.grid.nearest(np.array([time]))[0])
        if not math.isclose(self.grid.times[index], time, abs_tol=1e-9 * self.grid.duration):
            return x
        rates = float(self.grid.lengths[index - (time > before)]) / memory.to(x.device)
        counts = (rates / _MOST_FORGOTTEN).ceil().clamp_max(_MOST_MOVES)
        flat, forgotten = flatten(x) / self.spread, -torch.expm1(-rates / counts)
        for number in range(int(counts.max())):
            for rows in (counts > number).nonzero()[:, 0].split(_BLOCK):
                flat[rows] = self.moves[index](flat[rows], forgotten[rows])
        return (flat * self.spread).to(x).view_as(x)


def _fitted(paths: Tensor, weights: Tensor, count: int) -> list[_MixingKernel]:
    """Cluster paths ``[times, n, d]`` by both their ends, and follow the clusters by EM."""
    ends, centres = paths[[0, -1]].transpose(0, 1).flatten(1), paths.mean(1, keepdim=True)
    coarse = clusters(ends, _COARSE_CLUSTERS).double()  # which shows the scale within groups
    within = ends - coarse @ (coarse.T @ ends / coarse.sum(0).clamp_min(1)[:, None])
    shares = clusters(ends / within.std(0).clamp_min(1e-3), count).T
    groups = Groups.find(paths[-1, :_GROUPED], caution=_CAUTION)(paths[-1])
    groups = torch.nn.functional.one_hot(groups).to(shares)
    moves: list[_MixingKernel] = []
    middle = (paths - centres)[len(paths) // 2]
    axes = torch.linalg.eigh(middle.T @ middle)[1].flip(1)
    for points, centre, weight in zip((paths - centres) @ axes, centres, weights, strict=True):
        statistics = Statistics(points)
        for _ in range(1 if moves else ROUNDS):
            shares = Mixture.fit(statistics, weight * shares).responsibilities(statistics)
        mixture = Mixture.fit(statistics, weight * shares)
        moves.append(_MixingKernel.of(centre, axes, mixture, (shares @ groups).argmax(1)))
    return moves
