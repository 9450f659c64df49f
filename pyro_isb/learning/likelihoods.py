"""Point estimates of the observation likelihoods' parameters, by Monte Carlo EM."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_isb._support.graph import leaves
from pyro_isb._support.optimiser import Optimiser
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem

_STEPS = 60
_LEARNING_RATE = 0.1
_MAX_ROWS = 512  # to which each snapshot is subsampled
_POINTS = 1024  # sampled states, over all times together


def likelihood_parameters(problem: Problem) -> list[Tensor]:
    """Return the trainable leaf tensors on which the observation log-likelihoods depend."""
    x = problem.example[None, None].detach()
    with torch.enable_grad():
        return leaves(s.program.log_prob(x, s.rows[None, :1]) for s in problem.all_snapshots)


@torch.enable_grad()
def m_step(parameters: list[Tensor], problem: Problem, clouds: Mapping[int, Tensor]) -> float:
    """Fit the likelihoods' ``parameters`` in place by Adam, with the states fixed: EM's M-step.

    ``clouds`` maps grid indices to samples ``x`` of the state. The objective sums
    ``mean_x log p(y | x)`` over one individual's rows, and ``log mean_x p(y | x)`` over a
    population's. Both rows and samples are subsampled. Return the objective's increase per row.
    """
    steps = math.ceil(_STEPS * problem.effort)
    optimiser = Optimiser(parameters, _LEARNING_RATE, steps)
    snapshots = problem.all_snapshots
    rows = sum(map(len, snapshots))
    points = {k: marginals.draw(clouds[k], max(32, _POINTS // len(snapshots))) for k in clouds}
    parts = [item.thinned(_MAX_ROWS) for item in snapshots]
    losses = []
    for _ in range(steps):
        terms = []
        for snapshot, part in zip(snapshots, parts, strict=True):
            x = points[part.index]
            if part.pooling.one_individual:
                terms.append(torch.cat(list(part.log_likelihoods(x)), 1).mean(0).sum())
            else:
                terms.append(len(snapshot) * part.log_predictive(x).mean())
        losses.append(float(optimiser.step(-torch.stack(terms).sum() / rows)))
    return losses[0] - losses[-1]
