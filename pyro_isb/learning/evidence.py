"""What the learning of constants needs from the data: a likelihood of the whole model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from pyro_isb._support.random import new_seed
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Solver
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot

SIZE_ERROR = 0.02  # of the log of a ratio of population sizes
FEWEST_PARTICLES = 16
STREAMS = 16  # of random numbers, among which each draw picks one if the estimate is unbiased
ONLY_STREAM = torch.zeros((), dtype=torch.long, device="cpu")
_MOST_WIDTH = 2**12  # beyond which the particles are not multiplied
_FEWEST_ROWS = 5  # at the first level


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence(ABC):
    """The log-likelihood of some of the data, by simulation with fixed random numbers.

    It comes in levels that cost more and say more, so that a search is cheap while it is far off.

    Attributes:
        states: Some ``[n, *event]`` that paths reach.
        particles: Those of the simulation; none if the log-likelihood is worked out without one.
        share: How much of the data this level uses; zero before the first.
        may_leap: Whether the simulation needs no states between the times of the data.
        is_unbiased: Whether the likelihood's estimate is. Otherwise the draws of a chain share
            their random numbers, so that most of its error is the same for them all.
    """

    allows_exact_step: ClassVar[bool] = False
    is_unbiased: ClassVar[bool] = False

    problem: Problem
    states: Tensor
    particles: int = FEWEST_PARTICLES
    seed: int = 0
    share: float = 0.0
    arm: int = 0  # of an experiment, whose dynamics these data see

    @abstractmethod
    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood under one stream of random numbers, and its terms.

        The products of the terms' slopes, summed, estimate the Fisher information.
        """

    @abstractmethod
    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        """Return a noisy and differentiable loss, on the scale of a negative log-likelihood."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many rows there are in all."""

    @property
    @abstractmethod
    def width(self) -> int:
        """About how many numbers one operation of a simulation works on."""

    @property
    def is_random(self) -> bool:
        """Whether the log-likelihood is estimated by simulation."""
        return self.particles > 0

    @property
    def is_noisy(self) -> bool:
        """Whether it depends on the stream of random numbers."""
        return self.is_random and self.is_unbiased

    @property
    def is_unchecked(self) -> bool:
        """Whether this is a Gaussian approximation of random paths, and no particle estimate."""
        return False

    @property
    def seems_exact(self) -> bool:
        """Whether probes found nothing that such an approximation would leave out."""
        return True

    @property
    def can_grow(self) -> bool:
        """Whether more particles can be afforded."""
        return self.width <= _MOST_WIDTH

    @property
    def is_synthetic(self) -> bool:
        """Whether it is the likelihood of summary statistics, and not of the rows."""
        return False

    @property
    def is_density(self) -> bool:
        """Whether this is the declared density of the rows, as none of them are states."""
        return False

    def next_level(self, draw: Draw, solver: Solver) -> Self | None:
        """Return the level after this one, if there is one, given the best draw so far."""
        if self.share == 1:
            return None
        share = 4 * self.share or 1.0
        while not self.share and self.rows * share >= 4 * _FEWEST_ROWS:
            share /= 4
        return replace(self, share=share).adapted(draw, solver)

    def last_level(self, draw: Draw, solver: Solver) -> Self:
        """Return the level that uses all the data."""
        return replace(self, share=1.0).adapted(draw, solver)

    def adapted(self, draw: Draw, solver: Solver) -> Self:
        """Return this level with whatever it tunes to a probable draw, such as its ``states``."""
        return self

    def differentiable(self) -> Self:
        """Return this level as Newton's method needs it: smooth, with particles for its rows."""
        return self

    def residuals(self, draw: Draw, solver: Solver) -> list[tuple[Snapshot, Tensor]]:
        """Return individuals' rows, each with its misses ``[rows, width]`` given the earlier ones.

        They are independent and standard normal if the model is right.
        """
        return []

    def for_solver(self, solver: Solver) -> Self:
        """Return this level with anything recomputed that was calibrated under another solver."""
        return self

    def by_particles(self, draw: Draw, solver: Solver) -> "Evidence":
        """Return the particle estimate of the same likelihood, which assumes no Gaussian shape."""
        return self

    def with_less_noise(self, factor: int) -> Self:
        """Return an unbiased estimate with so many times the particles."""
        return self.resized(factor * self.particles) if self.is_noisy else self

    def with_less_bias(self, factor: int) -> Self:
        """Return any other simulation with so many times the particles, and new random numbers."""
        if self.is_unbiased or not self.particles:
            return self
        return replace(self, seed=new_seed()).resized(factor * self.particles)

    def resized(self, particles: int) -> Self:
        """Return this level with another number of particles."""
        return replace(self, particles=particles) if self.particles else self

    def equation(self, draw: Draw, solver: Solver) -> tuple[Kernel, DriftFunction | None]:
        """Return the kernel and the growth of a draw. A reference that is given stays as it is."""
        reference, growth = self.problem.reference, self.problem.growth
        known = None if growth is None else growth.known
        dynamics = replace(draw.dynamics, drift=draw.dynamics.drift or reference.drift)
        return dynamics.kernel(reference, solver), dynamics.growth or known

    def size_misses(self, draw: Draw, log_growth: Tensor, spans: list) -> Tensor:
        """Return by how much the dynamics' own growth misses each known log ratio of sizes."""
        growth = self.problem.growth
        if growth is None or draw.dynamics.growth is None:
            return log_growth[:0]
        ratios = log_growth.new_tensor([growth.log_ratio(*span) for span in spans])
        known = ratios.isfinite().nonzero()[:, 0]
        return (log_growth - ratios.nan_to_num())[known]
