"""Log densities that are -inf wherever Pyro, with its validation on, would raise.

Validation is off while the user's programs run, as it cannot run under ``vmap``, and as one
impossible particle is no error. Without it many densities go on, or even grow, outside a support.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import scale_and_mask, sum_rightmost
from torch import Tensor
from torch.distributions import (
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    VonMises,
    constraints,
)
from torch.distributions.utils import lazy_property

from pyro_isb._support.private_api import given_parameter, mask_of

CIRCULAR = (VonMises, dist.SineBivariateVonMises, dist.SineSkewed)


def log_density(fn: Any, value: Tensor) -> Tensor:
    """Return ``fn.log_prob(value)``, or -inf where the value or a parameter is out of its range.

    A NaN that a parameter causes, as a negative scale does, stays. Callers name it as a mistake.
    """
    if isinstance(fn, Independent):
        return sum_rightmost(log_density(fn.base_dist, value), fn.reinterpreted_batch_ndims)
    if isinstance(fn, dist.MaskedDistribution) and mask_of(fn) is not False:
        mask = None if mask_of(fn) is True else mask_of(fn)
        return scale_and_mask(log_density(fn.base_dist, value), mask=mask)
    if isinstance(fn, dist.MaskedDistribution):
        return fn.log_prob(value)
    if isinstance(fn, ExpandedDistribution):
        found = log_density(fn.base_dist, value)
        return found.expand(np.broadcast_shapes(found.shape, fn.batch_shape))
    if isinstance(fn, MixtureSameFamily):
        parts = log_density(fn.component_distribution, value.unsqueeze(-1 - len(fn.event_shape)))
        return (parts + fn.mixture_distribution.logits).logsumexp(-1)
    if isinstance(fn, dist.FoldedDistribution):
        both = torch.logaddexp(*(log_density(fn.base_dist, side * value) for side in (1, -1)))
        return both.where(value >= 0, -math.inf)
    found = fn.log_prob(value)
    for is_valid in _parameter_checks(fn):
        found = found.where(is_valid | found.isnan(), -math.inf)
    for is_inside in _support_checks(fn, value):
        found = found.where(is_inside, -math.inf)
    return found


def innermost(fn: Any) -> Any:
    """Return a distribution without the wrappers that only change its shape or mask it."""
    while isinstance(fn, Independent | ExpandedDistribution | dist.MaskedDistribution):
        fn = fn.base_dist
    return fn


def _support_checks(fn: Any, value: Tensor) -> Iterator[Tensor]:
    """Yield where the value is in the support, by batch entry."""
    rank, support = len(fn.event_shape), _declared(fn, "support", constraints.real)
    if _is_informative(support):
        yield _all(support.check(value), rank - support.event_dim)
    if type(fn).support is TransformedDistribution.support:  # that of the last transform alone
        for transform in reversed(fn.transforms):
            value = transform.inv(value)
            rank += transform.domain.event_dim - transform.codomain.event_dim
        is_possible = log_density(fn.base_dist, value) != -math.inf
        yield _all(is_possible, rank - len(fn.base_dist.event_shape))


def _parameter_checks(fn: Any) -> Iterator[Tensor]:
    """Yield where each parameter is in its range, by batch entry."""
    given = given_parameter(fn)  # of probs and logits, the other may have been rounded
    for name, constraint in _declared(fn, "arg_constraints", {}).items():
        is_lazy = isinstance(getattr(type(fn), name, None), lazy_property)
        parameter = vars(fn).get(name) if is_lazy else getattr(fn, name, None)
        is_derived = name in ("probs", "logits") and given is not None and parameter is not given
        if isinstance(parameter, Tensor) and _is_informative(constraint) and not is_derived:
            is_valid = _elementwise(constraint, parameter)
            yield _all(is_valid, is_valid.dim() - len(fn.batch_shape))


def _declared(fn: Any, name: str, otherwise: Any) -> Any:
    try:
        found = getattr(fn, name)
    except NotImplementedError:
        return otherwise
    return otherwise if found is None else found


def _is_informative(constraint: Any) -> bool:
    return not constraints.is_dependent(constraint) and _base(constraint) is not constraints.real


def _base(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _elementwise(constraint: Any, parameter: Tensor) -> Tensor:
    """Check a parameter's entries. A matrix is left to its factorisation, which fails or is NaN."""
    base = _base(constraint)
    if base is constraints.simplex:
        return (parameter >= 0).all(-1)
    return parameter.new_ones((), dtype=torch.bool) if base.event_dim else base.check(parameter)


def _all(flags: Tensor, count: int) -> Tensor:
    return flags.flatten(-count).all(-1) if count > 0 and flags.dim() >= count else flags
