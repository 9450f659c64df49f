"""Building the two drifts that a fit trains."""

import copy

import torch
from torch import nn

from pyro_isb.bridge import Bridge
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.nn import MLP, UNet
from pyro_isb.nn.base import TwoHeadedNetwork
from pyro_isb.nn.drift import Drift
from pyro_isb.training.options import Options, is_image
from pyro_isb.training.windows import in_windows


def build_drifts(model: BridgeModel, options: Options) -> tuple[Drift, Drift]:
    """Return the forward and backward drifts. The caller's modules are copied, never trained."""
    observed = (in_windows(model) if options.warm_start else model).snapshots
    knots = model.grid.fraction(model.grid.times[list(observed)]).tolist()
    if isinstance(start := options.initial_drift, Bridge):
        pair = (start.forward_drift, start.backward_drift)
        forward, backward = (drift.on_grid(model.grid).to(model.device) for drift in pair)
        for drift in (forward, backward):
            drift.network.requires_grad_(True)
            if isinstance(drift.network, TwoHeadedNetwork):
                drift.network.allow_jumps(knots)
        return forward, backward
    network = options.network
    if network is None:
        with torch.device("cpu"):
            network = _default_network(model, knots).float()
    elif not isinstance(network, nn.Module) or not list(network.parameters()):
        raise TypeError("`network` must be an nn.Module with parameters, called as network(x, t).")
    networks = [copy.deepcopy(network).to(model.device).eval() for _ in range(2)]
    forward = Drift(networks[0], model.grid, model._states[0], forward=True)
    _check_network(forward, model)
    return forward, Drift(networks[1], model.grid, model._states[0], forward=False)


def _default_network(model: BridgeModel, knots: list[float]) -> nn.Module:
    if is_image(model):
        return UNet(model.event_shape, knots=knots)
    return MLP(
        model.event_shape, width=128 if model.event_shape.numel() <= 32 else 256, knots=knots
    )


def _check_network(drift: Drift, model: BridgeModel) -> None:
    x = drift.clock.new_zeros(7, *model.event_shape)
    contract = f"`network` must map x {list(x.shape)} and t [7] to the shape of x"
    try:
        output = drift.head(drift.network(x, drift.clock[:1].repeat(7)))
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(f"{contract}, but it failed: {error}") from error
    if output.shape != x.shape:
        raise ValueError(f"{contract}, but it returned {list(output.shape)}.")
