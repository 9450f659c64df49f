"""Who goes where between two neighbouring clouds: by identity, or by transport with growth."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb._support.random import draw_rows
from pyro_isb.model.growth import rate_at
from pyro_isb.model.problem import Problem
from pyro_isb.transport import pairing
from pyro_isb.transport.masses import log_masses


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
        """Return ``count`` index pairs, and each one's log growth, up to a constant.

        ``u`` is where ``first`` is expected at the end, and ``v`` is ``last``, both flat and in
        units of the noise. ``expected`` is the former as states, if the reference has a drift.
        """
        known, skip = round(self.share * count), self.tracked
        own = draw_rows(skip, known, u.device)[:, None].expand(-1, 2) if known else None
        if own is not None and known == count:
            return own, u.new_zeros(count)
        if self.problem.growth is None:
            pairs = skip + pairing.pair(u[skip:], v[skip:], count - known, blocks)
            return pairs if own is None else torch.cat([own, pairs]), u.new_zeros(count)

        def masses(sources: Tensor, targets: Tensor) -> Tensor:
            return self.log_masses(sources, targets, expected)

        return pairing.pair_growing(u, v, count, min(blocks, 2), masses)

    def log_masses(
        self, sources: Tensor, targets: Tensor, expected: Tensor | None = None
    ) -> Tensor:
        """Return by how much some of the first points multiply, relative to their mean."""
        problem, growth = self.problem, self.problem.growth
        a, b = self.first[sources], self.last[targets]
        moved = a if expected is None else expected[sources]
        u, v = flatten(moved / problem.spread), flatten(b / problem.spread)
        start, end = problem.grid.times[[self.start, self.end]].tolist()
        if growth is None or growth.known is None:
            prior = (end - start) * self._prior_rates(a)
            return log_masses(u, v, prior, problem.growth_penalty)
        log_mass = (end - start) * rate_at(growth.known, a, start, a.dim() - 1)
        pairs = pairing.pair_growing(8 * u, 8 * v, 8 * len(a), 1, lambda i, _: log_mass[i])[0]
        goal = torch.zeros_like(a).index_add_(0, pairs[:, 0], b[pairs[:, 1]] / 8)
        shares = [(k + 0.5) / 8 for k in range(8)]  # of the straight way to a typical partner
        rates = [
            rate_at(growth.known, a.lerp(goal, s), start + s * (end - start), a.dim() - 1)
            for s in shares
        ]
        return ((end - start) * torch.stack(rates).mean(0)).log_softmax(0) + math.log(len(a))

    def _prior_rates(self, x: Tensor) -> Tensor:
        """Return the prior rate of the row that each state at the start resembles most."""
        problem = self.problem
        prior = None if problem.growth is None else problem.growth.prior
        if prior is not None and self.start in problem.snapshots:
            snapshot = problem.snapshots[self.start][0].thinned(2048)
            matrix = torch.cat(
                list(snapshot.log_likelihoods(x, allow_unexplained=True, relative=True)), 1
            )
            shares = matrix.clamp_min(-1e30).log_softmax(0).softmax(1)
            return shares @ prior.observed.to(x)[snapshot.row_numbers]
        if prior is not None and self.start == 0 and isinstance(problem.initial, Tensor):
            rows = nearest(x / problem.spread, problem.initial / problem.spread)[:, 0]
            return prior.initial.to(x)[rows]
        return x.new_zeros(len(x))
