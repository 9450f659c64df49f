"""The time grid: nearly even steps that pass exactly through the observation times."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyro_isb._support.arrays import Times, as_times

_SAME_TIME = 1e-9  # times closer than this fraction of the span are treated as equal


def as_span(time_span: Any) -> tuple[float, float]:
    """Validate a ``(start, end)`` pair."""
    span = as_times(time_span, "time_span")
    if len(span) != 2 or span[0] >= span[1]:
        raise ValueError(f"`time_span` must be (start, end) with start < end, not {time_span!r}.")
    return float(span[0]), float(span[1])


def within_span(times: Times, span: tuple[float, float], name: str, advice: str) -> Times:
    """Return ``times`` clipped to the span, or raise if one is outside by more than rounding.

    The error message calls the times ``name``, and ends with the sentence ``advice``.
    """
    slack = 1e-7 * (span[1] - span[0])
    outside = (times < span[0] - slack) | (times > span[1] + slack)
    if outside.any():
        row = int(outside.argmax())
        raise ValueError(
            f"`{name}` holds {times[row]:g} (row {row}), outside the time_span "
            f"({span[0]:g}, {span[1]:g}). {advice}"
        )
    return times.clip(*span)


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Increasing times. Step ``k`` joins ``times[k]`` and ``times[k + 1]``, in either direction."""

    times: Times

    @classmethod
    def through(cls, knots: Times, span: tuple[float, float], num_steps: int) -> "TimeGrid":
        """Build a grid of about ``num_steps`` steps over ``span`` that contains all ``knots``."""
        edges = cls(np.array(span)).including(knots).times
        marks = np.rint(num_steps * (edges - span[0]) / (span[1] - span[0]) + _SAME_TIME)
        counts = np.maximum(1, np.diff(marks)).astype(int)
        pieces = [
            np.linspace(start, end, count + 1)[:-1]
            for (start, end), count in zip(pairwise(edges), counts, strict=True)
        ]
        return cls(np.concatenate([*pieces, edges[-1:]]))

    def including(self, times: Times) -> "TimeGrid":
        """Return this grid with ``times`` added, except those it already has up to rounding."""
        tolerance = _SAME_TIME * self.duration
        new = np.unique(times)
        new = new[np.abs(self.times[self.nearest(new)] - new) > tolerance]
        new = new[np.diff(new, prepend=-np.inf) > tolerance]
        return TimeGrid(np.sort(np.concatenate([self.times, new])))

    @property
    def num_steps(self) -> int:
        return len(self.times) - 1

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def lengths(self) -> Times:
        return np.diff(self.times)

    @property
    def midpoints(self) -> Times:
        return self.times[:-1] + self.lengths / 2

    def fraction(self, times: Times) -> Times:
        """Map times linearly to [0, 1], from the grid's start to its end."""
        return (times - self.times[0]) / self.duration

    def nearest(self, times: Times) -> NDArray[np.intp]:
        """Return the index of the grid time nearest to each of ``times``."""
        return np.searchsorted(self.midpoints, times)

    def step_from(self, times: Any, forward: bool = True) -> Any:
        """Return the index of the grid step that contains each of ``times``.

        A grid time belongs to the step after it if ``forward``, and otherwise to the step before
        it.
        """
        offset = _SAME_TIME * self.duration * (1 if forward else -1)
        return np.searchsorted(self.times[1:-1], times + offset, "right" if forward else "left")

    def indices(self, forward: bool) -> range:
        """Return the indices of the grid times: ascending if ``forward``, else descending."""
        return range(len(self.times))[:: 1 if forward else -1]
