"""Linear algebra on large batches of small matrices, for which LAPACK's overhead would dominate."""

import torch
from torch import Tensor

_JITTER = 1e-10  # of a covariance's diagonal, so that a singular one has a root and an inverse


def product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices."""
    return left * right if left.shape[-1] == 1 else left @ right


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each vector by its matrix."""
    if matrices.shape[-1] == 2:
        first, second = matrices.unbind(-1)
        return torch.addcmul(first * vectors[..., :1], second, vectors[..., 1:])
    return product(matrices, vectors[..., None])[..., 0]


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def determinant(matrices: Tensor) -> Tensor:
    if matrices.shape[-1] > 2:
        return torch.linalg.det(matrices)
    a, *others = matrices.flatten(-2).unbind(-1)
    return a * others[2] - others[0] * others[1] if others else a


def inverse(matrices: Tensor) -> Tensor:
    """Invert each matrix. One that is singular gives numbers that are not finite."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] > 2:
        return torch.linalg.inv_ex(matrices)[0]
    a, b, c, d = matrices.flatten(-2).unbind(-1)
    return (torch.stack([d, -b, -c, a]) / (a * d - b * c)).movedim(0, -1).unflatten(-1, (2, 2))


def regular(covariances: Tensor, floor: Tensor | float = 1e-200) -> Tensor:
    """Return float64 covariances made just positive definite, with at least these variances."""
    return covariances + torch.diag_embed(_JITTER * diagonal(covariances).abs() + floor)


def root(covariances: Tensor) -> Tensor:
    """Return Cholesky factors of float64 covariances, which may be singular."""
    if covariances.shape[-1] == 1:
        return covariances.clamp_min(1e-200).sqrt()
    factors, failures = torch.linalg.cholesky_ex(regular(covariances))
    apart = torch.diag_embed(diagonal(covariances).clamp_min(1e-200).sqrt())
    return factors.where((failures == 0)[..., None, None], apart)
