"""Using a fitted bridge as the prior over the path of one new individual."""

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
    """The model that ``Bridge.as_model`` returns, whose prior over paths is the fitted bridge.

    Args:
        observations: The new individual's readings.
        initial: Its start states or their distribution, or ``None`` for the fitted population's.
        memory: The relaxation time of mixing under each posterior draw.
    """

    def __init__(self, fitted: Fitted, observations: Any, initial: Any, memory: Tensor) -> None:
        require_no_effects(fitted)
        model = fitted.model
        observations = arguments.as_observations(observations, model.time_span)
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
        """The forward process of the fit, with the new individual's observations attached."""
        return self._with_readings(forward=True)

    def _with_readings(self, *, forward: bool) -> Process:
        """Return the fit's process in one direction, with the new individual's observations."""
        fitted, _, initial, memory = self._arguments
        origin = self.ends[0] if forward and initial is not None else None
        process = fitted.law.process(forward=forward, memory=memory, origin=origin)
        return replace(process, grid=self.grid, snapshots=self.snapshots, space=self.space.seamless)

    def __reduce__(self) -> tuple[Any, ...]:
        return BridgePrior, self._arguments


def require_no_effects(fitted: Fitted) -> None:
    """Raise if the model has individual effects, which a filter cannot infer for new data."""
    if fitted.posterior.has_effects:
        raise ValueError(
            "as_model() and filter() do not work with each_individual(), since a filter's "
            "particles cannot learn a new individual's effects. Add its rows to the fit, and use "
            "paths_of()."
        )


def as_readings(model: BridgeModel, observations: Observations) -> Observations:
    """Return a copy of new observations with longitudes unwrapped and a pooling rule set.

    The rule defaults to ``Product``, which treats all rows as readings of one individual.
    """
    readings = copy.copy(unwrapped(model, observations))
    readings.pooling = readings.pooling or Product()
    return readings


def unwrapped(model: BridgeModel, item: Observations) -> Observations:
    """Return new observations with their longitudes unwrapped to the model's continuous range.

    Observations that are not geographic positions are returned unchanged.
    """
    places, values = model.places, item.values
    if places is None or not isinstance(values, Tensor) or values.shape[1:] != model.event_shape:
        return item
    if sees_whole_state(item) or any(item.likelihood is o.likelihood for o in model.observations):
        item = copy.copy(item)
        item.values = places.unwrap(values, item.times.numpy())
    return item


def grid_with(model: BridgeModel, observations: Iterable[Observations]) -> TimeGrid:
    """Return the model's time grid, refined to include the times of the ``observations``."""
    times = (item.times.numpy().clip(*model.time_span) for item in observations)
    return reduce(TimeGrid.including, times, model.grid)
