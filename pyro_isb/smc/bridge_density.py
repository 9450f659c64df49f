"""A particle estimate of an SDE's transition density between two known states.

The gap is halved as often as the solver says, into steps, each with its Gaussian approximation. A
particle draws each step given the end, through the linearised transition of the rest of the gap: a
guided proposal (Whitaker et al., 2017). For a linear equation all the weights are equal, and the
estimate is exact.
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
    """Return ``log p(end | start)`` ``[n]``, for states at the times ``after`` and ``before``."""
    flow, solver = Flow(kernel, noisy=True), kernel.solver
    nodes = np.linspace(before, after, 2**solver.halvings + 1)
    x, y = flow.vectors(start)[None], flow.vectors(end)
    log_weights: Tensor | float = -math.log(noise.count)
    for now, later in pairwise(nodes[:-1]):
        # The step is x' ~ N(m, Q), and the rest y ~ N(μ + S (x' - m), R).
        step = flow.between(x, now, later)
        rest = flow.between(step.mean, later, after)
        whole = step.then(rest)
        # Matheron's rule: a free draw of (x', y) is moved by the regression of x' on y.
        e, r = (
            times(root(part.covariance), flow.vectors(noise.states(len(y))))
            for part in (step, rest)
        )
        miss = y - rest.mean - times(rest.slope, e) - r
        scaled = times(inverse(flow.resolved(y, whole.covariance)), miss)
        shift = e + times(step.covariance, times(rest.slope.mT, scaled))
        # By Bayes's rule, p(x') / q(x') = p(y | x) / p(y | x'), both as linearised.
        given = Transition(rest.mean + times(rest.slope, shift), None, rest.covariance)
        log_weights = log_weights + flow.log_density(y, whole, y) - flow.log_density(y, given, y)
        x = step.mean + shift
    log_weights = log_weights + flow.log_density(y, flow.between(x, nodes[-2], after), y)
    return torch.logsumexp(
        log_weights.nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE).expand(noise.count, -1), 0
    )
