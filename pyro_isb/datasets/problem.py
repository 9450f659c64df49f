"""Assembling a problem's model, with the caller's changes."""

from typing import Any

from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.observations import Observations


def assemble(
    initial: Any,
    terminal: Any,
    times: Any,
    values: Any,
    *,
    observed: bool = True,
    likelihood: Any = None,
    pooling: Any = None,
    **options: Any,
) -> BridgeModel:
    """Return the model; ``options`` go to :class:`BridgeModel`."""
    observations = Observations(times, values, likelihood=likelihood, pooling=pooling)
    return BridgeModel(initial, terminal, observations if observed else (), **options)
