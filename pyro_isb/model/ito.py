"""Carrying the user's equation into the internal space, by Itô's formula, and drifts back out.

With ``x = T(z)``, the equation ``dx = f dt + g dβ`` becomes ``dz = (f / T' - T'' s² / (2 T')) dt +
s dβ``, where ``s = g / T'``.
"""

from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_isb.equation.diffusion import Diffusion, StateDiffusion, evaluate
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.space import Space
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model.marginals import End, Free, is_open


def inward_dynamics(dynamics: Dynamics, space: Space, rank: int) -> Dynamics:
    """Return the user's dynamics for internal states of ``rank`` dimensions."""
    if space.is_flat:
        return dynamics
    space, f, g = space.seamless, dynamics.drift, dynamics.diffusion

    def diffusion(z: Tensor, t: Any) -> Tensor:
        return evaluate(g, t, space.outward(z)) / space.slope(z)

    def drift(z: Tensor, t: Any) -> Any:
        velocity = 0.0 if f is None else f(space.outward(z), t)
        if not space.bends:
            return velocity
        velocity = torch.as_tensor(velocity, dtype=z.dtype, device=z.device) / space.slope(z)
        if g is None:
            return velocity
        return velocity - space.bend(z) * diffusion(z, t).square() / 2

    varies = g is not None and (space.bends or isinstance(g, StateDiffusion))
    return replace(
        dynamics,
        drift=drift if f is not None or (g is not None and space.bends) else None,
        diffusion=StateDiffusion(diffusion, rank) if varies else g,
        growth=inward_rate(dynamics.growth, space),
        initial=None if dynamics.initial is None else inward_end(dynamics.initial, space),
    )


def inward_rate(rate: DriftFunction | None, space: Space) -> DriftFunction | None:
    """Return the user's rate of growth as a function of internal states."""
    if space.is_flat or not callable(rate) or isinstance(rate, Unsaved):
        return rate
    return lambda z, t: rate(space.seamless.outward(z), t)


def inward_end(end: End, space: Space) -> End:
    """Return the user's states, or their distribution, as internal ones."""
    if not space.bends or is_open(end):
        return end
    if isinstance(end, Free):
        return Free(*end.event_shape, points=space.inward(end.points))
    if isinstance(end, Tensor):
        return space.inward(end)
    return dist.TransformedDistribution(end, [space.transform(len(end.event_shape)).inv])


def outward_velocity(space: Space, z: Tensor, velocity: Tensor, diffusion: Tensor) -> Tensor:
    """Return the drift in the user's units, given the internal drift and diffusion at ``z``."""
    if not space.bends:
        return velocity
    return space.slope(z) * (velocity + space.bend(z) * diffusion.square() / 2)


@torch.no_grad()
def simplified(kernel: Kernel, states: Tensor, grid: TimeGrid) -> Kernel:
    """Return the kernel with a diffusion of the time alone, if the map has made it one.

    Noise in proportion to the state is the same everywhere on the log scale, and then the warm
    start has its closed form.
    """
    g = kernel.diffusion
    if not (isinstance(g, StateDiffusion) and kernel.space.bends):
        return kernel
    probes = torch.cat([states - 3, states, states + 3])
    values = torch.stack([evaluate(g, time, probes) for time in grid.midpoints])
    if not torch.allclose(values, values[:, :1], rtol=1e-4, atol=0):
        return kernel
    steady = torch.allclose(values, values[:1], rtol=1e-4, atol=0)
    found: Diffusion = values[0, 0] if steady else lambda t: g(states[0], t)
    return replace(kernel, diffusion=found)
