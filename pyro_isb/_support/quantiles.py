"""Quantiles: turning normal numbers into other distributions' draws, and comparing samples."""

from typing import Any

import torch
from pyro.distributions import FoldedDistribution
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import (
    Independent,
    MultivariateNormal,
    Normal,
    TransformedDistribution,
    biject_to,
)

from pyro_isb._support.density import log_density

NORMAL_IQR = 1.349  # the interquartile range of a standard normal
_NODES, _REACH = 200, 4.5  # of a table whose nodes are sinh-spaced, out to 45 standard deviations


def from_normal(distribution: Any, z: Tensor) -> Tensor:
    """Return the draws that belong to ``z``, smoothly in the distribution's parameters.

    Raises:
        NotImplementedError: For a discrete distribution, or one of vectors that is not normal.
    """
    if isinstance(distribution, Independent | ExpandedDistribution):
        return from_normal(distribution.base_dist, z)
    if isinstance(distribution, TransformedDistribution) and all(
        transform.bijective for transform in distribution.transforms
    ):
        x = from_normal(distribution.base_dist, z)
        for transform in distribution.transforms:
            x = transform(x)
        return x
    if isinstance(distribution, Normal):
        return distribution.loc + distribution.scale * z.to(distribution.loc)
    if isinstance(distribution, MultivariateNormal):
        z = z.to(distribution.loc)
        return distribution.loc + (distribution.scale_tril * z[..., None, :]).sum(-1)
    if distribution.event_shape or distribution.support.is_discrete:
        raise NotImplementedError
    levels = torch.special.ndtr(z).clamp(1e-7, 1 - 1e-7)
    if isinstance(distribution, FoldedDistribution):
        return _tabulated(distribution, levels)
    try:
        return distribution.icdf(levels)
    except NotImplementedError:
        return _tabulated(distribution, levels)


def is_gaussian(start: Any) -> bool:
    """Whether a start is one state, or a distribution whose draws are linear in normal ones."""
    if isinstance(start, Tensor):
        return True
    try:
        like = start.sample()
        line = from_normal(start, torch.stack([like * 0 + z for z in (-2.0, 0.5, 3.0)]))
    except (NotImplementedError, AttributeError):
        return False
    return bool((line.diff(n=2, dim=0).abs() <= 1e-3 * (line[2] - line[0]).abs()).all())


def _tabulated(distribution: Any, levels: Tensor) -> Tensor:
    """Invert the distribution function, by summing the density in the unconstrained space."""
    if isinstance(distribution, FoldedDistribution):
        deviation = distribution.base_dist.stddev
        mean = distribution.base_dist.mean.hypot(deviation)
    else:
        mean, deviation = distribution.mean, distribution.stddev
    transform = biject_to(getattr(distribution, "component_distribution", distribution).support)
    mean, deviation = mean.nan_to_num(0, 1, -1), deviation.nan_to_num(1, 1)
    centre = transform.inv(mean)
    width = deviation / transform.log_abs_det_jacobian(centre, mean).exp()
    nodes = torch.linspace(-_REACH, _REACH, _NODES + 1, device=mean.device).sinh().to(mean)
    nodes = centre + width * nodes.view(-1, *(1,) * levels.dim())
    middles = (nodes[1:] + nodes[:-1]) / 2
    x = transform(middles)
    log_densities = log_density(distribution, x) + transform.log_abs_det_jacobian(middles, x)
    masses = (log_densities.nan_to_num(-1e30, -1e30) + nodes.diff(dim=0).log()).softmax(0)
    cdf = torch.cat([torch.zeros_like(masses[:1]), masses.cumsum(0)])
    return transform(_interpolated(levels.to(mean), cdf, nodes))


def _interpolated(levels: Tensor, cdf: Tensor, nodes: Tensor) -> Tensor:
    """Return the quantiles at ``levels`` of a piecewise linear distribution function.

    It has the values ``cdf`` at the ``nodes``. Both are ``[K, ...]``, and their other dimensions
    broadcast with ``levels``. Each level's cell is found by bisection.
    """
    cdf, nodes, spread_levels = torch.broadcast_tensors(cdf, nodes, levels)
    levels, last = spread_levels[:1], len(cdf) - 2
    cells = torch.zeros_like(levels, dtype=torch.long)
    for bit in reversed(range(last.bit_length())):
        later = (cells + 2**bit).clamp_max(last)
        cells = later.where(cdf.gather(0, later) <= levels, cells)
    below, above = cdf.gather(0, cells), cdf.gather(0, cells + 1)
    fractions = ((levels - below) / (above - below).clamp_min(1e-30)).clamp(0, 1)
    return nodes.gather(0, cells).lerp(nodes.gather(0, cells + 1), fractions)[0]


def kolmogorov_smirnov(first: Tensor, second: Tensor, tolerance: Tensor | float = 0.0) -> Tensor:
    """Return the scaled two-sample Kolmogorov-Smirnov statistic of each column, ``[d]``.

    For samples ``[n, d]`` and ``[m, d]`` with the empirical distribution functions ``F`` and ``G``,
    it is the larger of ``sup F(x) − G(x + tolerance)`` and the same with the two swapped, divided
    by ``√(1/n + 1/m)``. Under one distribution it exceeds ``c`` with a probability of at most about
    ``2 exp(−2 c²)``. A shift within the ``tolerance`` ``[d]`` is ignored.
    """

    def excess(a: Tensor, b: Tensor) -> Tensor:
        points = (a + tolerance).T.contiguous()
        own = torch.searchsorted(points.sort().values, points, right=True) / len(a)
        other = torch.searchsorted(b.T.contiguous().sort().values, points, right=True) / len(b)
        return (own - other).amax(1)

    distance = excess(first, second).maximum(excess(second, first))
    return distance / (1 / len(first) + 1 / len(second)) ** 0.5
