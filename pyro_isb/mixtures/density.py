"""The members' mixtures at one time, and which of their components a state belongs to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb.groups.mixture import GaussianMixture, normalised, statistics
from pyro_isb.mixtures.basis import Basis

_LARGEST_IN_FLOAT32 = 1e5  # term of a log density, which is then exact to about 0.01
_BORDER = 1e-5  # probability of the other lineages, from which one small move may reach them
_BLOCK_ENTRIES = 2**18  # of states and responsibilities that are worked on at once

OfAllMembers = Callable[[Tensor], Tensor]
"""Maps each member's points ``[members, n, d]`` to their results ``[members, n, ...]``."""


class Assignment(NamedTuple):
    """The components that ``n`` states have drawn.

    Attributes:
        deviations: ``y − μ`` ``[n, d]``, in the basis.
        borders: The likeliest lineage of a state that lies near another one, or else -1.
    """

    deviations: Tensor
    components: Tensor
    borders: Tensor


@dataclass(frozen=True, eq=False)
class MixtureDensity:
    """One mixture for each member. Their components are numbered through, member after member.

    Attributes:
        natural_parameters: ``[members, k, statistics]``. They are in float32, which is three times
            as fast, unless tight components would lose their digits to cancellation.
        means: ``[members * k, d]``, in float64.
        lineages: One-hot ``[members, lineages, k]``, if there are several.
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
        """Tabulate a batch of mixtures, given any lineage of each component ``[members, k]``."""
        one_hot = None
        if lineages is not None and lineages.any():
            one_hot = torch.nn.functional.one_hot(lineages).mT.float()
        parameters = mixture.natural_parameters
        if parameters[mixture.weights > 0].abs().max() < _LARGEST_IN_FLOAT32:
            parameters = parameters.float()
        return cls(
            basis, parameters, mixture.means.flatten(0, 1), mixture.covariances.block_size, one_hot
        )

    def responsibilities(self, y: Tensor) -> Tensor:
        """Return the probabilities ``[members, k, n]`` for points ``[members, n, d]``."""
        sufficient = statistics(y.to(self.natural_parameters), self.block_size)
        return normalised(self.natural_parameters @ sufficient.mT)

    def assign(self, x: Tensor, members: Tensor) -> Assignment:
        """Draw a component of each state's own member, by its responsibility."""
        y = self.basis.inward(x)
        components, borders = self.for_own_member(self._draw, y, members).unbind(1)
        deviations = (y - self.means.index_select(0, components)).float()
        return Assignment(deviations, components, borders)

    def confined(self, assigned: Assignment, change: Tensor) -> Tensor:
        """Return the ``change`` of each point, or zero where it would end in another lineage.

        Rejecting such moves keeps a reversible kernel reversible.
        """
        rows = (assigned.borders >= 0).nonzero()[:, 0]
        if not len(rows):
            return change
        components = assigned.components[rows]
        y = self.means[components] + assigned.deviations[rows] + change[rows]
        members = components // self.natural_parameters.shape[1]
        after = self.for_own_member(
            lambda y: self._lineage(self.responsibilities(y))[1], y, members
        )
        return change.index_fill(0, rows[after != assigned.borders[rows]], 0)

    def for_own_member(self, function: OfAllMembers, y: Tensor, members: Tensor) -> Tensor:
        """Apply ``function`` to the points ``[n, d]`` by member, and restore their order."""
        count = len(self.natural_parameters)
        members = members % count
        ranks = (torch.arange(count, device=y.device)[:, None] == members).cumsum(1)
        width = int(ranks[:, -1].max())
        slots = members * width + ranks.gather(0, members[None])[0] - 1
        padded = y.new_zeros(count * width, y.shape[1]).index_copy_(0, slots, y)
        return function(padded.view(count, width, -1)).flatten(0, 1).index_select(0, slots)

    def for_all_members(self, function: OfAllMembers, y: Tensor) -> Tensor:
        """Give all the points ``[n, d]`` to every member, and return ``[n, members, ...]``."""
        count = len(self.natural_parameters)
        blocks = (y[rows].expand(count, -1, -1) for rows in self.blocks(len(y), copies=count))
        return torch.cat([function(block).transpose(0, 1) for block in blocks])

    def blocks(self, count: int, copies: int = 1) -> list[slice]:
        """Divide so many states into blocks whose ``copies`` fit the processor's cache."""
        width = self.means.shape[1] + self.natural_parameters.shape[1]
        size = max(1, _BLOCK_ENTRIES // (copies * width))
        return [slice(start, start + size) for start in range(0, count, size)]

    def _lineage(self, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probability of each point's likeliest lineage, and that lineage."""
        assert self.lineages is not None
        return (self.lineages @ responsibilities).max(1)

    def _draw(self, y: Tensor) -> Tensor:
        """Return the last two fields of :class:`Assignment`, as ``[members, n, 2]``."""
        responsibilities = self.responsibilities(y.detach())
        members, size, count = responsibilities.shape
        borders = torch.full((members, count), -1, device=y.device)
        if self.lineages is not None:
            probability, lineage = self._lineage(responsibilities)
            borders = lineage.where(probability < 1 - _BORDER, borders)
        cumulative = responsibilities.cumsum_(1)
        levels = (1 - torch.rand_like(cumulative[:, :1])) * cumulative[:, -1:]
        offsets = size * torch.arange(members, device=y.device)[:, None]
        return torch.stack([offsets + cumulative.lt_(levels).sum(1).long(), borders], 2)
