"""The loop of every particle filter: move, weigh, resample."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor


class Filtered(NamedTuple):
    """The particles after one stage, with what the stage's three operations have reported."""

    particles: Tensor
    log_weights: Any
    moved: Any
    weighed: Any
    resampled: Any


Operation = Callable[[Tensor, Any, Any], tuple[Tensor, Any, Any]]
"""Takes particles, their log-weights and the stage. Returns both anew, and a report."""


def particle_filter(
    x: Tensor,
    log_weights: Any,
    stages: Iterable[Any],
    move: Operation,
    weigh: Operation,
    resample: Operation,
) -> Iterator[Filtered]:
    """Yield the filtering distribution after each stage.

    The loop never looks at a tensor's values, so whatever the three operations allow, it does too:
    gradients, or a batch of constants under ``torch.func.vmap``.
    """
    for stage in stages:
        x, log_weights, moved = move(x, log_weights, stage)
        x, log_weights, weighed = weigh(x, log_weights, stage)
        x, log_weights, resampled = resample(x, log_weights, stage)
        yield Filtered(x, log_weights, moved, weighed, resampled)
