"""Reference bridges through a sequence of clouds: the process that the warm start imitates."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb.model.problem import Problem
from pyro_isb.nn.regression import Targets

Clouds = Mapping[int, Tensor]  # grid index -> (n, *event)


class Bridges(ABC):
    """A mixture of bridges on each segment between neighbouring clouds.

    A *position* is a grid index within a segment, so an inner cloud has two: one that ends a
    segment, where only the backward drift has a target, and one that starts the next.
    """

    def __init__(self, problem: Problem, clouds: Clouds) -> None:
        self.segments = list(pairwise(sorted(clouds)))
        positions = [
            (number, index, index < end, index > start)
            for number, (start, end) in enumerate(self.segments)
            for index in range(start, end + 1)
        ]
        columns = (
            torch.tensor(part, device=problem.example.device)
            for part in zip(*positions, strict=True)
        )
        self.segment_of, self.index_of, self.can_advance, self.can_retreat = columns
        self.num_steps = problem.grid.num_steps
        self.lengths, self.variances = problem.reference.noise(problem.grid)
        self.offsets: Tensor | None = None  # (K + 1, *event) added to every path

    @abstractmethod
    def _draw(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return states at ``positions``, with their forward and backward velocities."""

    def targets(self, positions: Tensor) -> tuple[Targets, Targets]:
        """Return forward and backward targets on one draw of the states at ``positions``."""
        x, forward, backward = self._draw(positions)
        index = self.index_of[positions]
        ahead, behind = index.clamp_max(self.num_steps - 1), (index - 1).clamp_min(0)
        if self.offsets is not None:
            x, speeds = x + self.offsets[index], self.offsets.diff(dim=0) / self.lengths
            forward, backward = forward + speeds[ahead], backward - speeds[behind]
        return (
            Targets(x, ahead, forward, self.can_advance[positions]),
            Targets(x, behind, backward, self.can_retreat[positions]),
        )

    def __call__(self, count: int) -> tuple[Targets, Targets]:
        """Draw targets at positions spread evenly over the grid."""
        device = self.index_of.device
        return self.targets(torch.randint(len(self.index_of), (count,), device=device))

    def states_at(self, index: int, count: int) -> Tensor:
        """Draw ``count`` states at a grid index."""
        return self._draw((self.index_of == index).nonzero()[0].expand(count))[0]
