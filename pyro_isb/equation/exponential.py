"""The exact step of a linear SDE, for large batches of small matrices."""

import math

import torch
from torch import Tensor

from pyro_isb._support.linalg import identity_like, inverse

_GAMMA = 1 - 0.5**0.5  # which makes the rational approximation of the exponential L-stable
_MOST_DOUBLINGS = 16
_LOOKED_AT = 50  # matrices of a batch, which decide the number of doublings
_ENTRYWISE_UP_TO = 4  # coordinates, whose matrices are multiplied fastest entry by entry


def exponentials(
    z: Tensor, noise: Tensor | None = None, *, higher: bool, precision: int
) -> tuple[Tensor, ...]:
    """Return exp(z) and φ1(z) = (exp(z) - 1) / z, by doubling a small share of the step.

    If ``higher``, φ2(z), φ3(z) and φ1(z / 2) follow. The last is the covariance that ``noise`` has
    become, if there is any; ``z`` and ``noise`` are then both for the whole step.
    """
    z, noise = (z, None) if noise is None else torch.broadcast_tensors(z, noise)
    is_rough = higher and noise is None  # then the step's own error is far above float32's rounding
    doublings = max(_doublings(z, noisy=noise is not None) - is_rough, 1) + precision
    identity = identity_like(z)
    implicit = _laid_out(inverse(torch.add(identity, z, alpha=-_GAMMA / 2**doublings)))
    implicit, identity = (part.float() if is_rough else part for part in (implicit, identity))
    squared = _product(implicit, implicit)
    slope, first = implicit.lerp(squared, 1 / _GAMMA - 1), implicit.lerp(squared, 1 - _GAMMA)
    second, third, half = (first / 2, first / 6, first) if higher else (first,) * 3
    if noise is not None:
        noise = _product(_product(first, _laid_out(noise)), first.mT) / 2**doublings
    for _ in range(doublings):
        ahead = slope + identity
        if higher:
            third = (_product(ahead, third) + second).add(first, alpha=0.5) / 8
            second = (_product(ahead, second) + first) / 4
        if noise is not None:
            noise = noise + _product(_product(slope, noise), slope.mT)
        half, first, slope = first, _product(ahead, first) / 2, _product(slope, slope)
    found = slope, first, *(second, third, half) * higher, *(() if noise is None else (noise,))
    return tuple(part.double() for part in found)


def _doublings(z: Tensor, *, noisy: bool) -> int:
    """Return how often the step is halved, so that the rational approximation holds.

    That depends on the eigenvalues λ of z, which no change of units alters. A fast decay is over
    however roughly it is followed, unless there is noise for it to damp. So without noise only
    oscillation and growth count in full: ``Im(λ)² + max(Re(λ), 0)²``.
    """
    z = z.detach().flatten(0, -3) if z.dim() > 2 else z.detach()[None]
    z = z[:: len(z) // _LOOKED_AT | 1].nan_to_num(0, 0, 0)
    rates = torch.linalg.eigvals(z) if z.shape[-1] > 1 else z[..., 0] + 0j
    every, lasting = rates.abs().square(), rates.imag.square() + rates.real.clamp_min(0).square()
    sizes = lasting.maximum(every if noisy else every.clamp_max(1)).sum(-1).nan_to_num(0, 0)
    size = float(sizes.kthvalue(math.ceil(0.98 * len(sizes))).values) ** 0.5
    return min(max(math.ceil(math.log2(size + 1e-30)) + 4, 3 if noisy else 1), _MOST_DOUBLINGS)


def _laid_out(matrices: Tensor) -> Tensor:
    """Return small matrices with each entry's batch side by side in memory."""
    if matrices.shape[-1] > _ENTRYWISE_UP_TO:
        return matrices.contiguous()
    return matrices.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))


def _product(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[-1] > _ENTRYWISE_UP_TO:
        return left @ right
    columns, rows = left.split(1, -1), right.split(1, -2)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total = torch.addcmul(total, column, row)
    return total
