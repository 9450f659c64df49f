"""One step of the Metropolis-adjusted Langevin sampler that moves all the warm start's clouds."""

from collections.abc import Callable

import torch
from torch import Tensor

_ACCEPTANCE = 0.6


def langevin_step(
    here: tuple[Tensor, Tensor],
    shifted: Callable[[Tensor], tuple[Tensor, Tensor]],
    size: Tensor,
    *,
    settling: bool = False,
) -> Tensor:
    """Propose a shift of each point, and return which of them are accepted.

    The coordinates should make the target about standard normal. For exactly that target, every
    proposal is accepted, and one of ``size`` 1 is a fresh draw.

    Args:
        here: The log density ``[...]`` and its gradient ``[..., d]`` at the points.
        shifted: Returns those two after a shift ``[..., d]``, and keeps the state there.
        size: From 0 to 1, the share of a Newton step that the proposal's mean takes.
        settling: Accept every gain, since far from a mode no proposal is reversible.
    """
    (before, gradient), width = here, (size * (2 - size)).sqrt()
    noise = torch.randn_like(gradient)
    shift = size * gradient + width * noise
    after, gradient = shifted(shift)
    asymmetry = (noise.square() - ((shift + size * gradient) / width).square()).sum(-1) / 2
    gain = after - before + (asymmetry.clamp_min(0) if settling else asymmetry)
    return torch.rand_like(gain).log() < gain


def adapted(size: Tensor, acceptance: Tensor) -> Tensor:
    """Return the next step's size, after one of which this share was accepted."""
    return (size * (2 * (acceptance - _ACCEPTANCE)).exp()).clamp_max(1)
