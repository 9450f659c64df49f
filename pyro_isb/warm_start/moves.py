"""Which times move together in one step of an ensemble.

Moving one time at once would take ``K²`` steps to carry a change across ``K`` times. So stretches
of every length move too, each by one vector times a tent, as in multigrid Monte Carlo.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from torch import Tensor


@dataclass(eq=False)
class MultigridMove:
    """Stretches with a resting time between them, so that each is accepted on its own."""

    tents: Tensor  # (B, K)
    sizes: Tensor  # (B, 1) of the steps, up to 1 for a fresh draw

    @property
    def knots(self) -> Tensor:
        """``[B, K]``: 1 for the times that a stretch moves."""
        return (self.tents > 0).to(self.tents)

    @property
    def segments(self) -> Tensor:
        """``[B, K - 1]``: 1 for the segments that a stretch changes."""
        return self.knots[:, 1:].maximum(self.knots[:, :-1])


def cycle(fixed: list[bool], like: Tensor) -> list[MultigridMove]:
    """Return moves to take in turn: those of single times, before each of a longer stretch."""
    found: dict[bytes, MultigridMove] = {}
    places, periods = np.arange(len(fixed)), []
    for period in 2 ** np.arange(1, (2 * len(fixed)).bit_length() + 1):
        for offset in (1, 1 + period // 2):
            tents = _tents(np.array(fixed) | ((places + offset) % period == 0))
            if len(tents) and tents.tobytes() not in found:
                found[tents.tobytes()] = MultigridMove(
                    like.new_tensor(tents), like.new_ones(len(tents), 1)
                )
                periods.append(period)
    short = [move for move, period in zip(found.values(), periods, strict=True) if period == 2]
    long = list(found.values())[len(short) :]
    return [move for stretch in long for move in (*short, stretch)] or short


def _tents(resting: np.ndarray) -> np.ndarray:
    """Return a tent on each stretch between resting times; it stays high towards a free end."""
    count, rows = len(resting), []
    edges = [-1, *np.flatnonzero(resting), count]
    places = np.arange(count)
    for left, right in pairwise(edges):
        if right - left > 1:
            rise = places - left if left >= 0 else np.full(count, count)
            fall = right - places if right < count else np.full(count, count)
            tent = np.minimum(rise, fall) * ((left < places) & (places < right))
            rows.append(tent / tent.max())
    return np.array(rows)
