"""A model's ``memory``: the relaxation time of an individual's position within its cluster.

The prior of this time is represented by ``DRAWS`` values, one for each draw of the posterior.
"""

import math
import numbers
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_isb._support.random import seeded
from pyro_isb.model.defaults import MANY_COLUMNS
from pyro_isb.model.posterior import DRAWS

SPANS_PER_MEMORY = (0.05, 5.0)  # bounds of the default log-uniform prior on duration / memory
_WIDE_SPANS_PER_MEMORY = (0.02, 20.0)  # the bounds if clone barcodes will inform the memory
NO_MEMORY = (
    "`memory` does not work with one series, each_individual() or dynamics with no noise, whose "
    "paths are those of the dynamics themselves. Drop it."
)


def as_memory(memory: Any) -> Tensor:
    """Convert the ``memory`` argument, a number or a prior, to one value per posterior draw.

    The memory is the autocorrelation time of an individual's position within its cluster. A number
    is repeated. A prior is represented by evenly spaced quantiles of a seeded sample, in a fixed
    random order. The result is ``[DRAWS]``; raise unless all its values are positive.
    """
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
    """Return ``draws`` of the relaxation time ``memory``, or raise unless all are positive."""
    if not (draws > 0).all():
        raise ValueError(
            f"`memory` must be positive, but it can be {float(draws.min()):g}. For paths that "
            "never forget, pass math.inf."
        )
    return draws


def default_memory(duration: float, *, is_wide: bool = False) -> Tensor:
    """Return the default prior on ``memory`` as shuffled quantiles, one per posterior draw.

    The memory is the autocorrelation time of an individual's position within its cluster.
    ``duration / memory`` is log-uniform on (0.05, 5), or on (0.02, 20) if ``is_wide``. This prior
    is used where the diffusion is neither given nor learned.
    """
    levels = (torch.arange(DRAWS, dtype=torch.float64, device="cpu") + 0.5) / DRAWS
    low, high = map(math.log, _WIDE_SPANS_PER_MEMORY if is_wide else SPANS_PER_MEMORY)
    return _shuffled(duration / (low + levels * (high - low)).exp())


def suits_gaussian_mixture(state: Tensor) -> bool:
    """Whether the marginals of states shaped like ``state`` can be fitted by Gaussian mixtures.

    That holds for scalars and for vectors of fewer than 200 coordinates, but not for images.
    """
    return state.dim() <= 1 and state.numel() < MANY_COLUMNS


def _shuffled(draws: Tensor) -> Tensor:
    """Return ``draws`` in a pseudo-random order that is the same on every call."""
    with seeded(0):
        return draws[torch.randperm(len(draws), device="cpu")]
