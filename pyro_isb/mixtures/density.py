"""The members' mixtures at one time, and which of their components a state belongs to."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb.groups.mixture import Mixture, normalised, statistics
from pyro_isb.mixtures.basis import Basis

_LARGEST_IN_FLOAT32 = 1e5  # term of a log density, which is then exact to about 0.01
_BLOCK_ENTRIES = 2**18  # of states and responsibilities that are worked on at once

OfAllMembers = Callable[[Tensor], Tensor]
"""Maps each member's points ``[members, n, d]`` to their results ``[members, n, ...]``."""


@dataclass(frozen=True, eq=False)
class Density:
    """One mixture for each member. Their components are numbered through, member after member.

    Attributes:
        natural_parameters: ``[members, k, statistics]``. They are in float32, which is three times
            as fast, unless tight components would lose their digits to cancellation.
        means: ``[members * k, d]``, in float64.
    """

    basis: Basis
    natural_parameters: Tensor
    means: Tensor
    rank: int

    @classmethod
    def of(cls, basis: Basis, mixture: Mixture) -> "Density":
        parameters = mixture.natural_parameters
        if parameters[mixture.weights > 0].abs().max() < _LARGEST_IN_FLOAT32:
            parameters = parameters.float()
        return cls(basis, parameters, mixture.means.flatten(0, 1), mixture.covariances.rank)

    def responsibilities(self, y: Tensor) -> Tensor:
        """Return the probabilities ``[members, k, n]`` for points ``[members, n, d]``."""
        sufficient = statistics(y.to(self.natural_parameters), self.rank)
        return normalised(self.natural_parameters @ sufficient.mT)

    def assign(self, x: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Draw a component of each state's own member, by its responsibility.

        Return the deviations ``y − μ`` ``[n, d]`` in the basis, and the components ``[n]``.
        """
        y = self.basis.inward(x)
        components = self.for_own_member(self._draw, y, members)
        return (y - self.means.index_select(0, components)).float(), components

    def for_own_member(self, function: OfAllMembers, y: Tensor, members: Tensor) -> Tensor:
        """Deal points ``[n, d]`` to their members, with padding, and gather the results."""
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

    def _draw(self, y: Tensor) -> Tensor:
        cumulative = self.responsibilities(y).cumsum_(1)
        levels = (1 - torch.rand_like(cumulative[:, :1])) * cumulative[:, -1:]
        members, size = cumulative.shape[:2]
        offsets = size * torch.arange(members, device=y.device)[:, None]
        return offsets + cumulative.lt_(levels).sum(1).long()
