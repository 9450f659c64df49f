"""How a cloud of paths differs from a cloud of data, and whether sampling alone explains it."""

import math
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest
from pyro_isb._support.random import draw_evenly
from pyro_isb.groups.groups import Groups
from pyro_isb.metrics import sinkhorn_divergence
from pyro_isb.model.defaults import PLENTIFUL

_MOST_POINTS, _MOST_COMPARED = 2000, 500
_SPLITS = 5  # of the data into two, over which a floor that a divergence exceeds is averaged
_TOLERATED_FLOORS = 1.5
_TOLERATED_DISTANCE = 0.5  # standard deviations, beyond the floor
_TOLERATED_SHIFT = 0.3  # of the mean, likewise
_TOLERATED_SHARE, _TOLERATED_MISPLACED, _TOLERATED_STRAY = 0.1, 0.06, 0.25
_TOLERATED_VARIANCE = (0.11, 0.5)  # relative errors of the total, and of one coordinate
_STANDARD_ERRORS = (4.0, 6.0)  # likewise


@dataclass(frozen=True)
class Discrepancy:
    """Two clouds compared.

    Attributes:
        divergence: The Sinkhorn divergence between them.
        floor: The divergence that sampling alone gives at these sizes.
        uncovered: The share of the data with no path nearby.
        stray: The share of the paths with no data nearby.
        far: Whether these show a difference that is large enough to matter.
        misplaced: The share of the paths that are in the wrong group, if that matters.
        variance: The paths' variance over the data's, if that matters.
    """

    divergence: float
    floor: float
    uncovered: float
    stray: float
    far: bool
    misplaced: float | None
    variance: float | None

    def fault(self, place: str, missed: str) -> tuple[str, str] | None:
        """Return the cause and the evidence, if any. ``missed`` is the cause for distant paths."""
        lost = self.stray < _TOLERATED_SHARE  # paths lie on the data, but on too little of them
        if self.far and self.uncovered >= _TOLERATED_SHARE / 2:
            evidence = f"{self.uncovered:.0%} of the data have no path nearby"
            return "mode lost" if lost else missed, f"{place} ({evidence})"
        if self.misplaced is not None and lost:
            return (
                "wrong shares",
                f"{place} ({self.misplaced:.0%} of the paths are in another group)",
            )
        if self.far or self.misplaced is not None:
            evidence = f"divergence {self.divergence:.3g}, floor {self.floor:.3g}"
            return missed, f"{place} ({evidence})"
        if self.variance is not None:
            cause = "paths too narrow" if self.variance < 1 else "paths too wide"
            return cause, f"{place} ({self.variance:.3g} times the data's variance)"
        return None


