"""The ensemble's Gaussian mixtures for the cloud of one time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb._support.random import seeded
from pyro_isb.groups.mixture import GaussianMixture, k_means, normalised, statistics
from pyro_isb.model.defaults import PLENTIFUL

_SIZES, _MOST_COMPONENTS = (1, 2, 3, 5, 9), 40  # that are cross-validated; and that are used
_ROWS_PER_COORDINATE = 20  # from which cross-validation would see any shape that matters
_FEWEST_ROWS = 6  # of an average component
_FOLDS, _VALIDATED_ROWS, _MOST_RUNS = 3, 1500, 4
_EM_STEPS, _EM_ROWS = 4, 1500
_BLOCK = 1024  # rows whose responsibilities are held at once


@dataclass(frozen=True, eq=False)
class Marginal:
    """One mixture for each member, with the covariance of the group that each component lies in."""

    mixture: GaussianMixture
    group_covariances: BlockDiagonal


class Clustering(NamedTuple):
    """The members' mixtures of one cloud.

    Attributes:
        exemplars: For each component ``[members, k]``, a row with its label in the partition.
        losses: The mean negative log-likelihood of a row, before each step of EM.
    """

    mixture: GaussianMixture
    exemplars: Tensor
    losses: Tensor


def choose_sizes(clouds: Sequence[Tensor], block_size: int, *, has_real_noise: bool) -> list[int]:
    """Return the number of components for each cloud, which no seed changes.

    Too few blur real cells, and lose which part of a cloud goes where, while the ensemble averages
    out the noise of too many. So each cloud gets the most that :func:`_plausible_sizes` allows.

    If one Gaussian fits every cloud, each gets one, since the bridge between Gaussians is exactly
    Schrödinger's. That takes plentiful rows for their dimension, or a diffusion that is declared or
    learned, which ``has_real_noise`` says.
    """
    sizes = [_plausible_sizes(points, block_size) for points in clouds]
    has_power = all(len(x) >= _ROWS_PER_COORDINATE * x.shape[1] for x in clouds if len(x) > 1)
    if all(1 in own for own in sizes) and (has_real_noise or has_power):
        return [1] * len(clouds)
    return [max(own) for own in sizes]


def _plausible_sizes(points: Tensor, block_size: int) -> list[int]:
    """Return the sizes whose held-out log-likelihood is within two standard errors of the best.

    If the largest size that is tried is the best, the cloud gets as many as its rows allow. Under
    20 rows are point masses, with a component each.
    """
    if len(points) < PLENTIFUL:
        return [len(points)]
    most = min(_MOST_COMPONENTS, len(points) // _FEWEST_ROWS)
    with seeded(0):
        sample = points[torch.randperm(len(points), device=points.device)[:_VALIDATED_ROWS]]
        scores = {k: _held_out_log_densities(sample, k, block_size) for k in _SIZES if k <= most}
    best = max(scores, key=lambda size: float(scores[size].sum()))
    if best == _SIZES[-1]:
        return [most]
    return [size for size, values in scores.items() if not _is_below(values, scores[best])]


def _held_out_log_densities(points: Tensor, size: int, block_size: int) -> Tensor:
    """Return each point's log density under the average of a few mixtures of the other folds."""
    sufficient, runs = (
        statistics(points, block_size),
        min(_VALIDATED_ROWS // len(points), _MOST_RUNS),
    )
    folds = torch.arange(len(points), device=points.device) % _FOLDS
    is_held = torch.nn.functional.one_hot(folds).T.float()
    shares = k_means(points, size, runs * _FOLDS).unflatten(0, (runs, _FOLDS))
    for _ in range(_EM_STEPS - 1 if size > 1 else 0):
        mixture = GaussianMixture.fit(
            sufficient, shares * (1 - is_held)[:, None], block_size
        ).shrunk()
        shares = mixture.responsibilities(sufficient)
    mixture = GaussianMixture.fit(sufficient, shares * (1 - is_held)[:, None], block_size).shrunk()
    return (mixture.log_density(sufficient).logsumexp(0) * is_held).sum(0)


def _is_below(values: Tensor, best: Tensor) -> bool:
    """Whether the mean of the paired differences is negative by two standard errors."""
    differences = values - best
    return bool(differences.mean() < -2 * differences.std() / len(differences) ** 0.5)


def cluster(points: Tensor, partitions: Tensor, size: int, block_size: int) -> Clustering:
    """Fit each member's mixture by EM, from its own k-means start and under its own bootstrap.

    The Bayesian bootstrap weighs the rows in all but the last step, which counts each row once.
    So every member passes through the rows as they are: a chance change in the shares of distant
    groups would send paths from one to another.

    Args:
        points: ``[n, d]``.
        partitions: Each member's label of each point, ``[members, n]``. No component spans two.
        size: The number of components, unless there are more labels.
    """
    rows = _covering_sample(partitions)
    shares = _partitioned_k_means(points[rows], partitions[:, rows], size)
    exemplars = rows[shares.argmax(2)]
    component_parts = partitions.gather(1, exemplars)
    sufficient = statistics(points, block_size)
    bootstrap = torch.empty_like(shares[:, :1]).exponential_()

    def e_step(mixture: GaussianMixture, rows: Tensor) -> tuple[Tensor, Tensor]:
        logits = mixture.log_joint(sufficient[rows])
        if partitions.any():
            logits.masked_fill_(component_parts[..., None] != partitions[:, None, rows], -1e29)
        largest = logits.amax(1)
        shares = normalised(logits)
        return shares, (shares.amax(1).log() - largest).mean()

    mixture = GaussianMixture.fit(sufficient[rows], shares, block_size).shrunk()
    losses = []
    for _ in range(_EM_STEPS - 1):
        shares, loss = e_step(mixture, rows)
        mixture = GaussianMixture.fit(sufficient[rows], shares * bootstrap, block_size).shrunk()
        losses.append(loss)
    totals = points.new_zeros(())
    for block in torch.arange(len(points), device=points.device).split(_BLOCK):
        totals = totals + e_step(mixture, block)[0].double() @ sufficient[block]
    final = GaussianMixture.of_totals(totals, block_size).shrunk()
    weights = final.weights.where(final.weights > 1e-6, 0) / len(points)
    return Clustering(
        GaussianMixture(weights, final.means, final.covariances), exemplars, torch.stack(losses)
    )


def _covering_sample(partitions: Tensor) -> Tensor:
    """Return at most about :data:`_EM_ROWS` random rows, among which every label occurs."""
    order = torch.randperm(partitions.shape[1], device=partitions.device)
    if len(order) <= _EM_ROWS:
        return order
    ones = [
        (own == label).nonzero()[0] for own in partitions.unique(dim=0) for label in own.unique()
    ]
    return torch.cat([order[:_EM_ROWS], *ones]).unique()


def _partitioned_k_means(points: Tensor, partitions: Tensor, size: int) -> Tensor:
    """Return memberships ``[members, k, n]`` in clusters that each have one label."""
    distinct, which = partitions.unique(dim=0, return_inverse=True)
    size = max(size, *(len(own.unique()) for own in distinct))
    shares = points.new_zeros(len(partitions), size, len(points), dtype=torch.float32)
    for number, own in enumerate(distinct):
        members = (which == number).nonzero()[:, 0]
        counts, first = own.bincount(), 0
        for label, clusters in enumerate(_apportioned(counts, size).tolist()):
            rows = (own == label).nonzero()[:, 0]
            if clusters:
                block = shares.new_zeros(len(members), clusters, len(points))
                block[..., rows] = k_means(points[rows], clusters, len(members))
                shares[members, first : first + clusters] = block
                first += clusters
    return shares


def _apportioned(counts: Tensor, seats: int) -> Tensor:
    """Share out the ``seats`` in proportion to the counts, with one at least for each (Adams)."""
    divisors = torch.arange(seats, device=counts.device) + 1e-9
    winners = (counts[:, None] / divisors).flatten().topk(seats).indices // seats
    return winners.bincount(minlength=len(counts))
