"""Checking that the arguments of a model agree with one another."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from pyro_isb._support.arrays import Times, require_choice, require_count
from pyro_isb._support.parallel import own_device
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import as_diffusion, time_tensor
from pyro_isb.equation.dynamics import FAMILIES, Dynamics
from pyro_isb.equation.grid import TimeGrid, as_span, within_span
from pyro_isb.likelihoods.handlers import hide_samples
from pyro_isb.likelihoods.program import PROGRAM_FAULTS, density_sites
from pyro_isb.model import marginals
from pyro_isb.model.declaration import Declaration
from pyro_isb.model.marginals import End, is_open
from pyro_isb.model.memory import as_memory
from pyro_isb.model.observations import Observations, column_names


def as_declaration(initial: Any, terminal: Any, observations: Any, **options: Any) -> Declaration:
    """Return the user's arguments of :class:`BridgeModel` as one value, with its defaults."""
    given = Declaration(initial, terminal, as_observations(observations, None), **options)
    require_one_motion(given.dynamics, given.diffusion, given.reference_drift)
    span = given.time_span
    return replace(
        given,
        time_span=as_span(
            default_span((initial, terminal), given.observations) if span is None else span
        ),
        memory=None if given.memory is None else as_memory(given.memory),
        num_steps=require_count(given.num_steps, "num_steps"),
    )


def checked(declared: Declaration) -> tuple[Declaration, Tensor]:
    """Return the declaration with its ends, rows and names in one form, and a few of its states."""
    observations = as_observations(declared.observations, declared.time_span)
    ends = declared.initial, declared.terminal
    initial, terminal, states = _as_ends(*ends, observations, declared.device)
    found = replace(
        declared,
        initial=initial,
        terminal=terminal,
        observations=observations,
        state_names=_as_names(declared.state_names, ends, observations, states[0].numel()),
        device=states.device,
    )
    if len(set(names := found.observation_names)) < len(names):
        raise ValueError(f"`observations` have the names {names}; give each its own `name`.")
    return found, states


def _as_ends(
    initial: Any,
    terminal: Any,
    observations: Iterable[Observations],
    device: torch.device | str | None,
) -> tuple[End, End | None, Tensor]:
    """Return both ends with one dtype and device, and a few states drawn from them."""
    ends = [marginals.as_end(initial, "initial")]
    if terminal is not None:
        ends.append(marginals.as_end(terminal, "terminal"))
    points = [marginals.typical_points(end, 32) for end in ends]
    if points[0].shape[1:] != points[-1].shape[1:]:
        raise ValueError(
            f"`initial` has states of shape {list(points[0].shape[1:])}, but `terminal` has "
            f"shape {list(points[-1].shape[1:])}. Give both as [n, *event] with the same event."
        )
    given = [cloud for end, cloud in zip(ends, points, strict=True) if not is_open(end)]
    given = given or [value for item in observations for value in item.rows.tensors] or points
    device = as_device(given[0].device if device is None else device)
    dtype = reduce(torch.promote_types, (cloud.dtype for cloud in given))
    ends = [marginals.convert(end, device, dtype) for end in ends]
    states = torch.cat([cloud.to(device, dtype) for cloud in points])
    return ends[0], None if terminal is None else ends[1], states


def declared_states(start: Any, initial: End, like: Tensor) -> Tensor:
    """Return states like ``like`` from the start that the dynamics declare."""
    if not isinstance(initial, marginals.Free):
        raise ValueError(
            "`initial` is given, and `dynamics` returns an `initial` too. Pass isb.Free(...) as "
            "the model's, or drop the program's."
        )
    points = (
        start[None] if isinstance(start, Tensor) else marginals.typical_points(start, len(like))
    )
    return points.detach().to(like).expand_as(like).clone()


def as_observations(
    observations: Any, span: tuple[float, float] | None
) -> tuple[Observations, ...]:
    """Return one or several sets of observations as a tuple, if they lie within any span."""
    if observations is None:
        return ()
    items = tuple(observations) if isinstance(observations, Iterable) else (observations,)
    for item in items:
        if not isinstance(item, Observations):
            raise TypeError(
                f"`observations` holds a {type(item).__name__}; wrap the data as "
                "Observations(times, values)."
            )
        if span is not None:
            within_span(item.times.numpy(), span, "times", "Widen `time_span`, or drop those rows.")
    return items


