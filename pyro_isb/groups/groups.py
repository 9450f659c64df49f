"""The groups of a cloud: its parts that have nearly empty space between them.

A mixture of Gaussians is chosen by BIC, on the cloud's leading principal axes. Two components
are apart if the density between them falls below 40% of that at each, and hardly anyone is seen
on the way from one to the other. All other components are joined into groups.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import canonical_order, flatten
from pyro_isb._support.random import seeded
from pyro_isb.groups.mixture import CORRELATED, GaussianMixture, k_means, statistics

_VALLEY = 0.4  # of the density at the lower of two components, below which they may be apart
_REACH = 2.5  # of a component, in standard deviations
_STRAYS, _STANDARD_ERRORS = 0.03, 2.0  # the share that lies beyond it anyway, as doublets do

_MOST_POINTS = 1500
_COMPONENTS = (1, 2, 3, 4, 6, 8, 11, 15)  # that are tried, until two in turn are no better
_STEPS, _SETTLED = 12, 0.004  # of EM, unless the responsibilities change by less than this
_BLUR = 0.05  # of the largest standard deviation, so that repeated values are no groups
_FEWEST = 4.0  # points of a component


@dataclass(frozen=True, eq=False)
class Groups:
    """Tells the group of any state.

    Attributes:
        centre: With ``axes`` ``[d, r]``, it takes flat states to the mixture's points.
        of_component: The group of each of the mixture's components, numbered from 0.
    """

    centre: Tensor
    axes: Tensor
    mixture: GaussianMixture
    of_component: Tensor

    @classmethod
    def find(cls, cloud: Tensor, *, blur: float = 0.0, caution: float = 1.0) -> "Groups":
        """Find those of ``cloud`` ``[n, *event]``, ignoring any detail finer than ``blur``.

        A higher ``caution`` asks for deeper and emptier valleys. Neither a seed nor the order of
        the rows changes the result.
        """
        return cls.attempts(cloud, 1, blur=blur, caution=caution)[0]

    @classmethod
    @torch.no_grad()
    def attempts(cls, cloud: Tensor, count: int, *, blur: float, caution: float) -> list["Groups"]:
        """Do :meth:`find` from ``count`` random starts, which differ where a split is in doubt."""
        with seeded(0):
            rows = canonical_order(cloud)[torch.randperm(len(cloud), device=cloud.device)]
            x = flatten(cloud[rows[:_MOST_POINTS]]).double()
            centre, rank = x.mean(0), min(CORRELATED, *x.shape)
            axes = torch.svd_lowrank(x - centre, min(3 * CORRELATED, *x.shape), 4)[2][:, :rank]
            size = max(float(((x - centre) @ axes[:, 0]).square().mean().sqrt()), blur) or 1.0
            points = ((x - centre) @ axes / size).expand(count, -1, -1)
            points = points + max(_BLUR, blur / size) * torch.randn_like(points)
            mixtures = _best_mixtures(points)
        return [
            cls(centre, axes / size, mixture, _joined(mixture, own, caution))
            for mixture, own in zip(mixtures, points, strict=True)
        ]

    def __len__(self) -> int:
        return int(self.of_component.max()) + 1

    def __call__(self, x: Tensor) -> Tensor:
        """Return the group ``[n]`` of each state."""
        points = (flatten(x) - self.centre) @ self.axes
        shares = self.mixture.responsibilities(statistics(points, points.shape[1]))
        totals = shares.new_zeros(len(self), len(x)).index_add_(0, self.of_component, shares)
        return totals.max(0).indices


def _best_mixtures(points: Tensor) -> list[GaussianMixture]:
    """Return the mixture with the best BIC for each set of points ``[attempts, n, r]``.

    Its components may or may not share one covariance.
    """
    attempts, count, size = points.shape
    sufficient, entries = statistics(points, size), size * (size + 1) / 2
    best: dict[int, GaussianMixture] = {}
    scores = points.new_full((attempts,), -math.inf)
    failures = torch.zeros_like(scores)
    for components in (k for k in _COMPONENTS if k == 1 or 2 * _FEWEST * k <= count):
        shares = k_means(points[0], components, attempts)
        is_searching = failures < 2
        failures += 1
        for is_pooled in (True, False)[: 1 + (1 < components <= count / (3 * size))]:
            mixtures, shares = _fitted(sufficient, shares, size, is_pooled)
            kept = (mixtures.weights > 0).sum(1)
            parameters = kept * (size + 1) + entries * (1 if is_pooled else kept)
            bic = mixtures.log_density(sufficient).sum(1) - parameters * math.log(count) / 2
            for attempt in (is_searching & (bic > scores)).nonzero()[:, 0].tolist():
                best[attempt] = mixtures[attempt, mixtures.weights[attempt] > 0]
                scores[attempt], failures[attempt] = bic[attempt], 0
        if (failures >= 2).all():
            break
    return [best[attempt] for attempt in range(attempts)]


def _fitted(
    sufficient: Tensor, shares: Tensor, size: int, is_pooled: bool
) -> tuple[GaussianMixture, Tensor]:
    """Run EM from these responsibilities, emptying the components that have too few points."""
    components, count = shares.shape[1:]
    fewest = min(_FEWEST * (1 if is_pooled else size / 2 + 0.5), count / components / 2)
    for _ in range(_STEPS):
        before = shares
        mixture = GaussianMixture.fit(
            sufficient, shares * (shares.sum(2, keepdim=True) >= fewest), size
        )
        mixture = mixture.pooled() if is_pooled else mixture
        shares = mixture.responsibilities(sufficient)
        if (shares - before).abs().sum(1).mean() < _SETTLED:
            break
    return mixture, shares


def _joined(mixture: GaussianMixture, points: Tensor, caution: float) -> Tensor:
    """Return each component's group. Neighbouring components are joined, the nearest first.

    Neither they nor the groups that they have so far may be apart, along Fisher's discriminant.
    Without the second test, one broad component of stray points would join everything.
    """
    owners = mixture.responsibilities(statistics(points, points.shape[1])).max(0).indices
    x, owned = points.cpu().numpy(), owners.cpu().numpy()
    means, own = mixture.means.cpu().numpy(), mixture.covariances.block.cpu().numpy()
    alone = np.arange(len(means))
    groups, joint = alone, own

    def distance(pair: tuple[int, int]) -> float:
        gap = means[pair[1]] - means[pair[0]]
        return gap @ np.linalg.solve(own[pair[0]] + own[pair[1]], gap)

    def are_apart(i: int, j: int, parts: np.ndarray, covariances: np.ndarray) -> bool:
        lower, upper = (x[parts[owned] == parts[k]] for k in (i, j))
        axis = np.linalg.solve(covariances[i] + covariances[j], upper.mean(0) - lower.mean(0))
        return _are_apart(lower @ axis, upper @ axis, caution)

    for i, j in sorted(combinations(np.unique(owned).tolist(), 2), key=distance):
        if groups[i] == groups[j] or are_apart(i, j, alone, own) or are_apart(i, j, groups, joint):
            continue
        groups = np.where(groups == groups[j], groups[i], groups)
        joint = mixture.group_covariances(owners.new_tensor(groups)).block.cpu().numpy()
    return owners.new_tensor(np.unique(groups, return_inverse=True)[1])


def _are_apart(lower: np.ndarray, upper: np.ndarray, caution: float) -> bool:
    """Whether two sets of numbers have a valley between them, with nobody on the way across it.

    The way is its middle, beyond the reach of both sets.
    """
    (start, first_width), (end, last_width) = _peak(lower, -1), _peak(upper, 1)
    both, third = np.concatenate([lower, upper]), (end - start) / 3
    counts = (np.abs(both[:, None] - np.linspace(start, end, 9)) < (end - start) / 8).sum(0)
    if not counts.min() < _VALLEY**caution * counts[[0, -1]].min():
        return False
    first = start + max(third, _REACH * first_width)
    last = end - max(third, _REACH * last_width)
    if last - first < min(third / 2, (first_width + last_width) / 2):
        return True  # since the valley is too narrow to show anyone on the way
    on_the_way = np.sum((first < both) & (both < last))
    strays = _STRAYS * math.sqrt(len(lower) * len(upper))
    return bool(caution * on_the_way <= strays + _STANDARD_ERRORS * math.sqrt(strays + 1))


def _peak(x: np.ndarray, far_side: int) -> tuple[float, float]:
    """Return where numbers are densest, and their spread on the side where no others lie."""
    near = x
    for _ in range(2):
        centre = _quantile(near, 0.5)
        gaps = far_side * (x - centre)
        width = _quantile(gaps[gaps >= 0], 0.68)
        near = x[np.abs(gaps) <= max(2 * width, np.abs(gaps).min())]
    return centre, width


def _quantile(x: np.ndarray, level: float) -> float:
    """Return ``np.quantile``, whose overhead would be most of the time that joining takes."""
    return float(np.interp(level * (len(x) - 1), np.arange(len(x)), np.sort(x)))
