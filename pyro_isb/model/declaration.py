"""What a model works out from its arguments: its space, its scale, its reference and its prior."""

import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import check_diffusion
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Euler, Solver
from pyro_isb.equation.space import Space
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.equation.support import declared_space, implied_space, require_inside, suited_to
from pyro_isb.model import arguments, defaults, marginals
from pyro_isb.model.ito import inward_dynamics, simplified
from pyro_isb.model.memory import KEEPS_PATHS
from pyro_isb.model.prior import Prior
from pyro_isb.model.snapshot import aligned_rows, group_rows

if TYPE_CHECKING:
    from pyro_isb.model.bridge_model import BridgeModel


@torch.no_grad()
def choose_space(model: "BridgeModel", support: Any, transform: str | None) -> Space:
    """Check the given states and the equation against the support, and return the model's space."""
    ends = {"initial": model.initial, "terminal": model.terminal}
    data = {
        name: end if isinstance(end, Tensor) else marginals.typical_points(end)
        for name, end in ends.items()
        if end is not None and not marginals.is_open(end)
    }
    if rows := [values for _, values in _rows_of_states(model)]:
        data["values"] = torch.cat(rows)
    space = declared_space(support, transform, model.event_shape, data)
    known = [marginals.typical_points(x, 256) for x in data.values()]
    known = [x[~x.isnan().reshape(len(x), -1).any(1)] for x in known if len(x)]
    equation, others = model.given, []
    if model.program is not None:
        x = torch.cat(known)[:64] if known else space.outward(model.states)
        prior = Prior(model.program, (), x, model.grid, Space())
        equation = prior.at(prior.centres).dynamics
        others = [
            prior.at({k: v + side * prior.widths[k] for k, v in prior.centres.items()}).dynamics
            for side in (-2, 2)
        ]
        if equation.initial is not None:
            known.append(arguments.declared_states(equation.initial, model.initial, model.states))
            require_inside(space, known[-1], "The `initial` of `dynamics`")
    x = torch.cat(known) if known else space.outward(model.states)
    with seeded(0):
        if equation.diffusion is not None and (model.program is None or known):
            check_diffusion(equation.diffusion, model.grid, x, real=bool(known))
        _check_drift(model, space)
        if support is not None:
            return suited_to(space, equation, x, model.grid)
        if transform is not None or not known:
            return space
        return implied_space([equation, *others], x, model.grid, has_data=bool(data))


def typical_spread(model: "BridgeModel") -> Tensor:
    """Return the spread of the clouds that are known to lie in the state's space."""
    ends = [end for end in model.ends if end is not None and not marginals.is_open(end)]
    clouds = list(map(marginals.typical_points, ends))
    for item, values in _rows_of_states(model):
        groups = group_rows(item, model.grid, model.device).values()
        clouds += [model.space.inward(marginals.typical_points(values[rows])) for rows in groups]
    lengths = 1 if model.places is None else model.places.lengths(model.example)
    return defaults.spread([lengths * cloud for cloud in clouds or [model.states]]) / lengths


def reference(model: "BridgeModel") -> Kernel:
    """Return the kernel of the given drift and diffusion. One that is not given is assumed."""
    assumed = defaults.diffusion(model.spread, model.grid.duration)
    default = Kernel(None, assumed, model.example, space=model.space)
    kernel = inward_dynamics(model.given, model.space, model.example.dim()).kernel(default, Euler())
    return simplified(kernel, model.states, model.grid)


def at_the_centres(model: "BridgeModel") -> tuple[Dynamics, Tensor, Solver]:
    """Return the dynamics at their priors' centres, some states that they reach, and a solver."""
    if model.program is None:
        return Dynamics(), model.states, Euler()
    states, own = model.states, Prior(model.program, (), model.states, model.grid, model.space)
    dynamics = own.at(own.centres).dynamics
    if dynamics.initial is not None:
        states = arguments.declared_states(dynamics.initial, model.initial, states)
    return dynamics, states, choose_solver([dynamics], states, model.spread, model.grid)


def prior(model: "BridgeModel") -> Prior | None:
    """Return the program that draws all the constants, if there are dynamics or constants."""
    if model.program is None and not any(item.program.constants for item in model.all_snapshots):
        return None
    found = Prior(model.program, model.all_snapshots, model.states, model.grid, model.space)
    shared = {name for item in model.all_snapshots for name in item.program.constants}
    latents = {name for item in model.all_snapshots for name in item.program.latents}
    for name in sorted(latents & found.centres.keys() - shared):
        warnings.warn(
            f"The likelihood samples {name!r} anew for each row, and `dynamics` has a constant "
            f"of that name. If they are one number, write isb.constant({name!r}, ...) in the "
            "likelihood; otherwise rename one.",
            stacklevel=3,
        )
    return found


def require_compatible(model: "BridgeModel", declared: Dynamics) -> None:
    """Refuse the combinations of arguments that have no meaning, or that no fit can take."""
    tracks = model.tracks
    if model.growth is not None and tracks:
        raise ValueError(
            "`growth` does not work with tracked `individuals`, which neither divide nor die. "
            "Drop one of them; for a table, pass individual=False."
        )
    if declared.initial is not None and any(item.are_states for item in tracks):
        raise ValueError(
            "`dynamics` returns an `initial`, but tracks whose rows are states begin at their "
            "own first rows. Drop it, or give those Observations a `likelihood`."
        )
    forgets = model.memory is not None and bool(model.memory.isfinite().any())
    if forgets and (model.is_series or model.follows_its_dynamics):
        raise ValueError(KEEPS_PATHS)
    if model.has_effects and model.growth is not None:
        raise ValueError("`growth` does not work with each_individual(); drop one of them.")
    if model.has_effects and any(item.is_series for item in model.observations):
        raise ValueError(
            "each_individual() does not work with pooling.Product(), whose rows are all of one "
            "individual. Draw those sites outside it, or label the rows with `individuals`."
        )


def _rows_of_states(model: "BridgeModel") -> list[tuple[Any, Tensor]]:
    """Return each set of observations that has no likelihood, with its values."""
    pairs = zip(model.observation_names, model.observations, strict=True)
    return [
        (item, aligned_rows(item, name, model.states).tensors[0])
        for name, item in pairs
        if item.likelihood is None
    ]


def _check_drift(model: "BridgeModel", space: Space) -> None:
    if model.given.drift is None:
        return
    given = not any(map(marginals.is_open, (model.initial, model.terminal)))
    kernel = Kernel(model.given.drift, 1.0, model.example)
    x = model.states if given else space.outward(model.states)
    if not kernel.velocity(x, model.time_span[0]).isfinite().all():
        raise ValueError("`reference_drift` is not finite at the ends; it must be.")
