"""The data as a batch of filters meets them: one stage for each time, or for each reading."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.guide import IMPOSSIBLE


@dataclass(frozen=True, eq=False)
class Stage:
    """A way through time, and the rows at its end.

    Attributes:
        times: ``[m + 1]``, or ``[m + 1, individuals]`` if those have times of their own.
        readings: Rows of the filtered individuals: one for each, or all of the only one.
        populations: Rows of other individuals. They score the particles, and change no weight.
        present: Which individuals have a reading here, unless all do.
    """

    times: Times
    readings: Sequence[Snapshot] = ()
    populations: Sequence[Snapshot] = ()
    present: Tensor | None = None

    @cached_property
    def rests(self) -> bool:
        """Whether no time passes."""
        return np.array_equal(self.times[0], self.times[-1])

    def of(self, individuals: Any) -> "Stage":
        """Return the stage of some of the tracked individuals."""
        present = None if self.present is None else self.present[individuals]
        return Stage(self.times[:, individuals], [self.readings[0][individuals]], (), present)

    def log_likelihood(self, x: Tensor, constants: Mapping[str, Tensor]) -> Tensor:
        """Return that of the readings for states ``[N, individuals, *event]``."""
        parts = [log_likelihoods(item, x, constants) for item in self.readings]
        parts = [p if p.shape[1] == x.shape[1] else p.sum(1, keepdim=True) for p in parts]
        total = sum(parts[1:], parts[0])
        return total if self.present is None else total * self.present


def log_likelihoods(snapshot: Snapshot, x: Tensor, constants: Mapping[str, Tensor]) -> Tensor:
    """Return ``[N, rows]``, which is finite: a state that gives NaN counts as impossible."""
    program, rows = snapshot.program.given(constants), snapshot.rows[None]
    if len(snapshot) == 1:
        values = program.traced_log_prob(x, rows)
    elif snapshot.row_terms is None:
        values = program.log_prob(x, rows)
    else:
        values = program.log_prob(x, rows, relative=True) + snapshot.row_terms
    return values.to(x).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)


def stages_by_time(start: float, snapshots: Sequence[Snapshot], *, series: bool) -> list[Stage]:
    """Return a stage for each observed time. In a ``series``, every row is a reading."""
    groups: dict[float, list[Snapshot]] = {}
    for snapshot in snapshots:
        groups.setdefault(snapshot.time, []).append(snapshot)
    stages = []
    for before, time in pairwise([start, *sorted(groups)]):
        own = [item for item in groups[time] if series or item.pooling.one_individual]
        others = [item for item in groups[time] if item not in own]
        stages.append(Stage(np.array([before, time]), own, others))
    return stages


def stages_by_reading(tracks: Tracks, start: float | None = None) -> list[Stage]:
    """Return a stage for the first reading of every individual, one for the second, and so on.

    They set out at the time ``start``, or else each at its first reading.
    """
    rows, present = tracks.table()
    times = tracks.times[rows.cpu().numpy()]
    times = np.concatenate([times[:1] if start is None else np.full_like(times[:1], start), times])
    return [
        Stage(times[k : k + 2], [tracks.readings[rows[k]]], (), None if flags.all() else flags)
        for k, flags in enumerate(present.to(torch.get_default_dtype()))
    ]
