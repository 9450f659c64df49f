"""The evidence of tracks whose rows are states: how well each one predicts the next."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.diffusion import StateDiffusion
from pyro_isb.equation.solver import Solver
from pyro_isb.learning.evidence import Evidence
from pyro_isb.model.prior import Draw
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.probes import Stretches

_BATCH = 128  # transitions in one gradient step
_CORRELATED_UP_TO = 4  # dimensions


@dataclass(frozen=True, eq=False, kw_only=True)
class TransitionEvidence(Evidence):
    """Each transition is taken as Gaussian, with the moments that the solver gives it.

    They come from the path without noise, and from a pair of paths for each direction in which the
    noise can push it. That is exact for a linear drift, and has no sampling error.
    """

    tracks: Tracks
    departures: Tensor  # rows of the tracks that have a next one, in random order

    @classmethod
    def of(cls, tracks: Tracks, **fields: Any) -> Self:
        rows = (tracks.owners.diff() == 0).nonzero()[:, 0]
        rows = rows[torch.randperm(len(rows), device=rows.device)]
        return cls(tracks=tracks, departures=rows, particles=1, **fields)

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        terms = self._log_densities(draw, solver, self._part, 0 * stream)
        return terms.sum(), terms

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        rows = self.departures[torch.randperm(self.rows, device="cpu")[:_BATCH]]
        return -self._log_densities(draw, solver, rows, 0).mean() * self.rows

    def by_individual(
        self, draw: Draw, solver: Solver, stream: Tensor, copies: int, count: int
    ) -> Tensor:
        """Return the log-likelihoods ``[copies, count]`` of the first individuals, over again."""
        table, present = (part[:, :count].repeat(1, copies) for part in self.tracks.table())
        rows, present = torch.where(present[1:], table[:-1], table[:1]).flatten(), present[1:]
        terms = self._log_densities(draw, solver, rows, 0 * stream).view(present.shape)
        return terms.where(present, 0).sum(0).view(copies, count)

    @property
    def rows(self) -> int:
        return len(self.departures)

    @property
    def width(self) -> int:
        return 4 * len(self._part) * self.problem.example.numel()

    @property
    def _part(self) -> Tensor:
        return self.departures[: math.ceil(self.share * self.rows)]

    def _log_densities(self, draw: Draw, solver: Solver, rows: Tensor, zero: Any) -> Tensor:
        """``zero`` makes the states a whole batch under ``vmap``, which a drift may write into."""
        kernel, states = self.equation(draw, solver)[0], self.tracks.readings.rows.tensors[0]
        numbers, size = rows.cpu().numpy(), kernel.example.numel()
        steps = kernel.steps(self.tracks.times[numbers], self.tracks.times[numbers + 1])
        stretches, together = Stretches.of(steps, states), size <= _CORRELATED_UP_TO
        directions = (
            torch.eye(size, device=states.device).to(states)
            if together
            else states.new_ones(1, size)
        )
        pushes = torch.block_diag(*[directions] * len(stretches)).unflatten(1, (-1, size))
        pushes = torch.cat([0 * pushes[:1], pushes, -pushes])
        if kernel.noise_varies:
            kernel = replace(
                kernel, diffusion=_averaged(kernel.diffusion, len(pushes), states.dim())
            )
        x = (states[rows] + zero).expand(len(pushes), *states[rows].shape)
        ends = flatten(kernel.path(x, steps, stretches.noise(pushes, x.shape[2:]))[-1], 2)
        ahead, behind = (ends[1:] - ends[0]).chunk(2)
        miss = flatten(states[rows + 1]) - ends[0] - (ahead + behind).sum(0) / 2
        return _log_normal(miss, (ahead - behind) / 2, together).double()


def _averaged(diffusion: Any, paths: int, dims: int) -> StateDiffusion:
    """Return the root mean square of a diffusion over the spread that the pushed paths show.

    A push acts steadily, unlike noise. If it changed its own size, it would add a false drift.
    """

    def typical(x: Tensor, t: Any) -> Tensor:
        squares = diffusion(x, t).unflatten(0, (paths, -1)).square()
        mean = (squares[0] + (squares[1:] - squares[0]).sum(0) / 2).maximum(squares[0] / 4)
        return (mean + 1e-30).sqrt().expand_as(squares).flatten(0, 1)

    return StateDiffusion(typical, dims - 1)


def _log_normal(miss: Tensor, factors: Tensor, correlated: bool) -> Tensor:
    """Return the log density of ``miss`` ``[n, d]``, if it is the sum of random ``factors``."""
    total: Any = 0.0
    while correlated and miss.shape[1] > 1:  # the first coordinate, and then the others given it
        first, factors = factors[..., :1], factors[..., 1:]
        total = total + _log_normal(miss[:, :1], first, False)
        slopes = (first * factors).sum(0) / first.square().sum(0).clamp_min(1e-30)
        miss, factors = miss[:, 1:] - slopes * miss[:, :1], factors - slopes * first
    variance = factors.square().sum(0).clamp_min(1e-30)
    return total - (miss.square() / variance + variance.log()).sum(1) / 2
