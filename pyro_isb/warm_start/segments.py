"""Who goes where between two neighbouring clouds: by identity, or by transport with growth."""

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

_MOST_ROWS, _NODES = 2048, 8  # that lend their prior rates; of the integral of a rate
_CLUMPS = 0.25  # spreads, up to which states that were found behind a likelihood clump by chance
_PARTNERS, _SHARPNESS = 8, 8.0  # of each point; one over the blur of their transport, in spreads


def group_blur(problem: Problem) -> float:
    """Return the finest detail of a cloud, in spreads, that may count as a group."""
    return 0.0 if problem.sees_states else _CLUMPS


@dataclass(frozen=True, eq=False)
class Segment:
    """The points at two grid indices.

    The leading ``tracked`` points of both are the same individuals, which make up ``share`` of the
    paths. The others are anonymous.
    """

    problem: Problem
    start: int
    end: int
    first: Tensor  # (n, *event)
    last: Tensor  # (m, *event)
    tracked: int = 0
    share: float = 0.0

    def cloud(self, side: int, count: int = 4096) -> Tensor:
        """Draw equally weighted points of the start (0) or the end (1)."""
        points, known = (self.first, self.last)[side], round(self.share * count)
        parts = ((points[: self.tracked], known), (points[self.tracked :], count - known))
        return torch.cat([x[draw_rows(len(x), size, x.device)] for x, size in parts if size])

    def pair(
        self, u: Tensor, v: Tensor, count: int, blocks: int, expected: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return ``count`` index pairs, and each one's log growth ``[count, 2]``.

        That is in all, and beyond the prior rates; each up to a constant. ``u`` is where ``first``
        is expected at the end, and ``v`` is ``last``, both flat and in units of the noise.
        ``expected`` is the former as states, if the reference has a drift.
        """
        known, skip = round(self.share * count), self.tracked
        own = draw_rows(skip, known, u.device)[:, None].expand(-1, 2) if known else None
        if own is not None and known == count:
            return own, u.new_zeros(count, 2)
        if self.problem.growth is None:
            pairs = skip + pairing.pair(u[skip:], v[skip:], count - known, blocks)
            return pairs if own is None else torch.cat([own, pairs]), u.new_zeros(count, 2)
        moved = self.first if expected is None else expected
        lineages = None if self._is_known else self.lineages(moved)
        masses = self.masses(moved, lineages)
        pairs, total = pairing.pair_growing(u, v, count, min(blocks, 2), masses, lineages)
        prior = self._integral(self.first[pairs[:, 0]], self.last[pairs[:, 1]])
        return pairs, torch.stack([total, total - prior], 1)

    def masses(self, moved: Tensor, lineages: Lineages | None) -> pairing.Masses:
        """Return what tells by how much some of the first points multiply, relative to their mean.

        They follow the known or prior rates. Each of any ``lineages`` then changes its mass as a
        whole, to meet the later cloud. ``moved`` is where the first points are expected at the end.
        """
        spread = self.problem.spread

        def log_masses(sources: Tensor, targets: Tensor) -> Tensor:
            a, b = self.first[sources], self.last[targets]

            def along(goal: Tensor) -> Tensor:
                prior = self._integral(a, goal)
                if lineages is not None:
                    return lineages.log_masses(prior, sources, targets)
                return prior.log_softmax(0) + math.log(len(a))

            at_rest = along(a) if self._is_known else along(a + self._shift)
            if not self._has_rates:
                return at_rest
            # The rates count along the straight way to a typical partner.
            u, v = (_SHARPNESS * flatten(x / spread) for x in (moved[sources], b))
            pairs = pairing.pair_growing(u, v, _PARTNERS * len(a), 1, lambda i, _: at_rest[i])[0]
            return along(torch.zeros_like(a).index_add_(0, pairs[:, 0], b[pairs[:, 1]] / _PARTNERS))

        return log_masses

    def lineages(self, moved: Tensor) -> Lineages:
        """Return those of the two clouds, given where the first one's points are expected."""
        return self.attempts_at_lineages(moved, 1)[0]

    def attempts_at_lineages(self, moved: Tensor, count: int) -> list[Lineages]:
        """Return ``count`` results for :meth:`lineages`, which differ where groups are in doubt."""
        problem = self.problem
        clouds = moved / problem.spread, self.last / problem.spread
        options = {"caution": problem.growth_penalty, "blur": group_blur(problem)}
        attempts = Groups.attempts(torch.cat(clouds), count, **options)
        return [Lineages.among(groups, *clouds) for groups in attempts]

    def rate(self, x: Tensor, share: float) -> Tensor:
        """Return the known or prior rate of growth, when this share of the segment has passed.

        A prior rate is that of the most similar first point, as the whole cloud has carried it on.
        """
        growth, spread = self.problem.growth, self.problem.spread
        if growth is not None and growth.known is not None:
            start, end = self.problem.grid.times[[self.start, self.end]].tolist()
            return rate_at(growth.known, x, start + share * (end - start), x.dim() - 1)
        if not self._has_rates:
            return x.new_zeros(len(x))
        points, rates = self._prior_rates
        return rates[nearest((x - share * self._shift) / spread, points / spread)[:, 0]]

    def _integral(self, first: Tensor, last: Tensor) -> Tensor:
        """Return the integral of that rate along straight ways."""
        shares = [(k + 0.5) / _NODES for k in range(_NODES)]
        start, end = self.problem.grid.times[[self.start, self.end]].tolist()
        rates = [self.rate(first.lerp(last, share), share) for share in shares]
        return (end - start) * torch.stack(rates).mean(0)

    @property
    def _is_known(self) -> bool:
        return self.problem.growth is not None and self.problem.growth.known is not None

    @property
    def _has_rates(self) -> bool:
        return self._is_known or getattr(self.problem.growth, "prior", None) is not None

    @cached_property
    def _shift(self) -> Tensor:
        """How far the whole cloud moves, beyond what its prior rates explain."""
        if not self._has_rates:
            return self.last.mean(0) - self.first.mean(0)
        (points, rates), times = self._prior_rates, self.problem.grid.times
        weights = (rates * (times[self.end] - times[self.start])).softmax(0)
        return self.last.mean(0) - torch.tensordot(weights, points, 1)

    @cached_property
    def _prior_rates(self) -> tuple[Tensor, Tensor]:
        """Some of the first points, each with the prior rate of the row that it resembles most."""
        problem, x = self.problem, marginals.draw(self.first, min(len(self.first), _MOST_ROWS))
        prior = None if problem.growth is None else problem.growth.prior
        if prior is not None and self.start in problem.snapshots:
            snapshot = problem.snapshots[self.start][0].thinned(_MOST_ROWS)
            matrix = torch.cat(
                list(snapshot.log_likelihoods(x, allow_unexplained=True, relative=True)), 1
            )
            shares = matrix.clamp_min(-1e30).log_softmax(0).softmax(1)
            return x, shares @ prior.observed.to(x)[snapshot.row_numbers]
        if prior is not None and self.start == 0 and isinstance(problem.initial, Tensor):
            rows = nearest(x / problem.spread, problem.initial / problem.spread)[:, 0]
            return x, prior.initial.to(x)[rows]
        return x, x.new_zeros(len(x))
