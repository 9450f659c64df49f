"""The diffusion g: a number, a tensor per dimension, a function of time, or one of the state."""

import inspect
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from pyro_isb._support.arrays import as_tensor, broadcasts_to
from pyro_isb.equation.grid import TimeGrid

Diffusion = float | Tensor | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class StateDiffusion:
    """Marks a function ``g(x, t)`` of a batch of states and one time, as against one of the time.

    ``rank`` is the number of dimensions of one state.
    """

    function: Callable[[Tensor, Any], Any]
    rank: int

    def __call__(self, x: Tensor, t: Any) -> Tensor:
        """Return g for states ``[*batch, *event]``. Where it is NaN there is no noise."""
        rows = x.reshape(-1, *x.shape[x.dim() - self.rank :])
        value = torch.as_tensor(self.function(rows, t), dtype=x.dtype, device=x.device)
        return value.nan_to_num(0).abs().expand_as(rows).reshape(x.shape)


@dataclass(frozen=True, eq=False)
class StepDiffusion:
    """A diffusion frozen at one value per step, so that it can be saved without its code."""

    grid: TimeGrid
    values: Tensor  # (K, *event)

    def __call__(self, time: Any) -> Tensor:
        return self.values[int(self.grid.step_from(float(time)))]


def evaluate(diffusion: Diffusion, time: Any, x: Tensor) -> Tensor:
    """Return g at the states ``x``, in a shape that broadcasts to theirs, keeping its gradient."""
    if isinstance(diffusion, StateDiffusion):
        return diffusion(x, time_tensor(time))
    value = diffusion(time_tensor(time)) if callable(diffusion) else diffusion
    return torch.as_tensor(value, dtype=x.dtype, device=x.device)


def time_tensor(time: Any) -> Tensor:
    """Wrap a time for a user's function, so that both ``math.sin`` and ``torch.sin`` take it.

    ``None``, with which a function is asked whether it reads the time, stays as it is.
    """
    if time is None:
        return cast(Tensor, None)
    return torch.as_tensor(time, dtype=torch.float64, device="cpu")


def as_diffusion(diffusion: Any, rank: int) -> Diffusion:
    """Return the user's g in one of the library's forms, for states of ``rank`` dimensions."""
    if isinstance(diffusion, float | StateDiffusion):
        return diffusion
    if not callable(diffusion):
        return as_tensor(diffusion, "diffusion")
    return StateDiffusion(diffusion, rank) if len(needed_arguments(diffusion)) > 1 else diffusion


def check_diffusion(diffusion: Diffusion, grid: TimeGrid, states: Tensor, *, real: bool) -> None:
    """Check g at the middle of every step, which is where it is used.

    Unless the ``states`` are ``real``, they only stand in, and g may be undefined at some.
    """
    of_state = isinstance(diffusion, StateDiffusion)
    names = [] if of_state or not callable(diffusion) else needed_arguments(diffusion)
    if names and is_named_like_a_state(names[0]):
        warnings.warn(
            f"`diffusion` is called with the time, although its argument is named {names[0]!r}. "
            "For noise that depends on the state write diffusion(x, t); otherwise rename it `t`.",
            stacklevel=6,
        )
    for time in grid.midpoints if callable(diffusion) else grid.midpoints[:1]:
        name, shape = (
            f"diffusion({time:g})" if callable(diffusion) else "diffusion",
            states.shape[1:],
        )
        if isinstance(diffusion, StateDiffusion):
            name, shape = f"diffusion(x, {time:g})", states.shape
            value = _of_states(diffusion, states, time)
        else:
            value = evaluate(diffusion, float(time), states).detach()
        if not broadcasts_to(value.shape, shape):
            raise ValueError(
                f"`{name}` has shape {list(value.shape)}, but {'x' if of_state else 'a state'} has "
                f"shape {list(shape)}. Give one number, or one per dimension."
            )
        bad = ~((value >= 0) & value.isfinite())
        if bad.any() if real or not of_state else bad.all():
            mend = " Take its absolute value, or declare the `support`." * of_state
            raise ValueError(
                f"`{name}` must be positive or zero, and finite, as it is a standard deviation; "
                f"but it holds {float(value[bad][0]):g}.{mend}"
            )


def as_correlation(factor: Any, like: Tensor) -> Tensor:
    """Return the noise's Cholesky factor with the dtype and device of the state ``like``."""
    return as_tensor(factor, "correlation").to(like)


def check_correlation(factor: Tensor, shape: torch.Size) -> None:
    """Raise unless ``factor`` is the Cholesky factor of a correlation matrix for such states."""
    if len(shape) != 1 or factor.shape != (*shape, *shape):
        raise ValueError(
            f"`correlation` has shape {list(factor.shape)}, and a state has shape {list(shape)}. "
            "It must be [d, d], for states that are vectors [d]."
        )
    lengths = factor.detach().square().sum(1)
    if not ((lengths - 1).abs() < 1e-3).all() or factor.triu(1).any():
        raise ValueError(
            "`correlation` must be the Cholesky factor of a correlation matrix: lower triangular, "
            "with rows of length one. Draw it from LKJCholesky, or pass torch.linalg.cholesky(R); "
            "the standard deviations go in `diffusion`."
        )


def _of_states(diffusion: StateDiffusion, states: Tensor, time: float) -> Tensor:
    try:
        return torch.as_tensor(diffusion.function(states, time_tensor(time))).detach()
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"`diffusion` failed on states of shape {list(states.shape)}: {error}. It must take a "
            "batch of states and one time, or the time alone."
        ) from error


def is_named_like_a_state(argument: str) -> bool:
    """Whether a function's argument has a name such as ``x`` or ``state``."""
    return bool(re.fullmatch(r"[xyz]\w?|states?", argument, re.IGNORECASE))


def needed_arguments(function: Callable[..., Any]) -> list[str]:
    """Return the names of the arguments that a function needs."""
    try:
        found = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):  # a built-in function does not tell
        return []
    positional = [a for a in found if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return [a.name for a in positional if a.default is a.empty]
