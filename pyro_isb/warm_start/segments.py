"""Coupling two neighbouring clouds: by identity, or by entropic transport with any growth."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb._support.random import draw_rows
from pyro_isb.groups.groups import Groups
from pyro_isb.groups.lineages import Lineages
from pyro_isb.model import marginals
from pyro_isb.model.growth import rate_at
from pyro_isb.model.problem import Problem
from pyro_isb.transport import pairing

_MAX_ROWS = 2048  # points, and observations, between which prior growth rates are transferred
_NODES = 8  # of the midpoint rule that integrates a growth rate
_CLUMP_SCALE = 0.25  # in spreads: states inferred through a likelihood form spurious finer clusters
_PARTNERS = 8  # draws from the coupling, whose mean is a point's typical destination
_INVERSE_BLUR = 8.0  # one over the kernel width of that coupling, in spreads


def group_blur(problem: Problem) -> float:
    """Return the scale below which clustering ignores structure, in units of ``problem.spread``.

    It is zero if the states are observed directly, and positive if they are inferred.
    """
    return 0.0 if problem.sees_states else _CLUMP_SCALE


@dataclass(frozen=True, eq=False)
class Segment:
    """The interval between two grid indices, with a sample of the states at each end.

    Attributes:
        first, last: The samples at the grid indices ``start`` and ``end``.
        tracked: How many leading points of both samples are the same individuals, in the same
            order. The other points have no known partner.
        share: The fraction of the probability mass that the tracked points carry.
    """

    problem: Problem
    start: int
    end: int
    first: Tensor  # (n, *event)
    last: Tensor  # (m, *event)
    tracked: int = 0
    share: float = 0.0

    def cloud(self, side: int, count: int = 4096) -> Tensor:
        """Draw ``count`` equally weighted states at the start (``side`` 0) or the end (1).

        Tracked individuals and the other points are drawn in proportion to their probability mass.
        """
        points = (self.first, self.last)[side]
        num_tracked = round(self.share * count)
        parts = (
            (points[: self.tracked], num_tracked),
            (points[self.tracked :], count - num_tracked),
        )
        return torch.cat([x[draw_rows(len(x), size, x.device)] for x, size in parts if size])

    def pair(
        self, u: Tensor, v: Tensor, count: int, blocks: int, expected: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw ``count`` index pairs into the two clouds, and the pairs' log growth factors.

        The clouds are ``first`` and ``last``, at the segment's start and end. Tracked individuals
        are paired with themselves, and the other points by entropic transport for the cost
        ``|u − v|² / 2``. Both results are ``[count, 2]``. The growth's columns are the total, and
        its excess over the known or prior rates, each up to a constant; without growth they are
        zero.

        Args:
            u: The reference's predicted end points of ``first``, flat and whitened by its noise.
            v: ``last``, flat and whitened in the same way.
            blocks: The largest number of minibatches on which the transport is solved.
            expected: The predicted end points as states, if the reference has a drift.
        """
        num_tracked = round(self.share * count)
        skip = self.tracked
        self_pairs = None
        if num_tracked:
            self_pairs = draw_rows(skip, num_tracked, u.device)[:, None].expand(-1, 2)
        if self_pairs is not None and num_tracked == count:
            return self_pairs, u.new_zeros(count, 2)
        if self.problem.growth is None:
            pairs = skip + pairing.pair(u[skip:], v[skip:], count - num_tracked, blocks)
            pairs = pairs if self_pairs is None else torch.cat([self_pairs, pairs])
            return pairs, u.new_zeros(count, 2)
        moved = self.first if expected is None else expected
        lineages = None if self._has_known_rate else self.lineages(moved)
        masses = self.masses(moved, lineages)
        pairs, total = pairing.pair_growing(u, v, count, min(blocks, 2), masses, lineages)
        prior = self._integrated_rate(self.first[pairs[:, 0]], self.last[pairs[:, 1]])
        return pairs, torch.stack([total, total - prior], 1)

    def masses(self, moved: Tensor, lineages: Lineages | None) -> pairing.Masses:
        """Return a function that gives the log growth factors of a minibatch of the earlier cloud.

        The function takes indices ``[n]`` into the earlier cloud ``first`` and indices into the
        later one, ``last``, and returns ``[n]``. A factor is ``exp ∫ r dt`` for the known or prior
        growth rate ``r``, normalised so that the factors average one.

        Args:
            moved: The reference's predicted end points of ``first``.
            lineages: Any partition of both clouds into sets of clusters linked by descent. Each
                set's factors are rescaled together, to match its share of the later minibatch.
        """
        spread = self.problem.spread

        def log_masses(sources: Tensor, targets: Tensor) -> Tensor:
            a, b = self.first[sources], self.last[targets]

            def towards(destinations: Tensor) -> Tensor:
                prior = self._integrated_rate(a, destinations)
                if lineages is not None:
                    return lineages.log_masses(prior, sources, targets)
                return prior.log_softmax(0) + math.log(len(a))

            uncoupled = towards(a) if self._has_known_rate else towards(a + self._mean_shift)
            if not self._has_rates:
                return uncoupled
            # Couple under these masses, and integrate the rates again towards the mean partner.
            u, v = (_INVERSE_BLUR * flatten(x / spread) for x in (moved[sources], b))
            pairs, _ = pairing.pair_growing(u, v, _PARTNERS * len(a), 1, lambda i, _: uncoupled[i])
            partners = torch.zeros_like(a).index_add_(0, pairs[:, 0], b[pairs[:, 1]] / _PARTNERS)
            return towards(partners)

        return log_masses

    def lineages(self, moved: Tensor) -> Lineages:
        """Assign both clouds' points to lineages: sets of clusters that exchange no individuals.

        ``moved`` holds the reference's predicted end points of the earlier cloud.
        """
        return self.sample_lineages(moved, 1)[0]

    def sample_lineages(self, moved: Tensor, count: int) -> list[Lineages]:
        """Return ``count`` assignments of both clouds' points to lineages, from random restarts.

        A lineage is a set of clusters that exchanges no individuals with others. The assignments
        differ where the clustering is in doubt. ``moved`` holds the reference's predicted end
        points of the earlier cloud, which are clustered together with the later cloud.
        """
        problem = self.problem
        clouds = moved / problem.spread, self.last / problem.spread
        options = {"caution": problem.growth_penalty, "blur": group_blur(problem)}
        attempts = Groups.attempts(torch.cat(clouds), count, **options)
        return [Lineages.among(groups, *clouds) for groups in attempts]

    def rate(self, x: Tensor, elapsed: float) -> Tensor:
        """Return the known or prior growth rate at the states ``x``, or zeros if there is neither.

        ``elapsed`` is the fraction of the segment that has passed. A prior rate is that of the
        nearest point of the segment's earlier cloud, after that cloud is translated by this
        fraction of its mean displacement.
        """
        growth, spread = self.problem.growth, self.problem.spread
        if growth is not None and growth.known is not None:
            start, end = self.problem.grid.times[[self.start, self.end]].tolist()
            return rate_at(growth.known, x, start + elapsed * (end - start), x.dim() - 1)
        if not self._has_rates:
            return x.new_zeros(len(x))
        points, rates = self._prior_rates
        return rates[nearest((x - elapsed * self._mean_shift) / spread, points / spread)[:, 0]]

    def _integrated_rate(self, first: Tensor, last: Tensor) -> Tensor:
        """Return the time integral of the known or prior growth rate over the segment.

        It is taken by the midpoint rule, along the straight line from each of ``first`` to
        ``last``.
        """
        nodes = [(k + 0.5) / _NODES for k in range(_NODES)]
        start, end = self.problem.grid.times[[self.start, self.end]].tolist()
        rates = [self.rate(first.lerp(last, elapsed), elapsed) for elapsed in nodes]
        return (end - start) * torch.stack(rates).mean(0)

    @property
    def _has_known_rate(self) -> bool:
        """Whether the growth rate is given as a function of the state and the time."""
        return self.problem.growth is not None and self.problem.growth.known is not None

    @property
    def _has_rates(self) -> bool:
        """Whether the growth rate is known, or has prior values for the observations."""
        return self._has_known_rate or getattr(self.problem.growth, "prior", None) is not None

    @cached_property
    def _mean_shift(self) -> Tensor:
        """The later cloud's mean, less the earlier cloud's weighted by any prior growth factors."""
        if not self._has_rates:
            return self.last.mean(0) - self.first.mean(0)
        points, rates = self._prior_rates
        times = self.problem.grid.times
        weights = (rates * (times[self.end] - times[self.start])).softmax(0)
        return self.last.mean(0) - torch.tensordot(weights, points, 1)

    @cached_property
    def _prior_rates(self) -> tuple[Tensor, Tensor]:
        """A subsample of the segment's earlier cloud, and the prior growth rate of each point.

        A point gets the observations' prior rates averaged by its responsibility for each, or else
        the rate of the nearest initial sample. Without prior rates they are zero.
        """
        problem = self.problem
        x = marginals.draw(self.first, min(len(self.first), _MAX_ROWS))
        prior = None if problem.growth is None else problem.growth.prior
        if prior is not None and self.start in problem.snapshots:
            snapshot = problem.snapshots[self.start][0].thinned(_MAX_ROWS)
            blocks = snapshot.log_likelihoods(x, allow_unexplained=True, relative=True)
            matrix = torch.cat(list(blocks), 1)  # (points, rows)
            weights = matrix.clamp_min(-1e30).log_softmax(0).softmax(1)
            return x, weights @ prior.observed.to(x)[snapshot.row_numbers]
        if prior is not None and self.start == 0 and isinstance(problem.initial, Tensor):
            rows = nearest(x / problem.spread, problem.initial / problem.spread)[:, 0]
            return x, prior.initial.to(x)[rows]
        return x, x.new_zeros(len(x))
