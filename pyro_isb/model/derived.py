"""Models made from other models. The given one is never changed."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.places import Places
from pyro_isb.equation.support import require_inside
from pyro_isb.likelihoods import Counts
from pyro_isb.model import arguments, declaration
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.growth import Growth
from pyro_isb.model.learned import GIVEN, Learned
from pyro_isb.model.marginals import Free, typical_points
from pyro_isb.model.observations import Observations
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import by_index, sees_whole_state


def observing(model: BridgeModel, observations: Any) -> BridgeModel:
    """Return the model with other observations, whose times join the grid."""
    other = copy.copy(model)
    given = arguments.as_observations(observations, model.time_span)
    other.observations = tuple(_unwrapped(model, item) for item in given)
    for item in other.observations:
        other.grid = other.grid.including(item.times.numpy().clip(*model.time_span))
    other.snapshots = other._place_observations()
    return other


def _unwrapped(model: BridgeModel, item: Observations) -> Observations:
    places, values = model.places, item.values
    if places is None or not isinstance(values, Tensor) or values.shape[1:] != model.event_shape:
        return item
    own = [fitted.likelihood for fitted in model.observations]
    if sees_whole_state(item) or any(item.likelihood is likelihood for likelihood in own):
        item = copy.copy(item)
        item.values = places.unwrap(values, item.times.numpy())
    return item


def on_the_globe(model: BridgeModel, places: Places) -> BridgeModel:
    """Return the model of places, whose defaults count a degree east at its true length."""
    other = copy.copy(model)
    other.space = replace(model.space, places=places)
    other.spread = declaration.typical_spread(other)
    other._forward = declaration.reference(other)
    other._backward = other._forward.opposed()
    other.snapshots = other._place_observations()
    return other


def seamless(model: BridgeModel) -> BridgeModel:
    """Return the model that takes and gives longitudes as it holds them."""
    other = copy.copy(model)
    other.space = model.space.seamless
    return other


def internal(model: BridgeModel) -> BridgeModel:
    """Return the model that takes and gives the internal states themselves."""
    other = copy.copy(model)
    other.initial, other.terminal = model.ends
    other.space = model.space.internal
    return other


def redeclared(model: BridgeModel, **changes: Any) -> BridgeModel:
    """Return the model that its own arguments make, with some of them changed."""
    names = "initial terminal observations time_span num_steps state_names time_name time_origin"
    kept: Any = {name: getattr(model, name) for name in [*names.split(), "transform", "device"]}
    kept |= {"reference_drift": model.given.drift, "diffusion": model.given.diffusion}
    other = BridgeModel(**kept | model._declared | {"dynamics": model.dynamics} | changes)
    other = other if model.places is None else on_the_globe(other, model.places)
    other.source = model.source
    return other


def moving(model: BridgeModel, forward: Kernel, backward: Kernel) -> BridgeModel:
    """Return the model with other kernels."""
    other = copy.copy(model)
    other._forward, other._backward, other.diffusion_is_open = forward, backward, False
    return other


def governed(model: BridgeModel, learned: Learned | None) -> BridgeModel:
    """Return the model whose kernels stand for these learned dynamics, or for no program."""
    other = copy.copy(model)
    other.learned, other.prior = learned, None
    if learned is None or learned.name == GIVEN:
        other.dynamics = None
    else:
        other.dynamics = model.dynamics or learned.name
    if learned is not None and learned.estimate.instrument:
        other.constants = learned.estimate.instrument
        other.snapshots = by_index(item.given(other.constants) for item in model.all_snapshots)
    return other


def growing(model: BridgeModel, growth: Growth | None) -> BridgeModel:
    """Return the model with another growth."""
    other = copy.copy(model)
    other.growth = growth
    return other


def remembering(model: BridgeModel, memory: Tensor | None) -> BridgeModel:
    """Return the model with other draws of its memory."""
    other = copy.copy(model)
    other.memory = memory
    return other


def anonymous(model: BridgeModel) -> BridgeModel:
    """Return the model that takes no row as tracked."""
    other = copy.copy(model)
    other.observations = tuple(map(copy.copy, model.observations))
    for item in other.observations:
        item.individuals = None
    return other


def starting(model: BridgeModel, initial: Any) -> BridgeModel:
    """Return the model with another initial end."""
    other = copy.copy(model)
    other._set_ends(initial, model.terminal, model.device)
    require_inside(model.space, typical_points(other.initial), "initial")
    return other


def on_even_grid(model: BridgeModel) -> BridgeModel:
    """Return the model whose rows are moved to evenly spaced times, as in format 2 for many."""
    other = copy.copy(model)
    other.grid = TimeGrid(np.linspace(*model.time_span, model.num_steps + 1))
    other.snapshots = other._place_observations()
    return other


def restored(
    model: BridgeModel, grid: TimeGrid, spread: Tensor, reference: Kernel, observations: Any
) -> BridgeModel:
    """Return the model with the choices that were saved, in place of its own."""
    other = moving(model, reference, reference.opposed())
    other.space = reference.space
    other._set_ends(model.initial, model.terminal, model.device)
    other.grid, other.spread, other.observations = grid, spread, tuple(observations)
    other.snapshots = other._place_observations()
    return other


def fitted(model: BridgeModel, problem: Problem) -> BridgeModel:
    """Return the model with what a fit has learned or chosen for it, in copies of its own."""
    other = copy.copy(model)
    if problem.reference is not model._forward:
        other = moving(model, problem.reference, problem.reference.opposed())
    other.spread, other.growth = problem.spread, problem.growth
    for name in ("initial", "terminal"):
        if isinstance(end := getattr(problem, name), Free):
            points = model.space.seamless.outward(end.points)
            setattr(other, name, Free(*model.event_shape, points=points))
    if any(isinstance(item.likelihood, Counts) for item in model.observations):
        other.observations = tuple(map(copy.copy, model.observations))
        for item in other.observations:
            if isinstance(item.likelihood, Counts):
                item.likelihood = copy.deepcopy(item.likelihood)
                item.likelihood.learn = False
        other.snapshots = other._place_observations()
    return other
