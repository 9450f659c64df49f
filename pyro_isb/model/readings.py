"""Observations of a batch of individuals, arranged for filtering them all in parallel."""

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
    """The observations of several individuals, each at its own times, aligned by *stage*.

    Stage ``k`` is each individual's ``k``-th distinct observation time, so a filter advances all
    the individuals one stage at a time. The length is the number of stages.

    Attributes:
        times: ``[stages + 1, individuals]``: each individual's start time, and then its observation
            times in order. An individual with fewer times than the others repeats its last.
        sets: The observed rows, as one snapshot per likelihood.
        stages: For each of ``sets``, the stage of each row.
        owners: For each of ``sets``, the index of each row's individual.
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
        """Arrange observed rows by individual and stage.

        Stage ``k`` is each individual's ``k``-th distinct observation time.

        Args:
            sets: The rows, as one snapshot per likelihood.
            times: For each set, the time of each row.
            owners: For each set, the label of each row's individual.
            start: When all the individuals start; if ``None``, each starts at its first time.
        """
        labels = np.unique(np.concatenate(owners), return_inverse=True)[1]
        pairs, pair_of_row = np.unique(
            np.stack([labels, np.concatenate(times)], 1), axis=0, return_inverse=True
        )
        counts = np.bincount(pairs[:, 0].astype(int))
        first = counts.cumsum() - counts
        table = pairs[first + np.minimum(np.arange(counts.max())[:, None], counts - 1), 1]
        starts = table[:1] if start is None else np.full_like(table[:1], start)
        edges = np.cumsum(list(map(len, sets)))[:-1]
        stages = np.split(pair_of_row.ravel() - first[labels], edges)
        return cls(np.concatenate([starts, table]), sets, stages, np.split(labels, edges))

    @classmethod
    def of_snapshots(
        cls, snapshots: Sequence[Snapshot], start: float, *, series: bool
    ) -> "Readings":
        """Arrange the rows of ``snapshots`` by individual and time, for paths from time ``start``.

        With ``series`` all the rows belong to one individual. Otherwise each row is a separate
        individual, and the individuals are numbered in a fixed random order.
        """
        names = dict.fromkeys(item.name for item in snapshots)
        groups = [[item for item in snapshots if item.name == name] for name in names]
        times = [
            np.concatenate([np.full(len(item), item.time) for item in group]) for group in groups
        ]
        labels = np.random.default_rng(0).permutation(sum(map(len, times))) * (not series)
        owners = np.split(labels, np.cumsum(list(map(len, times)))[:-1])
        return cls.of(list(map(Snapshot.join, groups)), times, owners, start)

    @classmethod
    def of_tracks(cls, tracks: Tracks, start: float | None) -> "Readings":
        """Arrange the rows of ``tracks`` by individual and by the order of its observation times.

        Every path starts at the time ``start``, or if that is ``None``, at its own first
        observation.
        """
        return cls.of([tracks.readings], [tracks.times], [tracks.owners.cpu().numpy()], start)

    def __len__(self) -> int:
        return len(self.times) - 1

    @property
    def individuals(self) -> int:
        """The number of individuals."""
        return self.times.shape[1]

    def part(self, stages: range, individuals: NDArray[np.intp] | None = None) -> "Readings":
        """Return the readings of consecutive ``stages``, with stages and individuals renumbered.

        ``individuals`` gives the indices of those to keep, in their new order; by default all.
        Stage ``k`` is each individual's ``k``-th distinct observation time.
        """
        individuals = np.arange(self.individuals) if individuals is None else individuals
        numbers = np.full(self.individuals, -1)  # each individual's new index, or -1 if dropped
        numbers[individuals] = np.arange(len(individuals))
        parts = []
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
        """Tile the ``n`` individuals ``copies`` times: copy ``c`` of ``i`` becomes ``c n + i``."""
        shifts = self.individuals * np.arange(copies)[:, None]
        return Readings(
            np.tile(self.times, copies),
            [item[np.tile(np.arange(len(item)), copies)] for item in self.sets],
            [np.tile(stage, copies) for stage in self.stages],
            [(owner + shifts).ravel() for owner in self.owners],
        )

    def including(self, times: Times) -> "Readings":
        """Return a single individual's readings, with any new ``times`` added as unobserved stops.

        The start time moves back if one of ``times`` precedes it.
        """
        merged = np.unique([*self.times[1:, 0], *times])
        stages = [merged.searchsorted(self.times[1:, 0][stage]) for stage in self.stages]
        start = min(self.times[0, 0], merged[0])
        return replace(self, times=np.array([[start, *merged]]).T, stages=stages)

    def from_the_start(self) -> "Readings":
        """Return the readings with each individual's start time prepended as a time with no rows.

        A filter then also stops at the initial state, before any observation.
        """
        times = np.concatenate([self.times[:1], self.times])
        return replace(self, times=times, stages=[stage + 1 for stage in self.stages])

    @cached_property
    def by_stage(self) -> list["Readings"]:
        """The readings split into a list, whose entry ``k`` has each individual's ``k``-th time."""
        return [self.part(range(k, k + 1)) for k in range(len(self))]

    @cached_property
    def has_zero_duration(self) -> bool:
        """Whether every individual's last time equals its start time, so that no state moves."""
        return np.array_equal(self.times[0], self.times[-1])

    def log_likelihood(self, x: Tensor, constants: Mapping[str, Tensor]) -> Tensor:
        """Return the log-likelihood of each individual's rows at each stage, for ``N`` particles.

        Stage ``k`` is each individual's ``k``-th distinct observation time.

        Args:
            x: States ``[N, stages × individuals, *event]``, with individuals varying fastest.
            constants: The values of the likelihoods' global latents.

        Returns:
            ``[N, stages × individuals]``, zero where nothing is observed. A row's non-finite
            log-likelihood is replaced by ``IMPOSSIBLE``, a large negative number.
        """
        total = None
        for item, positions in zip(self.sets, self._state_indices, strict=True):
            states = x if positions is None else x.index_select(1, positions)
            values = item.program.given(constants).traced_log_prob(states, item.rows[None])
            values = values.to(x).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
            if positions is not None:
                values = values.new_zeros(x.shape[:2]).index_add(1, positions, values)
            total = values if total is None else total + values
        return x.new_zeros(x.shape[:2]) if total is None else total

    @cached_property
    def _state_indices(self) -> list[Tensor | None]:
        """For each set, the index ``stage × individuals + owner`` of each row's state.

        An entry is ``None`` if that set has exactly one row per state, in order. A set is the rows
        of one likelihood. A row's owner is its individual, and its stage is the rank of its time
        among that individual's.
        """
        identity = np.arange(self.times[1:].size)
        indices = []
        for item, stage, owner in zip(self.sets, self.stages, self.owners, strict=True):
            positions = stage * self.individuals + owner
            device = item.row_numbers.device
            is_identity = np.array_equal(positions, identity)
            indices.append(None if is_identity else torch.as_tensor(positions, device=device))
        return indices
