"""Running a function that is written for one input on a whole batch of them."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Function = Callable[..., tuple[Tensor, ...]]

_CANNOT_VECTORISE = (RuntimeError, TypeError, ValueError)


def over_batch(
    function: Function, *inputs: Tensor, chunk: int | None = None, randomness: str = "same"
) -> tuple[Tensor, ...]:
    """Map ``function`` over the first dimension of ``inputs``, ``chunk`` entries at a time.

    That is one vectorised call where ``torch.func.vmap`` can run the function. One that turns a
    tensor into a Python number, or branches on it, runs in a loop instead.
    """
    try:
        return _vectorised(function, inputs, chunk, randomness)
    except _CANNOT_VECTORISE:
        results = [function(*entry) for entry in zip(*inputs, strict=True)]
        return tuple(map(torch.stack, zip(*results, strict=True)))


def can_vectorise(function: Function, *inputs: Tensor) -> bool:
    """Whether :func:`over_batch` can do without the loop."""
    try:
        _vectorised(function, inputs, None, "same")
    except _CANNOT_VECTORISE:
        return False
    return True


def _vectorised(function: Function, inputs: Any, chunk: int | None, randomness: str) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        return torch.func.vmap(function, randomness=randomness, chunk_size=chunk)(*inputs)
