"""The dynamics that the user declares, and their validation."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_isb.equation.diffusion import (
    StateDiffusion,
    as_correlation,
    as_diffusion,
    check_correlation,
    check_diffusion,
    evaluate,
    needed_arguments,
    time_tensor,
)
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Solver

FAMILIES = ("brownian", "linear", "neural")


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The terms of the SDE ``dx = f dt + g dβ``, as a model's ``dynamics`` program returns them.

    Each may depend on the program's ``pyro.sample`` and ``pyro.param`` sites.

    Args:
        drift: ``f(x, t)`` for a batch of states and one time; zero by default. Where it is NaN,
            as for a fractional power of a negative number, the state only diffuses.
        diffusion: g, as for :class:`BridgeModel`: a number, one per coordinate, ``g(t)``, or
            Itô's ``g(x, t)``. It may be zero. By default it is a guess from the data's spread.
        growth: ``r(x, t)``, births less deaths per individual and unit of time.
        initial: The state at the start of the model's ``time_span``, or its distribution. The
            model's own ``initial`` is then ``Free``.
        breaks: The times at which the drift may jump, such as when a dose begins and ends. The
            solver finds jumps without them too, but needs more steps, and can miss a pulse that
            is shorter than a two-thousandth of the span.
        correlation: The Cholesky factor ``[d, d]`` of the noise's correlation matrix, as
            ``LKJCholesky`` draws it. By default each coordinate's noise is independent.

    Example:
        >>> def relaxation():
        ...     rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))  # per unit of time
        ...     return isb.Dynamics(drift=lambda x, t: -rate * x, diffusion=0.4)
        >>> model = isb.BridgeModel(torch.randn(50, 1), torch.randn(50, 1), dynamics=relaxation)
    """

    drift: DriftFunction | None = None
    diffusion: Any = None
    growth: DriftFunction | None = None
    initial: Any = None
    breaks: Sequence[Any] = ()
    correlation: Any = None

    def kernel(self, default: Kernel, solver: Solver) -> Kernel:
        """Return the transition kernel of these dynamics under ``solver``.

        ``default`` supplies the states' shape and space, and the diffusion if none is declared.
        """
        diffusion = default.diffusion if self.diffusion is None else self.diffusion
        return Kernel(
            self.drift,
            diffusion,
            default.example,
            solver,
            self.breaks,
            self.correlation,
            default.space,
        )


class IndividualDynamics(Dynamics):
    """Dynamics with random effects: each row of a batch of states has its own parameters."""


DynamicsProgram = Callable[[], Dynamics]


def takes_condition(program: Any) -> bool:
    """Whether a dynamics ``program`` takes an experimental condition, such as a dose.

    It does if it has exactly one required argument, which is not named ``x`` or ``t``.
    """
    names = needed_arguments(program) if callable(program) else []
    return len(names) == 1 and names[0] not in ("x", "t")


def require_program(program: Any) -> None:
    """Raise unless ``program`` can be called with no arguments."""
    try:
        inspect.signature(getattr(program, "forward", program)).bind()
    except TypeError:
        raise TypeError(
            f"`dynamics` must be {', '.join(map(repr, FAMILIES))}, or a Pyro program of no "
            f"arguments that returns isb.Dynamics(...), not {program!r:.80}. In an Experiment it "
            "may take the arm's condition as its one argument, under any name but `x` or `t`."
        ) from None


def returned(program: DynamicsProgram, example: Tensor) -> Dynamics:
    """Run the user's Pyro ``program``, and return its :class:`Dynamics` in a standard form.

    ``initial`` becomes a state with the shape of the state ``example``, or a distribution of such
    states. The diffusion goes through :func:`as_diffusion`. Each of the ``breaks`` (times at which
    the drift may jump) becomes a float, unless it needs a gradient or is batched by ``vmap``.
    """
    dynamics = program()
    if not isinstance(dynamics, Dynamics):
        raise TypeError(
            f"`dynamics` returned a {type(dynamics).__name__}. End the program with "
            "`return isb.Dynamics(drift=..., diffusion=...)`."
        )
    initial = None if dynamics.initial is None else _as_start(dynamics.initial, example)
    g = dynamics.diffusion
    factor = dynamics.correlation
    return replace(
        dynamics,
        diffusion=None if g is None else as_diffusion(g, example.dim()),
        initial=initial,
        breaks=_as_breaks(dynamics.breaks),
        correlation=None if factor is None else as_correlation(factor, example),
    )


