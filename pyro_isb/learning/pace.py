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
    """

    def __init__(self) -> None:
        self.seconds: dict[float, float] = {}  # of the latest batch, by the fraction of data in use
        self.batches = _BATCHES
        self.has_warned = False

    def timed(self, target: Target, vectors: Tensor, chains: Tensor | None = None) -> Tensor:
        """Return ``target(vectors, chains)``, the log densities, and record how long that took.

        Warn once if the model cannot be vectorised, and once if the whole run looks set to be slow.
        """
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
        self.batches = _BATCHES_ON_LATTICE if target.is_on_lattice else _BATCHES
        if not self.has_warned and min(self.estimate(), seconds_left()) > _WARNING_THRESHOLD:
            self._warn(target)
        return values

    def estimate(self) -> float:
        """Return the expected run time of the whole posterior sampler, in seconds.

        It is a typical number of batches times one batch's time, which is extrapolated linearly
        from subsets of the data to all of it.
        """
        *earlier, (share, seconds) = sorted(self.seconds.items())
        if earlier and seconds > 1.5 * earlier[-1][1]:  # otherwise the fixed cost hides the slope
            slope = (seconds - earlier[-1][1]) / (share - earlier[-1][0])
            seconds += slope * (1 - share)
        return self.batches * seconds

    def _warn(self, target: Target) -> None:
        self.has_warned = True
        particles = max(part.particles for part in target.parts)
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
