"""Running a function that is written for one input on a whole batch of them."""

import linecache
import math
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

Function = Callable[..., tuple[Tensor, ...]]

_LOOKED_AT = 512  # values, from which a quantile is taken
_LIBRARIES = {"torch", "pyro", "pyro_isb", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
_CANNOT_VECTORISE = (RuntimeError, TypeError, ValueError)


def over_batch(
    function: Function, *inputs: Tensor, chunk: int | None = None, randomness: str = "same"
) -> tuple[Tensor, ...]:
    """Map ``function`` over the first dimension of ``inputs``, ``chunk`` entries at a time.

    That is one vectorised call where ``torch.func.vmap`` can run the function. One that turns a
    tensor into a Python number, or branches on it, runs in a loop instead.
    """
    try:
        return vectorised(function, inputs, chunk, randomness)
    except _CANNOT_VECTORISE:
        results = [function(*entry) for entry in zip(*inputs, strict=True)]
        return tuple(map(torch.stack, zip(*results, strict=True)))


def can_vectorise(function: Function, *inputs: Tensor) -> bool:
    """Whether :func:`over_batch` can do without the loop."""
    return obstacle(function, *inputs) is None


def obstacle(function: Function, *inputs: Tensor) -> str | None:
    """Return the line of the user's code that ``vmap`` cannot run, if there is one."""
    try:
        vectorised(function, inputs, None, "same")
    except _CANNOT_VECTORISE as error:
        return users_line(error)
    return None


def is_library(module_name: str) -> bool:
    """Whether a module belongs to Python, to this package or to one that it builds on."""
    return module_name.partition(".")[0] in _LIBRARIES


def users_line(error: Exception) -> str:
    """Return words for the last line of the user's own code that an error passed through."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not is_library(frame.f_globals.get("__name__", "")):
            file = frame.f_code.co_filename
            return (
                f"line {number} of {Path(file).name}, `{linecache.getline(file, number).strip()}`"
            )
    return f"a line that gives {str(error)!r:.80}"


def vectorised(function: Function, inputs: Any, chunk: int | None, randomness: str) -> Any:
    """Call ``torch.func.vmap``, without its warnings about operations that it runs in a loop."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        return torch.func.vmap(function, randomness=randomness, chunk_size=chunk)(*inputs)


def on_whole_batch(function: Callable[..., Any], *inputs: Tensor) -> Any:
    """Call ``function`` once, with the entries of an enclosing ``vmap`` as a first dimension.

    It must treat leading dimensions as a batch, in inputs of one rank. It may then branch on its
    data, and lay them out as it likes.
    """
    if not any(map(is_batched, inputs)):
        return function(*inputs)
    return _WholeBatch.apply(function, *inputs)


def quantile_of_batch(values: Tensor, level: float) -> float:
    """Return a quantile of all the values, over every entry of an enclosing ``vmap`` too.

    The result is one Python number, so a loop that adapts to it still runs as one batch.
    """
    every = debug_unwrap(values.detach()).flatten()
    every = every if level == 1 else every[:: len(every) // _LOOKED_AT | 1]
    return float(every.nan_to_num(0).kthvalue(math.ceil(level * len(every))).values)


def share_of_batch(flags: Tensor) -> float:
    """Return the share of true flags, over every entry of an enclosing ``vmap`` too."""
    return float(debug_unwrap(flags).float().mean())


def largest_of_batch(values: Tensor) -> Tensor:
    """Return each entry's maximum over an enclosing ``vmap``, as a plain tensor to branch on."""
    results = []

    def keep(every: Tensor) -> tuple[Tensor]:
        results.append(every.reshape(-1, *values.shape).amax(0))
        return (every,)

    on_whole_batch(keep, values.detach())
    return results[0]


def entries_of_batch(values: Tensor) -> int:
    """Return the size of a tensor, times that of an enclosing ``vmap`` if it is batched."""
    return debug_unwrap(values).numel()


def is_batched(values: Tensor) -> bool:
    """Whether a tensor stands for all the entries of an enclosing ``vmap``."""
    return debug_unwrap(values) is not values


class _WholeBatch(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Any], *inputs: Tensor) -> Any:
        return function(*inputs)

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, function: Callable[..., Any], *inputs: Tensor) -> Any:
        pairs = zip(inputs, dims[1:], strict=True)
        found = on_whole_batch(
            function, *(x[None] if k is None else x.movedim(k, 0) for x, k in pairs)
        )
        return tuple(x.expand(info.batch_size, *x.shape[1:]) for x in found), (0,) * len(found)
