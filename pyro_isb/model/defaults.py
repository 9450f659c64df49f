"""Data-dependent defaults. Each is a multiple of the data's standard deviation."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.transport.exact import transport


class _Unstated(str):
    """A default string that ``is`` can distinguish from an equal string passed by the caller."""


DEFAULT_BASIS: str = _Unstated("X_pca")
PLENTIFUL = 20  # from this many observations at one time on, they are matched as a distribution
MANY_COLUMNS = 200  # from this many coordinates on, a state counts as high-dimensional

_DEFAULT_DISPLACEMENT = 0.4  # g sqrt(duration) for the default diffusion g, in units of `spread`
_TRANSPORT_POINTS = 512  # of each cloud, in the optimal transport of `latent_diffusion`
_NOISE_RANGE = (0.1, 0.3)  # bounds on the default observation noise, in units of `spread`


def spread(clouds: Sequence[Tensor]) -> Tensor:
    """Return the data's length scale ``[*event]``: the standard deviation within a point cloud.

    With v_j the variance of coordinate j, averaged over the ``clouds`` ``[n, *event]``, all
    coordinates share ``s = sqrt(mean_j v_j)``, so that Euclidean distances keep their meaning. A
    far narrower coordinate of a vector is taken to be in other units: it gets
    ``min(s, 2 sqrt(v_j))``. If the clouds are point masses, the variance between them is used; if
    that is zero, s is 1.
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
    """Return each coordinate's variance over the rows of ``cloud``, in float64, ignoring NaN."""
    cloud = cloud.detach().double()
    return (cloud - cloud.nanmean(0)).square().nanmean(0)


def diffusion(scale: Tensor, duration: float) -> float | Tensor:
    """Return the default diffusion coefficient, ``g = 0.4 scale / sqrt(duration)``.

    ``scale`` is the data's standard deviation. Over the time span, this noise blurs paths without
    hiding the shape of the marginals.
    """
    return simplify(_DEFAULT_DISPLACEMENT * scale / math.sqrt(duration))


def latent_diffusion(clouds: Sequence[Tensor], scale: Tensor, duration: float) -> Tensor:
    """Return a diffusion coefficient whose noise explains the moves between successive clouds.

    For K ``clouds`` of estimated latent states in d dimensions, each divided by ``scale``::

        v = Σ_k W2²(cloud_k, cloud_k+1) / d,    g = scale sqrt(v / duration)

    v is at most (K - 1) / 4, a displacement of ``scale / 2`` per interval. It is at least 0.4²,
    which gives the default :func:`diffusion`; less would overrule weakly informative observations.
    """
    points = [flatten(cloud[:_TRANSPORT_POINTS] / scale) for cloud in clouds]
    squared_distance = sum(transport(a, b, 2)[0] for a, b in pairwise(points)) / scale.numel()
    variance = max(min(squared_distance, (len(clouds) - 1) / 4), _DEFAULT_DISPLACEMENT**2)
    return scale * math.sqrt(variance / duration)


def observation_noise(clouds: Sequence[Tensor], scale: Tensor) -> float | Tensor:
    """Return the scale of the default Gaussian likelihood, for observations that declare none.

    It is ``clip(gap / 2, 0.1, 0.3) scale``, where ``scale`` ``[*event]`` is the data's standard
    deviation. ``gap`` is the median, over the ``clouds`` ``[n, *event]`` of observed states, of the
    median nearest-neighbour distance within ``cloud / scale``, divided by ``sqrt(dimension)``.
    """
    gaps = []
    for cloud in clouds:
        points = flatten(cloud[:1024] / scale).double()
        points = (points - points.nanmean(0)).nan_to_num()
        distances = torch.cdist(points, points).fill_diagonal_(math.inf)
        gaps.append(float(distances.amin(1).median()) / math.sqrt(points.shape[1]))
    gap = sorted(gaps)[len(gaps) // 2] if gaps else math.inf
    return simplify(min(max(gap / 2, _NOISE_RANGE[0]), _NOISE_RANGE[1]) * scale)


def simplify(values: Tensor) -> float | Tensor:
    """Return ``values`` as one float if all its entries are equal, and otherwise unchanged."""
    return float(values.max()) if values.max() == values.min() else values


def many_columns_note(count: int) -> str:
    """Return the warning text that advises reducing a state of ``count`` coordinates."""
    return (
        f"Each of {count:,} columns is a coordinate of the state, which is slow, and blurs their "
        "joint shape. Use PCA first, or likelihood='counts' on raw counts."
    )
