"""Matching the clusters of consecutive snapshots, and the growth that their proportions imply."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.groups.groups import Groups

_MIN_PRESENCE = 0.04  # a group is absent from a snapshot with less of its two summed proportions
_TIE_RATIO = 1.5  # distances within this factor of the smallest count as tied with it
_MIN_EXPECTED_COUNT = 5.0  # a group can die out only if this many later points were expected
LARGEST_LOG_CHANGE = 6.0  # the bound on a log growth factor's deviation from its prior


@dataclass(frozen=True, eq=False)
class Lineages:
    """A partition of two snapshots' points into lineages: sets of clusters linked by descent.

    A later cluster descends from the nearest earlier ones, after allowing for a shift of the whole
    cloud. Lineages are the connected components of that relation. So clusters that split or merge
    form one lineage, and so does a single cluster, however far it moves.

    Attributes:
        first: The lineage index of each point of the earlier snapshot.
        last: The lineage index of each point of the later snapshot.
        is_new: Which later points lie in a new cluster whose parent cluster also persists.
        is_gone: Which earlier points lie in a cluster that may have no descendants.
    """

    first: Tensor
    last: Tensor
    is_new: Tensor
    is_gone: Tensor

    @classmethod
    def among(cls, groups: Groups, first: Tensor, last: Tensor) -> "Lineages":
        """Return the lineages of snapshots ``first`` and ``last``, given their joint clustering.

        A later cluster descends from the nearest earlier ones, after allowing for a shift of the
        whole cloud, and a lineage is a connected component of that relation. An earlier cluster
        with no descendant joins the nearest later one, unless it seems to have died out. The result
        also flags the points of clusters that are new, or may be gone.
        """
        labels = groups(first), groups(last)
        members = [torch.nn.functional.one_hot(label, len(groups)).double() for label in labels]
        proportions = torch.stack([part.mean(0) for part in members])
        present = proportions > _MIN_PRESENCE * proportions.sum(0)
        means = [
            part.T @ flatten(cloud).double() / part.sum(0).clamp_min(1)[:, None]
            for part, cloud in zip(members, (first, last), strict=True)
        ]
        by_shift = _shifted_distances(means[0], means[1], proportions * present)
        links = (by_shift <= _TIE_RATIO * by_shift.amin(1, keepdim=True)) & present[1]
        distances = by_shift[0]
        descends = links[0].clone()
        was_large = proportions[0] * len(last) >= _MIN_EXPECTED_COUNT
        is_gone = present[0] & was_large & ~links.any(2).all(0)
        persists = descends.diagonal().clone()
        nearest = distances.argmin(1)
        has_died = persists[nearest] & was_large
        merges = present[0] & ~descends.any(1) & ~has_died
        descends[merges, nearest[merges]] = True
        is_new = ~present[0] & descends[persists & (proportions[1] > proportions[0] / 4)].any(0)
        descends |= torch.diag(~present.all(0))  # outliers keep the lineage of their group
        # The graph's nodes are the earlier groups, followed by the later ones.
        adjacency = torch.nn.functional.pad(descends, (len(groups), 0, 0, len(groups)))
        lineage = _connected_components(adjacency)
        earlier, later = labels
        return cls(lineage[earlier], lineage[len(groups) + later], is_new[later], is_gone[earlier])

    def __len__(self) -> int:
        return len(self.first.unique())

    @property
    def changed_share(self) -> float:
        """The total variation distance between the two snapshots' proportions of lineages.

        A lineage is a set of clusters linked by descent.
        """
        count = int(max(self.first.max(), self.last.max())) + 1
        before, after = (
            labels.bincount(minlength=count) / len(labels) for labels in (self.first, self.last)
        )
        return float((after - before).abs().sum()) / 2

    def log_masses(self, log_prior: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
        """Return log growth factors for earlier points that match the later lineage proportions.

        ``sources`` and ``targets`` index the earlier and the later snapshot, and ``log_prior``
        holds each source's prior log factor. For a source in lineage ``l`` (a set of clusters
        linked by descent), the factor is proportional to ``prior * q_l / p_l``, where ``q_l`` is
        the lineage's proportion of the targets and ``p_l`` its proportion of the prior mass. The
        ratio is clipped, and the factors average one.
        """
        labels = self.first[sources]
        count = int(max(self.first.max(), self.last.max())) + 1
        prior = log_prior.double().softmax(0)
        expected = prior.new_zeros(count).index_add_(0, labels, prior)
        observed = self.last[targets].bincount(minlength=count) / len(targets)
        log_ratio = (
            (observed / expected)[labels].log().clamp(-LARGEST_LOG_CHANGE, LARGEST_LOG_CHANGE)
        )
        return (log_prior + log_ratio).log_softmax(0) + prior.new_tensor(len(labels)).log()


def _shifted_distances(first: Tensor, last: Tensor, proportions: Tensor) -> Tensor:
    """Return distances ``[shifts, earlier, later]`` between group means, under plausible shifts.

    The earlier means ``first`` ``[k, d]`` are shifted by zero, by the change of the cloud's mean,
    or by the change of the groups' unweighted mean. A shift's cost is the mean distance from the
    later means ``last`` to their nearest earlier ones. The cheapest comes first, then any within
    ``_TIE_RATIO`` of it. ``proportions`` ``[2, k]`` weights the groups in each snapshot; one with
    zero is infinitely far.
    """
    shifts = [torch.zeros_like(first[0])]
    for weights in (proportions, proportions.sign()):
        weights = weights / weights.sum(1, keepdim=True)
        shifts.append(weights[1] @ last - weights[0] @ first)
    distances = torch.cdist(first + torch.stack(shifts)[:, None], last.expand(3, -1, -1))
    distances = distances.where(proportions[0][:, None] * proportions[1] > 0, torch.inf)
    costs, order = (distances.amin(1).nan_to_num(posinf=0) @ proportions[1]).sort(stable=True)
    return distances[order[costs <= _TIE_RATIO * costs[0]]]


def _connected_components(linked: Tensor) -> Tensor:
    """Return each node's connected component, given the adjacency matrix ``linked`` ``[k, k]``."""
    reached = linked | linked.T | torch.eye(len(linked), dtype=torch.bool, device=linked.device)
    for _ in range(len(linked).bit_length()):
        reached = reached.float() @ reached.float() > 0
    return reached.long().argmax(1).unique(return_inverse=True)[1]
