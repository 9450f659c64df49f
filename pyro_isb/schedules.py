"""Noise schedules: a factor κ on the observation noise, by iteration.

The filter divides log-likelihoods by κ², which for a Gaussian multiplies its scale by κ. Any
function with this signature is a schedule::

    factor = schedule(iteration)  # iteration = 1, 2, ...

If unsure, pass none: ``fit`` then leaves plentiful observations alone, and raises the noise of
sparse ones fast enough that repeated filtering cannot collapse the paths onto them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pyro_isb._support.arrays import require_count, require_positive

__all__ = ["Bilinear", "Constant", "Exponential"]

Schedule = Callable[[int], float]


@dataclass(frozen=True)
class Constant:
    """``κ = factor``. Sparse observations are then multiplied in again on every pass.

    Args:
        factor: κ in every iteration.

    Example:
        >>> isb.schedules.Constant(2.0)(5)
        2.0
    """

    factor: float = 1.0

    def __post_init__(self) -> None:
        require_positive(self.factor, "factor")

    def __call__(self, iteration: int) -> float:
        return self.factor


@dataclass(frozen=True)
class Exponential:
    """``κ = start * rate ** (iteration - 1)``. As κ grows, the observations fade out.

    Args:
        start: κ in the first iteration.
        rate: Its factor from one iteration to the next.

    Example:
        >>> isb.schedules.Exponential(1.0, 2.0)(3)
        4.0
    """

    start: float = 1.0
    rate: float = 1.25

    def __post_init__(self) -> None:
        require_positive(self.start, "start")
        require_positive(self.rate, "rate")

    def __call__(self, iteration: int) -> float:
        return self.start * self.rate ** min(iteration - 1, 30 / abs(math.log(self.rate) or 1))


@dataclass(frozen=True)
class Bilinear:
    """κ² falls linearly from ``high²`` to ``low²`` at the iteration ``turn``, then rises again.

    Args:
        high: κ in the first iteration.
        low: The lowest κ.
        turn: The iteration in which it is reached.

    Example:
        >>> isb.schedules.Bilinear(2.0, 1.0, 3)(3)
        1.0
    """

    high: float = 2.0
    low: float = 1.0
    turn: int = 3

    def __post_init__(self) -> None:
        require_positive(self.high, "high")
        require_positive(self.low, "low")
        require_count(self.turn, "turn", minimum=2)
        if self.low > self.high:
            raise ValueError(f"`low` ({self.low}) must not exceed `high` ({self.high}).")

    def __call__(self, iteration: int) -> float:
        distance = abs(iteration - self.turn) / (self.turn - 1)
        return math.sqrt(self.low**2 + distance * (self.high**2 - self.low**2))
