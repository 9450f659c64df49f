"""Longitudinal observations: repeated readings of labelled individuals."""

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
    """The ``M`` readings of individuals seen at several times, sorted by individual and then time.

    Attributes:
        readings: The rows and their likelihood. This snapshot's ``time`` and ``index`` are unused.
        owners: Each reading's individual ``[M]``, as an index into ``labels``.
        times: Each reading's exact time ``[M]``.
        indices: The index ``[M]`` of the grid time nearest to each reading.
        labels: The user's labels of the individuals.
        row_numbers: The positions in the user's arrays of all these individuals' rows, including
            any that ``readings`` omits as duplicates or after subsetting.
        row_owners: The individual of each of ``row_numbers``.
        states: The values of the rows ``row_numbers`` if they observe the whole state, or ``None``.
    """

    readings: Snapshot
    owners: Tensor
    times: Times
    indices: Tensor
    labels: Sequence[Any]
    row_numbers: Tensor
    row_owners: Tensor
    states: Tensor | None

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: Tensor) -> "Tracks":
        parts = {name: getattr(self, name)[rows] for name in ("readings", "owners", "indices")}
        return replace(self, times=self.times[rows.cpu().numpy()], **parts)

    def spaced(self, gap: float) -> "Tracks":
        """Thin each track so that successive readings are at least ``gap`` apart in time.

        A track that would be left with only its first reading also keeps its last.
        """
        owners = [*self.owners.tolist(), -1]
        kept = [0]
        for row in range(1, len(self)):
            only_first_kept = kept[-1] == 0 or owners[kept[-1] - 1] != owners[row]
            is_first = owners[row] != owners[kept[-1]]
            is_last = owners[row + 1] != owners[row]
            elapsed = self.times[row] - self.times[kept[-1]]
            if is_first or elapsed >= gap or (is_last and only_first_kept):
                kept.append(row)
        return self[self.owners.new_tensor(kept)]

    def table(self) -> tuple[Tensor, Tensor]:
        """Return the readings' indices as a padded table ``[longest track, individuals]``.

        A shorter track repeats its last index. Also return a mask that is false at that padding.
        """
        counts = self.owners.unique_consecutive(return_counts=True)[1]
        numbers = torch.arange(int(counts.max()), device=counts.device)[:, None]
        return counts.cumsum(0) - counts + numbers.minimum(counts - 1), numbers < counts

    def rows_of(self, owners: Tensor) -> Tensor:
        """Return the positions in the user's arrays of all rows of the individuals ``owners``."""
        return self.row_numbers[torch.isin(self.row_owners, owners)]

    @property
    def are_states(self) -> bool:
        """Whether the readings are exact states, with no likelihood and no missing entry."""
        return self.readings.holds_states and not self.readings.rows.tensors[0].isnan().any()

    @classmethod
    def of(
        cls, item: Observations, snapshots: Sequence[Snapshot], grid: TimeGrid
    ) -> "Tracks | None":
        """Collect the tracks of the observations ``item``, which were split into ``snapshots``.

        Return ``None`` if no labelled individual is seen at two different times. Unlabelled rows,
        individuals seen at one time only, and duplicates of an exact state are left out. The rest
        are sorted by individual, and then by time.
        """
        if item.individuals is None or not snapshots:
            return None
        joined = Snapshot.join(snapshots)
        numbers = joined.row_numbers.cpu().numpy()
        owners = item.individuals.codes[numbers]
        times = item.individuals.times[numbers].clip(*grid.span)
        indices = grid.nearest(times)
        order = np.lexsort((times, owners))
        order = order[owners[order] >= 0]
        is_new = (np.diff(owners[order], prepend=-1) != 0) | (np.diff(times[order], prepend=0) != 0)
        visits = np.bincount(owners[order], is_new)[owners[order]]
        # Keep repeated noisy readings at one time, but drop duplicates of an exact state.
        order = order[(visits > 1) & (is_new | (item.likelihood is not None))]
        if len(order) == 0:
            return None
        rows, kept_owners, kept_indices = (
            torch.from_numpy(part).to(joined.row_numbers)
            for part in (order, owners[order], indices[order])
        )
        all_owners = torch.from_numpy(owners).to(rows)
        is_tracked = torch.isin(all_owners, kept_owners)
        states = joined.rows.tensors[0][is_tracked] if sees_whole_state(item) else None
        return cls(
            readings=joined[rows],
            owners=kept_owners,
            times=times[order],
            indices=kept_indices,
            labels=item.individuals.labels,
            row_numbers=joined.row_numbers[is_tracked],
            row_owners=all_owners[is_tracked],
            states=states,
        )
