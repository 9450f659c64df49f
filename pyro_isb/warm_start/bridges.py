"""The base class of the reference's bridges between clouds, which give bridge matching's targets.

A *cloud* is a sample of the states at one grid time, and a *segment* is the interval between two
neighbouring clouds. On each segment, pairs of end points are drawn from a coupling of its clouds,
and the reference SDE is conditioned on each pair.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.nn.regression import Targets
from pyro_isb.warm_start.segments import Segment

Clouds = Mapping[int, Tensor]  # grid index -> (n, *event)


class ReferenceBridges(ABC):
    """A sampler of states and drift targets, from the reference pinned at coupled end points.

    The *positions* number the grid indices of each segment in turn, both ends included. So an inner
    cloud has two: one that ends a segment, where only the backward drift has a target, and one that
    starts the next, where only the forward drift has one.

    Attributes:
        segments: The first and last grid index of each segment.
        correction_intervals: The intervals of grid indices, at whose ends the trained drifts'
            means and variances are corrected.
        segment_of, index_of: Each position's segment and grid index.
        can_advance, can_retreat: Whether each position has a forward, or a backward, target.
        lengths, variances: Each grid step's duration, and the variance of the reference's noise.
        offsets: Any shift ``[K + 1, *event]`` that is added to every path, by grid index.
        log_masses: Under growth, the pairs' log growth factors ``[segments, pairs, 2]``, as
            :meth:`Segment.pair` returns them.
        conditional_variances: If known, the variance ``[positions, 2, *event]`` of a forward and of
            a backward step, given its start and its target velocity.
    """

    def __init__(self, problem: Problem, segments: Sequence[Segment]) -> None:
        self.segments = [(segment.start, segment.end) for segment in segments]
        self.correction_intervals = self.segments
        positions = [
            (number, index, index < end, index > start)
            for number, (start, end) in enumerate(self.segments)
            for index in range(start, end + 1)
        ]
        columns = (
            torch.tensor(column, device=problem.example.device)
            for column in zip(*positions, strict=True)
        )
        self.segment_of, self.index_of, self.can_advance, self.can_retreat = columns
        self.num_steps = problem.grid.num_steps
        self.lengths, self.variances = problem.reference.noise(problem.grid)
        self.offsets: Tensor | None = None
        self.log_masses: Tensor | None = None
        self.conditional_variances: Tensor | None = None
        self._segment_data = segments

    @abstractmethod
    def _draw(self, positions: Tensor, pair_indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Draw states ``[n, *event]`` on the bridges, and their forward and backward velocities.

        Row ``i`` lies on the bridge of the end-point pair ``pair_indices[i]``, at ``positions[i]``,
        which numbers a combination of a segment between two clouds and a grid time in it.
        """

    def _set_pair_weights(self, problem: Problem, log_masses: Sequence[Tensor]) -> None:
        """Record the number of end-point pairs per segment and, under growth, their weights.

        ``log_masses`` holds each segment's log growth factors ``[pairs, 2]``. When the fraction
        ``s`` of a segment has elapsed, pair ``i`` has the weight ``exp(s log_masses[i, 0])``.
        """
        self.pairs_per_segment = len(log_masses[0])
        if problem.growth is not None:
            self.log_masses = torch.stack(list(log_masses))
            times = problem.grid.times
            fractions = [
                (times[a : b + 1] - times[a]) / (times[b] - times[a]) for a, b in self.segments
            ]
            elapsed = self.log_masses.new_tensor(np.concatenate(fractions))[:, None]
            weights = (elapsed * self.log_masses[self.segment_of, :, 0]).double().softmax(1)
            # All positions' distribution functions in one: that of position p runs from p to p + 1.
            self._cumulative_weights = weights.flatten().cumsum(0)

    def _draw_pair_indices(self, positions: Tensor) -> Tensor:
        """Draw the index of a pair of bridge end points for each of the ``positions``.

        A position numbers a segment between two clouds and a grid time in it. Pairs are drawn
        uniformly or, under growth, in proportion to their growth up to that time.
        """
        count = self.pairs_per_segment
        if self.log_masses is None:
            return torch.randint_like(positions, count)
        levels = positions + torch.rand_like(positions, dtype=torch.float64)
        flat_indices = torch.searchsorted(self._cumulative_weights, levels)
        return (flat_indices - count * positions).clamp(0, count - 1)

    def growth_targets(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draw ``count`` training examples for the regression of the growth rate on the state.

        Return the states, the grid step that each starts, and the targets. A target is a growth
        rate times the segment's duration: the known or prior rate at the state, plus the constant
        rate by which its end-point pair grows beyond that.
        """
        assert self.log_masses is not None
        steps = torch.randint(self.num_steps, (count,), device=self.index_of.device)
        positions = self.can_advance.nonzero()[steps, 0]
        pair_indices = self._draw_pair_indices(positions)
        x = self._draw(positions, pair_indices)[0]
        x = x if self.offsets is None else x + self.offsets[steps]
        growth = self.log_masses[self.segment_of[positions], pair_indices, 1].to(x)
        for segment in self._segment_data:
            times = segment.problem.grid.times[segment.start : segment.end + 1]
            duration = np.ptp(times)
            for step, elapsed in enumerate((times[:-1] - times[0]) / duration, segment.start):
                if (rows := steps == step).any():
                    growth[rows] += duration * segment.rate(x[rows], float(elapsed))
        return x, steps, growth

    def targets(self, positions: Tensor) -> tuple[Targets, Targets]:
        """Draw a state on the bridges at each position, and return both drifts' regression targets.

        A position numbers a segment between two clouds and a grid time in it. The forward targets
        come first, and are marked invalid at a segment's end, as the backward ones are at its
        start. States and velocities include ``offsets``, any time-dependent shift of all paths.
        """
        x, forward, backward = self._draw(positions, self._draw_pair_indices(positions))
        index = self.index_of[positions]
        next_step = index.clamp_max(self.num_steps - 1)
        previous_step = (index - 1).clamp_min(0)
        if self.offsets is not None:
            x = x + self.offsets[index]
            offset_velocity = self.offsets.diff(dim=0) / self.lengths
            forward = forward + offset_velocity[next_step]
            backward = backward - offset_velocity[previous_step]
        return (
            Targets(x, next_step, forward, self.can_advance[positions]),
            Targets(x, previous_step, backward, self.can_retreat[positions]),
        )

    def __call__(self, count: int) -> tuple[Targets, Targets]:
        """Draw ``count`` states at random grid times, with forward and backward drift targets."""
        device = self.index_of.device
        return self.targets(torch.randint(len(self.index_of), (count,), device=device))

    def states_at(self, index: int, count: int) -> Tensor:
        """Draw ``count`` states from the bridges' marginal at a grid index.

        They do not include ``offsets``, the optional shift of all paths that bends the population's
        mean from straight lines onto a spline.
        """
        positions = (self.index_of == index).nonzero()[0].expand(count)
        return self._draw(positions, self._draw_pair_indices(positions))[0]


class StoredBridges(ReferenceBridges):
    """Bridges that have no closed form at a single time, so whole paths are drawn and stored.

    Attributes:
        count: The number of paths on each segment.
        bank: Their states, forward velocities and backward velocities,
            ``[positions, count, 3, *event]``.
    """

    count: int

    @abstractmethod
    def _segment_bank(self, segment: Segment) -> tuple[Tensor, Tensor]:
        """Couple a segment's clouds, and draw a bridge over its ``n`` steps for each pair.

        Return the states with their forward and backward target velocities,
        ``[n + 1, count, 3, *event]``, and the pairs' log growth factors ``[count, 2]``.
        """

    def _fill_bank(self, problem: Problem, segments: Sequence[Segment]) -> None:
        """Draw and store ``count`` bridges on each segment, from at most so many of its starts."""

        def thinned(segment: Segment) -> Segment:
            if segment.tracked:
                return segment
            size = min(len(segment.first), self.count)
            return replace(segment, first=marginals.draw(segment.first, size))

        banks, log_masses = zip(*map(self._segment_bank, map(thinned, segments)), strict=True)
        self.bank = torch.cat(banks)
        self._set_pair_weights(problem, log_masses)

    def _draw(self, positions: Tensor, pair_indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, forward, backward = self.bank[positions, pair_indices].unbind(1)
        return x, forward, backward
