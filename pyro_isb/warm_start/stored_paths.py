"""Bridge matching on whole paths that already fit the data, so that no coupling is needed."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from torch import Tensor

from pyro_isb._support.memory import STORED_ENTRIES
from pyro_isb._support.quantiles import kolmogorov_smirnov
from pyro_isb.errors import DivergenceError, LikelihoodError
from pyro_isb.export.predictive import comparable
from pyro_isb.model.problem import Problem
from pyro_isb.smc.sampling import simulate
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.segments import Segment

_MAX_PATHS = 8192
_CORRECTION_STEPS = 8  # grid steps between the times at which a trained drift's moments are matched
_DIRECTIONS = 8  # random projections, on which predictions are compared with observations
_KS_CRITICAL = 2.2  # of the scaled Kolmogorov-Smirnov statistic, for a level of 1 in 8,000


def simulate_if_consistent(problem: Problem) -> Tensor | None:
    """Simulate the dynamics from their declared start, and return the paths if they fit the data.

    The paths are ``[K + 1, n, *event]``. Return ``None`` if they diverge, or if a two-sample test
    tells their predictions from any snapshot. Dynamics that fit are their own Schrödinger bridge,
    while a bridge through the observations would follow their sampling noise.
    """
    indices = np.arange(len(problem.grid.times))
    affordable = STORED_ENTRIES // (len(indices) * problem.example.numel())
    count = int(np.clip(affordable, 256, _MAX_PATHS))
    start = problem.posterior.best.dynamics.initial
    process = replace(
        problem.process(problem.reference),
        origin=start[None] if isinstance(start, Tensor) else start,
    )
    try:
        paths = simulate(process, count, indices)
        pairs = [
            comparable(s.thinned(2048), paths[s.index, :2048])[:2] for s in problem.all_snapshots
        ]
    except (DivergenceError, LikelihoodError):
        return None
    return None if any(_differ(*pair) for pair in pairs) else paths


def _differ(predicted: Tensor, observed: Tensor) -> bool:
    """Whether a Kolmogorov-Smirnov test tells two samples ``[n, d]`` apart on a random projection.

    An empty ``observed`` sample counts as different.
    """
    if len(observed) == 0:
        return True
    directions = predicted.new_empty(predicted.shape[1], _DIRECTIONS).normal_()
    directions = directions / predicted.std(0).clamp_min(1e-30)[:, None]
    statistics = kolmogorov_smirnov(predicted @ directions, observed @ directions)
    return bool(statistics.max() > _KS_CRITICAL)


class StoredPaths(ReferenceBridges):
    """A sampler of drift targets from given ``paths`` ``[K + 1, n, *event]`` on the grid.

    A target velocity is a path's own forward or backward increment, divided by the step's length.
    """

    def __init__(self, problem: Problem, paths: Tensor) -> None:
        super().__init__(problem, [Segment(problem, 0, len(paths) - 1, paths[0], paths[-1])])
        self.paths = paths
        self.pairs_per_segment = paths.shape[1]
        # A fast transient is over within the first steps, so the intervals there are short.
        regular = range(0, self.num_steps, _CORRECTION_STEPS)
        knots = {1, 2, 4, *regular, self.num_steps}
        self.correction_intervals = list(pairwise(sorted(k for k in knots if k <= self.num_steps)))
        self.variances = problem.step_variances(paths[:, :4].flatten(0, 1))
        self.conditional_variances = paths.new_zeros(len(paths), 2, *paths.shape[2:])

    def _draw(self, positions: Tensor, pair_indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x = self.paths[positions, pair_indices]
        later, earlier = (positions + 1).clamp_max(self.num_steps), (positions - 1).clamp_min(0)
        forward = (self.paths[later, pair_indices] - x) / self.lengths[later - 1]
        backward = (self.paths[earlier, pair_indices] - x) / self.lengths[earlier]
        return x, forward, backward
