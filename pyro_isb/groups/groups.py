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

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.groups.mixture import CORRELATED, Mixture, Statistics, clusters

_VALLEY = 0.4  # of the density at the lower of two components, below which they may be apart
_REACH = 2.5  # of a component, in standard deviations
_STRAYS, _STANDARD_ERRORS = 0.03, 2.0  # the share that lies beyond it anyway, as doublets do

_MOST_POINTS = 1500
_COMPONENTS = (1, 2, 3, 4, 6, 8, 11, 15)  # that are tried, until two in turn are no better
_STEPS = 12  # of EM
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
    mixture: Mixture
    of_component: Tensor

    @classmethod
    @torch.no_grad()
    def find(cls, cloud: Tensor, *, blur: float = 0.0, caution: float = 1.0) -> "Groups":
        """Find those of ``cloud`` ``[n, *event]``, ignoring any detail finer than ``blur``.

        A higher ``caution`` asks for deeper and emptier valleys.
        """
        with seeded(0):
            x = flatten(
                cloud[torch.randperm(len(cloud), device=cloud.device)[:_MOST_POINTS]]
            ).double()
            centre, rank = x.mean(0), min(CORRELATED, *x.shape)
            axes = torch.svd_lowrank(x - centre, min(3 * CORRELATED, *x.shape), 4)[2][:, :rank]
            size = max(float(((x - centre) @ axes[:, 0]).square().mean().sqrt()), blur) or 1.0
            points = (x - centre) @ axes / size
            points = points + max(_BLUR, blur / size) * torch.randn_like(points)
            mixture = _best_mixture(points)
        return cls(centre, axes / size, mixture, _joined(mixture, points, caution))

    def __len__(self) -> int:
        return int(self.of_component.max()) + 1

    def __call__(self, x: Tensor) -> Tensor:
        """Return the group ``[n]`` of each state."""
        shares = self.mixture.responsibilities(Statistics((flatten(x) - self.centre) @ self.axes))
        totals = shares.new_zeros(len(self), len(x)).index_add_(0, self.of_component, shares)
        return totals.max(0).indices


def _best_mixture(points: Tensor) -> Mixture:
    """Return the mixture with the best BIC, whose components may or may not share a covariance."""
    count, size = points.shape
    statistics = Statistics(points)
    failures = 0
    best: tuple[float, Mixture | None] = (-math.inf, None)
    for components in (k for k in _COMPONENTS if k == 1 or 2 * _FEWEST * k <= count):
        shares = clusters(points, components).T
        failures += 1
        for is_pooled in (True, False)[: 1 + (1 < components <= count / (3 * size))]:
            mixture, shares = _fitted(statistics, shares, is_pooled)
            kept, entries = len(shares), size * (size + 1) / 2
            parameters = kept * (size + 1) + entries * (1 if is_pooled else kept)
            score = float(mixture.log_density(statistics).sum()) - parameters * math.log(count) / 2
            if score > best[0]:
                best, failures = (score, mixture), 0
        if failures == 2:
            break
    assert best[1] is not None
    return best[1]


def _fitted(statistics: Statistics, shares: Tensor, is_pooled: bool) -> tuple[Mixture, Tensor]:
    """Run EM from these responsibilities, dropping the components that have too few points."""
    components, count = shares.shape
    fewest = min(_FEWEST * (1 if is_pooled else statistics.size / 2 + 0.5), count / components / 2)
    for _ in range(_STEPS if components > 1 else 1):
        mixture = Mixture.fit(statistics, shares[shares.sum(1) >= fewest])
        mixture = mixture.pooled() if is_pooled else mixture
        shares = mixture.responsibilities(statistics)
    return mixture, shares


def _joined(mixture: Mixture, points: Tensor, caution: float) -> Tensor:
    """Return each component's group. Neighbouring components are joined, the nearest first.

    Neither they nor the groups that they have so far may be apart. Without the second test, one
    broad component of stray points would join everything.
    """
    owners = mixture.responsibilities(Statistics(points)).max(0).indices
    means = mixture.means
    groups = torch.arange(len(means), device=points.device)

    def axis(i: int, j: int, covariances: Tensor, gap: Tensor) -> Tensor:
        return torch.linalg.solve(covariances[i] + covariances[j], gap)

    def distance(pair: tuple[int, int]) -> float:
        gap = means[pair[1]] - means[pair[0]]
        return float(gap @ axis(*pair, mixture.covariances, gap))

    def are_apart(i: int, j: int, parts: Tensor) -> bool:
        lower, upper = (points[parts[owners] == parts[k]] for k in (i, j))
        along = axis(i, j, mixture.joined(parts)[0], upper.mean(0) - lower.mean(0))
        return _are_apart((lower @ along).cpu().numpy(), (upper @ along).cpu().numpy(), caution)

    alone = groups.clone()
    for i, j in sorted(combinations(owners.unique().tolist(), 2), key=distance):
        if groups[i] != groups[j] and not (are_apart(i, j, alone) or are_apart(i, j, groups)):
            groups = groups.where(groups != groups[j], groups[i])
    return groups.unique(return_inverse=True)[1]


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
        centre = float(np.median(near))
        gaps = far_side * (x - centre)
        width = float(np.quantile(gaps[gaps >= 0], 0.68))
        near = x[np.abs(gaps) <= max(2 * width, np.abs(gaps).min())]
    return centre, width
