"""The readings of a batch of individuals, as a filter meets them: one stage after another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.tracks import Tracks


@dataclass(frozen=True, eq=False)
class Readings:
    """Rows, each of one individual at one of its times. A series is one individual.

    Attributes:
        times: ``[stages + 1, individuals]``: when each sets out, and then its times in order. One
            that has fewer than the others repeats its last.
        sets: The rows of each likelihood.
        stages: For each set, the stage of each row; like ``owners`` for its individual.
    """

    times: Times
    sets: Sequence[Snapshot]
    stages: Sequence[NDArray[np.intp]]
    owners: Sequence[NDArray[np.intp]]

    @classmethod
    def of(
        cls,
        sets: Sequence[Snapshot],
        times: Sequence[Times],
        owners: Sequence[np.ndarray],
        start: float | None,
    ) -> "Readings":
        """Arrange rows with these times and labels. With no ``start``, each begins at its first."""
        labels = np.unique(np.concatenate(owners), return_inverse=True)[1]
        pairs, of_row = np.unique(
            np.stack([labels, np.concatenate(times)], 1), axis=0, return_inverse=True
        )
        counts = np.bincount(pairs[:, 0].astype(int))
        first = counts.cumsum() - counts
        table = pairs[first + np.minimum(np.arange(counts.max())[:, None], counts - 1), 1]
        table = np.concatenate(
            [table[:1] if start is None else np.full_like(table[:1], start), table]
        )
        edges = np.cumsum(list(map(len, sets)))[:-1]
        return cls(
            table, sets, np.split(of_row.ravel() - first[labels], edges), np.split(labels, edges)
        )

    @classmethod
    def of_snapshots(
        cls, snapshots: Sequence[Snapshot], start: float, *, series: bool
    ) -> "Readings":
        """Take the rows as those of one ``series``, or else each as another individual's."""
        names = dict.fromkeys(item.name for item in snapshots)
        groups = [[item for item in snapshots if item.name == name] for name in names]
        times = [np.concatenate([np.full(len(item), item.time) for item in own]) for own in groups]
        rows = np.random.default_rng(0).permutation(sum(map(len, times))) * (not series)
        owners = np.split(rows, np.cumsum(list(map(len, times)))[:-1])
        return cls.of(list(map(Snapshot.join, groups)), times, owners, start)

    @classmethod
    def of_tracks(cls, tracks: Tracks, start: float | None) -> "Readings":
        return cls.of([tracks.readings], [tracks.times], [tracks.owners.cpu().numpy()], start)

    def __len__(self) -> int:
        return len(self.times) - 1

    @property
    def individuals(self) -> int:
        return self.times.shape[1]

    def part(self, stages: range, individuals: NDArray[np.intp] | None = None) -> "Readings":
        """Return a run of stages, of these individuals in this order, or of all."""
        individuals = np.arange(self.individuals) if individuals is None else individuals
        numbers, parts = np.full(self.individuals, -1), []
        numbers[individuals] = np.arange(len(individuals))
        for item, stage, owner in zip(self.sets, self.stages, self.owners, strict=True):
            rows = np.flatnonzero(
                (stages.start <= stage) & (stage < stages.stop) & (numbers[owner] >= 0)
            )
            rows = rows[np.lexsort((numbers[owner[rows]], stage[rows]))]
            if len(rows):
                parts.append((item[rows], stage[rows] - stages.start, numbers[owner[rows]]))
        times = self.times[stages.start : stages.stop + 1, individuals]
        return Readings(times, *(zip(*parts, strict=True) if parts else [()] * 3))

    def repeated(self, copies: int) -> "Readings":
        """Return all the individuals, followed by further copies of them all."""
        shifts = self.individuals * np.arange(copies)[:, None]
        return Readings(
            np.tile(self.times, copies),
            [item[np.tile(np.arange(len(item)), copies)] for item in self.sets],
            [np.tile(stage, copies) for stage in self.stages],
            [(owner + shifts).ravel() for owner in self.owners],
        )

    def including(self, times: Times) -> "Readings":
        """Return one individual's readings, with stages that have no rows at these other times."""
        every = np.unique([*self.times[1:, 0], *times])
        stages = [every.searchsorted(self.times[1:, 0][stage]) for stage in self.stages]
        return replace(
            self, times=np.array([[min(self.times[0, 0], every[0]), *every]]).T, stages=stages
        )

    def from_the_start(self) -> "Readings":
        """Return the readings after an empty first stage, at which the individuals set out."""
        times = np.concatenate([self.times[:1], self.times])
        return replace(self, times=times, stages=[stage + 1 for stage in self.stages])

    @cached_property
    def by_stage(self) -> list["Readings"]:
        return [self.part(range(k, k + 1)) for k in range(len(self))]

    @cached_property
    def rests(self) -> bool:
        """Whether no time passes."""
        return np.array_equal(self.times[0], self.times[-1])

    def log_likelihood(self, x: Tensor, constants: Mapping[str, Tensor]) -> Tensor:
        """Return ``[N, stages x individuals]`` for as many states. NaN counts as impossible."""
        total = None
        for item, places in zip(self.sets, self._places, strict=True):
            own = x if places is None else x.index_select(1, places)
            values = item.program.given(constants).traced_log_prob(own, item.rows[None])
            values = values.to(x).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
            if places is not None:
                values = values.new_zeros(x.shape[:2]).index_add(1, places, values)
            total = values if total is None else total + values
        return x.new_zeros(x.shape[:2]) if total is None else total

    @cached_property
    def _places(self) -> list[Tensor | None]:
        """Where each set's rows lie among the states, unless there is just one for each."""
        every, found = np.arange(self.times[1:].size), []
        for item, stage, owner in zip(self.sets, self.stages, self.owners, strict=True):
            places = stage * self.individuals + owner
            device = item.row_numbers.device
            found.append(
                None if np.array_equal(places, every) else torch.as_tensor(places, device=device)
            )
        return found