def _as_start(initial: Any, example: Tensor) -> Any:
    """Convert ``initial`` to a tensor or a distribution with the event shape of ``example``."""
    try:
        if not isinstance(initial, Distribution):
            if isinstance(initial, list | tuple):  # entries may be tensors with gradients
                parts = [torch.as_tensor(p, device=example.device).to(example) for p in initial]
                initial = torch.stack(torch.broadcast_tensors(*parts), -example.dim())
            state = torch.as_tensor(initial, device=example.device).to(example)
            return state.expand(np.broadcast_shapes(state.shape, example.shape))
        rank = example.dim() - len(initial.event_shape)
        if len(initial.batch_shape) < rank:
            initial = initial.expand(example.shape[:rank])
        return dist.Independent(initial, rank) if rank or not callable(initial) else initial
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The `initial` of `dynamics` must be one state of shape {list(example.shape)}, or a "
            f"distribution of such states ({error})."
        ) from None


def _as_breaks(breaks: Any) -> list[Any]:
    """Return the break times as a list: floats, or tensors under autograd or ``vmap``."""

    def as_time(time: Tensor) -> Any:
        try:
            return time if time.requires_grad else float(time)
        except RuntimeError:  # under vmap it is a batch of times
            return time

    try:
        parts = breaks if isinstance(breaks, list | tuple | range) else [breaks]
        tensors = [torch.as_tensor(part, dtype=torch.float64, device="cpu") for part in parts]
    except (TypeError, ValueError):
        raise TypeError(
            f"The `breaks` of `dynamics` must be times, such as (1.0, 1.5), not {breaks!r:.60}."
        ) from None
    return [as_time(time) for part in tensors for time in part.reshape(-1)]


def checked_outputs(
    dynamics: Dynamics, states: Tensor, grid: TimeGrid, *, individually: bool
) -> list[Tensor]:
    """Validate each field of ``dynamics`` on ``states``, and return all the tensors evaluated.

    Those are the drift, growth and diffusion at three times, the correlation, the initial state (or
    a draw's log density) and the breaks. ``individually`` says that the program has random effects,
    so that its diffusion and initial state may have a row for each state.
    """
    g = dynamics.diffusion
    start = dynamics.initial
    if individually and isinstance(g, Tensor) and g.dim() == states.dim():
        dynamics = replace(dynamics, diffusion=StateDiffusion(lambda x, t: g, states.dim() - 1))
    if individually and isinstance(start, Tensor) and start.shape == states.shape:
        dynamics = replace(dynamics, initial=start.mean(0))
    outputs = []
    times = [float(time) for time in (*grid.span, grid.times.mean())]
    for name, shape in (("drift", states.shape), ("growth", states.shape[:1])):
        function = getattr(dynamics, name)
        for time in times if function is not None else ():
            outputs.append(checked_call(function, f"The {name} of `dynamics`", states, time, shape))
    try:
        if dynamics.diffusion is not None:
            check_diffusion(dynamics.diffusion, grid, states, real=False)
            outputs += [evaluate(dynamics.diffusion, time, states) for time in times]
        if dynamics.correlation is not None:
            check_correlation(dynamics.correlation, states.shape[1:])
            outputs.append(dynamics.correlation)
    except ValueError as error:
        raise ValueError(f"In `dynamics`, {error}") from None
    if dynamics.initial is not None:
        outputs.append(_checked_start(dynamics.initial, states.shape[1:]))
    breaks = [torch.as_tensor(time) for time in dynamics.breaks]
    if not all(time.isfinite() for time in breaks):
        raise ValueError("The `breaks` of `dynamics` must be finite times.")
    return outputs + breaks


def _checked_start(initial: Any, shape: torch.Size) -> Tensor:
    """Raise unless ``initial`` gives one finite state of ``shape``.

    Return that state, or for a distribution the log density of one draw.
    """
    state = initial if isinstance(initial, Tensor) else initial.sample()
    if state.shape != shape or not state.isfinite().all():
        raise ValueError(
            f"The `initial` of `dynamics` gives {state.tolist()!r:.60} of shape "
            f"{list(state.shape)}; it must give one finite state of shape {list(shape)}."
        )
    return state if isinstance(initial, Tensor) else initial.log_prob(state)


def checked_call(function: Any, name: str, x: Tensor, time: float, shape: torch.Size) -> Tensor:
    """Return ``function(x, time)`` as a tensor, or raise if it fails or has the wrong shape.

    The result must have the shape ``shape`` or ``shape[1:]``, or be a scalar. ``name`` is how error
    messages refer to the function.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function of (x, t), not a {type(function).__name__}.")
    try:
        value = torch.as_tensor(function(x, time_tensor(time)), device=x.device)
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"{name} failed on states of shape {list(x.shape)}: {error}. It must take a batch of "
            "states and one time."
        ) from error
    if value.shape not in (shape, shape[1:], ()):
        raise ValueError(
            f"{name} returned shape {list(value.shape)} for states of shape {list(x.shape)}; it "
            f"must return {list(shape)}."
        )
    return value
