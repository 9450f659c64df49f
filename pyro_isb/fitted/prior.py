"""A fit as the prior for the readings of one new individual."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.support import require_inside
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.requests import as_states, is_forward
from pyro_isb.model import arguments, marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.declaration import Layout
from pyro_isb.model.observations import Observations, column_names
from pyro_isb.model.process import Process
from pyro_isb.model.snapshot import sees_whole_state
from pyro_isb.pooling import Product


class BridgePrior(BridgeModel):
    """What ``Bridge.as_model`` returns: a model whose states follow the fitted paths.

    Args:
        initial: Where the individual starts, or ``None`` for any member of the population.
        memory: Its draws.
    """

    def __init__(self, fitted: Fitted, observations: Any, initial: Any, memory: Tensor) -> None:
        require_no_effects(fitted)
        model, observations = (
            fitted.model,
            arguments.as_observations(observations, fitted.model.time_span),
        )
        self._arguments = fitted, observations, initial, memory
        if initial is not None and not isinstance(initial, Distribution):
            if model.places is not None or column_names(initial):
                initial = as_states(model, initial, "initial")
            if model.places is not None:
                initial = model.places.unwrap(initial, model.time_span[0])
        kernel = fitted.law.process(forward=True, memory=memory).kernel
        declared = replace(
            model.declaration,
            initial=model.initial if initial is None else initial,
            observations=[as_readings(model, item) for item in observations],
            dynamics=None,
            growth=None,
            sizes=None,
            table=None,
            layout=Layout(model.space, grid_with(model, observations), model.spread, vars(kernel)),
        )
        self._build(declared, fitted.posterior.estimate.instrument)
        require_inside(self.space, marginals.typical_points(self.initial), "initial")
        self.prior = None  # the likelihoods' constants keep their fitted values

    def process(self, direction: str = "forward") -> Process:
        return self._forward if is_forward(direction) else self._with_readings(forward=False)

    def generative(self) -> NoReturn:
        raise ValueError(
            "generative() and simulate() do not work with as_model(), whose paths are the fit's. "
            "Call this model itself, which is a Pyro program of one individual."
        )

    def to(self, device: torch.device | str) -> "BridgePrior":
        if torch.empty(0, device=device).device != self.device:
            raise ValueError("as_model() stays on its bridge's `device`; load the bridge there.")
        return self

    @cached_property
    def _forward(self) -> Process:
        return self._with_readings(forward=True)

    def _with_readings(self, *, forward: bool) -> Process:
        fitted, _, initial, memory = self._arguments
        origin = self.ends[0] if forward and initial is not None else None
        process = fitted.law.process(forward=forward, memory=memory, origin=origin)
        return replace(process, grid=self.grid, snapshots=self.snapshots, space=self.space.seamless)

    def __reduce__(self) -> tuple[Any, ...]:
        return BridgePrior, self._arguments


def require_no_effects(fitted: Fitted) -> None:
    """Refuse to filter a new individual, if it would have effects of its own."""
    if fitted.posterior.has_effects:
        raise ValueError(
            "as_model() and filter() do not work with each_individual(), since a filter's "
            "particles cannot learn a new individual's effects. Add its rows to the fit, and use "
            "paths_of()."
        )


def as_readings(model: BridgeModel, observations: Observations) -> Observations:
    """Return new rows as those of one individual, unless they name another pooling rule."""
    readings = copy.copy(unwrapped(model, observations))
    readings.pooling = readings.pooling or Product()
    return readings


def unwrapped(model: BridgeModel, item: Observations) -> Observations:
    """Return new rows with their longitudes as the model holds them, if they are places."""
    places, values = model.places, item.values
    if places is None or not isinstance(values, Tensor) or values.shape[1:] != model.event_shape:
        return item
    if sees_whole_state(item) or any(item.likelihood is o.likelihood for o in model.observations):
        item = copy.copy(item)
        item.values = places.unwrap(values, item.times.numpy())
    return item


def grid_with(model: BridgeModel, observations: Iterable[Observations]) -> TimeGrid:
    """Return the model's grid with the times of new rows."""
    times = (item.times.numpy().clip(*model.time_span) for item in observations)
    return reduce(TimeGrid.including, times, model.grid)
