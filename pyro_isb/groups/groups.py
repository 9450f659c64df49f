"""Groups: the clusters of a point cloud that are separated by nearly empty space.

A Gaussian mixture is chosen by BIC, on the cloud's leading principal axes. Two components are
separated if the density between them falls below 40% of that at either mode, and the gap holds no
more points than outliers would explain. Components that are not separated are merged into groups.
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

_VALLEY_RATIO = 0.4  # a valley's density must be below this fraction of the lower mode's
_CLUSTER_RADIUS = 2.5  # in standard deviations; points beyond it may lie in the gap
_OUTLIER_FRACTION = 0.03  # of points that are expected in a gap anyway, such as doublets
_STANDARD_ERRORS = 2.0  # by which the count in a gap may exceed that expectation

_MAX_POINTS = 1500
_COMPONENTS = (1, 2, 3, 4, 6, 8, 11, 15)  # tried in turn, until two in a row do not improve BIC
_MAX_EM_STEPS = 12
_EM_TOLERANCE = 0.004  # on the mean L1 change of a point's responsibilities
_MIN_JITTER = 0.05  # of the largest standard deviation, so that tied values do not form groups
_MIN_COMPONENT_SIZE = 4.0  # points


@dataclass(frozen=True, eq=False)
class Groups:
    """A classifier of states into well-separated clusters, each a union of Gaussian components.

    Attributes:
        centre: The mean ``[d]`` of the flattened states.
        axes: Scaled principal axes ``[d, r]``. The mixture is over ``(x - centre) @ axes``.
        of_component: The group of each of the mixture's components, numbered from 0.
    """

    centre: Tensor
    axes: Tensor
    mixture: GaussianMixture
    of_component: Tensor

    @classmethod
    def find(cls, cloud: Tensor, *, blur: float = 0.0, caution: float = 1.0) -> "Groups":
        """Cluster the points ``cloud`` ``[n, *event]`` into well-separated groups.

        A Gaussian mixture is fitted to at most 1,500 points on their six leading principal axes,
        and components with no density valley between them are merged. ``blur`` is the standard
        deviation of Gaussian jitter that hides finer structure. A higher ``caution`` requires
        deeper and emptier density valleys between groups. Neither a seed nor the order of the rows
        changes the result.
        """
        return cls.attempts(cloud, 1, blur=blur, caution=caution)[0]

    @classmethod
    @torch.no_grad()
    def attempts(cls, cloud: Tensor, count: int, *, blur: float, caution: float) -> list["Groups"]:
        """Return ``count`` clusterings as by :meth:`find`, each with its own jitter and EM start.

        Each divides the points ``cloud`` into well-separated groups, and they differ where the
        evidence for a split is marginal. ``blur`` is the jitter's least standard deviation, and a
        higher ``caution`` requires emptier valleys between groups.
        """
        with seeded(0):
            rows = canonical_order(cloud)[torch.randperm(len(cloud), device=cloud.device)]
            x = flatten(cloud[rows[:_MAX_POINTS]]).double()
            centre = x.mean(0)
            rank = min(CORRELATED, *x.shape)
            axes = torch.svd_lowrank(x - centre, min(3 * CORRELATED, *x.shape), 4)[2][:, :rank]
            scale = max(float(((x - centre) @ axes[:, 0]).square().mean().sqrt()), blur) or 1.0
            points = ((x - centre) @ axes / scale).expand(count, -1, -1)
            points = points + max(_MIN_JITTER, blur / scale) * torch.randn_like(points)
            mixtures = _best_mixtures(points)
        return [
            cls(centre, axes / scale, mixture, _merge_components(mixture, jittered, caution))
            for mixture, jittered in zip(mixtures, points, strict=True)
        ]

    def __len__(self) -> int:
        return int(self.of_component.max()) + 1

    def __call__(self, x: Tensor) -> Tensor:
        """Return the index ``[n]`` of the group with the most responsibility for each state.

        A group is a set of Gaussian mixture components, whose responsibilities are summed.
        """
        points = (flatten(x) - self.centre) @ self.axes
        responsibilities = self.mixture.responsibilities(statistics(points, points.shape[1]))
        totals = responsibilities.new_zeros(len(self), len(x)).index_add_(
            0, self.of_component, responsibilities
        )
        return totals.max(0).indices


def _best_mixtures(points: Tensor) -> list[GaussianMixture]:
    """Return the Gaussian mixture with the best BIC for each set of points ``[attempts, n, r]``.

    The search is over the number of components, and over whether they share one covariance. It
    maximises ``log-likelihood - parameters * log(n) / 2``.
    """
    attempts, count, size = points.shape
    sufficient = statistics(points, size)
    covariance_parameters = size * (size + 1) / 2
    best: dict[int, GaussianMixture] = {}
    scores = points.new_full((attempts,), -math.inf)
    failures = torch.zeros_like(scores)
    for components in (k for k in _COMPONENTS if k == 1 or 2 * _MIN_COMPONENT_SIZE * k <= count):
        responsibilities = k_means(points[0], components, attempts)
        is_searching = failures < 2
        failures += 1
        allows_unpooled = 1 < components <= count / (3 * size)
        for is_pooled in (True, False) if allows_unpooled else (True,):
            mixtures, responsibilities = _run_em(sufficient, responsibilities, size, is_pooled)
            kept = (mixtures.weights > 0).sum(1)
            parameters = kept * (size + 1) + covariance_parameters * (1 if is_pooled else kept)
            bic = mixtures.log_density(sufficient).sum(1) - parameters * math.log(count) / 2
            for attempt in (is_searching & (bic > scores)).nonzero()[:, 0].tolist():
                best[attempt] = mixtures[attempt, mixtures.weights[attempt] > 0]
                scores[attempt], failures[attempt] = bic[attempt], 0
        if (failures >= 2).all():
            break
    return [best[attempt] for attempt in range(attempts)]


def _run_em(
    sufficient: Tensor, responsibilities: Tensor, size: int, is_pooled: bool
) -> tuple[GaussianMixture, Tensor]:
    """Run EM from ``responsibilities`` ``[attempts, k, n]``, dropping tiny components.

    ``sufficient`` holds the :func:`statistics` of points in ``size`` dimensions. If ``is_pooled``,
    the components share one covariance. Return the mixtures and their final responsibilities.
    """
    components, count = responsibilities.shape[1:]
    min_count = min(
        _MIN_COMPONENT_SIZE * (1 if is_pooled else size / 2 + 0.5), count / components / 2
    )
    for _ in range(_MAX_EM_STEPS):
        previous = responsibilities
        is_kept = responsibilities.sum(2, keepdim=True) >= min_count
        mixture = GaussianMixture.fit(sufficient, responsibilities * is_kept, size)
        mixture = mixture.pooled() if is_pooled else mixture
        responsibilities = mixture.responsibilities(sufficient)
        if (responsibilities - previous).abs().sum(1).mean() < _EM_TOLERANCE:
            break
    return mixture, responsibilities


def _merge_components(mixture: GaussianMixture, points: Tensor, caution: float) -> Tensor:
    """Merge the mixture's components agglomeratively, and return each one's group index ``[k]``.

    Pairs are taken in order of Mahalanobis distance. A pair is merged unless a density valley
    separates the ``points`` of the two components, or those of their current groups, along Fisher's
    discriminant. Without the second test, one broad component of outliers would link all groups.
    """
    assignments = mixture.responsibilities(statistics(points, points.shape[1])).max(0).indices
    x = points.cpu().numpy()
    labels = assignments.cpu().numpy()
    means = mixture.means.cpu().numpy()
    component_covariances = mixture.covariances.block.cpu().numpy()
    singletons = np.arange(len(means))
    groups = singletons
    group_covariances = component_covariances

    def distance(pair: tuple[int, int]) -> float:
        gap = means[pair[1]] - means[pair[0]]
        return gap @ np.linalg.solve(
            component_covariances[pair[0]] + component_covariances[pair[1]], gap
        )

    def are_separated(i: int, j: int, partition: np.ndarray, covariances: np.ndarray) -> bool:
        lower, upper = (x[partition[labels] == partition[k]] for k in (i, j))
        axis = np.linalg.solve(covariances[i] + covariances[j], upper.mean(0) - lower.mean(0))
        return _are_separated(lower @ axis, upper @ axis, caution)

    for i, j in sorted(combinations(np.unique(labels).tolist(), 2), key=distance):
        if (
            groups[i] == groups[j]
            or are_separated(i, j, singletons, component_covariances)
            or are_separated(i, j, groups, group_covariances)
        ):
            continue
        groups = np.where(groups == groups[j], groups[i], groups)
        group_covariances = (
            mixture.group_covariances(assignments.new_tensor(groups)).block.cpu().numpy()
        )
    return assignments.new_tensor(np.unique(groups, return_inverse=True)[1])


def _are_separated(lower: np.ndarray, upper: np.ndarray, caution: float) -> bool:
    """Whether a nearly empty density valley separates two one-dimensional samples.

    ``lower`` has the smaller mean. The pooled count in a sliding window must dip below
    ``_VALLEY_RATIO ** caution`` times that at either mode. Also, the count ``m`` in the central gap
    must be explained by outliers: ``caution * m ≤ e + 2 √(e + 1)``, with
    ``e = _OUTLIER_FRACTION * √(n_lower n_upper)``.
    """
    start, lower_width = _mode_and_width(lower, -1)
    end, upper_width = _mode_and_width(upper, 1)
    both = np.concatenate([lower, upper])
    third = (end - start) / 3
    counts = (np.abs(both[:, None] - np.linspace(start, end, 9)) < (end - start) / 8).sum(0)
    if not counts.min() < _VALLEY_RATIO**caution * counts[[0, -1]].min():
        return False
    gap_start = start + max(third, _CLUSTER_RADIUS * lower_width)
    gap_end = end - max(third, _CLUSTER_RADIUS * upper_width)
    if gap_end - gap_start < min(third / 2, (lower_width + upper_width) / 2):
        return True  # the gap is too narrow for its count to be informative
    in_gap = np.sum((gap_start < both) & (both < gap_end))
    expected = _OUTLIER_FRACTION * math.sqrt(len(lower) * len(upper))
    return bool(caution * in_gap <= expected + _STANDARD_ERRORS * math.sqrt(expected + 1))


def _mode_and_width(x: np.ndarray, far_side: int) -> tuple[float, float]:
    """Return a robust mode (a trimmed median) and standard deviation of a one-dimensional sample.

    The deviation is the 68% quantile of the distances on one side of the mode: below it if
    ``far_side`` is -1, above it if 1. Callers pick the side that faces away from the other cluster.
    """
    trimmed = x
    for _ in range(2):
        centre = _quantile(trimmed, 0.5)
        offsets = far_side * (x - centre)
        width = _quantile(offsets[offsets >= 0], 0.68)
        trimmed = x[np.abs(offsets) <= max(2 * width, np.abs(offsets).min())]
    return centre, width


def _quantile(x: np.ndarray, level: float) -> float:
    """Return ``np.quantile(x, level)`` for a vector, without that function's large overhead."""
    return float(np.interp(level * (len(x) - 1), np.arange(len(x)), np.sort(x)))
