"""Projecting velocities into an embedding that was not fitted, such as a UMAP."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest

_LANDMARKS, _NEIGHBOURS = 4000, 30
_RIDGE = 0.1  # λ, relative to the neighbours' mean squared distance from their centre
_BLOCK = 4096


def embedded_velocity(states: Tensor, velocity: Tensor, embedding: Any) -> Tensor:
    """Map each cell's ``velocity`` into the ``embedding`` ``[n, k]``, by local ridge regression.

    With ``A`` and ``B`` the centred states and embedded positions of a cell's 30 nearest
    neighbours, its velocity ``v`` becomes ``Bᵀ (A Aᵀ + λ I)⁻¹ A v``. Return ``[n, k]``.
    """
    x, v = flatten(states), flatten(velocity)
    y = torch.as_tensor(np.array(embedding, float)).to(x)
    landmarks = y.isfinite().all(1).nonzero()[:, 0]
    landmarks = landmarks[np.random.default_rng(0).permutation(len(landmarks))[:_LANDMARKS]]
    if not len(landmarks):
        raise ValueError("The embedding has no finite row for these cells. Compute it again.")
    projected = []
    for x_block, v_block in zip(x.split(_BLOCK), v.split(_BLOCK), strict=True):
        near = landmarks[nearest(x_block, x[landmarks], _NEIGHBOURS)]
        A, B = (points[near] - points[near].mean(1, keepdim=True) for points in (x, y))
        gram = A @ A.mT
        ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2).mean(1, keepdim=True).clamp_min(1e-30)
        weights = torch.linalg.solve(
            gram + ridge.expand(near.shape).diag_embed(), A @ v_block[..., None]
        )
        projected.append((weights * B).sum(1))
    return torch.cat(projected)
