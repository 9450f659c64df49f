"""Matrices on flat states: dense in few dimensions, and diagonal in many.

Both have the shape ``[..., blocks, size, size]``, as one block or as blocks of one number, so
torch's linear algebra serves both.
"""

import torch
from torch import Tensor

_DENSE_UP_TO = 32


def diagonal(entries: Tensor) -> Tensor:
    """Return the matrices with the diagonals ``[..., d]``."""
    return torch.diag_embed(_blocks(entries))


def from_dense(matrices: Tensor) -> Tensor:
    """Convert ``[..., d, d]``, keeping only the diagonal in many dimensions."""
    if matrices.shape[-1] <= _DENSE_UP_TO:
        return matrices.unsqueeze(-3)
    return diagonal(matrices.diagonal(dim1=-2, dim2=-1))


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each of the vectors ``[K, N, d]`` by its time's matrix."""
    if matrices.shape[-1] == 1:
        return vectors * matrices[:, None, :, 0, 0]
    return vectors @ matrices[:, 0].mT


def root(matrices: Tensor) -> Tensor:
    """Return ``R`` with ``R Rᵀ`` equal to the symmetric, perhaps singular, ``matrices``."""
    values, vectors = torch.linalg.eigh(matrices)
    return vectors * values.clamp_min(0).sqrt().unsqueeze(-2)


def curvature(steps: Tensor, changes: Tensor) -> Tensor:
    """Estimate minus the Hessian from how gradients change over ``steps`` ``[K, N, d]``.

    The result is positive semi-definite, and exactly zero where no gradient ever points.
    """
    steps, changes = (_blocks(part).transpose(1, 2) for part in (steps, changes))  # (K, B, N, b)
    slope = changes.mT @ steps @ torch.linalg.pinv(steps.mT @ steps, hermitian=True)
    left, sizes, _ = torch.linalg.svd(slope)
    return (left * sizes.unsqueeze(-2)) @ left.mT


def _blocks(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(-2 if vectors.shape[-1] <= _DENSE_UP_TO else -1)
