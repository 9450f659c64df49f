"""Whether paths cross empty space only to change the shares of groups, as growth would."""

import math
from collections.abc import Mapping
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb._support.random import draw_evenly
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.transport.masses import log_masses

_POINTS = 512
_TOLERATED = 0.1  # share of the paths


def crossing_share(fitted: Fitted, clouds: Mapping[float, Tensor], seed: int) -> float:
    """Return the share of the paths that cross, or 0 if chance or real movement explains it.

    A path crosses if growth would have had it stay, and if it leaves the data on its way. One that
    also leaves them when growth has no part in it is known to travel; if more do that, it
    is the population's way.
    """
    if fitted.model.growth is not None or fitted.model.tracks or len(clouds) < 2:
        return 0.0
    spread, times = fitted.model.spread, sorted(clouds)
    rows = min(map(len, clouds.values()))
    points = [clouds[t][draw_evenly(clouds[t], min(len(clouds[t]), _POINTS))] for t in times]
    points = [flatten(cloud / spread) for cloud in points]
    asked = [
        start + s * (end - start) for start, end in pairwise(times) for s in (0, 0.3, 0.5, 0.7)
    ]
    paths = flatten(
        fitted.paths(_POINTS, asked, memory=math.inf, seed=seed).states / spread, 2
    ).unflatten(0, (-1, 4))
    by_segment = torch.stack(
        [
            log_masses(first, second, torch.zeros_like(first[:, 0]))[nearest(x[0], first)[:, 0]]
            for x, (first, second) in zip(paths, pairwise(points), strict=True)
        ]
    ).double()
    log_growth = by_segment.sum(0)
    surplus = float((log_growth.softmax(0) - 1 / _POINTS).clamp_min(0).sum())
    if surplus < _TOLERATED / 2 + 1.5 / math.sqrt(rows):
        return 0.0
    data, between = torch.cat(points), paths[:, 1:].flatten(0, 2)
    usual = (data - data[nearest(data, data, 2)[:, -1]]).norm(dim=1).quantile(0.99)
    gaps = (between - data[nearest(between, data)[:, 0]]).norm(dim=1)
    crosses = gaps.view(len(paths), -1, _POINTS).amax(1) > 2 * usual  # (segments, paths)
    travels = (crosses & (by_segment > by_segment.mean(0) / 4)).any(0)
    dwindles = log_growth < log_growth.logsumexp(0) - math.log(_POINTS)
    share = float((crosses.any(0) & dwindles & ~travels).double().mean())
    return share if share >= max(_TOLERATED, float(travels.double().mean())) else 0.0
