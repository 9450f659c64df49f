"""The loop of every particle filter: move, weigh, resample."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor


class Filtered(NamedTuple):
    """The weighted particles after one stage of :func:`particle_filter`.

    ``moved``, ``weighed`` and ``resampled`` are the extra outputs of the stage's ``move``,
    ``weigh`` and ``resample`` operations, such as ancestor indices or the log evidence.
    """

    particles: Tensor
    log_weights: Any
    moved: Any
    weighed: Any
    resampled: Any


Operation = Callable[[Tensor, Any, Any], tuple[Tensor, Any, Any]]
"""Maps ``(particles, log_weights, stage)`` to ``(particles, log_weights, extra_output)``."""


def particle_filter(
    x: Tensor,
    log_weights: Any,
    stages: Iterable[Any],
    move: Operation,
    weigh: Operation,
    resample: Operation,
) -> Iterator[Filtered]:
    """Move, weigh and resample the particles ``x`` at each stage, and yield the result of each.

    A stage is whatever identifies one time, such as a grid index. Each of the three operations maps
    ``(x, log_weights, stage)`` to ``(x, log_weights, extra_output)``. The loop never looks at a
    tensor's values, so it works under autograd and ``torch.func.vmap`` if they do.
    """
    for stage in stages:
        x, log_weights, moved = move(x, log_weights, stage)
        x, log_weights, weighed = weigh(x, log_weights, stage)
        x, log_weights, resampled = resample(x, log_weights, stage)
        yield Filtered(x, log_weights, moved, weighed, resampled)
