"""A model's ``memory``: the time in which an individual forgets its place within its group."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_isb._support.random import seeded
from pyro_isb.model.defaults import MANY_COLUMNS
from pyro_isb.model.posterior import DRAWS

SPANS_PER_MEMORY = (0.05, 5.0)  # between which the default prior is log-uniform
_WIDER = (0.02, 20.0)  # where clones are to narrow it
NO_MEMORY = (
    "`memory` does not work with one series, each_individual() or dynamics with no noise, whose "
    "paths are those of the dynamics themselves. Drop it."
)


def as_memory(memory: Any) -> Tensor:
    """Return ``[DRAWS]`` positive values in random order, for a number or a prior."""
    if isinstance(memory, Distribution) and not memory.batch_shape + memory.event_shape:
        with seeded(0):
            draws = memory.sample((16 * DRAWS,)).double().cpu().sort().values[8::16]
    elif isinstance(memory, numbers.Real | Tensor) and torch.as_tensor(memory).dim() == 0:
        draws = torch.full((DRAWS,), float(memory), dtype=torch.float64, device="cpu")
    else:
        raise TypeError(
            f"`memory` must be a time, a prior of one number such as LogNormal, or math.inf, not "
            f"{memory!r:.60}."
        )
    return _shuffled(require_positive_memory(draws))


def require_positive_memory(draws: Tensor) -> Tensor:
    """Return the values of a memory, or raise unless they are all positive."""
    if not (draws > 0).all():
        raise ValueError(
            f"`memory` must be positive, but it can be {float(draws.min()):g}. For paths that "
            "never forget, pass math.inf."
        )
    return draws


def default_memory(duration: float, *, is_wide: bool = False) -> Tensor:
    """Return draws from the prior that serves where the diffusion is only assumed."""
    levels = (torch.arange(DRAWS, dtype=torch.float64, device="cpu") + 0.5) / DRAWS
    low, high = map(math.log, _WIDER if is_wide else SPANS_PER_MEMORY)
    return _shuffled(duration / (low + levels * (high - low)).exp())


def can_mix(state: Tensor) -> bool:
    """Whether a mixture of Gaussians can describe clouds of such states, as it cannot images."""
    return state.dim() <= 1 and state.numel() < MANY_COLUMNS


def _shuffled(draws: Tensor) -> Tensor:
    with seeded(0):
        return draws[torch.randperm(len(draws), device="cpu")]
