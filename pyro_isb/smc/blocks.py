"""Filtering a long series in overlapping blocks, side by side.

A filter's steps cannot be batched over time, and each has a fixed cost. But where the filter
forgets its start, a block can set out from a guess a few readings early, and then gives the same
terms of the evidence as the whole series would.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.core import Filtered
from pyro_isb.smc.stages import Stage

_OVERLAP, _LENGTH = 12, 40  # readings of a block that only forget its start, and that then count


@dataclass(frozen=True, eq=False)
class Blocks:
    """Stages in which each block is an individual.

    Attributes:
        anchors: The states from which all blocks but the first set out.
        spread: How much the filtered states vary over the series.
        counted: The positions, among all stages and blocks, of the terms that count.
    """

    stages: Sequence[Stage]
    anchors: Tensor
    spread: Tensor
    counted: Tensor

    @classmethod
    def of(cls, stages: Sequence[Stage], filtered: Sequence[Filtered]) -> "Blocks | None":
        """Cut up a series of one row at each time, given one run of its filter, if it is long."""
        count = round((len(stages) - _OVERLAP) / _LENGTH)
        kinds = {tuple((item.name, len(item)) for item in stage.readings) for stage in stages}
        if count < 4 or len(kinds) > 1 or any(size > 1 for _, size in kinds.pop()):
            return None
        length = -(-(len(stages) - _OVERLAP) // count)
        numbers = np.arange(_OVERLAP + length)[:, None] + np.arange(
            0, len(stages) - _OVERLAP, length
        )
        counted = numbers < len(stages)
        counted[:_OVERLAP, 1:] = False
        numbers = numbers.clip(max=len(stages) - 1)
        times = np.stack([stage.times for stage in stages], 1)
        sets = [Snapshot.join(items) for items in zip(*(s.readings for s in stages), strict=True)]
        means = torch.stack([stage.particles.mean((0, 1)) for stage in filtered])
        return cls(
            [Stage(times[:, rows], [item[rows] for item in sets]) for rows in numbers],
            means[numbers[0, 1:] - 1],
            means.std(0),
            torch.from_numpy(np.flatnonzero(counted)),
        )

    def start(self, state: Tensor) -> Tensor:
        """Return each block's first state, given that of the series."""
        return torch.cat([state[None], self.anchors])

    def displaced(self) -> "Blocks":
        """Return blocks that start elsewhere, to test whether the filter forgets."""
        return replace(self, anchors=self.anchors + self.spread / 2)
