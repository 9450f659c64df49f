"""How a cloud of paths differs from a cloud of data, and whether sampling alone explains it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.random import draw_rows
from pyro_isb.metrics import sinkhorn_divergence
from pyro_isb.model.defaults import PLENTIFUL

_MOST_POINTS = 1000
_TOLERATED_DISTANCE = 0.5  # standard deviations, beyond the floor
_TOLERATED_SHIFT = 0.3  # of the mean, likewise
_TOLERATED_SHARE = 0.1


@dataclass(frozen=True)
class Discrepancy:
    """Two clouds compared.

    Attributes:
        divergence: The Sinkhorn divergence between them.
        floor: The divergence that sampling alone gives at these sizes.
        uncovered: The share of the data with no path nearby.
        stray: The share of the paths with no data nearby.
        bad: Whether the difference is large enough to matter.
    """

    divergence: float
    floor: float
    uncovered: float
    stray: float
    bad: bool

    @property
    def mode_lost(self) -> bool:
        """Whether the paths lie on the data, but on too little of them."""
        return self.bad and self.stray < _TOLERATED_SHARE


def measure(paths: Tensor, data: Tensor, least_scale: float) -> Discrepancy:
    """Compare flat clouds. Differences well below ``least_scale`` never count as bad."""
    paths, data = paths.double(), data.double()
    data = data[draw_rows(len(data), min(len(data), 2 * _MOST_POINTS), data.device)]
    scale = max(float((data - data.mean(0)).square().mean().sqrt()), least_scale)
    first, second = paths.tensor_split(2)
    plentiful = len(data) >= PLENTIFUL
    if plentiful:  # half of the data stands in for perfect paths
        count = min(len(data) // 2, len(first))
        found, target, ideal = first[:count], data[:count], data[count : 2 * count]
        floor = sinkhorn_divergence(ideal, target, blur=0.1 * scale)
    else:  # as many paths as there are data stand in for those
        found, target = first, data
        floor = sinkhorn_divergence(first, second[: len(data)], blur=0.1 * scale)
    divergence = sinkhorn_divergence(found, target, blur=0.1 * scale)

    margin = 0.25 * scale * math.sqrt(data.shape[1])
    reach = float(_gaps(second, first).quantile(0.99)) + margin
    uncovered = float((_gaps(data, first) > reach).double().mean())
    stray = 1.0
    if len(data) >= 4:
        reach = float(_gaps(data, data, rank=2).quantile(0.9)) + margin
        stray = float((_gaps(first, data) > reach).double().mean())
    bad = uncovered >= _TOLERATED_SHARE
    if plentiful:
        slack = _TOLERATED_DISTANCE**2 / 2 + 1.5 / math.sqrt(len(target))
        shift = float((paths.mean(0) - data.mean(0)).abs().max()) / scale
        bad |= divergence > 1.5 * floor + slack * scale**2
        bad |= shift > _TOLERATED_SHIFT + 4 / math.sqrt(len(data))
    return Discrepancy(divergence, floor, uncovered, stray, bad)


def _gaps(points: Tensor, cloud: Tensor, rank: int = 1) -> Tensor:
    """Return each point's distance to its ``rank``-th nearest neighbour in ``cloud``."""
    centre = cloud.mean(0)
    return torch.cdist(points - centre, cloud - centre).kthvalue(rank, 1).values
