"""The status of the adaptive solver, which may run out of steps before it meets its tolerance.

A solve runs deep inside filters and under ``vmap``, so its status goes to the innermost
:func:`solver_status` block. Outside any such block it becomes a warning.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pyro_isb.errors import ConvergenceWarning

TOLERATED_UNSOLVED = 0.02  # the fraction of a batch that may miss the tolerance without a warning


@dataclass
class Status:
    """The adaptive solver's status: the largest fraction of any batch that missed the tolerance."""

    unsolved: float = 0.0


_CURRENT: ContextVar[Status | None] = ContextVar("status", default=None)


@contextmanager
def solver_status() -> Iterator[Status]:
    """Yield a :class:`Status` that records the block's solver failures, in place of warnings."""
    token = _CURRENT.set(status := Status())
    try:
        yield status
    finally:
        _CURRENT.reset(token)


def report_unsolved(share: float) -> None:
    """Report that the fraction ``share`` of a batch of states missed the solver's tolerance.

    It is recorded in the enclosing :func:`solver_status` block. With no such block, a fraction
    above ``TOLERATED_UNSOLVED`` gives a warning.
    """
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
