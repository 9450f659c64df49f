"""The time that a fit may take, which its stages share out. Their loops ask whether it is up."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_END: ContextVar[float] = ContextVar("end", default=math.inf)
_CUT_SHORT: ContextVar[list[str] | None] = ContextVar("cut_short", default=None)


def seconds_left() -> float:
    return max(_END.get() - time.monotonic(), 0.0)


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Give a block at most so many seconds."""
    token = _END.set(min(_END.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _END.reset(token)


def share(part: float) -> AbstractContextManager[None]:
    """Give a block this part of the time that is left."""
    return within(part * seconds_left())


@contextmanager
def recording() -> Iterator[list[str]]:
    """Yield the list of the stages that run out of time within a block."""
    stages: list[str] = []
    token = _CUT_SHORT.set(stages)
    try:
        yield stages
    finally:
        _CUT_SHORT.reset(token)


def cut_short() -> list[str]:
    """Return the stages that have run out of time so far, in the innermost :func:`recording`."""
    return list(_CUT_SHORT.get() or ())


def record(stages: Iterable[str]) -> None:
    """Add to the stages that have run out of time."""
    if (recorded := _CUT_SHORT.get()) is not None:
        recorded += [stage for stage in stages if stage not in recorded]


def is_late(stage: str) -> bool:
    """Whether the time is up, in which case ``stage`` is recorded as cut short."""
    return affordable(stage, 1, 1e-9) == 0


def affordable(stage: str, steps: int, seconds_each: float) -> int:
    """Return how many of these steps there is time for. If not all, ``stage`` is cut short."""
    count = int(min(steps, seconds_left() / seconds_each))
    if count < steps:
        record([stage])
    return count
