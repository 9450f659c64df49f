"""Pooling a population's many small snapshots into time windows, for the warm start and summary.

A bridge through every small snapshot would follow the sampling noise: a path would switch branch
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

_MANY_TIMES = 20  # snapshots in one set, above which they are merged into windows
_MIN_ROWS_TO_SPLIT = 12
_MAX_WINDOW_ROWS = 400
_MAX_WINDOW_SHARE = 1 / 8  # of the time span
_PATH_RATIO = 1.4  # semivariance at lag 2 over lag 1: 1 for independent rows, 2 for a random walk


def in_windows(problem: Problem) -> Problem:
    """Return the problem with population snapshots at neighbouring times merged into windows.

    This applies to each set of independent rows at more than 20 times. A set is left alone if its
    rows look like one continuous path: their semivariance at lag 2 is at least 1.4 times lag 1's.
    """
    snapshots: list[Snapshot] = []
    for name in dict.fromkeys(item.name for item in problem.all_snapshots):
        run = [item for item in problem.all_snapshots if item.name == name]
        if len(run) > _MANY_TIMES and run[0].pooling.independent_rows:
            values = _in_time_order(run)
            if (_semivariance(values, 2) / _semivariance(values, 1)).nanmean() < _PATH_RATIO:
                run = list(_windows(run, _MAX_WINDOW_SHARE * problem.grid.duration))
        snapshots += run
    return replace(problem, snapshots=by_index(snapshots))


def _windows(run: list[Snapshot], widest: float) -> Iterator[Snapshot]:
    """Bisect the time-ordered snapshots ``run`` into windows, and yield each window merged.

    A window is split if it lasts longer than ``widest``, has over 400 rows, or shows a trend;
    but never if it has fewer than 12 rows or a single time.
    """
    count = sum(map(len, run))
    large = count > _MAX_WINDOW_ROWS or run[-1].time - run[0].time > widest
    if len(run) > 1 and count >= _MIN_ROWS_TO_SPLIT and (large or _has_trend(run)):
        yield from _windows(run[: len(run) // 2], widest)
        yield from _windows(run[len(run) // 2 :], widest)
    else:
        yield Snapshot.join(run)


def _has_trend(run: list[Snapshot]) -> bool:
    """Whether the ``n`` rows of the snapshots ``run`` drift in time, by von Neumann's (1941) test.

    The test is ``variance / semivariance(lag 1) > 1 + 2 / sqrt(n)``, with the ratio averaged over
    columns. For independent rows, the ratio is about 1 with a standard error of ``1 / sqrt(n)``.
    """
    values = _in_time_order(run)
    variance = (values - values.nanmean(0)).square().nanmean(0)
    return bool((variance / _semivariance(values, 1)).nanmean() > 1 + 2 / math.sqrt(len(values)))


def _semivariance(values: Tensor, lag: int) -> Tensor:
    """Return ``mean_i (values[i + lag] - values[i])² / 2`` for each column, ignoring NaN."""
    return (values[lag:] - values[:-lag]).square().nanmean(0) / 2


def _in_time_order(run: list[Snapshot]) -> Tensor:
    """Concatenate up to 400 randomly ordered rows of each snapshot, as ``[rows, width]``."""
    with seeded(0):
        parts = [item.rows[torch.randperm(len(item), device="cpu")[:400]] for item in run]
    return torch.cat([flatten(part) for part in Rows.join(parts).tensors], 1).double()
