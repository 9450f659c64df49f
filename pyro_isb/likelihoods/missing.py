"""Leaving NaN entries out of a likelihood and out of its gradient."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    constraints,
    transform_to,
)

from pyro_isb._support.arrays import flatten
from pyro_isb._support.private_api import mask_of
from pyro_isb.errors import LikelihoodError


def leave_out_missing(name: str, fn: Any, value: Tensor) -> tuple[Any, Tensor]:
    """Return a distribution and a NaN-free value whose density is that of the entries present."""
    missing = value.isnan()
    if not missing.any():
        return fn, value
    if isinstance(fn, Independent):
        base, value = leave_out_missing(name, fn.base_dist, value)
        return dist.Independent(base, fn.reinterpreted_batch_ndims), value
    if isinstance(fn, dist.MaskedDistribution):
        base, value = leave_out_missing(name, fn.base_dist, value)
        return dist.MaskedDistribution(base, mask_of(fn)), value
    if isinstance(fn, MixtureSameFamily):
        axis = -1 - len(fn.event_shape)
        parts, filled = leave_out_missing(name, fn.component_distribution, value.unsqueeze(axis))
        weights = fn.mixture_distribution.expand(parts.batch_shape[:-1])
        return dist.MixtureSameFamily(weights, parts), filled.select(axis, 0)
    if isinstance(fn, MultivariateNormal):
        return _marginal_normal(fn, missing), value.nan_to_num()
    entries = flatten(missing, missing.dim() - len(fn.event_shape))
    if (entries.any(-1) != entries.all(-1)).any():
        raise LikelihoodError(
            f"Site {name!r} has NaN in part of an observation, and {type(fn).__name__} cannot "
            "leave out single entries. Use a distribution per entry with .to_event(), or drop "
            "those rows."
        )
    filled = torch.where(missing, _valid_value(fn, value), value)
    return dist.MaskedDistribution(fn, ~entries.all(-1)), filled


def _valid_value(fn: Any, like: Tensor) -> Tensor:
    """Return a point of the support, so that the masked density has a finite gradient."""
    if fn.support is constraints.nonnegative:
        return torch.ones_like(like)
    try:
        return transform_to(fn.support)(torch.zeros_like(like)).detach()
    except NotImplementedError:  # a discrete support
        if fn.event_shape:
            return fn.sample().to(like)
        return torch.zeros_like(like) + getattr(fn.support, "lower_bound", 0)


def _marginal_normal(fn: MultivariateNormal, missing: Tensor) -> Any:
    """Replace the missing coordinates by independent ones whose density at zero is one."""
    cut = missing[..., None] | missing[..., None, :]
    covariance = torch.where(cut, 0.0, fn.covariance_matrix)
    covariance = covariance + torch.diag_embed(missing.to(covariance) / (2 * math.pi))
    return dist.MultivariateNormal(torch.where(missing, 0.0, fn.loc), covariance)
