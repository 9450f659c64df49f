"""The ensemble's Gaussian mixtures at one time, and the assignment of states to components."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb.groups.mixture import GaussianMixture, normalised, statistics
from pyro_isb.mixtures.basis import Basis

_LARGEST_IN_FLOAT32 = 1e5  # natural parameter, for log densities that are accurate to about 0.01
_BORDER_PROBABILITY = 1e-5  # of other lineages, above which a point's moves are checked
_BLOCK_ENTRIES = 2**18  # of states and responsibilities that are worked on at once

OfAllMembers = Callable[[Tensor], Tensor]
"""Maps each member's points ``[members, n, d]`` to their results ``[members, n, ...]``."""


class Assignment(NamedTuple):
    """The mixture component that was drawn for each of ``n`` states.

    Attributes:
        deviations: Each state less its component's mean, ``y − μ`` ``[n, d]``, in the basis.
        components: The component's index ``[n]``, counted through all ensemble members.
        border_lineages: The most probable lineage ``[n]`` of a state that might also belong to
            another lineage, and -1 for all other states.
    """

    deviations: Tensor
    components: Tensor
    border_lineages: Tensor


@dataclass(frozen=True, eq=False)
class MixtureDensity:
    """The Gaussian mixtures of all ensemble members at one time, tabulated for responsibilities.

    Component ``j`` of member ``i`` has the flat index ``i * k + j``.

    Attributes:
        natural_parameters: ``[members, k, statistics]``. They are in float32, which is three times
            as fast, unless tight components would lose their digits to cancellation.
        means: ``[members * k, d]``, in float64.
        lineages: Each component's lineage, one-hot ``[members, lineages, k]``; ``None`` if there
            is only one.
    """

    basis: Basis
    natural_parameters: Tensor
    means: Tensor
    block_size: int
    lineages: Tensor | None

    @classmethod
    def of(
        cls, basis: Basis, mixture: GaussianMixture, lineages: Tensor | None = None
    ) -> "MixtureDensity":
        """Tabulate one ``mixture`` for each ensemble member, in the coordinates of ``basis``.

        ``lineages`` ``[members, k]`` labels the sets of components between which no mass may move.
        """
        one_hot = None
        if lineages is not None and lineages.any():
            one_hot = torch.nn.functional.one_hot(lineages).mT.float()
        parameters = mixture.natural_parameters
        if parameters[mixture.weights > 0].abs().max() < _LARGEST_IN_FLOAT32:
            parameters = parameters.float()
        means = mixture.means.flatten(0, 1)
        return cls(basis, parameters, means, mixture.covariances.block_size, one_hot)

    def responsibilities(self, y: Tensor) -> Tensor:
        """Return ``p(component | y)`` ``[members, k, n]``, for points ``y`` ``[members, n, d]``."""
        sufficient = statistics(y.to(self.natural_parameters), self.block_size)
        return normalised(self.natural_parameters @ sufficient.mT)

    def assign(self, x: Tensor, members: Tensor) -> Assignment:
        """Draw a mixture component for each state ``x`` ``[n, *event]``, by its responsibility.

        ``members`` ``[n]`` says which ensemble member's mixture each state uses. Return each
        state's deviation from its component's mean in basis coordinates, the component's index
        counted through all members, and the state's lineage if it lies near another one, or else
        -1. A lineage is a set of components that exchanges no mass with the others.
        """
        y = self.basis.inward(x)
        components, border_lineages = self.for_own_member(self._draw, y, members).unbind(1)
        deviations = (y - self.means.index_select(0, components)).float()
        return Assignment(deviations, components, border_lineages)

    def confined(self, assigned: Assignment, change: Tensor) -> Tensor:
        """Return proposed moves ``change`` ``[n, d]``, set to zero where they would change lineage.

        Lineages are sets of mixture components between which no mass may move, and a point belongs
        to the one with the largest total responsibility. Only the points that ``assigned`` marks as
        near another lineage are checked. Rejecting the moves that leave a lineage keeps a
        reversible kernel reversible.
        """
        rows = (assigned.border_lineages >= 0).nonzero()[:, 0]
        if not len(rows):
            return change
        components = assigned.components[rows]
        y = self.means[components] + assigned.deviations[rows] + change[rows]
        members = components // self.natural_parameters.shape[1]
        new_lineages = self.for_own_member(
            lambda y: self._likeliest_lineage(self.responsibilities(y))[1], y, members
        )
        return change.index_fill(0, rows[new_lineages != assigned.border_lineages[rows]], 0)

    def for_own_member(self, function: OfAllMembers, y: Tensor, members: Tensor) -> Tensor:
        """Evaluate ``function`` at each point of ``y`` ``[n, d]``, under its own ensemble member.

        The points are grouped by ``members`` ``[n]`` into one padded batch ``[members, width, d]``
        for ``function``. Its results are returned in the points' order, ``[n, ...]``.
        """
        count = len(self.natural_parameters)
        members = members % count
        ranks = (torch.arange(count, device=y.device)[:, None] == members).cumsum(1)
        width = int(ranks[:, -1].max())
        slots = members * width + ranks.gather(0, members[None])[0] - 1
        padded = y.new_zeros(count * width, y.shape[1]).index_copy_(0, slots, y)
        return function(padded.view(count, width, -1)).flatten(0, 1).index_select(0, slots)

    def for_all_members(self, function: OfAllMembers, y: Tensor) -> Tensor:
        """Evaluate ``function`` at points ``[n, d]`` under each member: ``[n, members, ...]``."""
        count = len(self.natural_parameters)
        blocks = (y[rows].expand(count, -1, -1) for rows in self.blocks(len(y), copies=count))
        return torch.cat([function(block).transpose(0, 1) for block in blocks])

    def blocks(self, count: int, copies: int = 1) -> list[slice]:
        """Return slices that cut ``count`` states into blocks that fit the processor's cache.

        ``copies`` is the number of ensemble members under which each state is evaluated.
        """
        width = self.means.shape[1] + self.natural_parameters.shape[1]
        size = max(1, _BLOCK_ENTRIES // (copies * width))
        return [slice(start, start + size) for start in range(0, count, size)]

    def _likeliest_lineage(self, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probability and the index of each point's likeliest lineage, ``[members, n]``.

        A lineage is a set of mixture components that exchanges no mass with the others. Its
        probability is the sum of its components' ``responsibilities``.
        """
        assert self.lineages is not None
        return (self.lineages @ responsibilities).max(1)

    def _draw(self, y: Tensor) -> Tensor:
        """Draw a component for each point of ``y`` ``[members, n, d]``, by its responsibility.

        Return ``[members, n, 2]``: the component's index counted through all ensemble members, and
        the point's likeliest lineage if it lies near another lineage, or else -1. A lineage is a
        set of components that exchanges no mass with the others.
        """
        responsibilities = self.responsibilities(y.detach())
        members, size, count = responsibilities.shape
        border_lineages = torch.full((members, count), -1, device=y.device)
        if self.lineages is not None:
            probability, lineage = self._likeliest_lineage(responsibilities)
            border_lineages = lineage.where(probability < 1 - _BORDER_PROBABILITY, border_lineages)
        cumulative = responsibilities.cumsum_(1)
        levels = (1 - torch.rand_like(cumulative[:, :1])) * cumulative[:, -1:]
        offsets = size * torch.arange(members, device=y.device)[:, None]
        components = offsets + cumulative.lt_(levels).sum(1).long()
        return torch.stack([components, border_lineages], 2)
