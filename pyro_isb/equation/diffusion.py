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
    """A state-dependent diffusion ``g(x, t)``, wrapped to tell it from a function ``g(t)``.

    ``function`` takes a batch of states and one time. ``rank`` is the number of dimensions of one
    state.
    """

    function: Callable[[Tensor, Any], Any]
    rank: int

    def __call__(self, x: Tensor, t: Any) -> Tensor:
        """Return ``|g(x, t)|`` in the shape of ``x`` ``[*batch, *event]``, with NaN set to zero."""
        rows = x.reshape(-1, *x.shape[x.dim() - self.rank :])
        value = torch.as_tensor(self.function(rows, t), dtype=x.dtype, device=x.device)
        return value.nan_to_num(0).abs().expand_as(rows).reshape(x.shape)


@dataclass(frozen=True, eq=False)
class StepDiffusion:
    """A diffusion ``g(t)`` tabulated at one value per grid step, so it can be saved as a tensor."""

    grid: TimeGrid
    values: Tensor  # (K, *event)

    def __call__(self, time: Any) -> Tensor:
        return self.values[int(self.grid.step_from(float(time)))]


def evaluate(diffusion: Diffusion, time: Any, x: Tensor) -> Tensor:
    """Return the diffusion g at ``time`` and states ``x``, as a tensor that broadcasts to ``x``."""
    if isinstance(diffusion, StateDiffusion):
        return diffusion(x, time_tensor(time))
    value = diffusion(time_tensor(time)) if callable(diffusion) else diffusion
    return torch.as_tensor(value, dtype=x.dtype, device=x.device)


def time_tensor(time: Any) -> Tensor:
    """Return a time as a float64 CPU tensor, which both ``math.sin`` and ``torch.sin`` accept.

    ``None`` is returned unchanged: it is passed as the time to test whether a function uses ``t``.
    """
    if time is None:
        return cast(Tensor, None)
    return torch.as_tensor(time, dtype=torch.float64, device="cpu")


def as_diffusion(diffusion: Any, rank: int) -> Diffusion:
    """Convert the user's g to a float, a tensor, a function ``g(t)`` or a :class:`StateDiffusion`.

    A function with two or more required arguments is taken as ``g(x, t)``. ``rank`` is the number
    of dimensions of one state.
    """
    if isinstance(diffusion, float | StateDiffusion):
        return diffusion
    if not callable(diffusion):
        return as_tensor(diffusion, "diffusion")
    return StateDiffusion(diffusion, rank) if len(needed_arguments(diffusion)) > 1 else diffusion


def check_diffusion(diffusion: Diffusion, grid: TimeGrid, states: Tensor, *, real: bool) -> None:
    """Raise unless g is finite, non-negative and of a valid shape at each grid step's midpoint.

    ``real`` says whether ``states`` ``[n, *event]`` are actual data. If they are only placeholders,
    a state-dependent g is refused only if none of its values is valid. Warn if ``g(t)`` names its
    argument like a state.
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
        name = f"diffusion({time:g})" if callable(diffusion) else "diffusion"
        shape = states.shape[1:]
        if isinstance(diffusion, StateDiffusion):
            name = f"diffusion(x, {time:g})"
            shape = states.shape
            value = _call_on_states(diffusion, states, time)
        else:
            value = evaluate(diffusion, float(time), states).detach()
        if not broadcasts_to(value.shape, shape):
            raise ValueError(
                f"`{name}` has shape {list(value.shape)}, but {'x' if of_state else 'a state'} has "
                f"shape {list(shape)}. Give one number, or one per dimension."
            )
        bad = ~((value >= 0) & value.isfinite())
        if bad.any() if real or not of_state else bad.all():
            advice = " Take its absolute value, or declare the `support`." * of_state
            raise ValueError(
                f"`{name}` must be positive or zero, and finite, as it is a standard deviation; "
                f"but it holds {float(value[bad][0]):g}.{advice}"
            )


def as_correlation(factor: Any, like: Tensor) -> Tensor:
    """Return the noise's Cholesky factor with the dtype and device of the state ``like``."""
    return as_tensor(factor, "correlation").to(like)


def check_correlation(factor: Tensor, shape: torch.Size) -> None:
    """Raise unless ``factor`` is a correlation matrix's Cholesky factor for states of ``shape``."""
    if len(shape) != 1 or factor.shape != (*shape, *shape):
        raise ValueError(
            f"`correlation` has shape {list(factor.shape)}, and a state has shape {list(shape)}. "
            "It must be [d, d], for states that are vectors [d]."
        )
    squared_norms = factor.detach().square().sum(1)
    if not ((squared_norms - 1).abs() < 1e-3).all() or factor.triu(1).any():
        raise ValueError(
            "`correlation` must be the Cholesky factor of a correlation matrix: lower triangular, "
            "with rows of length one. Draw it from LKJCholesky, or pass torch.linalg.cholesky(R); "
            "the standard deviations go in `diffusion`."
        )


def _call_on_states(diffusion: StateDiffusion, states: Tensor, time: float) -> Tensor:
    """Return the user's raw ``g(states, time)``, or raise a ``ValueError`` if the call fails."""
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
    """Return the names of a function's positional arguments that have no default."""
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):  # a built-in function may have no signature
        return []
    positional = [a for a in parameters if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return [a.name for a in positional if a.default is a.empty]
