"""Reference bridges through a sequence of clouds: the process that the warm start imitates."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_isb.model.problem import Problem
from pyro_isb.nn.regression import Targets
from pyro_isb.warm_start.segments import Segment

Clouds = Mapping[int, Tensor]  # grid index -> (n, *event)


class ReferenceBridges(ABC):
    """A mixture of bridges on each segment between neighbouring clouds.

    A *position* is a grid index within a segment, so an inner cloud has two: one that ends a
    segment, where only the backward drift has a target, and one that starts the next.
    """

    def __init__(self, problem: Problem, segments: Sequence[Segment]) -> None:
        self.segments = [(item.start, item.end) for item in segments]
        self.legs = self.segments  # at whose ends the paths' moments are mended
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
        self.log_masses: Tensor | None = None  # (segments, pairs, 2), as Segment.pair has them
        self._parts = segments
        self.fresh: Tensor | None = (
            None  # (positions, 2, *event) a step's variance, given its target
        )

    @abstractmethod
    def _draw(self, positions: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return states of the ``chosen`` pairs, with their forward and backward velocities."""

    def _weigh(self, problem: Problem, log_masses: Sequence[Tensor]) -> None:
        """Record each segment's pairs. Under growth, each counts as much as it has grown so far."""
        self.pairs_per_segment = len(log_masses[0])
        if problem.growth is not None:
            self.log_masses, times = torch.stack(list(log_masses)), problem.grid.times
            shares = [
                (times[a : b + 1] - times[a]) / (times[b] - times[a]) for a, b in self.segments
            ]
            passed = self.log_masses.new_tensor(np.concatenate(shares))[:, None]
            weights = (passed * self.log_masses[self.segment_of, :, 0]).double().softmax(1)
            self._levels = weights.flatten().cumsum(0)  # position p has those from p to p + 1

    def _choose(self, positions: Tensor) -> Tensor:
        count = self.pairs_per_segment
        if self.log_masses is None:
            return torch.randint_like(positions, count)
        levels = positions + torch.rand_like(positions, dtype=torch.float64)
        return (torch.searchsorted(self._levels, levels) - count * positions).clamp(0, count - 1)

    def growth_targets(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draw states, their steps, and their rates of growth times the length of the segment."""
        assert self.log_masses is not None
        steps = torch.randint(self.num_steps, (count,), device=self.index_of.device)
        positions = self.can_advance.nonzero()[steps, 0]
        chosen = self._choose(positions)
        x = self._draw(positions, chosen)[0]
        x = x if self.offsets is None else x + self.offsets[steps]
        growth = self.log_masses[self.segment_of[positions], chosen, 1].to(x)
        for item in self._parts:
            times = item.problem.grid.times[item.start : item.end + 1]
            for step, share in enumerate((times[:-1] - times[0]) / np.ptp(times), item.start):
                if (rows := steps == step).any():
                    growth[rows] += np.ptp(times) * item.rate(x[rows], float(share))
        return x, steps, growth

    def targets(self, positions: Tensor) -> tuple[Targets, Targets]:
        """Return forward and backward targets on one draw of the states at ``positions``."""
        x, forward, backward = self._draw(positions, self._choose(positions))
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
        positions = (self.index_of == index).nonzero()[0].expand(count)
        return self._draw(positions, self._choose(positions))[0]
