"""Learning the likelihoods' parameters inside ``fit``."""

import torch
from torch import Tensor

from pyro_isb._support.optimiser import Optimiser
from pyro_isb._support.parallel import World
from pyro_isb.model.problem import Problem
from pyro_isb.smc.result import FilterResult

_STEPS = 60
_RATE = 0.1
_ROWS = 256  # of a population, per step


def likelihood_parameters(problem: Problem) -> list[Tensor]:
    """Return every leaf tensor that a likelihood's density has a gradient for.

    Reading them off the graph finds ``pyro.param``, module parameters and plain tensors alike.
    """
    x = problem.example[None, None].detach()
    with torch.enable_grad():
        pending = [s.program.log_prob(x, s.rows[None, :1]).grad_fn for s in problem.all_snapshots]
    seen, leaves = set(), []
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending += [following for following, _ in node.next_functions]
    return leaves


@torch.enable_grad()
def ascend(parameters: list[Tensor], result: FilterResult) -> None:
    """Raise the log evidence, in place, with the predicted particles held fixed."""
    optimiser = Optimiser(parameters, _RATE, _STEPS, World())
    for _ in range(_STEPS):
        terms = []
        for update in result.updates:
            uniform = torch.zeros_like(update.log_weights).log_softmax(0)
            for snapshot in result.process.snapshots[update.index]:
                blocks = snapshot.thinned(_ROWS).log_likelihoods(update.predicted)
                terms.append(snapshot.pooling.pool(blocks, uniform)[1])
        optimiser.step(-torch.stack(terms).sum())
