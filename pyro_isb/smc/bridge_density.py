"""An importance-sampling estimate of an SDE's transition density between two known states.

The interval is cut into ``2 ** solver.halvings`` steps, each with a Gaussian approximation. A
particle draws each step conditionally on the end state, through the linearised transition over the
rest of the interval: a guided proposal (Whitaker et al., 2017). For a linear SDE all the weights
are equal, and the estimate is exact.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.linalg import inverse, root, times
from pyro_isb.equation.flow import Flow, Transition
from pyro_isb.equation.kernel import Kernel
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.smc.noise import Noise


def bridge_log_density(
    kernel: Kernel, start: Tensor, end: Tensor, before: Times, after: Times, noise: Noise
) -> Tensor:
    """Estimate the SDE's log transition density ``log p(end | start)`` ``[n]``, by guided bridges.

    This is importance sampling over ``2 ** kernel.solver.halvings`` equal steps. With ``y = end``,
    a step from ``x`` to ``x' ~ N(m, Q)`` and the linearised rest of the interval
    ``y ~ N(μ + F (x' − m), R)``, a particle draws ``x'`` given ``y`` by Matheron's rule::

        x' = m + e + Q Fᵀ (F Q Fᵀ + R)⁻¹ (y − μ − F e − r),    e ~ N(0, Q),  r ~ N(0, R)

    Its weight is the product of ``p(y | x) / p(y | x')`` over those steps, both as linearised,
    times the last step's density of ``y``. The estimate is the mean weight.

    Args:
        start: States ``[n, *event]`` at the times ``before``.
        end: States ``[n, *event]`` at the times ``after``.
        noise: The source of random numbers, which also sets the number of particles.
    """
    flow = Flow(kernel, noisy=True)
    nodes = np.linspace(before, after, 2**kernel.solver.halvings + 1)
    x, y = flow.vectors(start)[None], flow.vectors(end)
    log_weights: Tensor | float = -math.log(noise.count)
    for now, later in pairwise(nodes[:-1]):
        m, _, Q = step = flow.between(x, now, later)
        mu, F, R = rest = flow.between(m, later, after)
        from_x = step.then(rest)
        e = times(root(Q), flow.vectors(noise.states(len(y))))
        r = times(root(R), flow.vectors(noise.states(len(y))))
        residual = y - mu - times(F, e) - r
        scaled_residual = times(inverse(flow.resolved(y, from_x.covariance)), residual)
        shift = e + times(Q, times(F.mT, scaled_residual))  # x' − m
        # By Bayes's rule, p(x' | x) / q(x' | x, y) = p(y | x) / p(y | x').
        from_next = Transition(mu + times(F, shift), None, R)
        log_weights = (
            log_weights + flow.log_density(y, from_x, y) - flow.log_density(y, from_next, y)
        )
        x = m + shift
    log_weights = log_weights + flow.log_density(y, flow.between(x, nodes[-2], after), y)
    log_weights = log_weights.nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
    return torch.logsumexp(log_weights.expand(noise.count, -1), 0)
