"""Taking the SMC sampler through a target's levels, each of which has more of the data."""

import math
from collections.abc import Callable
from functools import partial

from pyro_isb._support.deadline import is_late
from pyro_isb.learning.metropolis import Density
from pyro_isb.learning.pace import RuntimeEstimate
from pyro_isb.learning.proposals import MultivariateT
from pyro_isb.learning.sampler import MOST_SWEEPS, Sampler
from pyro_isb.learning.target import Target
from pyro_isb.model.posterior import CHAINS

_BUDGET = 2**14  # numbers in one operation on all the particles of all the chains
_FEWEST, _MOST = 48, 256  # particles of a chain
_MOST_LEVELS = 14


class Levels:
    """Samples a target from a ``start``. ``progress`` is told the share of the work done."""

    def __init__(
        self,
        target: Target,
        start: MultivariateT,
        effort: float,
        pace: RuntimeEstimate,
        progress: Callable[[float], object],
    ) -> None:
        self.target, self.effort, self.pace, self.progress = target, effort, pace, progress
        self.sampler = Sampler(start, self._count(1), effort)

    def advance(self, most_sweeps: int = MOST_SWEEPS) -> bool:
        """Temper on to the next level of the target, and return whether there was one."""
        sampler = self.sampler
        if sampler.levels and is_late("the sampler") and self.target.share == 1:
            return False
        draws = sampler.draws.flatten(0, 1)
        later = self.target.next_level(draws, draws[sampler.log_density.argmax()])
        if later is None and sampler.levels:
            return False
        later = later or self.target
        before, after = math.sqrt(self.target.share), math.sqrt(later.share)
        density: Density = partial(self.pace.timed, later)
        count = self._count(later.width if later.obstacle is None else _BUDGET)
        sampler.temper_to(
            density,
            count,
            lambda power: self.progress(0.6 * (before + power * (after - before))),
            most_sweeps,
        )
        self.target = later
        return True

    def pass_levels(self) -> None:
        """Temper on until all the data are in use."""
        while self.sampler.levels < _MOST_LEVELS and self.advance():
            pass
        self.sampler.finished &= self.sampler.levels < _MOST_LEVELS

    def _count(self, width: int) -> int:
        """Return the particles of one chain: an even number, smaller where each one is costly."""
        usual = min(max(_BUDGET // (CHAINS * width), _FEWEST), _MOST)
        return 2 * max(8, round(usual * min(self.effort, 2 * math.sqrt(self.effort)) / 2))
