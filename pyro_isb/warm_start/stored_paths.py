"""Whole paths that need no correction, for the drifts to imitate as they are."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb.errors import DivergenceError, LikelihoodError
from pyro_isb.export.predictive import comparable
from pyro_isb.model.problem import Problem
from pyro_isb.smc.sampling import simulate
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.segments import Segment

_PATHS, _ENTRIES = 8192, 2**23
_LEG = 8  # steps
_DIRECTIONS = 8  # random ones, along which predictions are compared with rows
_CHANCE = 2.2  # Kolmogorov's statistic, which samples of one distribution pass once in 8,000


def paths_that_meet(problem: Problem) -> Tensor | None:
    """Return paths of the dynamics from their own start, unless a snapshot shows them to be wrong.

    The least change to such dynamics is none. A bridge through the rows would follow their noise.
    """
    indices = np.arange(len(problem.grid.times))
    count = int(np.clip(_ENTRIES // (len(indices) * problem.example.numel()), 256, _PATHS))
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
    """Whether the Kolmogorov-Smirnov test tells flat points apart along some direction."""
    directions = predicted.new_empty(predicted.shape[1], _DIRECTIONS).normal_()
    directions = directions / predicted.std(0).clamp_min(1e-30)[:, None]
    first, second = ((x @ directions).T.sort(1).values.contiguous() for x in (predicted, observed))
    gaps = torch.searchsorted(first, second) / len(predicted) - torch.searchsorted(
        second, second
    ) / len(observed)
    return len(observed) == 0 or bool(
        gaps.abs().max() > _CHANCE * (1 / len(predicted) + 1 / len(observed)) ** 0.5
    )


class StoredPaths(ReferenceBridges):
    """Whole paths ``[K + 1, n, *event]``. Each target is the step that a path really takes."""

    def __init__(self, problem: Problem, paths: Tensor) -> None:
        super().__init__(problem, [Segment(problem, 0, len(paths) - 1, paths[0], paths[-1])])
        self.paths, self.pairs_per_segment = paths, paths.shape[1]
        # A fast transient is over within the first steps, so the legs there are short.
        knots = {0, 1, 2, 4, *range(_LEG, self.num_steps, _LEG), self.num_steps}
        self.legs = list(pairwise(sorted(k for k in knots if k <= self.num_steps)))
        self.variances = problem.step_variances(paths[:, :4].flatten(0, 1))
        self.fresh = paths.new_zeros(len(paths), 2, *paths.shape[2:])

    def _draw(self, positions: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, last = self.paths[positions, chosen], self.num_steps
        later, earlier = (positions + 1).clamp_max(last), (positions - 1).clamp_min(0)
        forward = (self.paths[later, chosen] - x) / self.lengths[later - 1]
        return x, forward, (self.paths[earlier, chosen] - x) / self.lengths[earlier]
