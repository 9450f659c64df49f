"""Fitting each ensemble member's Gaussian mixture to one snapshot, and choosing its size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb._support.random import seeded
from pyro_isb.groups.mixture import GaussianMixture, k_means, normalised, statistics
from pyro_isb.model.defaults import PLENTIFUL

_CANDIDATE_SIZES = (1, 2, 3, 5, 9)  # the numbers of components that are cross-validated
_MAX_COMPONENTS = 40
_ROWS_PER_COORDINATE = 20  # from which cross-validation has the power to reject a single Gaussian
_MIN_ROWS_PER_COMPONENT = 6  # on average
_FOLDS = 3
_VALIDATED_ROWS = 1500  # the largest subsample that is cross-validated
_MAX_RUNS = 4  # of EM on each fold, whose densities are averaged
_EM_STEPS = 4
_EM_ROWS = 1500  # the largest subsample for all but the last step of EM
_BLOCK_ROWS = 1024  # rows whose responsibilities are held at once


@dataclass(frozen=True, eq=False)
class Marginal:
    """A snapshot's distribution, as one Gaussian mixture for each ensemble member.

    Attributes:
        group_covariances: For each component ``[members, k]``, the covariance of the whole
            well-separated cluster that contains it. It preconditions the Langevin dynamics.
    """

    mixture: GaussianMixture
    group_covariances: BlockDiagonal


class Clustering(NamedTuple):
    """The result of EM on one snapshot: a Gaussian mixture for each ensemble member.

    Attributes:
        exemplars: For each component, the index ``[members, k]`` of a row that was assigned to it
            at the start, by which the component's group and lineage can be looked up.
        losses: The mean negative log-likelihood of a row, before each step of EM.
    """

    mixture: GaussianMixture
    exemplars: Tensor
    losses: Tensor


def choose_sizes(clouds: Sequence[Tensor], block_size: int, *, has_real_noise: bool) -> list[int]:
    """Choose the number of mixture components for each cloud ``[n, d]``, by cross-validation.

    Too few components blur the data and the coupling, while the ensemble averages out the noise of
    too many. So each cloud gets the largest number that cross-validation cannot reject, whatever
    the seed.

    If one Gaussian is plausible for every cloud, each gets one, since the Schrödinger bridge
    between Gaussians is exact. That also requires 20 rows for each dimension, or
    ``has_real_noise``: a diffusion that is declared or learned, and not only assumed.
    """
    sizes = [_plausible_sizes(points, block_size) for points in clouds]
    has_power = all(len(x) >= _ROWS_PER_COORDINATE * x.shape[1] for x in clouds if len(x) > 1)
    if all(1 in plausible for plausible in sizes) and (has_real_noise or has_power):
        return [1] * len(clouds)
    return [max(plausible) for plausible in sizes]


def _plausible_sizes(points: Tensor, block_size: int) -> list[int]:
    """Return the numbers of mixture components that cross-validation on ``points`` cannot reject.

    Their held-out log-likelihood is within two standard errors of the best. If the largest
    candidate is the best, return only the most that the rows allow: one for every six, up to 40.
    Fewer than 20 rows get one component each.
    """
    if len(points) < PLENTIFUL:
        return [len(points)]
    max_size = min(_MAX_COMPONENTS, len(points) // _MIN_ROWS_PER_COMPONENT)
    with seeded(0):
        sample = points[torch.randperm(len(points), device=points.device)[:_VALIDATED_ROWS]]
        scores = {
            k: _held_out_log_densities(sample, k, block_size)
            for k in _CANDIDATE_SIZES
            if k <= max_size
        }
    best = max(scores, key=lambda size: float(scores[size].sum()))
    if best == _CANDIDATE_SIZES[-1]:
        return [max_size]
    return [
        size for size, values in scores.items() if not _is_significantly_lower(values, scores[best])
    ]


def _held_out_log_densities(points: Tensor, size: int, block_size: int) -> Tensor:
    """Return each point's cross-validated log density ``[n]``, for mixtures of ``size`` components.

    The density is summed over a few runs of EM on the other folds. So it is their average, up to a
    factor that does not depend on ``size``.
    """
    sufficient = statistics(points, block_size)
    runs = min(_VALIDATED_ROWS // len(points), _MAX_RUNS)
    folds = torch.arange(len(points), device=points.device) % _FOLDS
    is_held_out = torch.nn.functional.one_hot(folds).T.float()
    is_training = (1 - is_held_out)[:, None]
    responsibilities = k_means(points, size, runs * _FOLDS).unflatten(0, (runs, _FOLDS))
    for _ in range(_EM_STEPS - 1 if size > 1 else 0):
        mixture = GaussianMixture.fit(sufficient, responsibilities * is_training, block_size)
        responsibilities = mixture.shrunk().responsibilities(sufficient)
    mixture = GaussianMixture.fit(sufficient, responsibilities * is_training, block_size).shrunk()
    return (mixture.log_density(sufficient).logsumexp(0) * is_held_out).sum(0)


def _is_significantly_lower(values: Tensor, best: Tensor) -> bool:
    """Whether the mean of the paired differences ``values − best`` is below -2 standard errors."""
    differences = values - best
    return bool(differences.mean() < -2 * differences.std() / len(differences) ** 0.5)


def cluster(points: Tensor, partitions: Tensor, size: int, block_size: int) -> Clustering:
    """Fit a Gaussian mixture to ``points`` for each ensemble member, by k-means and EM.

    EM takes four steps, with covariances shrunk towards the pooled one, and all but the last use
    about 1,500 rows at most. Each member has its own k-means start, and its own Bayesian bootstrap
    weights (Rubin, 1981) in all but the last step of EM. The last step weights all rows equally, so
    that every member keeps the observed proportions of the groups: a chance change in those would
    force paths to travel between distant groups.

    Args:
        points: ``[n, d]``.
        partitions: Each member's label of each point, ``[members, n]``. No component spans two.
        size: The number of components, unless there are more labels.
        block_size: The number of leading coordinates among which covariances are dense.
    """
    rows = _covering_sample(partitions)
    responsibilities = _partitioned_k_means(points[rows], partitions[:, rows], size)
    exemplars = rows[responsibilities.argmax(2)]
    component_labels = partitions.gather(1, exemplars)
    sufficient = statistics(points, block_size)
    bootstrap = torch.empty_like(responsibilities[:, :1]).exponential_()

    def e_step(mixture: GaussianMixture, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return responsibilities for ``rows``, masked by label, and their mean ``−log p(x)``."""
        logits = mixture.log_joint(sufficient[rows])
        if partitions.any():
            logits.masked_fill_(component_labels[..., None] != partitions[:, None, rows], -1e29)
        largest = logits.amax(1)
        responsibilities = normalised(logits)
        return responsibilities, (responsibilities.amax(1).log() - largest).mean()

    mixture = GaussianMixture.fit(sufficient[rows], responsibilities, block_size).shrunk()
    losses = []
    for _ in range(_EM_STEPS - 1):
        responsibilities, loss = e_step(mixture, rows)
        mixture = GaussianMixture.fit(
            sufficient[rows], responsibilities * bootstrap, block_size
        ).shrunk()
        losses.append(loss)
    totals = points.new_zeros(())
    for block in torch.arange(len(points), device=points.device).split(_BLOCK_ROWS):
        totals = totals + e_step(mixture, block)[0].double() @ sufficient[block]
    final = GaussianMixture.of_totals(totals, block_size).shrunk()
    weights = final.weights.where(final.weights > 1e-6, 0) / len(points)
    mixture = GaussianMixture(weights, final.means, final.covariances)
    return Clustering(mixture, exemplars, torch.stack(losses))


