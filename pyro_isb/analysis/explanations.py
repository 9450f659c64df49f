"""The explanations of groups whose shares change with nobody seen on the way between them.

Individuals may convert from one to another, the lineages may grow at different rates, or a group
that is no longer seen may have died out. Snapshots cannot tell which. A fit takes one, and plain
transport between the snapshots shows by how much its answers would differ under the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_evenly, seeded
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.groups.lineages import Lineages
from pyro_isb.model.defaults import PLENTIFUL
from pyro_isb.smc.sampling import simulate
from pyro_isb.transport.pairing import pair_growing
from pyro_isb.warm_start.segments import Segment

_POINTS, _PARTNERS = 600, 16  # of each snapshot; and of each point
_ATTEMPTS = 5  # at the lineages, of which the median by their number is taken
_SHARPNESS = 4.0  # one over the transport's blur, in spreads


class Explanation(Enum):
    CONVERSION = auto()
    GROWTH = auto()
    EXTINCTION = auto()  # growth, where every group that is gone leaves no descendants


@dataclass(frozen=True, eq=False)
class SnapshotPair:
    """Two neighbouring snapshots, and where any declared dynamics take the first one's points."""

    segment: Segment
    moved: Tensor
    lineages: Lineages

    def plan(self, explanation: Explanation) -> np.ndarray:
        """Return each first point's descendants ``[n, m]`` among the later points."""
        segment, count = self.segment, _PARTNERS * len(self.moved)
        u, v = (
            _SHARPNESS * flatten(x / segment.problem.spread) for x in (self.moved, segment.last)
        )
        with seeded(0):
            lineages = None if explanation is Explanation.CONVERSION else self.lineages
            masses = segment.masses(self.moved, lineages)
            pairs, log_masses = pair_growing(u, v, count, 1, masses, lineages)
        plan = np.zeros((len(u), len(v)))
        np.add.at(plan, tuple(pairs.T.cpu().numpy()), log_masses.exp().cpu().numpy() / _PARTNERS)
        if explanation is Explanation.EXTINCTION:
            plan[self.lineages.is_gone.cpu().numpy()] = 0
        return plan

    @property
    def has_doubtful_merge(self) -> bool:
        """Whether a group that is gone has been joined to a lineage that goes on."""
        lineages = self.lineages
        return bool(torch.isin(lineages.first[lineages.is_gone], lineages.last).any())


@dataclass(frozen=True, eq=False)
class Explanations:
    """Some ``rows`` of each snapshot, by time, and the ``intervals`` between them."""

    rows: dict[float, np.ndarray]
    intervals: list[SnapshotPair]
    fitted_one: Explanation = Explanation.CONVERSION

    @classmethod
    def of(cls, fitted: Fitted, clouds: Mapping[float, Tensor]) -> "Explanations":
        """Compare clouds of internal states. Tracks, which show who goes where, leave no doubt."""
        model, problem, rows, intervals = fitted.model, fitted.problem, {}, []
        clouds = {time: clouds[time] for time in sorted(clouds) if len(clouds[time]) >= PLENTIFUL}
        if model.tracks or fitted.posterior.paths is not None:
            return cls({}, [])
        problem = replace(problem, growth_penalty=fitted.settings.get("growth_penalty") or 1.0)
        is_declared = model.program is not None and problem.reference.drift is not None
        with seeded(0):
            rows = {
                t: draw_evenly(x, min(len(x), _POINTS)).cpu().numpy() for t, x in clouds.items()
            }
            for times in pairwise(clouds):
                first, last = (clouds[time][rows[time]] for time in times)
                start, end = problem.grid.nearest(np.array(times)).tolist()
                moved, segment = first, Segment(problem, start, end, first, last)
                if is_declared:
                    process = problem.process(problem.reference)
                    moved = simulate(process, len(first), np.array([end]), first, start)[0]
                attempts = sorted(segment.attempts_at_lineages(moved, _ATTEMPTS), key=len)
                intervals.append(SnapshotPair(segment, moved, attempts[_ATTEMPTS // 2]))
        learns_growth = model.growth is not None and model.growth.known is None
        return cls(rows, intervals, Explanation.GROWTH if learns_growth else Explanation.CONVERSION)

    @property
    def may_differ(self) -> bool:
        """Whether there is more than one lineage at any time."""
        return any(len(item.lineages) > 1 for item in self.intervals)

    @property
    def alternatives(self) -> list[Explanation]:
        """The explanations beside the fit's own that would give other flows."""
        if self.fitted_one is Explanation.CONVERSION:
            return [Explanation.GROWTH] * self.may_differ
        may_end = any(item.has_doubtful_merge for item in self.intervals)
        return [Explanation.CONVERSION] * self.may_differ + [Explanation.EXTINCTION] * may_end

    def flows(self, first: np.ndarray, last: np.ndarray, explanation: Explanation) -> np.ndarray:
        """Return the descendants ``[a, b]`` under one explanation, from label to label.

        ``first`` and ``last`` say which label each row of the first and last cloud has, one-hot.
        """
        rows = list(self.rows.values())
        flows = first[rows[0]].T
        for item in self.intervals:
            flows = flows @ item.plan(explanation)
        return flows @ last[rows[-1]]

    @cached_property
    def growth(self) -> list[np.ndarray]:
        """By how much each first point has multiplied at each later time, if lineages grow.

        That is relative to what any known or prior rates give.
        """
        ratios = []
        grown = converted = np.eye(len(self.intervals[0].moved))
        for item in self.intervals:
            grown = grown @ item.plan(Explanation.GROWTH)
            converted = converted @ item.plan(Explanation.CONVERSION)
            ratios.append(grown.sum(1) / converted.sum(1))
        return [values / values.mean() for values in ratios]
