"""Bridges of the Brownian reference, drawn at any grid time without simulating a path."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.model.problem import Problem
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.segments import Segment

_PAIRS_PER_BLOCK = 4096


class BrownianBridges(ReferenceBridges):
    """Brownian bridges between end points ``a`` and ``b`` that entropic transport has coupled.

    A state is ``x = a + s (b − a) + r ξ`` with ``r² = σ² s (1 − s)`` and ``ξ`` standard normal.
    ``σ²`` is the noise variance over the whole segment, and ``s`` the fraction accumulated so far.
    Each segment's coupling is solved on at most ``blocks`` minibatches of its clouds.
    """

    def __init__(self, problem: Problem, segments: Sequence[Segment], blocks: int) -> None:
        super().__init__(problem, segments)
        pairs, log_masses, tables = [], [], []
        offset = 0  # of the segment's first point in `self.points`
        for segment in segments:
            variances = self.variances[segment.start : segment.end].double()
            sigma = variances.sum(0).sqrt().to(problem.example.dtype)
            first, last = flatten(segment.first / sigma), flatten(segment.last / sigma)
            indices, log_mass = segment.pair(first, last, blocks * _PAIRS_PER_BLOCK, blocks)
            pairs.append(indices + indices.new_tensor([offset, offset + len(first)]))
            log_masses.append(log_mass)
            offset += len(first) + len(last)
            lengths = self.lengths[segment.start : segment.end]
            tables.append(_bridge_coefficients(variances, lengths))
        self.points = torch.cat([cloud for item in segments for cloud in (item.first, item.last)])
        self.pairs = torch.stack(pairs)  # (segments, pairs, 2)
        joined = torch.cat(tables).to(problem.example.dtype)
        self.coefficients = joined[:, :6].contiguous()  # (positions, 6, *event)
        self.conditional_variances = joined[:, 6:]  # (positions, 2, *event)
        self._set_pair_weights(problem, log_masses)

    def _draw(self, positions: Tensor, pair_indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ends = self.pairs[self.segment_of[positions], pair_indices]
        a = self.points.index_select(0, ends[:, 0])
        displacement = self.points.index_select(0, ends[:, 1]) - a
        s, r, *rates = self.coefficients.index_select(0, positions).unbind(1)
        noise = torch.randn_like(a)
        forward = rates[0] * displacement + rates[1] * noise
        backward = rates[2] * displacement + rates[3] * noise
        return a + s * displacement + r * noise, forward, backward


def _bridge_coefficients(variances: Tensor, lengths: Tensor) -> Tensor:
    """Return the coefficients ``[n + 1, 8, *event]`` of a Brownian bridge at its grid times.

    Its ``n`` steps have the noise ``variances`` ``q`` and the ``lengths`` ``Δ``. With ``s`` the
    fraction of their total ``σ²`` so far, ``r² = σ² s (1 − s)``, and ends ``a`` and ``b``, the
    forward step from ``x = a + s (b − a) + r ξ`` to the time of ``s'`` and ``r'`` has::

        variance       v = q (1 − s') / (1 − s)
        mean velocity  ((s' − s) (b − a) + (√(r'² − v) − r) ξ) / Δ

    A backward step is the same with ``v = q s' / s``. The eight columns are ``s`` and ``r``; the
    forward velocity's coefficients of ``b − a`` and of ``ξ``; the backward velocity's; and the
    forward and backward ``v``.
    """
    zero = torch.zeros_like(variances[:1])
    total = variances.sum(0)
    s = (torch.cat([zero, variances.cumsum(0)]) / total).clamp_max(1)  # (n + 1, *event)
    r = (total * s * (1 - s)).sqrt()
    s_rate = s.diff(dim=0) / lengths

    def noise_rate(r_now: Tensor, r_next: Tensor, v: Tensor) -> Tensor:
        """Return the coefficient of the standardised noise in a Brownian bridge's mean velocity.

        It is ``(√(r_next² − v) − r_now) / Δ``, or 0 where ``r_now`` is, for the bridge's standard
        deviations ``r`` before and after a step of length ``Δ`` and conditional variance ``v``.
        """
        change = (r_next.square() - v).clamp_min(0).sqrt() - r_now
        return torch.where(r_now > 0, change, 0) / lengths

    v_forward = variances * ((1 - s[1:]) / (1 - s[:-1])).nan_to_num()
    v_backward = variances * (s[:-1] / s[1:]).nan_to_num()
    forward = noise_rate(r[:-1], r[1:], v_forward)
    backward = noise_rate(r[1:], r[:-1], v_backward)
    rates = [torch.cat([rate, zero]) for rate in (s_rate, forward)]
    rates += [torch.cat([zero, rate]) for rate in (-s_rate, backward)]
    step_variances = [torch.cat([v_forward, zero]), torch.cat([zero, v_backward])]
    return torch.stack([s, r, *rates, *step_variances], 1)
