"""Building the two drifts that a fit trains."""

import copy

import torch
from torch import nn

from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model.problem import Problem
from pyro_isb.model.windows import in_windows
from pyro_isb.nn import MLP, UNet
from pyro_isb.nn.base import TwoHeadedNetwork
from pyro_isb.nn.drift import Drift, Drifts
from pyro_isb.training.settings import Settings, is_image


def build_drifts(problem: Problem, settings: Settings) -> Drifts:
    """Return the forward and backward drifts on ``problem``'s grid, ready to be trained.

    They are copies of an earlier fit's drifts, of ``settings.network``, or of a default network.
    The caller's modules are never changed.
    """
    observed = (in_windows(problem) if settings.warm_start else problem).snapshots
    knots = problem.grid.fraction(problem.grid.times[list(observed)]).tolist()
    if isinstance(start := settings.initial_drift, Fitted):
        assert start.drifts is not None
        forward, backward = (
            drift.on_grid(problem.grid).to(problem.example.device) for drift in start.drifts
        )
        for drift, old in zip((forward, backward), start.drifts, strict=True):
            if start.mixtures is not None:  # keep the noise scales of its closed form
                drift.noise.copy_(old.noise[old.grid.step_from(problem.grid.midpoints)])
            drift.network.requires_grad_(True)
            if isinstance(drift.network, TwoHeadedNetwork):
                drift.network.allow_jumps(knots)
        return Drifts(forward, backward)
    network = settings.network
    if network is None:
        with torch.device("cpu"):
            network = _default_network(problem, knots).float()
    elif not isinstance(network, nn.Module) or not list(network.parameters()):
        raise TypeError("`network` must be an nn.Module with parameters, called as network(x, t).")
    networks = [copy.deepcopy(network).to(problem.example.device).eval() for _ in range(2)]
    forward = Drift(networks[0], problem.grid, problem.example, forward=True)
    _check_network(forward, problem)
    return Drifts(forward, Drift(networks[1], problem.grid, problem.example, forward=False))


def _default_network(problem: Problem, knots: list[float]) -> nn.Module:
    """Return a U-Net for images, and otherwise an MLP.

    ``knots`` are the times, as fractions of the span, at which the output may be discontinuous.
    """
    if is_image(problem.example):
        return UNet(problem.example.shape, knots=knots)
    return MLP(
        problem.example.shape, width=128 if problem.example.numel() <= 32 else 256, knots=knots
    )


def _check_network(drift: Drift, problem: Problem) -> None:
    """Raise ``ValueError`` unless the drift's network maps a test batch ``(x, t)`` to x's shape."""
    x = drift.clock.new_zeros(7, *problem.example.shape)
    contract = f"`network` must map x {list(x.shape)} and t [7] to the shape of x"
    try:
        output = drift.head(drift.network(x, drift.clock[:1].repeat(7)))
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(f"{contract}, but it failed: {error}") from error
    if output.shape != x.shape:
        raise ValueError(f"{contract}, but it returned {list(output.shape)}.")
