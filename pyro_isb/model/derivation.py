"""Deriving a model's state transform, length scale, reference kernel and prior."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.memory import require_memory
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import check_diffusion
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Euler, Solver
from pyro_isb.equation.space import Space
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.equation.support import (
    declared_space,
    implied_space,
    require_inside,
    with_absorption,
    with_reflection,
)
from pyro_isb.model import arguments, defaults, marginals
from pyro_isb.model.covariates import observed_column, report_unused
from pyro_isb.model.declaration import Declaration, Layout
from pyro_isb.model.ito import inward_dynamics, inward_end, simplified
from pyro_isb.model.prior import Prior
from pyro_isb.model.snapshot import Snapshot, aligned_rows, group_rows
from pyro_isb.model.tracks import Tracks


def layout(declared: Declaration, given: Dynamics, states: Tensor) -> Layout:
    """Choose a model's time grid, state transform and length scale.

    Args:
        given: The ``reference_drift`` and ``diffusion`` arguments.
        states: Example states ``[n, *event]``, in the user's units.
    """
    require_memory(200 * declared.num_steps, "The time grid", "Lower `num_steps`.")
    grid = arguments.as_grid(declared.observations, declared.time_span, declared.num_steps)
    space = replace(_choose_space(declared, given, states, grid), places=declared.places)
    states = internal_states(declared, space, states)
    return Layout(space, grid, _typical_spread(declared, space, states, grid))


def internal_states(declared: Declaration, space: Space, states: Tensor) -> Tensor:
    """Return example states of the model's ends, in the internal coordinates of ``space``.

    ``states`` are such examples in the user's units. They are returned as they are unless ``space``
    has a nonlinear transform; then up to 32 are drawn from each transformed end.
    """
    if not space.is_nonlinear:
        return states
    ends = [inward_end(e, space) for e in (declared.initial, declared.terminal) if e is not None]
    return torch.cat([marginals.typical_points(end, 32).to(states) for end in ends])


@torch.no_grad()
def _choose_space(declared: Declaration, given: Dynamics, states: Tensor, grid: TimeGrid) -> Space:
    """Choose the map from the user's coordinates to the internal ones in which the fit works.

    A declared ``support`` gives log or logit coordinates, or reflecting or absorbing bounds where
    the SDE can reach them. A declared ``transform`` is used as it is. With neither, a coordinate
    that the SDE keeps positive is put on the log scale. The data, drift and diffusion are validated
    too.

    Args:
        given: The ``reference_drift`` and ``diffusion`` arguments.
        states: Example states ``[n, *event]`` in the user's units; placeholders for a free end.
    """
    ends = {"initial": declared.initial, "terminal": declared.terminal}
    data = {
        name: end if isinstance(end, Tensor) else marginals.typical_points(end)
        for name, end in ends.items()
        if end is not None and not marginals.is_unlearned(end)
    }
    if rows := [values for _, values in _rows_of_states(declared, states)]:
        data["values"] = torch.cat(rows)
    space = declared_space(declared.support, declared.transform, states.shape[1:], data)
    known_states = [marginals.typical_points(x, 256) for x in data.values()]
    known_states = [x[~x.isnan().reshape(len(x), -1).any(1)] for x in known_states if len(x)]
    equation = given
    perturbed = []  # the dynamics with all constants two prior widths below, and above, centre
    if declared.program is not None:
        x = torch.cat(known_states)[:64] if known_states else space.outward(states)
        prior = _prior(declared, (), x, grid, Space())
        equation = prior.at(prior.centres).dynamics
        perturbed = [
            prior.at({k: v + side * prior.widths[k] for k, v in prior.centres.items()}).dynamics
            for side in (-2, 2)
        ]
        if equation.initial is not None:
            known_states.append(
                arguments.declared_states(equation.initial, declared.initial, states)
            )
            require_inside(space, known_states[-1], "The `initial` of `dynamics`")
    x = torch.cat(known_states) if known_states else space.outward(states)
    with seeded(0):
        if equation.diffusion is not None and (declared.program is None or known_states):
            check_diffusion(equation.diffusion, grid, x, real=bool(known_states))
        is_free = any(map(marginals.is_unlearned, ends.values()))
        _check_drift(given.drift, space.outward(states) if is_free else states, grid)
        if declared.support is not None:
            return with_absorption(
                with_reflection(space, equation, x, grid), [equation, *perturbed], x, grid
            )
        if declared.transform is not None or not known_states:
            return space
        return implied_space([equation, *perturbed], x, grid, has_data=bool(data))


def _typical_spread(declared: Declaration, space: Space, states: Tensor, grid: TimeGrid) -> Tensor:
    """Return the typical within-snapshot standard deviation ``[*event]``, in internal units.

    It is estimated from the given ends and the exactly observed states, or from the example
    ``states`` if there are none. Geographic coordinates are compared as lengths on the ground.
    """
    ends = [end for end in (declared.initial, declared.terminal) if end is not None]
    ends = [inward_end(end, space) for end in ends if not marginals.is_unlearned(end)]
    clouds = list(map(marginals.typical_points, ends))
    for item, values in _rows_of_states(declared, states):
        groups = group_rows(item, grid, states.device).values()
        clouds += [space.inward(marginals.typical_points(values[rows])) for rows in groups]
    lengths = 1 if space.places is None else space.places.lengths(states[0])
    return defaults.spread([lengths * cloud for cloud in clouds or [states]]) / lengths


def reference(given: Dynamics, layout: Layout, states: Tensor) -> Kernel:
    """Return the transition kernel of the reference SDE, in internal coordinates.

    Args:
        given: The user's drift and diffusion. They default to zero and :func:`defaults.diffusion`.
        states: Example internal states ``[n, *event]``.
    """
    assumed = defaults.diffusion(layout.spread.to(states.device), layout.grid.duration)
    default = Kernel(None, assumed, states[0], space=layout.space)
    kernel = inward_dynamics(given, layout.space, states.dim() - 1).kernel(default, Euler())
    if "diffusion" not in layout.fixed:
        kernel = simplified(kernel, states, layout.grid)
    return replace(kernel, **layout.fixed)


def at_the_centres(
    declared: Declaration, layout: Layout, states: Tensor
) -> tuple[Dynamics, Tensor, Solver]:
    """Evaluate the dynamics program with each global latent at the centre of its prior.

    Returns:
        The dynamics in internal coordinates; example states, which are drawn from the program's
        initial condition if it has one and are otherwise ``states``; and a solver that suits both.
        With no program: empty dynamics, ``states`` and the Euler solver.
    """
    if declared.program is None:
        return Dynamics(), states, Euler()
    dynamics_prior = _prior(declared, (), states, layout.grid, layout.space)
    dynamics = dynamics_prior.at(dynamics_prior.centres).dynamics
    if dynamics.initial is not None:
        states = arguments.declared_states(dynamics.initial, declared.initial, states)
    spread = layout.spread.to(states.device)
    return dynamics, states, choose_solver([dynamics], states, spread, layout.grid)


def prior(
    declared: Declaration, layout: Layout, snapshots: list[Snapshot], states: Tensor
) -> Prior | None:
    """Return the joint prior of the global latent variables of the dynamics and the likelihoods.

    It is ``None`` if there is no dynamics program and no likelihood has global latents. Warn or
    raise if a covariate is unused, and warn if a likelihood's per-row latent has the same name as a
    global latent of the dynamics. ``states`` are example internal states ``[n, *event]``.
    """
    if declared.dynamics is None or isinstance(declared.dynamics, str):
        report_unused(declared.observations, None)
    if declared.program is None and not any(item.program.constants for item in snapshots):
        return None
    joint = _prior(declared, snapshots, states, layout.grid, layout.space)
    if declared.program is not None:
        report_unused(declared.observations, joint.covariates.columns)
    shared = {name for item in snapshots for name in item.program.constants}
    latents = {name for item in snapshots for name in item.program.latents}
    for name in sorted(latents & joint.centres.keys() - shared):
        warnings.warn(
            f"The likelihood samples {name!r} anew for each row, and `dynamics` has a constant "
            f"of that name. If they are one number, write isb.constant({name!r}, ...) in the "
            "likelihood; otherwise rename one.",
            stacklevel=4,
        )
    return joint


def _prior(
    declared: Declaration,
    snapshots: Sequence[Snapshot],
    states: Tensor,
    grid: TimeGrid,
    space: Space,
) -> Prior:
    """Build the joint prior of the global latents in the dynamics and ``snapshots``."""
    column = partial(observed_column, declared.observations, states)
    return Prior(declared.program, snapshots, states, grid, space, column)


def require_compatible(
    declared: Declaration, dynamics: Dynamics, tracks: list[Tracks], has_effects: bool
) -> None:
    """Raise if the model combines features that cannot be fitted together.

    These are: growth with tracks or with per-individual effects; an initial condition in
    ``dynamics`` with exactly observed tracks; and per-individual effects with a series of one
    individual.
    """
    grows = declared.growth is not None or dynamics.growth is not None
    if grows and tracks:
        raise ValueError(
            "`growth` does not work with tracked `individuals`, which neither divide nor die. "
            "Drop one of them; for a table, pass individual=False."
        )
    if dynamics.initial is not None and any(item.are_states for item in tracks):
        raise ValueError(
            "`dynamics` returns an `initial`, but tracks whose rows are states begin at their "
            "own first rows. Drop it, or give those Observations a `likelihood`."
        )
    if has_effects and grows:
        raise ValueError("`growth` does not work with each_individual(); drop one of them.")
    if has_effects and any(item.is_series for item in declared.observations):
        raise ValueError(
            "each_individual() does not work with pooling.Product(), whose rows are all of one "
            "individual. Draw those sites outside it, or label the rows with `individuals`."
        )


def _rows_of_states(declared: Declaration, states: Tensor) -> list[tuple[Any, Tensor]]:
    """Return ``(observations, values)`` for each set that observes states with no likelihood.

    The values are ``[m, *event]``, with the event shape, dtype and device of ``states``.
    """
    pairs = zip(declared.observation_names, declared.observations, strict=True)
    return [
        (item, aligned_rows(item, name, states).tensors[0])
        for name, item in pairs
        if item.likelihood is None
    ]


def _check_drift(drift: DriftFunction | None, x: Tensor, grid: TimeGrid) -> None:
    """Raise unless ``drift`` is finite at the states ``x`` and the grid's initial time."""
    if not Kernel(drift, 1.0, x[0]).velocity(x, grid.span[0]).isfinite().all():
        raise ValueError("`reference_drift` is not finite at the ends; it must be.")
