"""The diffusion g: a number, a tensor per dimension, or a function of time."""

import inspect
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import as_tensor, broadcasts_to, require_positive
from pyro_isb.model.grid import TimeGrid

Diffusion = float | Tensor | Callable[[Any], Any]


def evaluate(diffusion: Diffusion, time: Any, like: Tensor) -> Tensor:
    """Return g at ``time``, with the dtype and device of ``like``, keeping its gradient."""
    value = diffusion(time_tensor(time)) if callable(diffusion) else diffusion
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def time_tensor(time: Any) -> Tensor:
    """Wrap a time for a user's function, so that both ``math.sin`` and ``torch.sin`` take it."""
    return torch.as_tensor(time, dtype=torch.float64, device="cpu")


def as_diffusion(diffusion: Any, grid: TimeGrid, state: Tensor) -> Diffusion:
    """Validate a diffusion at the middle of every step, which is where it is used."""
    if not callable(diffusion) and not isinstance(diffusion, float):
        diffusion = as_tensor(diffusion, "diffusion")
    if callable(diffusion):
        _check_arguments(diffusion)
    for time in grid.midpoints if callable(diffusion) else grid.midpoints[:1]:
        name = f"diffusion({time:g})" if callable(diffusion) else "diffusion"
        value = evaluate(diffusion, float(time), state)
        require_positive(value, name)
        if not broadcasts_to(value.shape, state.shape):
            raise ValueError(
                f"`{name}` has shape {list(value.shape)}, but a state has shape "
                f"{list(state.shape)}. Pass one number, or one per dimension."
            )
    return diffusion


def _check_arguments(diffusion: Callable[..., Any]) -> None:
    """Refuse a function of the state and the time, and warn of one that seems to take a state."""
    try:
        arguments = inspect.signature(getattr(diffusion, "forward", diffusion)).parameters.values()
    except (TypeError, ValueError):  # a built-in function does not tell
        return
    needed = [
        a.name for a in arguments if a.default is a.empty and a.kind == a.POSITIONAL_OR_KEYWORD
    ]
    if len(needed) > 1:
        raise ValueError(
            "`diffusion` must be a function of the time alone, g(t). Noise that depends on the "
            "state, diffusion(x, t), is not supported: model the logarithm of the state instead."
        )
    if needed and re.fullmatch(r"[xyz]\w?|states?", needed[0], re.IGNORECASE):
        warnings.warn(
            f"`diffusion` is called with the time, although its argument is named {needed[0]!r}. "
            "Noise that depends on the state would be diffusion(x, t), which is not supported: "
            "model the logarithm of the state instead, or rename the argument `t`.",
            stacklevel=4,
        )


@dataclass(frozen=True, eq=False)
class StepDiffusion:
    """A diffusion frozen at one value per step, so that it can be saved without its code."""

    grid: TimeGrid
    values: Tensor  # (K, *event)

    def __call__(self, time: Any) -> Tensor:
        return self.values[int(self.grid.step_from(float(time)))]
