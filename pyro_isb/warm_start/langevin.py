"""One step of the Metropolis-adjusted Langevin sampler that moves all the warm start's clouds."""

from collections.abc import Callable

import torch
from torch import Tensor

_TARGET_ACCEPTANCE = 0.6


def langevin_step(
    current: tuple[Tensor, Tensor],
    shifted: Callable[[Tensor], tuple[Tensor, Tensor]],
    step_size: Tensor,
    *,
    burn_in: bool = False,
) -> Tensor:
    """Propose a Langevin shift of each point, and return the Metropolis-Hastings acceptance mask.

    The shift is ``h ∇log p + √(h (2 − h)) ξ``. The coordinates should make the target ``p`` about
    standard normal. For exactly that target, every proposal is accepted, and ``h = 1`` gives an
    independent draw.

    Args:
        current: The log density ``[...]`` and its gradient ``[..., d]`` at the points.
        shifted: Returns those two after a shift ``[..., d]``. It must also record the proposed
            points, since only the mask is returned.
        step_size: ``h``, from 0 to 1: the fraction of a Newton step that the proposal's mean takes.
        burn_in: Never let the ratio of proposal densities count against a move. Far from a mode the
            reverse move is so unlikely that even uphill proposals would be rejected.
    """
    before, gradient = current
    deviation = (step_size * (2 - step_size)).sqrt()
    noise = torch.randn_like(gradient)
    shift = step_size * gradient + deviation * noise
    after, gradient = shifted(shift)
    reverse_noise = (shift + step_size * gradient) / deviation
    log_proposal_ratio = (noise.square() - reverse_noise.square()).sum(-1) / 2
    if burn_in:
        log_proposal_ratio = log_proposal_ratio.clamp_min(0)
    log_acceptance = after - before + log_proposal_ratio
    return torch.rand_like(log_acceptance).log() < log_acceptance


def adapted_step_size(step_size: Tensor, acceptance: Tensor) -> Tensor:
    """Return the Langevin step size, adapted towards an ``acceptance`` rate of 0.6.

    It is ``min(1, step_size exp(2 (acceptance − 0.6)))``.
    """
    return (step_size * (2 * (acceptance - _TARGET_ACCEPTANCE)).exp()).clamp_max(1)
