"""Exact gradients of the Sinkhorn plan, by implicit differentiation of its fixed point.

At the solution the residual ``r(g, θ) = log(column sums / weights)`` is zero, so the potential
moves by ``dg = -J⁻¹ ∂r/∂θ``, with ``J = ∂r/∂g``. One Newton step with a constant ``J`` has just
that derivative, so autograd needs no Sinkhorn step at all.
"""

import math

import torch
from torch import Tensor

_MOST_NEWTON_STEPS = 30


def transition(cost: Tensor, log_weights: Tensor, potential: Tensor) -> Tensor:
    """Return the row-normalised plan at a solved ``potential``, with its exact gradient."""
    residual, log_rows = _residual(cost, log_weights, potential)
    step = _newton_step(log_rows.detach(), log_weights.detach(), residual - residual.detach())
    return (potential - step + log_weights - cost).softmax(1)


@torch.no_grad()
def polish(
    cost: Tensor, log_weights: Tensor, potential: Tensor, tolerance: float
) -> tuple[Tensor, float]:
    """Refine a nearly solved potential by damped Newton steps; return it with its L1 error."""

    def evaluate(candidate: Tensor) -> tuple[float, Tensor, Tensor]:
        residual, log_rows = _residual(cost, log_weights, candidate)
        return float((log_weights.exp() * residual.expm1().abs()).sum()), residual, log_rows

    error, residual, log_rows = evaluate(potential)
    for _ in range(_MOST_NEWTON_STEPS):
        if error <= tolerance:
            break
        step = _newton_step(log_rows, log_weights, residual)
        step = step / (step.abs().max() / 3).clamp_min(1)
        for _ in range(12):
            trial = evaluate(potential - step)
            if trial[0] <= error * (1 + 1e-9):
                break
            step = step / 2
        else:
            break
        potential, (error, residual, log_rows) = potential - step, trial
    return potential, error


def _residual(cost: Tensor, log_weights: Tensor, potential: Tensor) -> tuple[Tensor, Tensor]:
    log_rows = (potential + log_weights - cost).log_softmax(1)  # (N, M)
    return log_rows.logsumexp(0) - math.log(len(cost)) - log_weights, log_rows


def _newton_step(log_rows: Tensor, log_weights: Tensor, residual: Tensor) -> Tensor:
    """Solve ``J step = residual``. Adding the weights fixes the potential's free constant."""
    rows = log_rows.double().clamp_min(-300).exp()
    columns = log_rows.double().log_softmax(0).clamp_min(-300).exp()
    jacobian = log_weights.double().exp() - columns.T @ rows  # (M, M)
    jacobian.diagonal().add_(1 + (1e-12 if log_rows.dtype == torch.float64 else 1e-5))
    return torch.linalg.solve(jacobian, residual.double()).to(residual.dtype)
