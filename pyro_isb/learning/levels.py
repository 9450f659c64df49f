"""Data tempering: running the SMC sampler on ever larger subsets, or *levels*, of the data."""

import math
from functools import partial

from pyro_isb._support.deadline import is_late
from pyro_isb.learning.metropolis import Density
from pyro_isb.learning.pace import Pace
from pyro_isb.learning.proposals import MultivariateT
from pyro_isb.learning.sampler import MAX_SWEEPS, Sampler
from pyro_isb.learning.target import Target
from pyro_isb.model.posterior import CHAINS

_BUDGET = 2**14  # tensor elements in one simulation step for all the particles of all the chains
_MIN_PARTICLES, _MAX_PARTICLES = 48, 256  # per chain
MAX_LEVELS = 14


class Levels:
    """Runs tempered SMC from the distribution ``start`` to a posterior, adding data by levels."""

    def __init__(self, target: Target, start: MultivariateT, pace: Pace) -> None:
        self.target, self.pace = target, pace
        self.sampler = Sampler(start, self._num_particles(1), pace.effort)

    def advance(self, max_sweeps: int = MAX_SWEEPS) -> bool:
        """Temper the particles to the posterior with more data or a finer solver, if there is one.

        Return whether there was. Past the deadline, nothing is done once all the data are in use.
        ``max_sweeps`` limits the Metropolis sweeps in each tempering stage.
        """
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
        count = self._num_particles(later.width if self.pace.can_vectorise(later) else _BUDGET)
        sampler.temper_to(
            density,
            count,
            lambda power: self.pace.progress(0.6 * (before + power * (after - before))),
            max_sweeps,
            has_all_data=later.share == 1,
        )
        self.target = later
        return True

    def pass_levels(self) -> None:
        """Temper the SMC sampler to ever more data and finer solver steps, until none remain.

        If that takes ``MAX_LEVELS`` successive targets, stop and mark the sampler as unfinished.
        """
        while self.sampler.levels < MAX_LEVELS and self.advance():
            pass
        self.sampler.finished &= self.sampler.levels < MAX_LEVELS

    def _num_particles(self, width: int) -> int:
        """Return an even number of SMC particles per chain, smaller for a larger cost ``width``.

        ``width`` is the number of tensor elements in one simulation step for one particle.
        """
        usual = min(max(_BUDGET // (CHAINS * width), _MIN_PARTICLES), _MAX_PARTICLES)
        effort = self.pace.effort
        return 2 * max(8, round(usual * min(effort, 2 * math.sqrt(effort)) / 2))
