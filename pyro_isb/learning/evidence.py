"""The interface of the likelihood estimators from which the constants' posterior is built."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import new_seed
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Solver
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot

SIZE_ERROR = 0.02  # the standard deviation assumed for an observed log ratio of population sizes
MIN_PARTICLES = 16
STREAMS = 512  # fixed sets of random numbers; each draw picks one if the estimate is unbiased
ONLY_STREAM = torch.zeros((), dtype=torch.long, device="cpu")
_MAX_WIDTH = 2**12  # the `width` above which no more particles are added
_MIN_ROWS = 5  # at the first level


class Method(Enum):
    """How a likelihood estimator integrates the states out, and so what kind of error it has.

    Attributes:
        DETERMINISTIC: An ODE's solution, a Kalman filter or Gaussian transitions. The states add
            no Monte Carlo error, but a Gaussian approximation may be biased.
        FILTER: A particle filter. It is unbiased, and each draw of the constants has its own error.
        SHARED: Particles under common random numbers. The estimate is smooth in the constants, but
            biased, and all the draws of a chain share most of its error.
        LATTICE: Quadrature on a lattice, as in a point-mass filter. Its error is shared too, but
            is one of discretisation.
        SURROGATE: A synthetic likelihood of summary statistics, or a kernel density estimate. It
            takes the place of the rows' own likelihood, under common random numbers.
    """

    DETERMINISTIC = auto()
    FILTER = auto()
    SHARED = auto()
    LATTICE = auto()
    SURROGATE = auto()


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence(ABC):
    """An estimator of the log-likelihood of the constants, with the latent states integrated out.

    Simulations use fixed random numbers. For data tempering, an estimator passes through *levels*,
    each with four times the data of the one before, so that the early search is cheap.

    Attributes:
        states: Typical states ``[n, *event]`` of the paths, on which the solver's steps are chosen.
        particles: The number of particles; zero if the likelihood is computed without simulation.
        share: The fraction of the data in use; zero before the first level.
    """

    problem: Problem
    states: Tensor
    particles: int = MIN_PARTICLES
    seed: int = 0
    share: float = 0.0
    arm: int = 0  # the arm of an experiment to which these data belong

    @abstractmethod
    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood of ``draw``, and a vector of terms for the Fisher information.

        The terms are log-likelihoods of single observations, or whitened residuals. With their
        Jacobian ``J`` in the constants, ``Jᵀ J`` estimates the information. ``stream`` is the index
        of the set of random numbers to use.
        """

    @abstractmethod
    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        """Return a stochastic, differentiable loss on the scale of the negative log-likelihood.

        ``progress`` is the fraction of the gradient descent that is done.
        """

    @property
    @abstractmethod
    def method(self) -> Method:
        """How the states are integrated out."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of observed rows when all the data are in use."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The rough number of tensor elements in one simulation step for one draw: its cost."""

    @property
    def allows_exact_step(self) -> bool:
        """Whether no states are needed between observation times.

        A linear SDE may then be discretised exactly, in one step.
        """
        return False

    @property
    def is_unchecked(self) -> bool:
        """Whether random paths are integrated out by a Gaussian approximation, not particles."""
        return False

    @property
    def seems_exact(self) -> bool:
        """Whether numerical probes suggest that any Gaussian approximation in use is exact.

        It is false for a kernel density estimate.
        """
        return True

    @property
    def can_grow(self) -> bool:
        """Whether the simulation is cheap enough for its number of particles to be raised."""
        return self.width <= _MAX_WIDTH

    @property
    def is_density(self) -> bool:
        """Whether every row has an observation likelihood, so that a marginal likelihood exists.

        It is false if some rows are exact states, or if only summary statistics are scored.
        """
        return False

    def next_level(self, draw: Draw, solver: Solver) -> Self | None:
        """Return the estimator for four times as much data, tuned to ``draw``, the best one so far.

        The first call starts with a few rows. Return ``None`` if all the data are already in use.
        """
        if self.share == 1:
            return None
        share = 4 * self.share or 1.0
        while not self.share and self.rows * share >= 4 * _MIN_ROWS:
            share /= 4
        return replace(self, share=share).adapted(draw, solver)

    def last_level(self, draw: Draw, solver: Solver) -> Self:
        """Return the estimator for all the data, tuned to the constants in ``draw``."""
        return replace(self, share=1.0).adapted(draw, solver)

    def adapted(self, draw: Draw, solver: Solver) -> Self:
        """Return the estimator tuned to the constants in ``draw``; by default, ``self``.

        Subclasses tune their proposals, their particle count, and the typical states on which the
        solver's steps are chosen.
        """
        return self

    def with_states(self, states: Tensor) -> Self:
        """Return a copy whose typical states are those of ``states`` that are finite, if any."""
        states = states.to(self.states)
        states = states[flatten(states).isfinite().all(1)]
        return replace(self, states=states if len(states) else self.states)

    def residuals(self, draw: Draw, solver: Solver) -> list[tuple[Snapshot, Tensor]]:
        """Return pairs of observed rows and their one-step-ahead residuals ``[rows, columns]``.

        The residuals are independent and standard normal if the model is right. The list is empty
        unless the rows follow individuals over time.
        """
        return []

    def for_solver(self, solver: Solver) -> Self:
        """Redo any calibration that depends on the SDE solver; by default, return ``self``."""
        return self

    def by_particles(self, draw: Draw, solver: Solver) -> "Evidence":
        """Return a particle estimator of the same likelihood, or ``self`` if there is no other."""
        return self

    def with_less_noise(self, factor: int) -> Self:
        """Return a copy with ``factor`` times the particles, if this is an unbiased estimator.

        An estimator that is biased, or has no particles, is returned as it is.
        """
        return self.resized(factor * self.particles) if self.method is Method.FILTER else self

    def with_less_bias(self, factor: int) -> Self:
        """Return a copy with ``factor`` times the particles and a new seed, to reduce its bias.

        An estimator that is unbiased, or has no particles, is returned as it is.
        """
        if self.method in (Method.DETERMINISTIC, Method.FILTER):
            return self
        return replace(self, seed=new_seed()).resized(factor * self.particles)

    def resized(self, particles: int) -> Self:
        """Return the estimator with this number of ``particles``, or ``self`` if it uses none."""
        return replace(self, particles=particles) if self.particles else self

    def equation(self, draw: Draw, solver: Solver) -> tuple[Kernel, DriftFunction | None]:
        """Return the SDE's transition kernel, and its growth rate if any, under ``draw``.

        A drift or diffusion that the draw does not declare is the reference SDE's. A growth rate
        that it does not declare is the known part of the problem's, without any learned part.
        """
        reference = self.problem.reference
        growth = self.problem.growth
        known = None if growth is None else growth.known
        dynamics = replace(draw.dynamics, drift=draw.dynamics.drift or reference.drift)
        return dynamics.kernel(reference, solver), dynamics.growth or known

    def size_residuals(self, draw: Draw, log_growth: Tensor, spans: list) -> Tensor:
        """Return the simulated minus the observed log ratios of population sizes.

        ``log_growth`` has the simulated ratio for each ``(start, end)`` in ``spans``. Spans without
        observed sizes are dropped, and the result is empty if ``draw`` declares no growth.
        """
        growth = self.problem.growth
        if growth is None or draw.dynamics.growth is None:
            return log_growth[:0]
        ratios = log_growth.new_tensor([growth.log_ratio(*span) for span in spans])
        known = ratios.isfinite().nonzero()[:, 0]
        return (log_growth - ratios.nan_to_num())[known]
