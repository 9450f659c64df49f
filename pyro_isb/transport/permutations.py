"""One-to-one pairings of two clouds, drawn by swapping partners.

A pairing has the probability ``Π exp(-|a - b|²/2)``, which tends to the entropic plan as the
clouds grow. A round of swaps costs little more than sorting, where a Sinkhorn step is quadratic.
Clouds come in batches ``[S, N, d]``, and ``N`` is a power of two.
"""

import numpy as np
import torch
from torch import Tensor

_SWAPS_PER_SCALE = 2


def sorted_pairing(first: Tensor, second: Tensor) -> Tensor:
    """Return partners ``[S, N]`` that are near each other: a start for :func:`reshuffle`."""
    directions = _directions(first)
    rows, columns = (_bisection_order(cloud, directions) for cloud in (first, second))
    return torch.empty_like(rows).scatter_(1, rows, columns)


def reshuffle(first: Tensor, second: Tensor, partners: Tensor) -> Tensor:
    """Take Metropolis steps that swap the partners of near and of distant points."""
    directions = _directions(first)
    order = _bisection_order(first, directions)
    current = partners.gather(1, order)
    # With the points last, [d, S, N], each operation runs along many numbers however small d is.
    a, b = (
        take(cloud, index).movedim(2, 0).float().contiguous()
        for cloud, index in ((first, order), (second, current))
    )
    places = torch.arange(first.shape[1], device=first.device)
    for scale in range(len(directions) * _SWAPS_PER_SCALE):
        reach = 2 ** (1 + scale // _SWAPS_PER_SCALE)
        other = places ^ int(torch.randint(1, reach, (), device="cpu"))
        gain = ((a - _at(a, other)) * (_at(b, other) - b)).sum(0)  # (S, N)
        swaps = _at(torch.rand_like(gain), places.minimum(other)) < gain.sigmoid()
        sources = places + swaps * (other - places)
        b, current = _at(b, sources), _at(current, sources)
    return torch.empty_like(order).scatter_(1, order, current)


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return ``values[s, index[s, n]]``, for values ``[S, N, ...]``."""
    offsets = values.shape[1] * torch.arange(len(values), device=index.device)[:, None]
    flat = values.flatten(0, 1).index_select(0, (index + offsets).flatten())
    return flat.unflatten(0, index.shape)


def _at(values: Tensor, places: Tensor) -> Tensor:
    """Return the values at these places of their last dimension."""
    return values.gather(-1, places.expand_as(values))


def _directions(cloud: Tensor) -> Tensor:
    return cloud.new_empty(cloud.shape[1].bit_length() - 1, cloud.shape[2]).normal_()


def _bisection_order(cloud: Tensor, directions: Tensor) -> Tensor:
    """Halve the points along each direction in turn, so that neighbours in the order are near."""
    heights = (directions @ cloud.flatten(0, 1).T).float().cpu().numpy()
    order = np.arange(heights.shape[1])  # of all the clouds' points, one cloud after another
    for level, height in enumerate(heights):
        blocks = order.reshape(len(cloud) * 2**level, -1)
        halved = height[blocks].argpartition(blocks.shape[1] // 2, 1)
        order = np.take_along_axis(blocks, halved, 1)
    return torch.from_numpy(order.reshape(cloud.shape[:2]) % cloud.shape[1]).to(cloud.device)
