"""Rows that are readings of the same individuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.model.observations import Observations
from pyro_isb.model.snapshot import Snapshot, sees_whole_state


@dataclass(frozen=True, eq=False)
class Tracks:
    """The labelled rows of one set, in order of individual and then of time."""

    readings: Snapshot  # whose own time and index mean nothing
    owners: Tensor  # (M,) positions in `labels`
    times: Times  # (M,) each reading's own, whatever the grid
    indices: Tensor  # (M,) of the nearest grid times
    labels: Sequence[Any]
    row_numbers: Tensor  # of all these individuals' rows, kept or not
    row_owners: Tensor
    states: Tensor | None  # their values, if those have the shape of states

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: Tensor) -> "Tracks":
        parts = {name: getattr(self, name)[rows] for name in ("readings", "owners", "indices")}
        return replace(self, times=self.times[rows.cpu().numpy()], **parts)

    def spaced(self, gap: float) -> "Tracks":
        """Return the readings that are at least ``gap`` apart, and at least two of each track."""
        owners, kept = [*self.owners.tolist(), -1], [0]
        for row in range(1, len(self)):
            alone = kept[-1] == 0 or owners[kept[-1] - 1] != owners[row]
            first, last = owners[row] != owners[kept[-1]], owners[row + 1] != owners[row]
            if first or self.times[row] - self.times[kept[-1]] >= gap or (last and alone):
                kept.append(row)
        return self[self.owners.new_tensor(kept)]

    def table(self) -> tuple[Tensor, Tensor]:
        """Return the rows ``[readings, individuals]``, and which of these entries are real.

        A track that is shorter than the longest repeats its last row.
        """
        counts = self.owners.unique_consecutive(return_counts=True)[1]
        numbers = torch.arange(int(counts.max()), device=counts.device)[:, None]
        return counts.cumsum(0) - counts + numbers.minimum(counts - 1), numbers < counts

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
        times = times.clip(*grid.span)
        indices, order = grid.nearest(times), np.lexsort((times, owners))
        order = order[owners[order] >= 0]
        is_new = (np.diff(owners[order], prepend=-1) != 0) | (np.diff(times[order], prepend=0) != 0)
        visits = np.bincount(owners[order], is_new)[owners[order]]
        # Several readings at one time all count, but a state that is listed twice is one state.
        order = order[(visits > 1) & (is_new | (item.likelihood is not None))]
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
            joined[rows],
            kept,
            times[order],
            places,
            labels,
            joined.row_numbers[whole],
            every[whole],
            states,
        )
