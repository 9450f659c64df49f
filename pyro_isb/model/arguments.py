"""Validating the arguments of :class:`BridgeModel`, and converting them to canonical forms."""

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
from pyro_isb.model.marginals import End, is_unlearned
from pyro_isb.model.memory import as_memory
from pyro_isb.model.observations import Observations, column_names


def as_declaration(initial: Any, terminal: Any, observations: Any, **options: Any) -> Declaration:
    """Collect the arguments of :class:`BridgeModel` in a :class:`Declaration`.

    The default ``time_span`` is filled in, and a ``memory`` is converted to draws from its prior.
    The observations become a tuple. Raise if ``dynamics`` comes with ``diffusion`` or
    ``reference_drift``.
    """
    declared = Declaration(initial, terminal, as_observations(observations, None), **options)
    require_one_motion(declared.dynamics, declared.diffusion, declared.reference_drift)
    span = declared.time_span
    return replace(
        declared,
        time_span=as_span(
            default_span((initial, terminal), declared.observations) if span is None else span
        ),
        memory=None if declared.memory is None else as_memory(declared.memory),
        num_steps=require_count(declared.num_steps, "num_steps"),
    )


def checked(declared: Declaration) -> tuple[Declaration, Tensor]:
    """Validate a declaration's ends, observations and names, and convert them to canonical forms.

    The ends are its initial and terminal marginals, and the names are those of the state's
    coordinates and of the observation sets.

    Returns:
        The converted declaration, and up to 32 example states from each end, ``[n, *event]`` in the
        user's units, with the model's dtype and device.
    """
    observations = as_observations(declared.observations, declared.time_span)
    ends = declared.initial, declared.terminal
    initial, terminal, states = _as_ends(*ends, observations, declared.device)
    canonical = replace(
        declared,
        initial=initial,
        terminal=terminal,
        observations=observations,
        state_names=_as_names(declared.state_names, ends, observations, states[0].numel()),
        device=states.device,
    )
    if len(set(names := canonical.observation_names)) < len(names):
        raise ValueError(f"`observations` have the names {names}; give each its own `name`.")
    return canonical, states


def _as_ends(
    initial: Any,
    terminal: Any,
    observations: Iterable[Observations],
    device: torch.device | str | None,
) -> tuple[End, End | None, Tensor]:
    """Return the initial and terminal marginals, and up to 32 example states from each.

    All are converted to one device and dtype. The dtype and the default device are those of the
    ends that are given, or of the observations if no end is.
    """
    ends = [marginals.as_end(initial, "initial")]
    if terminal is not None:
        ends.append(marginals.as_end(terminal, "terminal"))
    points = [marginals.typical_points(end, 32) for end in ends]
    if points[0].shape[1:] != points[-1].shape[1:]:
        raise ValueError(
            f"`initial` has states of shape {list(points[0].shape[1:])}, but `terminal` has "
            f"shape {list(points[-1].shape[1:])}. Give both as [n, *event] with the same event."
        )
    given = [cloud for end, cloud in zip(ends, points, strict=True) if not is_unlearned(end)]
    given = given or [value for item in observations for value in item.rows.tensors] or points
    device = as_device(given[0].device if device is None else device)
    dtype = reduce(torch.promote_types, (cloud.dtype for cloud in given))
    ends = [marginals.convert(end, device, dtype) for end in ends]
    states = torch.cat([cloud.to(device, dtype) for cloud in points])
    return ends[0], None if terminal is None else ends[1], states


def declared_states(start: Any, initial: End, like: Tensor) -> Tensor:
    """Return example states drawn from the initial condition that the dynamics program declares.

    Args:
        start: ``Dynamics.initial``: one state, which is repeated, or a distribution.
        initial: The model's own ``initial`` argument, which must then be ``Free``.
        like: States ``[n, *event]``, whose shape, dtype and device the result has.
    """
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
    """Convert ``observations`` (``None``, one :class:`Observations` or several) to a tuple.

    If a time ``span`` is given, raise unless all the observation times lie within it.
    """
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
    """Return the default ``time_span`` of a model with these ends and observations.

    It is (0, 1), unless each end is free or absent and some observation time lies outside [0, 1].
    Then it runs from the first observation time to the last, provided that they differ.
    """
    times = _times(observations)
    free = all(end is None or isinstance(end, marginals.Free) for end in ends)
    if free and len(times) and np.ptp(times) > 0 and not 0 <= times.min() < times.max() <= 1:
        return float(times.min()), float(times.max())
    return 0.0, 1.0


def as_grid(
    observations: Sequence[Observations], span: tuple[float, float], num_steps: int
) -> TimeGrid:
    """Return a time grid of about ``num_steps`` steps that contains every observation time.

    If there are more than ``max(200, 2 num_steps)`` distinct times, and some rows are not of a
    single-individual series, the grid is instead uniform, plus the times of any series. Rows that
    name no individual then move to the nearest grid time, with a warning; tracks store their exact
    times separately.
    """
    knots = _times(observations).clip(*span)
    limit = max(200, 2 * num_steps)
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
    """Return names for the ``size`` state coordinates, or ``None`` if there are none.

    They are ``names`` if given, and otherwise the column names of the data frames that hold states:
    the ends, and observations with no likelihood. Raise if those frames have different columns.
    """
    candidates = [column_names(end) for end in ends]
    candidates += [item.columns for item in observations if item.likelihood is None]
    columns = [item for item in candidates if item is not None]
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
    """Validate the ``reference_drift`` and ``diffusion`` arguments, and return them as Dynamics.

    ``like`` is one state, which gives the number of event dimensions.
    """
    if reference_drift is not None and not callable(reference_drift):
        raise TypeError("`reference_drift` must be a function f(x, t), or None.")
    return Dynamics(
        reference_drift, None if diffusion is None else as_diffusion(diffusion, like.dim())
    )


def require_no_sites(declared: Declaration, states: Tensor) -> None:
    """Raise if the ``reference_drift`` or ``growth`` function contains Pyro sample sites.

    These functions are treated as known, so their sites would never be inferred. Each is traced
    once, on the example ``states``.
    """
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
    """Raise if ``dynamics`` is passed together with ``diffusion`` or ``reference_drift``.

    Also raise if ``dynamics`` is a string that is not the name of a built-in family.
    """
    if isinstance(dynamics, str):
        require_choice(dynamics, "dynamics", FAMILIES)
    for name, value in (("diffusion", diffusion), ("reference_drift", reference_drift)):
        if dynamics is not None and value is not None:
            raise ValueError(
                f"`dynamics` and `{name}` both say how states move. Drop one, or return a fixed "
                f"{name.removeprefix('reference_')} from your program: isb.Dynamics(...)."
            )


def as_device(device: torch.device | str) -> torch.device:
    """Return the device on which a model is kept, or raise if it is not available.

    Apple's MPS has no float64, so it is replaced by the CPU, with a warning.
    """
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
