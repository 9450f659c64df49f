"""Defaults that come from the data. Each is a multiple of the data's spread, so free of units."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.transport.exact import transport


class _Unstated(str):
    """A default that can be told, by ``is``, from the same word in a caller's argument."""


DEFAULT_BASIS: str = _Unstated("X_pca")
PLENTIFUL = 20  # from this many observations at one time on, they are matched as a distribution
MANY_COLUMNS = 200

_WANDER = 0.4  # spreads by which the noise alone moves a path over the whole span
_COMPARED = 512  # points of each cloud
_NOISE_RANGE = (0.1, 0.3)  # spreads


def spread(clouds: Sequence[Tensor]) -> Tensor:
    """Return the typical standard deviation within a cloud, shaped like one state.

    Dimensions share one value, so that distances keep their meaning. A column far narrower than
    the rest is taken to be in other units, and gets twice its own standard deviation.
    """
    variances = [_variance(cloud) for cloud in clouds if len(cloud) > 1]
    within = torch.stack(variances).nanmean(0).nan_to_num() if variances else None
    between = _variance(torch.cat(list(clouds))).nan_to_num()
    if within is None or within.sum() <= 1e-12 * between.sum():  # point masses
        within = between.mean().expand_as(between)
    shared = within.mean().sqrt()
    if shared == 0:
        scale = torch.ones_like(within)
    elif within.dim() == 1:
        own = 2 * within.sqrt()
        scale = torch.where(own > 0, own.clamp_max(shared), shared)
    else:
        scale = shared.expand_as(within)
    return scale.to(clouds[0].dtype)


def _variance(cloud: Tensor) -> Tensor:
    cloud = cloud.detach().double()
    return (cloud - cloud.nanmean(0)).square().nanmean(0)


def diffusion(scale: Tensor, duration: float) -> float | Tensor:
    """Return a diffusion that blurs paths without hiding the shape of the clouds."""
    return simplify(_WANDER * scale / math.sqrt(duration))


def latent_diffusion(clouds: Sequence[Tensor], scale: Tensor, duration: float) -> Tensor:
    """Return a diffusion under which the changes from each cloud to the next are typical.

    Rows that say little about their states would be overruled by a smaller one, which is only a
    guess. It lies between the usual default and half a spread for each interval.
    """
    points = [flatten(cloud[:_COMPARED] / scale) for cloud in clouds]
    travel = sum(transport(a, b, 2)[0] for a, b in pairwise(points)) / scale.numel()
    variance = max(min(travel, (len(clouds) - 1) / 4), _WANDER**2)
    return scale * math.sqrt(variance / duration)


def observation_noise(clouds: Sequence[Tensor], scale: Tensor) -> float | Tensor:
    """Return half the typical gap between neighbouring observations, kept within limits."""
    gaps = []
    for cloud in clouds:
        points = flatten(cloud[:1024] / scale).double()
        points = (points - points.nanmean(0)).nan_to_num()
        distances = torch.cdist(points, points).fill_diagonal_(math.inf)
        gaps.append(float(distances.amin(1).median()) / math.sqrt(points.shape[1]))
    gap = sorted(gaps)[len(gaps) // 2] if gaps else math.inf
    return simplify(min(max(gap / 2, _NOISE_RANGE[0]), _NOISE_RANGE[1]) * scale)


def simplify(values: Tensor) -> float | Tensor:
    """Return one number where all entries agree."""
    return float(values.max()) if values.max() == values.min() else values


def many_columns_note(count: int) -> str:
    """Return the advice for a state of :data:`MANY_COLUMNS` or more."""
    return (
        f"Each of {count:,} columns is a coordinate of the state, which is slow, and blurs their "
        "joint shape. Use PCA first, or likelihood='counts' on raw counts."
    )
