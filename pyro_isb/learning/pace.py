"""Warning early that a posterior will take long, and why."""

import time
import warnings

from torch import Tensor

from pyro_isb._support.deadline import seconds_left
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.learning.target import Target

_SLOW = 120.0  # seconds
_BATCHES = 15  # of draws, that a usual fit evaluates with all the data


class RuntimeEstimate:
    """Times the target's evaluations, and extrapolates them to all the data.

    The time of a batch is taken as ``a + b share``, through the two latest levels of the data.
    """

    def __init__(self) -> None:
        self.seconds: dict[float, float] = {}  # of the quickest batch, by the share of the data
        self.has_warned = False

    def timed(self, target: Target, vectors: Tensor, chains: Tensor | None = None) -> Tensor:
        """Return the target's log density of these vectors."""
        if not self.seconds and target.obstacle is not None:
            warnings.warn(
                f"torch.func.vmap cannot run {target.obstacle}. So the draws of the constants run "
                "in a loop, about ten times as slowly. Keep constants as tensors: torch.where in "
                "place of `if`, and no float(), math or NumPy on them.",
                stacklevel=2,
            )
        began = time.perf_counter()
        values = target(vectors, chains)
        self.seconds[target.share] = time.perf_counter() - began
        if not self.has_warned and min(self.estimate(), seconds_left()) > _SLOW:
            self._warn(target)
        return values

    def estimate(self) -> float:
        """Return the seconds that the posterior is expected to take."""
        *earlier, (share, seconds) = sorted(self.seconds.items())
        if earlier and seconds > 1.5 * earlier[-1][1]:  # or the growth is lost in the fixed cost
            slope = (seconds - earlier[-1][1]) / (share - earlier[-1][0])
            seconds += slope * (1 - share)
        return _BATCHES * seconds

    def _warn(self, target: Target) -> None:
        self.has_warned, particles = True, max(part.particles for part in target.parts)
        cause = f"each draw solves the dynamics for {sum(p.rows for p in target.parts):,} rows"
        cause += f" with {particles} particles" * bool(particles)
        if target.obstacle is not None:
            cause = "the program cannot run for all draws at once, under torch.func.vmap"
        warnings.warn(
            f"The posterior may take {self.estimate() / 60:.0f} minutes, because {cause}. "
            "`max_seconds` bounds the fit.",
            ConvergenceWarning,
            stacklevel=3,
        )
