"""Predicting the posterior sampler's run time, to warn early if it will be long."""

import time
import warnings

from torch import Tensor

from pyro_isb._support.deadline import seconds_left
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.learning.target import Target

_WARNING_THRESHOLD = 120.0  # seconds
_BATCHES = 15  # batches of draws that a typical fit evaluates on all the data
_BATCHES_ON_LATTICE = 5


class RuntimeEstimate:
    """Times evaluations of the log posterior, and extrapolates the sampler's total run time.

    A batch is taken to cost ``a + b share`` seconds, where ``share`` is the fraction of the data in
    use. The line passes through the timings at the two largest fractions so far.

    Attributes:
        seconds: The time of the latest batch, by the fraction of the data in use.
        obstacle: The line of the user's program that ``torch.func.vmap`` cannot run, if any.
    """

    def __init__(self) -> None:
        self.seconds: dict[float, float] = {}
        self.obstacle: str | None = None
        self.has_probed = self.has_warned = False

    def timed(self, target: Target, vectors: Tensor, chains: Tensor | None = None) -> Tensor:
        """Return ``target(vectors, chains)``, the log densities, and record how long that took.

        Warn once if the whole run looks set to be slow.
        """
        began = time.perf_counter()
        values = target(vectors, chains)
        self.seconds[target.share] = time.perf_counter() - began
        seconds = self.estimate(_BATCHES_ON_LATTICE if target.is_on_lattice else _BATCHES)
        if not self.has_warned and min(seconds, seconds_left()) > _WARNING_THRESHOLD:
            self._warn(target, seconds)
        return values

    def can_vectorise(self, target: Target) -> bool:
        """Return whether draws can be vectorised. The first call tries it, and warns if not."""
        if not self.has_probed:
            self.has_probed = True
            self.obstacle = target.obstacle()
            if self.obstacle is not None:
                warnings.warn(
                    f"torch.func.vmap cannot run {self.obstacle}. So the draws of the constants "
                    "run in a loop, about ten times as slowly. Keep constants as tensors: "
                    "torch.where in place of `if`, and no float(), math or NumPy on them.",
                    stacklevel=2,
                )
        return self.obstacle is None

    def estimate(self, batches: int = _BATCHES) -> float:
        """Return the expected run time of the whole posterior sampler, in seconds.

        It is ``batches`` times one batch's time, which is extrapolated linearly from subsets of the
        data to all of it.
        """
        *earlier, (share, seconds) = sorted(self.seconds.items())
        if earlier and seconds > 1.5 * earlier[-1][1]:  # otherwise the fixed cost hides the slope
            slope = (seconds - earlier[-1][1]) / (share - earlier[-1][0])
            seconds += slope * (1 - share)
        return batches * seconds

    def _warn(self, target: Target, seconds: float) -> None:
        self.has_warned = True
        particles = max(part.particles for part in target.parts)
        cause = f"each draw solves the dynamics for {sum(p.rows for p in target.parts):,} rows"
        cause += f" with {particles} particles" * bool(particles)
        if self.obstacle is not None:
            cause = "the program cannot run for all draws at once, under torch.func.vmap"
        warnings.warn(
            f"The posterior may take {seconds / 60:.0f} minutes, because {cause}. "
            "`max_seconds` bounds the fit.",
            ConvergenceWarning,
            stacklevel=3,
        )
