"""The likelihood of tracks whose states are observed exactly: a product of transition densities."""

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
from pyro_isb.learning.evidence import ONLY_STREAM, Evidence, Method
from pyro_isb.model.posterior import CHAINS
from pyro_isb.model.prior import Draw
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.bridge_density import bridge_log_density
from pyro_isb.smc.noise import Stratified

_PARTICLES = 4  # for each transition, at first
_MAX_PARTICLES = 2**12  # over all transitions, above which no more are added
_BATCH = 128  # transitions in one gradient step


@dataclass(frozen=True, eq=False, kw_only=True)
class TransitionEvidence(Evidence):
    """The log-likelihood ``Σ log p(x_{k+1} | x_k)`` of tracks whose states are observed exactly.

    Without ``particles``, each transition density is a Gaussian approximation, which is exact for a
    linear SDE. With them it is the importance-sampling estimate :func:`bridge_log_density`. That
    has no resampling, so under common random numbers it is smooth in the constants.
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
        terms = self._log_densities(draw, solver, self._departures_in_use, stream)
        return terms.sum(), terms

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        rows = self.departures[torch.randperm(self.rows, device="cpu")[:_BATCH]]
        return -self._log_densities(draw, solver, rows, ONLY_STREAM).mean() * self.rows

    def by_individual(self, draw: Draw, solver: Solver, stream: Tensor, copies: int) -> Tensor:
        """Return each individual's log-likelihood, ``[copies, individuals]``.

        ``draw`` holds ``copies`` sets of random effects for the individuals in use, one set after
        another.
        """
        count = math.ceil(self.share * self.individuals)
        table, present = (part[:, :count].repeat(1, copies) for part in self.tracks.table())
        present = present[1:]
        rows = torch.where(present, table[:-1], table[:1]).flatten()
        terms = self._log_densities(draw, solver, rows, stream).view(present.shape)
        return terms.where(present, 0).sum(0).view(copies, count)

    def residuals(self, draw: Draw, solver: Solver) -> list[tuple[Snapshot, Tensor]]:
        table, present = self.tracks.table()  # its columns are in the order of the draw's effects
        rows = torch.where(present[1:], table[:-1], table[:1]).flatten()
        present = present[1:].flatten()
        flow, start, transition, end = self._transitions(draw, solver, rows, 0)
        covariance = flow.resolved(start, transition.covariance)
        scores = flatten((end - transition.mean) / diagonal(covariance).sqrt())
        return [(self.tracks.readings[rows[present] + 1], scores[present])]

    def by_particles(self, draw: Draw, solver: Solver) -> Self:
        return self if self.particles else replace(self, particles=_PARTICLES, seed=new_seed())

    @property
    def method(self) -> Method:
        return Method.SHARED if self.particles else Method.DETERMINISTIC

    @property
    def individuals(self) -> int:
        return len(self.tracks.owners.unique())

    @property
    def rows(self) -> int:
        return len(self.departures)

    @property
    def width(self) -> int:
        count = len(self._departures_in_use)
        return 4 * count * self.problem.example.numel() * max(1, self.particles)

    @property
    def can_grow(self) -> bool:
        return self.particles * self.rows <= _MAX_PARTICLES

    @property
    def _departures_in_use(self) -> Tensor:
        return self.departures[: math.ceil(self.share * self.rows)]

    def _log_densities(self, draw: Draw, solver: Solver, rows: Tensor, stream: Tensor) -> Tensor:
        """Return the log transition density from each of the tracks' ``rows`` to the next row."""
        if not self.particles:  # adding zero gives the states vmap's batch dimension
            flow, start, transition, end = self._transitions(draw, solver, rows, 0 * stream)
            return flow.log_density(start, transition, end)
        states = self.tracks.readings.rows.tensors[0]
        numbers = rows.cpu().numpy()
        noise = Stratified(self.particles, self.problem.example, self.seed, stream % CHAINS, CHAINS)
        spans = self.tracks.times[numbers], self.tracks.times[numbers + 1]
        kernel = self.equation(draw, solver)[0]
        return bridge_log_density(
            kernel, states[rows] + 0 * stream, states[rows + 1], *spans, noise
        )

    def _transitions(
        self, draw: Draw, solver: Solver, rows: Tensor, zero: Any
    ) -> tuple[Flow, Tensor, Transition, Tensor]:
        """Approximate the transition from each of the tracks' ``rows`` to the next by a Gaussian.

        Return the :class:`Flow` that linearises the SDE, the start states, the Gaussian
        transitions, and the observed end states. Adding ``zero`` gives the states the batch
        dimension of ``vmap``.
        """
        flow = Flow(self.equation(draw, solver)[0], noisy=True)
        states = flow.vectors(self.tracks.readings.rows.tensors[0])
        times = self.tracks.times
        numbers = rows.cpu().numpy()
        transition = flow.between(states[rows] + zero, times[numbers], times[numbers + 1])
        return flow, states[rows], transition, states[rows + 1]
