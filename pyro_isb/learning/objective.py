"""What the learner of dynamics needs from the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from pyro_isb.learning.motion import Motion
from pyro_isb.model.dynamics import Dynamics

SIZE_ERROR = 0.02  # of the log of a ratio of population sizes


@dataclass(frozen=True, eq=False)
class Terms:
    """A fixed, smooth function of the dynamics, which defines a likelihood near one point.

    Its values are independent terms. With ``squares`` they are residuals of unit variance, and
    otherwise log densities. ``excess`` is the variance that its own simulation adds, as a share.
    """

    values: Callable[[Dynamics, Tensor], Tensor]
    squares: bool
    excess: float = 0.0


class Objective(ABC):
    """A way to score dynamics, first roughly and then exactly.

    ``nuisance`` counts unknowns of its own, which have standard normal priors.
    """

    motion: Motion
    nuisance: int = 0

    @abstractmethod
    def loss(self, dynamics: Dynamics, own: Tensor, progress: float) -> Tensor:
        """Return a noisy loss on the scale of a negative log-likelihood."""

    @abstractmethod
    def terms(self, dynamics: Dynamics, own: Tensor) -> list[Terms]:
        """Return the independent parts of the likelihood near these values."""


class Both(Objective):
    """Two objectives on separate data. Only the second may have unknowns of its own."""

    def __init__(self, first: Objective, second: Objective) -> None:
        self.parts, self.motion, self.nuisance = (first, second), second.motion, second.nuisance
        first.motion = second.motion

    def loss(self, dynamics: Dynamics, own: Tensor, progress: float) -> Tensor:
        first, second = (part.loss(dynamics, own, progress) for part in self.parts)
        return first + second

    def terms(self, dynamics: Dynamics, own: Tensor) -> list[Terms]:
        return [terms for part in self.parts for terms in part.terms(dynamics, own)]
