"""Which groups of one snapshot become which of the next, and by how much each must multiply."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.groups.groups import Groups

_PRESENT = 0.04  # of a group's share of both snapshots, below which one has only strays in it
_AS_NEAR = 1.5  # times the distance of the nearest group, within which another may be the origin
_MISSED = 5.0  # individuals that a group should have had, before it is taken to have died out
LARGEST_LOG_CHANGE = 6.0  # of a log mass, about its prior


@dataclass(frozen=True, eq=False)
class Lineages:
    """The lineage of each point of two snapshots. No individual need move between lineages.

    A later group descends from the nearest earlier one, once a shift of the whole cloud is allowed
    for. So groups that part or merge are one lineage, and so is a single cloud, however it moves.

    Attributes:
        is_new: Which later points lie in a group that has appeared beside one that stays in place.
        is_gone: Which earlier points lie in a group from which no later one need descend.
    """

    first: Tensor
    last: Tensor
    is_new: Tensor
    is_gone: Tensor

    @classmethod
    def of(
        cls, first: Tensor, last: Tensor, *, caution: float = 1.0, blur: float = 0.0
    ) -> "Lineages":
        """Find them for two clouds. The options are those of :meth:`Groups.find`."""
        return cls.among(
            Groups.find(torch.cat([first, last]), caution=caution, blur=blur), first, last
        )

    @classmethod
    def among(cls, groups: Groups, first: Tensor, last: Tensor) -> "Lineages":
        """Find them, given the groups of both clouds together."""
        owners = groups(first), groups(last)
        members = [torch.nn.functional.one_hot(own, len(groups)).double() for own in owners]
        shares = torch.stack([part.mean(0) for part in members])
        present = shares > _PRESENT * shares.sum(0)
        means = [
            part.T @ flatten(cloud).double() / part.sum(0).clamp_min(1)[:, None]
            for part, cloud in zip(members, (first, last), strict=True)
        ]
        by_shift = _distances(means[0], means[1], shares * present)
        links = (by_shift <= _AS_NEAR * by_shift.amin(1, keepdim=True)) & present[1]
        distances, descends = by_shift[0], links[0].clone()
        was_large = shares[0] * len(last) >= _MISSED
        is_gone = present[0] & was_large & ~links.any(2).all(0)
        stays = descends.diagonal().clone()
        nearest = distances.argmin(1)
        has_died = stays[nearest] & was_large
        merges = present[0] & ~descends.any(1) & ~has_died
        descends[merges, nearest[merges]] = True
        is_new = ~present[0] & descends[stays & (shares[1] > shares[0] / 4)].any(0)
        descends |= torch.diag(~present.all(0))  # strays go with the group that they lie in
        lineage = _connected(torch.nn.functional.pad(descends, (len(groups), 0, 0, len(groups))))
        earlier, later = owners
        return cls(lineage[earlier], lineage[len(groups) + later], is_new[later], is_gone[earlier])

    def __len__(self) -> int:
        return len(self.first.unique())

    @property
    def changed_share(self) -> float:
        """The total variation distance between the lineages' shares of the two snapshots."""
        count = int(max(self.first.max(), self.last.max())) + 1
        before, after = (
            own.bincount(minlength=count) / len(own) for own in (self.first, self.last)
        )
        return float((after - before).abs().sum()) / 2

    def log_masses(self, log_prior: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
        """Return by how much the first points ``sources`` multiply to make up the ``targets``.

        Within a lineage their masses stay in proportion to their ``log_prior``. They average one.
        """
        own, count = self.first[sources], int(max(self.first.max(), self.last.max())) + 1
        prior = log_prior.double().softmax(0)
        expected = prior.new_zeros(count).index_add_(0, own, prior)
        found = self.last[targets].bincount(minlength=count) / len(targets)
        change = (found / expected)[own].log().clamp(-LARGEST_LOG_CHANGE, LARGEST_LOG_CHANGE)
        return (log_prior + change).log_softmax(0) + prior.new_tensor(len(own)).log()


def _distances(first: Tensor, last: Tensor, shares: Tensor) -> Tensor:
    """Return the distances ``[shifts, earlier, later]`` between the groups' means.

    The earlier means are shifted by nothing, by the change of the cloud's mean, or by that of the
    groups' unweighted mean. The best shift comes first, and then any that is nearly as good. A
    group with no share is infinitely far.
    """
    shifts = [torch.zeros_like(first[0])]
    for weights in (shares, shares.sign()):
        weights = weights / weights.sum(1, keepdim=True)
        shifts.append(weights[1] @ last - weights[0] @ first)
    distances = torch.cdist(first + torch.stack(shifts)[:, None], last.expand(3, -1, -1))
    distances = distances.where(shares[0][:, None] * shares[1] > 0, torch.inf)
    costs, order = (distances.amin(1).nan_to_num(posinf=0) @ shares[1]).sort(stable=True)
    return distances[order[costs <= _AS_NEAR * costs[0]]]


def _connected(linked: Tensor) -> Tensor:
    """Number the connected parts of a graph, given which of its nodes are ``linked`` ``[k, k]``."""
    reached = linked | linked.T | torch.eye(len(linked), dtype=torch.bool, device=linked.device)
    for _ in range(len(linked).bit_length()):
        reached = reached.float() @ reached.float() > 0
    return reached.long().argmax(1).unique(return_inverse=True)[1]
