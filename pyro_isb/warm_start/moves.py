"""The blocks of times that move together in one Langevin step of the clouds.

Moving single times would take ``K²`` steps to carry a change across ``K`` times. So blocks of
consecutive times, of every length, move too. Each is shifted by one vector times a tent function of
time, as in multigrid Monte Carlo (Goodman and Sokal, 1989).
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from torch import Tensor


@dataclass(eq=False)
class MultigridMove:
    """An MCMC move that shifts ``B`` disjoint blocks of consecutive times, out of ``K`` times.

    A time that stays in place separates any two blocks, so each is accepted or rejected on its own.

    Attributes:
        tents: ``[B, K]``, the weight from 0 to 1 with which a block's shift moves each time.
        step_sizes: ``[B, 1]``, each block's Langevin step size, up to 1.
    """

    tents: Tensor
    step_sizes: Tensor

    @property
    def knots(self) -> Tensor:
        """The mask ``[blocks, times]`` that is 1 at the times that each block shifts."""
        return (self.tents > 0).to(self.tents)

    @property
    def segments(self) -> Tensor:
        """The mask ``[blocks, times − 1]`` that is 1 where a block shifts time k or time k + 1."""
        return self.knots[:, 1:].maximum(self.knots[:, :-1])


def cycle(fixed: list[bool], like: Tensor) -> list[MultigridMove]:
    """Return the sequence of MCMC moves that the sampler repeats, given which times are ``fixed``.

    A move shifts disjoint blocks of consecutive times that are not fixed. The block lengths about
    double from move to move, and the moves of single times come before each longer one. The moves'
    tensors take the dtype and device of ``like``.
    """
    distinct: dict[bytes, MultigridMove] = {}
    indices = np.arange(len(fixed))
    periods = []
    for period in 2 ** np.arange(1, (2 * len(fixed)).bit_length() + 1):
        for offset in (1, 1 + period // 2):
            tents = _tents(np.array(fixed) | ((indices + offset) % period == 0))
            if len(tents) and tents.tobytes() not in distinct:
                distinct[tents.tobytes()] = MultigridMove(
                    like.new_tensor(tents), like.new_ones(len(tents), 1)
                )
                periods.append(period)
    short = [move for move, period in zip(distinct.values(), periods, strict=True) if period == 2]
    long = list(distinct.values())[len(short) :]
    return [move for long_move in long for move in (*short, long_move)] or short


def _tents(resting: np.ndarray) -> np.ndarray:
    """Return a tent function ``[blocks, K]`` for each run of times between the ``resting`` ones.

    ``resting`` is a mask of the ``K`` times. A tent is 0 at the resting times on either side and
    peaks at 1. If its run reaches the first or last time, it peaks there.
    """
    count = len(resting)
    rows = []
    edges = [-1, *np.flatnonzero(resting), count]
    indices = np.arange(count)
    for left, right in pairwise(edges):
        if right - left > 1:
            rise = indices - left if left >= 0 else np.full(count, count)
            fall = right - indices if right < count else np.full(count, count)
            tent = np.minimum(rise, fall) * ((left < indices) & (indices < right))
            rows.append(tent / tent.max())
    return np.array(rows)