def _covering_sample(partitions: Tensor) -> Tensor:
    """Return the indices of about 1,500 random rows at most, including one with every label.

    ``partitions`` ``[members, n]`` holds each ensemble member's label of each row.
    """
    order = torch.randperm(partitions.shape[1], device=partitions.device)
    if len(order) <= _EM_ROWS:
        return order
    one_per_label = [
        (labels == label).nonzero()[0]
        for labels in partitions.unique(dim=0)
        for label in labels.unique()
    ]
    return torch.cat([order[:_EM_ROWS], *one_per_label]).unique()


def _partitioned_k_means(points: Tensor, partitions: Tensor, size: int) -> Tensor:
    """Run k-means within each label of ``partitions`` ``[members, n]``, once for each member.

    The ``size`` clusters are shared among the labels in proportion to their points, with at least
    one each. Return one-hot memberships ``[members, k, n]``.
    """
    distinct, labelling_of_member = partitions.unique(dim=0, return_inverse=True)
    size = max(size, *(len(labels.unique()) for labels in distinct))
    memberships = points.new_zeros(len(partitions), size, len(points), dtype=torch.float32)
    for number, labels in enumerate(distinct):
        members = (labelling_of_member == number).nonzero()[:, 0]
        counts = labels.bincount()
        first = 0
        for label, clusters in enumerate(_apportioned(counts, size).tolist()):
            rows = (labels == label).nonzero()[:, 0]
            if clusters:
                block = memberships.new_zeros(len(members), clusters, len(points))
                block[..., rows] = k_means(points[rows], clusters, len(members))
                memberships[members, first : first + clusters] = block
                first += clusters
    return memberships


def _apportioned(counts: Tensor, seats: int) -> Tensor:
    """Divide ``seats`` into integers in proportion to ``counts``, by Adams's apportionment method.

    Every positive count gets at least one.
    """
    divisors = torch.arange(seats, device=counts.device) + 1e-9
    winners = (counts[:, None] / divisors).flatten().topk(seats).indices // seats
    return winners.bincount(minlength=len(counts))
