"""Learning the likelihoods' parameters inside ``fit``."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_isb._support.graph import leaves
from pyro_isb._support.optimiser import Optimiser
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem

_STEPS = 60
_RATE = 0.1
_ROWS = 512  # of a population
_POINTS = 1024  # over all times


def likelihood_parameters(problem: Problem) -> list[Tensor]:
    """Return every leaf tensor that a likelihood's density has a gradient for."""
    x = problem.example[None, None].detach()
    with torch.enable_grad():
        return leaves(s.program.log_prob(x, s.rows[None, :1]) for s in problem.all_snapshots)


@torch.enable_grad()
def ascend(parameters: list[Tensor], problem: Problem, clouds: Mapping[int, Tensor]) -> float:
    """Take the M-step of EM in place, given the states. Return the gain per row."""
    steps = math.ceil(_STEPS * problem.effort)
    optimiser, losses = Optimiser(parameters, _RATE, steps), []
    snapshots = problem.all_snapshots
    rows = sum(map(len, snapshots))
    points = {k: marginals.draw(clouds[k], max(32, _POINTS // len(snapshots))) for k in clouds}
    parts = [item.thinned(_ROWS) for item in snapshots]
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
