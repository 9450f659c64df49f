"""Joining a population's small snapshots at many close times, for the warm start and the summary.

Bridges through every one of them would follow their sampling noise: a path would change branch
whenever one snapshot happened to hold more of the other. The filter still sees the exact times.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.likelihoods.rows import Rows
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot, by_index

_MANY_TIMES = 20
_WINDOW_ROWS = (12, 400)  # below the first a window is never halved, and above the second always
_WIDEST = 1 / 8  # of the span
_TRACK = 1.4  # rows two apart differ this much more than neighbours: 1 for scatter, 2 for a walk


def in_windows(problem: Problem) -> Problem:
    """Return the problem with neighbouring snapshots joined, unless they trace one track."""
    snapshots: list[Snapshot] = []
    for name in dict.fromkeys(item.name for item in problem.all_snapshots):
        run = [item for item in problem.all_snapshots if item.name == name]
        if len(run) > _MANY_TIMES and run[0].pooling.independent_rows:
            values = _in_time_order(run)
            if (_roughness(values, 2) / _roughness(values, 1)).nanmean() < _TRACK:
                run = list(_windows(run, _WIDEST * problem.grid.duration))
        snapshots += run
    return replace(problem, snapshots=by_index(snapshots))


def _windows(run: list[Snapshot], widest: float) -> Iterator[Snapshot]:
    """Halve ``run`` until each part is short, small and free of a trend."""
    count = sum(map(len, run))
    large = count > _WINDOW_ROWS[1] or run[-1].time - run[0].time > widest
    if len(run) > 1 and count >= _WINDOW_ROWS[0] and (large or _has_trend(run)):
        yield from _windows(run[: len(run) // 2], widest)
        yield from _windows(run[len(run) // 2 :], widest)
    else:
        yield Snapshot.join(run)


def _has_trend(run: list[Snapshot]) -> bool:
    """Whether rows vary more overall than from each to the next: von Neumann's ratio."""
    values = _in_time_order(run)
    variance = (values - values.nanmean(0)).square().nanmean(0)
    return bool((variance / _roughness(values, 1)).nanmean() > 1 + 2 / math.sqrt(len(values)))


def _roughness(values: Tensor, lag: int) -> Tensor:
    """Return half the mean squared difference, by column, between rows ``lag`` apart."""
    return (values[lag:] - values[:-lag]).square().nanmean(0) / 2


def _in_time_order(run: list[Snapshot]) -> Tensor:
    """Return a few hundred rows of each time, shuffled within it: ``[rows, width]``."""
    with seeded(0):
        parts = [item.rows[torch.randperm(len(item), device="cpu")[:400]] for item in run]
    return torch.cat([flatten(part) for part in Rows.join(parts).tensors], 1).double()
