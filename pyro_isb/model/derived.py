"""Models made from other models. The given one is never changed."""

import copy
from typing import Any

from torch import Tensor

from pyro_isb.model import arguments
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.grid import TimeGrid
from pyro_isb.model.kernel import Kernel


def observing(model: BridgeModel, observations: Any) -> BridgeModel:
    """Return the model with other observations, whose times join the grid."""
    other = copy.copy(model)
    other.observations = arguments.as_observations(observations, model.time_span)
    for item in other.observations:
        other.grid = other.grid.including(item.times.numpy().clip(*model.time_span))
    other.snapshots = other._place_observations()
    return other


def moving(model: BridgeModel, forward: Kernel, backward: Kernel) -> BridgeModel:
    """Return the model with other kernels."""
    other = copy.copy(model)
    other._forward, other._backward = forward, backward
    return other


def starting(model: BridgeModel, initial: Any) -> BridgeModel:
    """Return the model with another initial end."""
    other = copy.copy(model)
    other._set_ends(initial, model.terminal, model.device)
    return other


def restored(
    model: BridgeModel, grid: TimeGrid, spread: Tensor, reference: Kernel, observations: Any
) -> BridgeModel:
    """Return the model with the choices that were saved, in place of its own."""
    other = moving(model, reference, reference.opposed())
    other.grid, other.spread, other.observations = grid, spread, tuple(observations)
    other.snapshots = other._place_observations()
    return other