def default_span(ends: Iterable[Any], observations: Iterable[Observations]) -> tuple[float, float]:
    """Return (0, 1); or the span of the observations, if it is beyond that and no end is given."""
    times = _times(observations)
    free = all(end is None or isinstance(end, marginals.Free) for end in ends)
    if free and len(times) and np.ptp(times) > 0 and not 0 <= times.min() < times.max() <= 1:
        return float(times.min()), float(times.max())
    return 0.0, 1.0


def as_grid(
    observations: Sequence[Observations], span: tuple[float, float], num_steps: int
) -> TimeGrid:
    """Return a grid through the observed times.

    If those are very many, only the times of a series are kept, beside evenly spaced ones. Tracked
    individuals keep their own times apart from the grid.
    """
    knots, limit = _times(observations).clip(*span), max(200, 2 * num_steps)
    count = TimeGrid(np.array(span)).including(knots).num_steps - 1
    series = [item for item in observations if item.is_series]
    if count <= limit or len(series) == len(observations):
        return TimeGrid.through(knots, span, num_steps)
    if any(not item.is_series and item.individuals is None for item in observations):
        warnings.warn(
            f"The observations have {count} distinct times, more than {limit}, so a population's "
            f"rows move to the nearest of {num_steps + 1} evenly spaced times. Raise `num_steps` "
            "to keep them exact; or, for the readings of one individual, pass pooling=Product().",
            stacklevel=5,
        )
    return TimeGrid(np.linspace(*span, num_steps + 1)).including(_times(series).clip(*span))


def _times(observations: Iterable[Observations]) -> Times:
    return np.concatenate([np.empty(0), *(item.times.numpy() for item in observations)])


def _as_names(
    names: Any, ends: Iterable[Any], observations: Iterable[Observations], size: int
) -> tuple[str, ...] | None:
    """Return the coordinates' names: those given, or the columns that all data frames share."""
    found = [column_names(end) for end in ends]
    found += [item.columns for item in observations if item.likelihood is None]
    columns = [item for item in found if item is not None]
    if other := [item for item in columns if item != columns[0]]:
        raise ValueError(
            f"The data frames have different columns, {list(columns[0])} and {list(other[0])}. "
            "Give all of them the same columns in the same order."
        )
    names = columns[0] if names is None and columns else names
    if names is not None and len(names) != size:
        raise ValueError(f"`state_names` has {len(names)} names for {size} coordinates.")
    return None if names is None else tuple(map(str, names))


def as_equation(reference_drift: Any, diffusion: Any, like: Tensor) -> Dynamics:
    """Return the drift and the diffusion that a model is given, for states ``like`` this one."""
    if reference_drift is not None and not callable(reference_drift):
        raise TypeError("`reference_drift` must be a function f(x, t), or None.")
    return Dynamics(
        reference_drift, None if diffusion is None else as_diffusion(diffusion, like.dim())
    )


def require_no_sites(declared: Declaration, states: Tensor) -> None:
    """Refuse Pyro's sites in a drift or a growth that is given, where nothing would learn them."""
    for name in ("reference_drift", "growth"):
        if callable(function := getattr(declared, name)):
            # Any other fault is reported later, with its own message.
            with seeded(0), hide_samples(), poutine.trace() as tracer, suppress(*PROGRAM_FAULTS):
                function(states, time_tensor(declared.time_span[0]))
            if sites := list(density_sites(tracer.trace)):
                raise ValueError(
                    f"`{name}` has the Pyro sites {sites}, but it is taken as given. Sample them "
                    "in a program that returns isb.Dynamics(...), and pass that as `dynamics`."
                )


def require_one_motion(dynamics: Any, diffusion: Any, reference_drift: Any) -> None:
    """Raise if the motion is both to be learned and given, or names no ready family."""
    if isinstance(dynamics, str):
        require_choice(dynamics, "dynamics", FAMILIES)
    for name, value in (("diffusion", diffusion), ("reference_drift", reference_drift)):
        if dynamics is not None and value is not None:
            raise ValueError(
                f"`dynamics` and `{name}` both say how states move. Drop one, or return a fixed "
                f"{name.removeprefix('reference_')} from your program: isb.Dynamics(...)."
            )


def as_device(device: torch.device | str) -> torch.device:
    """Return the device on which a model is kept, or raise if it is not available."""
    try:
        if torch.device(device).type == "mps":
            warnings.warn(
                "Apple's MPS has no float64, which the fit's sums need, so the model is on the "
                "CPU. Keep the tensors of your own functions there too.",
                stacklevel=6,
            )
            return torch.device("cpu")
        return torch.empty(0, device=own_device(torch.device(device))).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"`device` {device!r} is not available ({error}); use 'cpu'.") from None
