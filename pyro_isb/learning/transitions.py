"""The evidence of tracks whose rows are states: how well each one predicts the next."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.linalg import diagonal
from pyro_isb.equation.flow import Flow, Transition
from pyro_isb.equation.solver import Solver
from pyro_isb.learning.evidence import Evidence
from pyro_isb.model.prior import Draw
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.tracks import Tracks

_BATCH = 128  # transitions in one gradient step


@dataclass(frozen=True, eq=False, kw_only=True)
class TransitionEvidence(Evidence):
    """Each transition has its Gaussian approximation, which is exact for a linear equation."""

    tracks: Tracks
    departures: Tensor  # rows of the tracks that have a next one, in random order
    particles: int = 0

    @classmethod
    def of(cls, tracks: Tracks, **fields: Any) -> Self:
        rows = (tracks.owners.diff() == 0).nonzero()[:, 0]
        return cls(
            tracks=tracks, departures=rows[torch.randperm(len(rows), device=rows.device)], **fields
        )

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        terms = self._log_densities(draw, solver, self._part, 0 * stream)
        return terms.sum(), terms

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        rows = self.departures[torch.randperm(self.rows, device="cpu")[:_BATCH]]
        return -self._log_densities(draw, solver, rows, 0).mean() * self.rows

    def by_individual(self, draw: Draw, solver: Solver, stream: Tensor, copies: int) -> Tensor:
        """Return the log-likelihoods ``[copies, individuals]``; each copy has its own effects."""
        count = math.ceil(self.share * self.individuals)
        table, present = (part[:, :count].repeat(1, copies) for part in self.tracks.table())
        rows, present = torch.where(present[1:], table[:-1], table[:1]).flatten(), present[1:]
        terms = self._log_densities(draw, solver, rows, 0 * stream).view(present.shape)
        return terms.where(present, 0).sum(0).view(copies, count)

    def residuals(self, draw: Draw, solver: Solver) -> list[tuple[Snapshot, Tensor]]:
        table, present = self.tracks.table()  # in whose order any effects are given
        rows, present = (
            torch.where(present[1:], table[:-1], table[:1]).flatten(),
            present[1:].flatten(),
        )
        flow, start, transition, end = self._transitions(draw, solver, rows, 0)
        miss, covariance = end - transition.mean, flow.resolved(start, transition.covariance)
        return [
            (
                self.tracks.readings[rows[present] + 1],
                flatten(miss / diagonal(covariance).sqrt())[present],
            )
        ]

    @property
    def individuals(self) -> int:
        return len(self.tracks.owners.unique())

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
        flow, start, transition, end = self._transitions(draw, solver, rows, zero)
        return flow.log_density(start, transition, end)

    def _transitions(
        self, draw: Draw, solver: Solver, rows: Tensor, zero: Any
    ) -> tuple[Flow, Tensor, Transition, Tensor]:
        """Return the flow, these rows as its vectors, their transitions, and the next rows."""
        flow, numbers = Flow(self.equation(draw, solver)[0], noisy=True), rows.cpu().numpy()
        states, times = flow.vectors(self.tracks.readings.rows.tensors[0]), self.tracks.times
        transition = flow.between(states[rows] + zero, times[numbers], times[numbers + 1])
        return flow, states[rows], transition, states[rows + 1]
