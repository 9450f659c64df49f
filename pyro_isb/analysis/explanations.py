"""Alternative explanations for separate groups whose proportions change between snapshots.

Individuals may convert from one group to another, the lineages may grow at different rates, or a
group that is no longer seen may have died out. Snapshots cannot tell which. A fit assumes one, and
entropic optimal transport between the snapshots shows how its answers would differ under the
others.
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

_POINTS = 600  # subsampled from each snapshot
_PARTNERS = 16  # sampled from the transport plan for each earlier point
_ATTEMPTS = 5  # random restarts of the clustering; the one with the median lineage count is kept
_INVERSE_BANDWIDTH = 4.0  # the transport's Gibbs kernel has a standard deviation of spread / 4


class Explanation(Enum):
    """A cause of changing group proportions: conversion, differential growth, or extinction."""

    CONVERSION = auto()
    GROWTH = auto()
    EXTINCTION = auto()  # growth, where every group that is gone leaves no descendants


@dataclass(frozen=True, eq=False)
class SnapshotPair:
    """Two consecutive snapshots, which can be coupled under each :class:`Explanation`.

    Attributes:
        segment: The time interval, with the points of both snapshots.
        moved: The earlier points, carried to the later time by any declared dynamics.
        lineages: The lineage of each point: a set of groups that descend only from each other.
    """

    segment: Segment
    moved: Tensor
    lineages: Lineages

    def plan(self, explanation: Explanation) -> np.ndarray:
        """Return the coupling ``[n, m]``: each earlier point's descendants at each later point.

        It is sampled from an entropic transport plan. Under conversion, mass may cross between
        lineages. Under growth it stays within them, and each is reweighted to its later proportion.
        Extinction is growth with zero rows for the groups that have vanished.
        """
        segment = self.segment
        count = _PARTNERS * len(self.moved)
        u, v = (
            _INVERSE_BANDWIDTH * flatten(x / segment.problem.spread)
            for x in (self.moved, segment.last)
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
        """Whether a vanished group is taken to merge into a surviving lineage, not to die out."""
        lineages = self.lineages
        return bool(torch.isin(lineages.first[lineages.is_gone], lineages.last).any())


@dataclass(frozen=True, eq=False)
class Explanations:
    """Couplings of a series of snapshots under each :class:`Explanation`, for sensitivity checks.

    Attributes:
        rows: For each time, the positions of the subsampled points in its snapshot.
        intervals: Each pair of consecutive snapshots.
        fitted_one: The explanation that the fit assumes.
    """

    rows: dict[float, np.ndarray]
    intervals: list[SnapshotPair]
    fitted_one: Explanation = Explanation.CONVERSION

    @classmethod
    def of(cls, fitted: Fitted, clouds: Mapping[float, Tensor]) -> "Explanations":
        """Subsample ``clouds``, internal states by time, and find the lineages of consecutive ones.

        A lineage is a set of clusters that descend only from each other. Clouds of under 20 states
        are skipped. The result is empty for a fit with tracks or stored paths, since those already
        tell conversion between clusters from growth.
        """
        model, problem = fitted.model, fitted.problem
        clouds = {time: clouds[time] for time in sorted(clouds) if len(clouds[time]) >= PLENTIFUL}
        if model.tracks or fitted.posterior.paths is not None:
            return cls({}, [])
        problem = replace(problem, growth_penalty=fitted.settings.get("growth_penalty") or 1.0)
        is_declared = model.program is not None and problem.reference.drift is not None
        intervals = []
        with seeded(0):
            rows = {
                t: draw_evenly(x, min(len(x), _POINTS)).cpu().numpy() for t, x in clouds.items()
            }
            for times in pairwise(clouds):
                first, last = (clouds[time][rows[time]] for time in times)
                start, end = problem.grid.nearest(np.array(times)).tolist()
                segment = Segment(problem, start, end, first, last)
                moved = first
                if is_declared:
                    process = problem.process(problem.reference)
                    moved = simulate(process, len(first), np.array([end]), first, start)[0]
                attempts = sorted(segment.sample_lineages(moved, _ATTEMPTS), key=len)
                intervals.append(SnapshotPair(segment, moved, attempts[_ATTEMPTS // 2]))
        learns_growth = model.growth is not None and model.growth.known is None
        return cls(rows, intervals, Explanation.GROWTH if learns_growth else Explanation.CONVERSION)

    @property
    def may_differ(self) -> bool:
        """Whether growth and conversion can differ, as some snapshot pair has several lineages.

        A lineage is a set of clusters that descend only from each other.
        """
        return any(len(item.lineages) > 1 for item in self.intervals)

    @property
    def alternatives(self) -> list[Explanation]:
        """The explanations, other than the fit's own, that would give different transitions.

        An explanation is a cause of changing group proportions: conversion, growth or extinction.
        """
        if self.fitted_one is Explanation.CONVERSION:
            return [Explanation.GROWTH] * self.may_differ
        may_end = any(item.has_doubtful_merge for item in self.intervals)
        return [Explanation.CONVERSION] * self.may_differ + [Explanation.EXTINCTION] * may_end

    def flows(self, first: np.ndarray, last: np.ndarray, explanation: Explanation) -> np.ndarray:
        """Return the number of descendants ``[a, b]``, by ancestor's label and by final label.

        They are ``firstᵀ P_1 ⋯ P_k last``, for the transport plans ``P`` between consecutive
        subsampled snapshots under the ``explanation``. ``first``, ``[n, a]``, and ``last``,
        ``[m, b]``, are the one-hot labels of all the rows of the first and the last snapshot.
        """
        rows = list(self.rows.values())
        flows = first[rows[0]].T
        for item in self.intervals:
            flows = flows @ item.plan(explanation)
        return flows @ last[rows[-1]]

    @cached_property
    def growth(self) -> list[np.ndarray]:
        """The relative growth ``[n]`` of the first snapshot's subsample, up to each later one.

        It is a point's number of descendants under ``Explanation.GROWTH``, divided by that under
        ``Explanation.CONVERSION``, in which only the known or prior rates act. Each array is scaled
        to a mean of one.
        """
        ratios = []
        grown = converted = np.eye(len(self.intervals[0].moved))
        for item in self.intervals:
            grown = grown @ item.plan(Explanation.GROWTH)
            converted = converted @ item.plan(Explanation.CONVERSION)
            ratios.append(grown.sum(1) / converted.sum(1))
        return [values / values.mean() for values in ratios]
