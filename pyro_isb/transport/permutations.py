"""One-to-one pairings of two clouds, drawn by swapping partners.

A pairing has the probability ``Π exp(-|a - b|²/2)``, which tends to the entropic plan as the
clouds grow. A round of swaps costs little more than sorting, where a Sinkhorn step is quadratic.
Clouds come in batches ``[S, N, d]``, and ``N`` is a power of two.
"""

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
    a, b = (take(cloud, index).float() for cloud, index in ((first, order), (second, current)))
    places = torch.arange(first.shape[1], device=first.device)
    for scale in range(len(directions) * _SWAPS_PER_SCALE):
        reach = 2 ** (1 + scale // _SWAPS_PER_SCALE)
        other = places ^ int(torch.randint(1, reach, (), device="cpu"))
        offered = b.index_select(1, other)
        gain = ((a - a.index_select(1, other)) * (offered - b)).sum(-1)  # (S, N)
        swap = torch.rand_like(gain).index_select(1, places.minimum(other)).logit() < gain
        b = torch.where(swap[..., None], offered, b)
        current = torch.where(swap, current.index_select(1, other), current)
    return torch.empty_like(order).scatter_(1, order, current)


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return ``values[s, index[s, n]]``, for values ``[S, N, ...]``."""
    offsets = values.shape[1] * torch.arange(len(values), device=index.device)[:, None]
    flat = values.flatten(0, 1).index_select(0, (index + offsets).flatten())
    return flat.unflatten(0, index.shape)


def _directions(cloud: Tensor) -> Tensor:
    return cloud.new_empty(cloud.shape[1].bit_length() - 1, cloud.shape[2]).normal_()


def _bisection_order(cloud: Tensor, directions: Tensor) -> Tensor:
    """Halve the points along each direction in turn, so that neighbours in the order are near."""
    heights = (cloud @ directions.T).float()
    order = torch.arange(cloud.shape[1], device=cloud.device).repeat(len(cloud), 1)
    for level, height in enumerate(heights.unbind(-1)):
        ranks = height.gather(1, order).view(len(cloud), 2**level, -1).argsort(-1)
        order = order.view_as(ranks).gather(2, ranks).flatten(1)
    return order
