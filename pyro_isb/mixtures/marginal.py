"""The ensemble's Gaussian mixtures for the cloud of one time."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb._support.random import seeded
from pyro_isb.groups.mixture import Mixture, k_means, normalised, statistics
from pyro_isb.model.defaults import PLENTIFUL

_SIZES = (1, 2, 3, 5, 8, 13, 24, 40)  # which are tried until two in turn are refused
_FEWEST_ROWS = 6  # of an average component
_FOLDS, _VALIDATED_ROWS, _MOST_RUNS = 3, 1500, 4
_EM_STEPS, _EM_ROWS = 4, 2048
_BLOCK = 1024  # rows whose responsibilities are held at once


@dataclass(frozen=True, eq=False)
class Marginal:
    """One mixture for each member, with the covariance of the group that each component lies in."""

    mixture: Mixture
    group_covariances: BlockDiagonal


class Clustering(NamedTuple):
    """The members' mixtures of one cloud.

    Attributes:
        exemplars: For each component ``[members, k]``, a row that lies in the same stratum.
        losses: The mean negative log-likelihood of a row, before each step of EM.
    """

    mixture: Mixture
    exemplars: Tensor
    losses: Tensor


def choose_size(points: Tensor, rank: int) -> int:
    """Return the most components that cross-validation does not show to be too many.

    Too few components blur real cells, while an ensemble averages out the noise of too many. So a
    size is refused only if its held-out log-likelihood is two standard errors below the best. No
    seed changes the result. A few rows are point masses, with a component each.
    """
    if len(points) < PLENTIFUL:
        return len(points)
    scores: dict[int, Tensor] = {}
    with seeded(0):
        sample = points[torch.randperm(len(points), device=points.device)[:_VALIDATED_ROWS]]
        for size in (size for size in _SIZES if size * _FEWEST_ROWS <= len(points)):
            scores[size] = _held_out_log_densities(sample, size, rank)
            best = max(scores.values(), key=lambda values: float(values.sum()))
            adequate = [size for size, values in scores.items() if not _is_below(values, best)]
            if adequate[-1] not in list(scores)[-2:]:
                break
    return adequate[-1]


def _held_out_log_densities(points: Tensor, size: int, rank: int) -> Tensor:
    """Return each point's log density under the average of a few mixtures of the other folds."""
    sufficient, runs = statistics(points, rank), min(_VALIDATED_ROWS // len(points), _MOST_RUNS)
    folds = torch.arange(len(points), device=points.device) % _FOLDS
    is_held = torch.nn.functional.one_hot(folds).T.float()
    shares = k_means(points, size, runs * _FOLDS).unflatten(0, (runs, _FOLDS))
    for _ in range(_EM_STEPS - 1 if size > 1 else 0):
        mixture = Mixture.fit(sufficient, shares * (1 - is_held)[:, None], rank).shrunk()
        shares = mixture.responsibilities(sufficient)
    mixture = Mixture.fit(sufficient, shares * (1 - is_held)[:, None], rank).shrunk()
    return (mixture.log_density(sufficient).logsumexp(0) * is_held).sum(0)


def _is_below(values: Tensor, best: Tensor) -> bool:
    """Whether the mean of the paired differences is negative by two standard errors."""
    differences = values - best
    return bool(differences.mean() < -2 * differences.std() / len(differences) ** 0.5)


def cluster(points: Tensor, strata: Tensor, size: int, rank: int) -> Clustering:
    """Fit each member's mixture by EM, from its own k-means start and under its own bootstrap.

    The Bayesian bootstrap weighs the rows in all but the last step, which counts each row once.
    So every member passes through the rows as they are: a chance change in the shares of distant
    groups would send paths from one to another.

    Args:
        points: ``[n, d]``.
        strata: A number for each point, ``[members, n]``. No component spans two strata.
        size: The number of components, unless there are more strata.
    """
    rows = _stratified_sample(strata)
    shares = _stratified_k_means(points[rows], strata[:, rows], size)
    exemplars = rows[shares.argmax(2)]
    component_strata = strata.gather(1, exemplars)
    sufficient = statistics(points, rank)
    bootstrap = torch.empty_like(shares[:, :1]).exponential_()

    def e_step(mixture: Mixture, rows: Tensor) -> tuple[Tensor, Tensor]:
        logits = mixture.log_joint(sufficient[rows])
        if strata.any():
            logits.masked_fill_(component_strata[..., None] != strata[:, None, rows], -1e29)
        largest = logits.amax(1)
        shares = normalised(logits)
        return shares, (shares.amax(1).log() - largest).mean()

    mixture = Mixture.fit(sufficient[rows], shares, rank).shrunk()
    losses = []
    for _ in range(_EM_STEPS - 1):
        shares, loss = e_step(mixture, rows)
        mixture = Mixture.fit(sufficient[rows], shares * bootstrap, rank).shrunk()
        losses.append(loss)
    totals = points.new_zeros(())
    for block in torch.arange(len(points), device=points.device).split(_BLOCK):
        totals = totals + e_step(mixture, block)[0].double() @ sufficient[block]
    final = Mixture.of_totals(totals, rank).shrunk()
    weights = final.weights.where(final.weights > 1e-6, 0) / len(points)
    return Clustering(
        Mixture(weights, final.means, final.covariances), exemplars, torch.stack(losses)
    )


def _stratified_sample(strata: Tensor) -> Tensor:
    """Return at most about :data:`_EM_ROWS` random rows, among which every stratum occurs."""
    order = torch.randperm(strata.shape[1], device=strata.device)
    if len(order) <= _EM_ROWS:
        return order
    ones = [(own == label).nonzero()[0] for own in strata.unique(dim=0) for label in own.unique()]
    return torch.cat([order[:_EM_ROWS], *ones]).unique()


def _stratified_k_means(points: Tensor, strata: Tensor, size: int) -> Tensor:
    """Return memberships ``[members, k, n]`` in clusters that each lie within one stratum."""
    partitions, which = strata.unique(dim=0, return_inverse=True)
    size = max(size, *(len(own.unique()) for own in partitions))
    shares = points.new_zeros(len(strata), size, len(points), dtype=torch.float32)
    for number, own in enumerate(partitions):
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
