"""Batches of ``d × d`` matrices, stored dense in few dimensions and as diagonals in many.

Both have the block-diagonal layout ``[..., blocks, size, size]``: ``[..., 1, d, d]`` if dense, and
``[..., d, 1, 1]`` if diagonal. So torch's batched linear algebra serves both.
"""

import torch
from torch import Tensor

from pyro_isb._support.dimensions import MODERATE_DIMENSIONS


def diagonal(entries: Tensor) -> Tensor:
    """Return diagonal matrices with the ``entries`` ``[..., d]``, as stacks of diagonal blocks.

    The shape is ``[..., 1, d, d]`` up to 64 dimensions, and ``[..., d, 1, 1]`` above.
    """
    return torch.diag_embed(_blocks(entries))


def from_dense(matrices: Tensor) -> Tensor:
    """Convert ``[..., d, d]`` to ``[..., 1, d, d]``, or to its diagonal if ``d`` exceeds 64.

    The diagonal has the shape ``[..., d, 1, 1]``, and the other entries are dropped.
    """
    if matrices.shape[-1] <= MODERATE_DIMENSIONS:
        return matrices.unsqueeze(-3)
    return diagonal(matrices.diagonal(dim1=-2, dim2=-1))


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return the products ``matrices[k] @ vectors[k, n]``, for ``vectors`` ``[K, N, d]``.

    The ``matrices`` are dense, ``[K, 1, d, d]``, or diagonal, ``[K, d, 1, 1]``.
    """
    if matrices.shape[-1] == 1:
        return vectors * matrices[:, None, :, 0, 0]
    return vectors @ matrices[:, 0].mT


def root(matrices: Tensor) -> Tensor:
    """Return ``R`` with ``R Rᵀ`` equal to the symmetric, perhaps singular, ``matrices``."""
    values, vectors = torch.linalg.eigh(matrices)
    return vectors * values.clamp_min(0).sqrt().unsqueeze(-2)


def curvature(steps: Tensor, changes: Tensor) -> Tensor:
    """Estimate minus the Hessian of ``K`` log densities, from finite differences of gradients.

    ``changes`` ``[K, N, d]`` are the changes of the gradients over the displacements ``steps``.
    Their least-squares slope ``U S Vᵀ`` is replaced by ``U S Uᵀ``, which is positive semi-definite,
    and exactly zero in directions where the gradient never changes. The result is ``[K, 1, d, d]``,
    or above 64 dimensions only a diagonal, ``[K, d, 1, 1]``.
    """
    steps, changes = (_blocks(part).transpose(1, 2) for part in (steps, changes))  # (K, B, N, b)
    slope = changes.mT @ steps @ torch.linalg.pinv(steps.mT @ steps, hermitian=True)
    U, S, _ = torch.linalg.svd(slope)
    return (U * S.unsqueeze(-2)) @ U.mT


def _blocks(vectors: Tensor) -> Tensor:
    """Reshape ``[..., d]`` to ``[..., 1, d]`` up to 64 dimensions, and to ``[..., d, 1]`` above."""
    return vectors.unsqueeze(-2 if vectors.shape[-1] <= MODERATE_DIMENSIONS else -1)
