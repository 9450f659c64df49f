"""The status of the adaptive solver, which may run out of steps before it meets its tolerance.

A solve runs deep inside filters and under ``vmap``, so its status goes to the innermost
:func:`solver_status` block. With none it becomes a warning, and so is never dropped.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pyro_isb.errors import ConvergenceWarning

TOLERATED_UNSOLVED = 0.02  # the share of a batch, of which nothing is said


@dataclass
class Status:
    """``unsolved`` is the largest share of any batch whose steps missed the tolerance."""

    unsolved: float = 0.0


_CURRENT: ContextVar[Status | None] = ContextVar("status", default=None)


@contextmanager
def solver_status() -> Iterator[Status]:
    """Collect the status of the solves within a block, for the caller to act on."""
    token = _CURRENT.set(status := Status())
    try:
        yield status
    finally:
        _CURRENT.reset(token)


def report_unsolved(share: float) -> None:
    """Record that this share of a batch of states took steps that missed the tolerance."""
    if (status := _CURRENT.get()) is not None:
        status.unsolved = max(status.unsolved, share)
    elif share > TOLERATED_UNSOLVED:
        warnings.warn(
            "The solver ran out of steps before it met its tolerance, so some paths are wrong. The "
            "dynamics are too fast for the gaps between the times, or blow up: raise `num_steps`, "
            "or narrow the priors.",
            ConvergenceWarning,
            stacklevel=2,
        )
