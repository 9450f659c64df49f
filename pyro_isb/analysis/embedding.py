"""Carrying velocities over to an embedding that was not fitted, such as a UMAP."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest

_LANDMARKS, _NEIGHBOURS = 4000, 30
_RIDGE = 0.1  # of the neighbours' mean squared distance
_BLOCK = 4096


def embedded_velocity(states: Tensor, velocity: Tensor, embedding: Any) -> Tensor:
    """Return the cells' velocities in the embedding, by a linear map among their neighbours."""
    x, v = flatten(states), flatten(velocity)
    y = torch.as_tensor(np.array(embedding, float)).to(x)
    known = y.isfinite().all(1).nonzero()[:, 0]
    known = known[np.random.default_rng(0).permutation(len(known))[:_LANDMARKS]]
    if not len(known):
        raise ValueError("The embedding has no finite row for these cells. Compute it again.")
    found = []
    for own, speeds in zip(x.split(_BLOCK), v.split(_BLOCK), strict=True):
        near = known[nearest(own, x[known], _NEIGHBOURS)]
        a, b = (points[near] - points[near].mean(1, keepdim=True) for points in (x, y))
        gram = a @ a.mT
        ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2).mean(1, keepdim=True).clamp_min(1e-30)
        weights = torch.linalg.solve(
            gram + ridge.expand(near.shape).diag_embed(), a @ speeds[..., None]
        )
        found.append((weights * b).sum(1))
    return torch.cat(found)
