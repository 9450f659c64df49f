"""Every use of a private name of torch or Pyro, for which neither has a public one.

``tests/test_private_api.py`` fails if any of them changes its meaning.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.nn import PyroModule, PyroSample
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _DIM_ALLOCATOR, _PYRO_STACK
from torch import Tensor
from torch.distributions import Distribution

HAS_NATIVE_BFLOAT16 = bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
HAS_ONEDNN_LINEAR = hasattr(torch.ops.mkldnn, "_linear_pointwise")


def onednn_linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Return ``x @ weight.T + bias`` from oneDNN, for float32 on the CPU and with no gradient."""
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


def process_group_store() -> Any:
    """Return the key-value store of the default process group."""
    return torch.distributed.distributed_c10d._get_default_store()


def validates_arguments() -> bool:
    """Whether torch's distributions check their arguments by default."""
    return Distribution._validate_args


def given_parameter(distribution: Any) -> Tensor | None:
    """Return whichever of ``probs`` and ``logits`` a distribution was built from, if either."""
    return vars(distribution).get("_param")


def mask_of(distribution: MaskedDistribution) -> Tensor | bool:
    """Return the mask that ``Distribution.mask`` was given."""
    return distribution._mask


def is_deterministic_site(message: Any) -> bool:
    """Whether a sample message comes from ``pyro.deterministic``."""
    return bool(message["infer"].get("_deterministic"))


@contextmanager
def handler_stack(handlers: list[Messenger]) -> Iterator[list[Messenger]]:
    """Within a block, let these be all of Pyro's active handlers. Yield those that they replace."""
    replaced = list(_PYRO_STACK)
    _PYRO_STACK[:] = handlers
    try:
        yield replaced
    finally:
        _PYRO_STACK[:] = replaced


@contextmanager
def plate_dims_released() -> Iterator[None]:
    """Within a block, let new plates take dimensions from -1, whatever plates enclose them."""
    taken = _DIM_ALLOCATOR._stack
    _DIM_ALLOCATOR._stack = []
    try:
        yield
    finally:
        _DIM_ALLOCATOR._stack = taken


def rightmost_dim_is_free() -> bool:
    """Whether no enclosing plate has taken dimension -1."""
    return not _DIM_ALLOCATOR._stack or _DIM_ALLOCATOR._stack[0] is None


def has_pyro_samples(module: PyroModule) -> bool:
    """Whether a module has a ``PyroSample``, as an attribute or as a decorated method."""
    members = (member for kind in type(module).__mro__ for member in vars(kind).values())
    return bool(module._pyro_samples) or any(isinstance(item, PyroSample) for item in members)


def call_context(module: PyroModule) -> AbstractContextManager[Any]:
    """Return the context that a call of the module enters, in which its samples are sites."""
    return module._pyro_context
