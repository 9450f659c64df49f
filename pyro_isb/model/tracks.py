"""Rows that are readings of the same individuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb.model.grid import TimeGrid
from pyro_isb.model.observations import Observations
from pyro_isb.model.snapshot import Snapshot, sees_whole_state


@dataclass(frozen=True, eq=False)
class Tracks:
    """The labelled rows of one set, in order of individual and then of time.

    Of an individual's readings within one step of the grid, only the nearest is kept.
    """

    readings: Snapshot  # whose own time and index mean nothing
    owners: Tensor  # (M,) positions in `labels`
    indices: Tensor  # (M,) into the grid
    labels: Sequence[Any]
    row_numbers: Tensor  # of all these individuals' rows, kept or not
    row_owners: Tensor
    states: Tensor | None  # their values, if those have the shape of states

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: Tensor) -> "Tracks":
        return replace(
            self, readings=self.readings[rows], owners=self.owners[rows], indices=self.indices[rows]
        )

    def rows_of(self, owners: Tensor) -> Tensor:
        """Return the numbers of all the rows of some individuals."""
        return self.row_numbers[torch.isin(self.row_owners, owners)]

    @property
    def are_states(self) -> bool:
        """Whether the rows are whole states, with no likelihood and nothing missing."""
        return self.readings.holds_states and not self.readings.rows.tensors[0].isnan().any()

    @classmethod
    def of(
        cls, item: Observations, snapshots: Sequence[Snapshot], grid: TimeGrid
    ) -> "Tracks | None":
        """Return the tracks among a set's snapshots, if any individual is seen at two times."""
        if item.individuals is None or not snapshots:
            return None
        joined = Snapshot.join(snapshots)
        numbers = joined.row_numbers.cpu().numpy()
        owners, times = item.individuals.codes[numbers], item.individuals.times[numbers]
        indices = grid.nearest(times)
        order = np.lexsort((np.abs(grid.times[indices] - times), indices, owners))
        order = order[owners[order] >= 0]
        order = order[np.diff(owners[order] * len(grid.times) + indices[order], prepend=-1) != 0]
        order = order[np.bincount(owners[order])[owners[order]] > 1]
        if len(order) == 0:
            return None
        rows, kept, places = (
            torch.from_numpy(part).to(joined.row_numbers)
            for part in (order, owners[order], indices[order])
        )
        every = torch.from_numpy(owners).to(rows)
        whole = torch.isin(every, kept)
        states = joined.rows.tensors[0][whole] if sees_whole_state(item) else None
        labels = item.individuals.labels
        return cls(
            joined[rows], kept, places, labels, joined.row_numbers[whole], every[whole], states
        )
