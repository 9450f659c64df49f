"""Bridges of the Brownian reference, drawn at any position without simulating a path."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.model.problem import Problem
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.segments import Segment

_PAIRS_PER_BLOCK = 4096


class BrownianBridges(ReferenceBridges):
    """``x = (1 - s) a + s b + r ξ`` for paired points ``a`` and ``b``.

    ``s`` is the share of the segment's noise that has passed, and ``r² = σ² s (1 - s)``.
    """

    def __init__(self, problem: Problem, segments: Sequence[Segment], blocks: int) -> None:
        super().__init__(problem, segments)
        pairs, masses, tables, offset = [], [], [], 0
        for item in segments:
            variances = self.variances[item.start : item.end].double()
            noise = variances.sum(0).sqrt().to(problem.example.dtype)
            first, second = flatten(item.first / noise), flatten(item.last / noise)
            found, log_mass = item.pair(first, second, blocks * _PAIRS_PER_BLOCK, blocks)
            pairs.append(found + found.new_tensor([offset, offset + len(first)]))
            masses.append(log_mass)
            offset += len(first) + len(second)
            lengths = self.lengths[item.start : item.end]
            tables.append(_tables(variances, lengths))
        self.points = torch.cat([cloud for item in segments for cloud in (item.first, item.last)])
        self.pairs = torch.stack(pairs)  # (segments, pairs, 2)
        joined = torch.cat(tables).to(problem.example.dtype)
        self.tables = joined[:, :6].contiguous()  # (positions, 6, *event)
        self.fresh = joined[:, 6:]  # (positions, 2, *event)
        self._weigh(problem, masses)

    def _draw(self, positions: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ends = self.pairs[self.segment_of[positions], chosen]
        first = self.points.index_select(0, ends[:, 0])
        gap = self.points.index_select(0, ends[:, 1]) - first
        share, radius, *rates = self.tables.index_select(0, positions).unbind(1)
        noise = torch.randn_like(first)
        forward, backward = rates[0] * gap + rates[1] * noise, rates[2] * gap + rates[3] * noise
        return first + share * gap + radius * noise, forward, backward


def _tables(variances: Tensor, lengths: Tensor) -> Tensor:
    """Return the tables of one segment, by position.

    They are ``s`` and ``r``; each direction's velocity per unit of ``b - a`` and of ``ξ``; and the
    variance of each direction's step, given both ends.
    """
    zero, total = torch.zeros_like(variances[:1]), variances.sum(0)
    share = (torch.cat([zero, variances.cumsum(0)]) / total).clamp_max(1)  # (n + 1, *event)
    radius = (total * share * (1 - share)).sqrt()
    travel = share.diff(dim=0) / lengths

    def contraction(now: Tensor, then: Tensor, fresh: Tensor) -> Tensor:
        """The noise must shrink so that, with the bridge's fresh noise, it has its next size."""
        return torch.where(now > 0, (then.square() - fresh).clamp_min(0).sqrt() - now, 0) / lengths

    kept = (1 - share[1:]) / (1 - share[:-1]), share[:-1] / share[1:]
    fresh = [variances * part.nan_to_num() for part in kept]
    ahead = contraction(radius[:-1], radius[1:], fresh[0])
    behind = contraction(radius[1:], radius[:-1], fresh[1])
    rates = [torch.cat([rate, zero]) for rate in (travel, ahead)]
    rates += [torch.cat([zero, rate]) for rate in (-travel, behind)]
    noises = [torch.cat([fresh[0], zero]), torch.cat([zero, fresh[1]])]
    return torch.stack([share, radius, *rates, *noises], 1)
