"""The evidence of tracks whose rows are states: how well each one predicts the next."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.linalg import diagonal
from pyro_isb._support.random import new_seed
from pyro_isb.equation.flow import Flow, Transition
from pyro_isb.equation.solver import Solver
from pyro_isb.learning.evidence import ONLY_STREAM, Evidence
from pyro_isb.model.posterior import CHAINS
from pyro_isb.model.prior import Draw
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.bridge_density import bridge_log_density
from pyro_isb.smc.noise import Stratified

_PARTICLES, _MOST_PARTICLES = 4, 2**12  # of each transition at first; of all, that may still grow
_BATCH = 128  # transitions in one gradient step


@dataclass(frozen=True, eq=False, kw_only=True)
class TransitionEvidence(Evidence):
    """Each transition has its Gaussian approximation, which is exact for a linear equation.

    With ``particles`` it has :func:`bridge_log_density` instead. That has no resampling, so under
    fixed random numbers it is smooth in the constants.
    """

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
        terms = self._log_densities(draw, solver, self._part, stream)
        return terms.sum(), terms

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        rows = self.departures[torch.randperm(self.rows, device="cpu")[:_BATCH]]
        return -self._log_densities(draw, solver, rows, ONLY_STREAM).mean() * self.rows

    def by_individual(self, draw: Draw, solver: Solver, stream: Tensor, copies: int) -> Tensor:
        """Return the log-likelihoods ``[copies, individuals]``; each copy has its own effects."""
        count = math.ceil(self.share * self.individuals)
        table, present = (part[:, :count].repeat(1, copies) for part in self.tracks.table())
        rows, present = torch.where(present[1:], table[:-1], table[:1]).flatten(), present[1:]
        terms = self._log_densities(draw, solver, rows, stream).view(present.shape)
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

    def by_particles(self, draw: Draw, solver: Solver) -> Self:
        return self if self.particles else replace(self, particles=_PARTICLES, seed=new_seed())

    @property
    def individuals(self) -> int:
        return len(self.tracks.owners.unique())

    @property
    def rows(self) -> int:
        return len(self.departures)

    @property
    def width(self) -> int:
        return 4 * len(self._part) * self.problem.example.numel() * max(1, self.particles)

    @property
    def can_grow(self) -> bool:
        return self.particles * self.rows <= _MOST_PARTICLES

    @property
    def _part(self) -> Tensor:
        return self.departures[: math.ceil(self.share * self.rows)]

    def _log_densities(self, draw: Draw, solver: Solver, rows: Tensor, stream: Tensor) -> Tensor:
        """Return the log density of the row after each of these."""
        if not self.particles:  # adding zero makes the states a whole batch under vmap
            flow, start, transition, end = self._transitions(draw, solver, rows, 0 * stream)
            return flow.log_density(start, transition, end)
        states, numbers = self.tracks.readings.rows.tensors[0], rows.cpu().numpy()
        noise = Stratified(self.particles, self.problem.example, self.seed, stream % CHAINS, CHAINS)
        spans = self.tracks.times[numbers], self.tracks.times[numbers + 1]
        kernel = self.equation(draw, solver)[0]
        return bridge_log_density(
            kernel, states[rows] + 0 * stream, states[rows + 1], *spans, noise
        )

    def _transitions(
        self, draw: Draw, solver: Solver, rows: Tensor, zero: Any
    ) -> tuple[Flow, Tensor, Transition, Tensor]:
        """Return the flow, these rows as its vectors, their transitions, and the next rows."""
        flow, numbers = Flow(self.equation(draw, solver)[0], noisy=True), rows.cpu().numpy()
        states, times = flow.vectors(self.tracks.readings.rows.tensors[0]), self.tracks.times
        transition = flow.between(states[rows] + zero, times[numbers], times[numbers + 1])
        return flow, states[rows], transition, states[rows + 1]