def measure(paths: Tensor, data: Tensor, least_scale: float, worth: float = 1.0) -> Discrepancy:
    """Compare flat clouds. Differences well below ``least_scale`` never count.

    A row is ``worth`` less than an independent one if individuals repeat.
    """
    paths, data = paths.double(), data.double()
    data = data[draw_evenly(data, min(len(data), _MOST_POINTS))]
    scale = max(float((data - data.mean(0)).square().mean().sqrt()), least_scale)
    first, second = paths.tensor_split(2)
    plentiful = len(data) >= PLENTIFUL
    if plentiful:  # half of the data stands in for perfect paths
        count = min(len(data) // 2, len(first), _MOST_COMPARED)
        floor = _split_divergence(data, count, scale)
        # Even draws keep the chance shares of distant groups from passing for a fault.
        found, target = (cloud[draw_evenly(cloud, count)] for cloud in (first, data))
    else:  # as many paths as there are data stand in for those
        found, target = first, data
        floor = sinkhorn_divergence(first, second[: len(data)], blur=0.1 * scale)
    divergence = sinkhorn_divergence(found, target, blur=0.1 * scale)

    margin = 0.25 * scale * math.sqrt(data.shape[1])
    usual, reach, stray = 0.0, float(_gaps(second, first).quantile(0.99)), 1.0
    if len(data) >= 4:
        usual = float(_gaps(data, data, rank=2).quantile(0.9))
        stray = float((_gaps(first, data) > usual + margin).double().mean())
    reach = max(reach, usual) if plentiful else reach
    uncovered = float((_gaps(data, first) > reach + margin).double().mean())
    far = uncovered >= _TOLERATED_SHARE
    if not plentiful:
        return Discrepancy(divergence, floor, uncovered, stray, far, None, None)
    slack = _TOLERATED_DISTANCE**2 / 2 + 1.5 / math.sqrt(len(target))
    widths = data.std(0).clamp_min(scale)
    shift = float(((paths.mean(0) - data.mean(0)).abs() / widths).max())
    excess = divergence - slack * scale**2
    if excess > _TOLERATED_FLOORS * floor:  # one split is too noisy to convict on, in heavy tails
        shuffles = (data[torch.randperm(len(data), device=data.device)] for _ in range(_SPLITS - 1))
        floor = fmean([floor, *(_split_divergence(x, count, scale) for x in shuffles)])
    far |= excess > _TOLERATED_FLOORS * floor or stray > _TOLERATED_STRAY
    far |= shift > _TOLERATED_SHIFT + 4 / math.sqrt(len(data))
    misplaced = _misplaced_share(paths, data, least_scale, worth * len(data))
    variance = _variance_ratio(paths, data, scale, worth)
    return Discrepancy(divergence, floor, uncovered, stray, far, misplaced, variance)


def _split_divergence(data: Tensor, count: int, scale: float) -> float:
    """Return the Sinkhorn divergence between the first ``count`` rows and as many after them."""
    return sinkhorn_divergence(data[count : 2 * count], data[:count], blur=0.1 * scale)


def _misplaced_share(paths: Tensor, data: Tensor, least_gap: float, rows: float) -> float | None:
    """Return the share of the paths that would have to change groups, unless it is small.

    The data are worth so many independent ``rows``.
    """
    groups = Groups.find(data, blur=least_gap / 4)
    found, wanted = (groups(x).bincount(minlength=len(groups)) / len(x) for x in (paths, data))
    errors = (wanted * (1 - wanted) * (1 / len(paths) + 1 / rows)).sqrt()
    by_chance = float(errors.sum() / 2 + 1.5 * errors.max())
    share = float((found - wanted).abs().sum()) / 2
    return share if share > max(_TOLERATED_MISPLACED, by_chance) else None


def _variance_ratio(paths: Tensor, data: Tensor, scale: float, worth: float) -> float | None:
    """Return the ratio of the total variances if that is off, or else of the worst coordinate."""
    squares = [(cloud - cloud.mean(0)).square() for cloud in (paths, data)]
    views = [part.mean(1, keepdim=True) for part in squares], squares
    for parts, tolerated, chance in zip(views, _TOLERATED_VARIANCE, _STANDARD_ERRORS, strict=True):
        found, wanted = (part.mean(0) for part in parts)
        # A small sample understates a heavy tail, so the data may take the paths' kurtosis.
        of_paths, of_data = (part.var(0) for part in parts)
        of_data = of_data.fmax(of_paths * (wanted / found).square())
        error = (of_paths / len(paths) + of_data / (worth * len(data))).sqrt()
        allowed = (tolerated * wanted.clamp_min(scale**2)).maximum(chance * error)
        excess, worst = ((found - wanted).abs() / allowed).max(0)
        if excess > 1:
            return float(found[worst] / wanted[worst])
    return None


def _gaps(points: Tensor, cloud: Tensor, rank: int = 1) -> Tensor:
    """Return each point's distance to its ``rank``-th nearest neighbour in ``cloud``."""
    return (points - cloud[nearest(points, cloud, rank)[:, -1]]).norm(dim=1)
