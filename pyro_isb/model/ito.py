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
from pyro_isb.model.marginals import End, Free, is_unlearned


def inward_dynamics(dynamics: Dynamics, space: Space, rank: int) -> Dynamics:
    """Transform the user's SDE to the internal coordinates z of ``space``, by Itô's formula.

    With ``x = T(z)``, the diffusion becomes ``s = g / T'`` and the drift
    ``f / T' - T'' s² / (2 T')``. The growth rate and initial condition are transformed too.
    ``rank`` is the number of event dimensions of a state.
    """
    if space.is_flat:
        return dynamics
    space = space.seamless
    f, g = dynamics.drift, dynamics.diffusion

    def diffusion(z: Tensor, t: Any) -> Tensor:
        return evaluate(g, t, space.outward(z)) / space.slope(z)

    def drift(z: Tensor, t: Any) -> Any:
        velocity = 0.0 if f is None else f(space.outward(z), t)
        if not space.is_nonlinear:
            return velocity
        velocity = torch.as_tensor(velocity, dtype=z.dtype, device=z.device) / space.slope(z)
        if g is None:
            return velocity
        return velocity - space.bend(z) * diffusion(z, t).square() / 2

    varies = g is not None and (space.is_nonlinear or isinstance(g, StateDiffusion))
    return replace(
        dynamics,
        drift=drift if f is not None or (g is not None and space.is_nonlinear) else None,
        diffusion=StateDiffusion(diffusion, rank) if varies else g,
        growth=inward_rate(dynamics.growth, space),
        initial=None if dynamics.initial is None else inward_end(dynamics.initial, space),
    )


def inward_rate(rate: DriftFunction | None, space: Space) -> DriftFunction | None:
    """Return the growth rate ``r(T(z), t)`` of internal states z, for the user's ``r(x, t)``.

    A ``rate`` that is no function, such as ``None`` or ``"learn"``, is returned unchanged.
    """
    if space.is_flat or not callable(rate) or isinstance(rate, Unsaved):
        return rate
    return lambda z, t: rate(space.seamless.outward(z), t)


def inward_end(end: End, space: Space) -> End:
    """Map samples or a distribution from the user's units to ``space``'s internal coordinates."""
    if not space.is_nonlinear or is_unlearned(end):
        return end
    if isinstance(end, Free):
        return Free(*end.event_shape, points=space.inward(end.points))
    if isinstance(end, Tensor):
        return space.inward(end)
    return dist.TransformedDistribution(end, [space.transform(len(end.event_shape)).inv])


def outward_velocity(space: Space, z: Tensor, velocity: Tensor, diffusion: Tensor) -> Tensor:
    """Return the drift in the user's units ``x = T(z)``, by Itô's formula: ``T' b + T'' s² / 2``.

    ``velocity`` is the drift b, and ``diffusion`` the coefficient s, at the internal states ``z``.
    """
    if not space.is_nonlinear:
        return velocity
    return space.slope(z) * (velocity + space.bend(z) * diffusion.square() / 2)


@torch.no_grad()
def simplified(kernel: Kernel, states: Tensor, grid: TimeGrid) -> Kernel:
    """Return the kernel with a state-independent diffusion, if its transform has made it one.

    For example, multiplicative noise is additive on the log scale, which allows closed-form
    Gaussian bridges. The test is numerical: at the internal ``states``, and at ±3 from them, on
    every step of ``grid``. The new diffusion is a constant or a function of time.
    """
    g = kernel.diffusion
    if not (isinstance(g, StateDiffusion) and kernel.space.is_nonlinear):
        return kernel
    probes = torch.cat([states - 3, states, states + 3])
    values = torch.stack([evaluate(g, time, probes) for time in grid.midpoints])
    if not torch.allclose(values, values[:, :1], rtol=1e-4, atol=0):
        return kernel
    is_constant = torch.allclose(values, values[:1], rtol=1e-4, atol=0)
    diffusion: Diffusion = values[0, 0] if is_constant else lambda t: g(states[0], t)
    return replace(kernel, diffusion=diffusion)
