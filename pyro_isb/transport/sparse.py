"""Sparse stand-ins for the entropic plans of small transport problems."""

import numpy as np
import torch
from torch import Tensor

_NEWTON_STEPS, _LONGEST_STEP = 25, 2.0
_TOLERANCE = 1e-9  # of a marginal of the entropic plan
_NEGLIGIBLE = 0.01  # share of both its row and its column, below which an entry is dropped


def sparse_plans(cost: Tensor, sources: Tensor, targets: Tensor, entries: int) -> Tensor:
    """Return a sparse random plan near the entropic one at ε = 1, for each of a batch of problems.

    About so many ``entries`` of the entropic plan are sampled, with Horvitz-Thompson weights. The
    result is scaled down until it exceeds no marginal (Altschuler et al., 2017), and exact
    transport moves the mass that is left. Negligible entries are then dropped, so the sources'
    marginal holds exactly, and the targets' to about a percent.

    Args:
        cost: ``[batch, k, l]``.
        sources: Masses ``[batch, k]`` that sum to one, like the ``targets`` ``[batch, l]``.
    """
    device = cost.device
    cost = cost.double().cpu()
    sources, targets = (x.double().cpu() / x.sum(1, keepdim=True).cpu() for x in (sources, targets))
    potentials = _exact(cost, sources, targets)[1]
    plan = _sampled(_entropic(cost, sources, targets, potentials), entries)
    plan *= (sources / plan.sum(2).clamp_min(1e-300)).clamp_max(1)[:, :, None]
    plan *= (targets / plan.sum(1).clamp_min(1e-300)).clamp_max(1)[:, None, :]
    plan += _exact(cost, sources - plan.sum(2), targets - plan.sum(1))[0]
    smaller = sources[:, :, None].minimum(targets[:, None])
    plan *= (plan > _NEGLIGIBLE * smaller) & (smaller > 0)
    return (plan * (sources / plan.sum(2).clamp_min(1e-300))[:, :, None]).to(device)


def _exact(cost: Tensor, sources: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Return the unregularised plans and the targets' dual potentials, by POT's network simplex."""
    import ot  # slow to import, and not needed for sampling

    plans, potentials = [], []
    masses = ((value.clamp_min(0) + 1e-30).numpy() for value in (sources, targets))
    for matrix, a, b in zip(cost.contiguous().numpy(), *masses, strict=True):
        unit = matrix.max() or 1.0
        plan, log = ot.emd(a / a.sum(), b / b.sum(), matrix / unit, log=True)
        plans.append(a.sum() * plan)
        potentials.append(unit * log["v"])
    return torch.from_numpy(np.stack(plans)), torch.from_numpy(np.stack(potentials))


def _entropic(cost: Tensor, sources: Tensor, targets: Tensor, potentials: Tensor) -> Tensor:
    """Return the plans ``P_ij = a_i softmax_j(g_j − C_ij)`` whose columns sum to the targets.

    Sinkhorn steps on ``g`` alternate with damped Newton steps (Brauer et al., 2017), which also
    converge quickly where the plan is nearly sparse.
    """
    log_sources, log_targets = (x.clamp_min(1e-200).log() for x in (sources, targets))

    def log_transitions() -> Tensor:
        return (potentials[:, None] - cost).log_softmax(2)

    for _ in range(_NEWTON_STEPS):
        arrived = (log_sources[..., None] + log_transitions()).logsumexp(1)
        potentials = potentials + log_targets - arrived
        transitions = log_transitions().clamp_min(-100).exp()
        plan = sources[..., None] * transitions
        gradient = targets - plan.sum(1)
        if gradient.abs().max() < _TOLERANCE:
            break
        hessian = (plan.sum(1) + 1e-12).diag_embed() - plan.mT @ transitions
        step = torch.linalg.solve(hessian, gradient)
        step = step - step.mean(1, keepdim=True)  # a constant changes no plan
        potentials = potentials + step / (step.abs().amax(1, True) / _LONGEST_STEP).clamp_min(1)
    return plan


def _sampled(plan: Tensor, count: int) -> Tensor:
    """Keep about ``count`` entries of each plan by priority sampling (Duffield et al., 2007).

    That is unbiased, and leaves the large entries as they are.
    """
    flat = plan.flatten(1)
    if flat.shape[1] <= count:
        return plan
    priorities = flat / (1 - torch.rand_like(flat))
    threshold = priorities.topk(count + 1).values[:, -1:]
    return flat.maximum(threshold).where(priorities > threshold, 0).view_as(plan)
