"""The posterior samplers' budget and progress, and early warnings if a run will be slow."""

import math
import time
import warnings
from collections.abc import Callable, Mapping

from torch import Tensor

from pyro_isb._support.deadline import seconds_left
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.learning.evidence import Method
from pyro_isb.learning.target import Target

_WARNING_THRESHOLD = 120.0  # seconds
_BATCHES = 15  # batches of draws that a typical fit evaluates on all the data
_BATCHES_ON_LATTICE = 5


class Pace:
    """The budget of one posterior's samplers, and a monitor of the two causes of a slow run.

    Those are a costly likelihood, and a program that ``torch.func.vmap`` cannot run.

    Args:
        effort: A factor on the numbers of draws and rounds; 1 is the default budget.
        progress: Called with the fraction of the work that is done.
    """

    def __init__(self, effort: float, progress: Callable[[float], object]) -> None:
        self.effort, self.progress = effort, progress
        self._seconds: dict[float, float] = {}  # of the latest batch, by the data's fraction in use
        self._obstacle: str | None = None  # the line of the user's program that vmap cannot run
        self._has_probed = self._has_warned = False

    def rounds(self, usual: int) -> int:
        """Scale a ``usual`` number of rounds by the effort. From 1/4 to 1, it stays as it is."""
        return math.ceil(usual * min(4 * self.effort, max(1, self.effort)))

    def timed(self, target: Target, vectors: Tensor, chains: Tensor | None = None) -> Tensor:
        """Return ``target(vectors, chains)``, the log densities, and record how long that took.

        Warn once if the whole run looks set to be slow.
        """
        began = time.perf_counter()
        values = target(vectors, chains)
        self._seconds[target.share] = time.perf_counter() - began
        batches = _BATCHES_ON_LATTICE if target.method is Method.LATTICE else _BATCHES
        seconds = batches * seconds_on_all_data(self._seconds)
        if not self._has_warned and min(seconds, seconds_left()) > _WARNING_THRESHOLD:
            self._warn(target, seconds)
        return values

    def can_vectorise(self, target: Target) -> bool:
        """Return whether draws can be vectorised. The first call tries it, and warns if not."""
        if not self._has_probed:
            self._has_probed = True
            self._obstacle = target.obstacle()
            if self._obstacle is not None:
                warnings.warn(
                    f"torch.func.vmap cannot run {self._obstacle}. So the draws of the constants "
                    "run in a loop, about ten times as slowly. Keep constants as tensors: "
                    "torch.where in place of `if`, and no float(), math or NumPy on them.",
                    stacklevel=2,
                )
        return self._obstacle is None

    def _warn(self, target: Target, seconds: float) -> None:
        self._has_warned = True
        particles = max(part.particles for part in target.parts)
        cause = f"each draw solves the dynamics for {sum(p.rows for p in target.parts):,} rows"
        cause += f" with {particles} particles" * bool(particles)
        if self._obstacle is not None:
            cause = "the program cannot run for all draws at once, under torch.func.vmap"
        warnings.warn(
            f"The posterior may take {seconds / 60:.0f} minutes, because {cause}. "
            "`max_seconds` bounds the fit.",
            ConvergenceWarning,
            stacklevel=3,
        )


def seconds_on_all_data(timings: Mapping[float, float]) -> float:
    """Extrapolate one batch's time to all the data, from ``timings`` by the fraction in use.

    A batch is taken to cost ``a + b fraction`` seconds, on the line through the timings at the two
    largest fractions.
    """
    *earlier, (share, seconds) = sorted(timings.items())
    if earlier and seconds > 1.5 * earlier[-1][1]:  # otherwise the fixed cost hides the slope
        slope = (seconds - earlier[-1][1]) / (share - earlier[-1][0])
        seconds += slope * (1 - share)
    return seconds
