"""The paths that a fit keeps, such as a series' smoothed ones, for mean matching to imitate."""

from torch import Tensor

from pyro_isb.model.problem import Problem
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.segments import Segment


class StoredPaths(ReferenceBridges):
    """Whole paths ``[K + 1, n, *event]``. Each target is the step that a path really takes."""

    def __init__(self, problem: Problem, paths: Tensor) -> None:
        super().__init__(problem, [Segment(problem, 0, len(paths) - 1, paths[0], paths[-1])])
        self.paths, self.pairs_per_segment = paths, paths.shape[1]
        self.variances = problem.step_variances(paths[:, :4].flatten(0, 1))
        self.fresh = paths.new_zeros(len(paths), 2, *paths.shape[2:])

    def _draw(self, positions: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, last = self.paths[positions, chosen], self.num_steps
        later, earlier = (positions + 1).clamp_max(last), (positions - 1).clamp_min(0)
        forward = (self.paths[later, chosen] - x) / self.lengths[later - 1]
        return x, forward, (self.paths[earlier, chosen] - x) / self.lengths[earlier]
