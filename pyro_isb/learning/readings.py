"""The likelihood of individuals' own readings, by a Kalman filter or a particle filter."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.dimensions import DENSE_UP_TO
from pyro_isb._support.linalg import identity_like, root, times
from pyro_isb._support.quantiles import is_gaussian
from pyro_isb._support.random import new_seed, seeded
from pyro_isb.equation.solver import Solver
from pyro_isb.errors import LikelihoodError
from pyro_isb.export.predictive import normal_scores
from pyro_isb.learning.evidence import MIN_PARTICLES, ONLY_STREAM, STREAMS, Evidence, Method
from pyro_isb.model.prior import Draw
from pyro_isb.model.readings import Readings
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc import quadratic_probe
from pyro_isb.smc.batch_filter import BatchFilter
from pyro_isb.smc.gaussian import GaussianMoments
from pyro_isb.smc.kalman import KalmanFilter
from pyro_isb.smc.noise import Independent, MomentMatched, Stratified
from pyro_isb.smc.pilot import Pilot, run_pilot
from pyro_isb.smc.starts import FirstStates, as_start, draw_start

_PROBED_STAGES = 12  # on which it is tested whether the noise matters
_NEGLIGIBLE = 0.01  # it does not if leaving it out changes their log evidence by less
_PREDICTIVE_DRAWS = 200  # simulated readings, among which each observed one is ranked
_START_POINTS = 64  # draws that give the moments of the initial distribution
_DESCENT_INDIVIDUALS = 48  # in one gradient step
_PILOT_PARTICLES, _PILOT_STAGES, _PILOT_INDIVIDUALS = 128, 48, 32  # the size of the pilot run
_BOOTSTRAP_UP_TO = 1024  # particles over all individuals; beyond that, the guided proposal is tried
_CHECK_VARIANCE = 2.0  # of the log-likelihood of a filter that checks the Kalman filter
_MAX_CHECK_PARTICLES = 256  # with which such a filter starts
_MAX_CHECK_WIDTH = 2**15  # particles × individuals × coordinates of such a filter
_MIN_TOTAL_PARTICLES = 256  # over all individuals, since one pilot run may have been lucky
_MAX_INITIAL_PARTICLES = 128  # the sampler adds more if it measures too much noise


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadingsEvidence(Evidence):
    """The log-likelihood of a series, of tracks, or of rows that are each another individual.

    With no ``particles`` it is that of an iterated extended Kalman filter, and otherwise a particle
    filter's unbiased estimate. A level takes a fraction of the individuals, or of a series'
    readings.

    Attributes:
        readings: The rows, by individual and by stage. Stage k holds each one's k-th reading.
        population: States whose distribution is each individual's prior at its first reading, if no
            initial distribution is given.
        seen: The flat coordinates on which the likelihoods depend; ``None`` for all.
        near: If the log-likelihoods are quadratic in the state, the centres and the steps of the
            finite differences that give their coefficients.
        has_noise: Whether the randomness of the start or of the path affects the likelihood.
        is_exact: Whether probes suggest that the Kalman filter is exact. Particles still check it.
        guided: Whether the particle filter takes the guided proposal, and not the bootstrap's.
        first: The particle filter's proposal at the first readings, under ``population``.
    """

    readings: Readings
    population: Tensor | None = None
    particles: int = 0
    seen: Tensor | None = None
    near: tuple[Tensor, Tensor] | None = None
    has_noise: bool = True
    is_exact: bool = False
    guided: bool = False
    first: FirstStates | None = None

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        terms = self._terms(draw, solver, stream, 1).flatten()
        return terms.sum(), terms

    def by_individual(self, draw: Draw, solver: Solver, stream: Tensor, copies: int) -> Tensor:
        """Return each individual's log-likelihood, ``[copies, individuals]``.

        ``draw`` holds ``copies`` sets of random effects for the individuals in use, one set after
        another.
        """
        return self._terms(draw, solver, stream, copies).sum(0).view(copies, -1)

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        """Return a minibatch estimate of the negative log-likelihood, for gradient descent.

        Later readings join as ``progress`` rises from 0 to 1, since they mislead a poor drift.
        """
        readings = self.readings
        stages = math.ceil(len(readings) * min(1, 0.2 + 1.3 * progress))
        some = torch.randperm(readings.individuals, device="cpu")[:_DESCENT_INDIVIDUALS].numpy()
        part = readings.part(range(max(2, stages)), some)
        first = self.first and self.first[some]
        batch = replace(self, readings=part, share=1.0, near=None, first=first, seed=new_seed())
        return -batch(draw, solver, ONLY_STREAM)[0] * readings.individuals / len(some)

    def paths(self, draw: Draw, solver: Solver, stream: Tensor) -> Tensor:
        """Draw each individual's states at its readings, ``[readings, individuals, *event]``.

        They come from the particle smoother if there are particles, and otherwise from the Kalman
        smoother, or from the deterministic solution if noise does not matter.
        """
        with draw.scope():
            if self.particles:
                noise = Independent(self.particles, self.problem.example, stream)
                return self._particle_filter(draw, solver, 1, noise).smooth(self._start(draw, 1))
            kalman = self._kalman(draw, solver, 1)
            if not self.has_noise:
                return kalman.without_noise(self._initial(draw) + 0 * stream)[0]
            return kalman.smooth(self._moments(draw, stream))

    def predictions(self, draw: Draw, solver: Solver) -> GaussianMoments:
        """Return the Kalman filter's one-step-ahead moments of the state at each reading.

        The batch is ``[readings x individuals]``. If noise does not matter, the means are the
        deterministic solution, and the covariance is zero.
        """
        with draw.scope():
            kalman = self._kalman(draw, solver, 1)
            if not self.has_noise:
                mean = flatten(kalman.without_noise(self._initial(draw))[0].flatten(0, 1)).double()
                return GaussianMoments(mean, mean.new_zeros(1, 1, 1))
            predicted = [stage.predicted for stage in kalman.run(self._moments(draw, ONLY_STREAM))]
        covariances = [item.covariance.expand(*item.mean.shape, -1) for item in predicted]
        return GaussianMoments(torch.cat([item.mean for item in predicted]), torch.cat(covariances))

    def residuals(self, draw: Draw, solver: Solver) -> list[tuple[Snapshot, Tensor]]:
        readings = self.part
        if len(readings) == 1 or (self.has_noise and not self.can_approximate):
            return []
        mean, covariance = self.predictions(draw, solver)
        noise = mean.new_empty(_PREDICTIVE_DRAWS, *mean.shape).normal_()
        x = mean + times(root(covariance), noise) if self.has_noise else mean.expand_as(noise)
        x = x.to(self.states).view(*x.shape[:2], *self.problem.example.shape)
        residuals = []
        for item, stage, owner in zip(readings.sets, readings.stages, readings.owners, strict=True):
            states = x[:, stage * readings.individuals + owner]
            with draw.scope(), suppress(LikelihoodError):  # if the likelihood cannot draw readings
                residuals.append((item, normal_scores(item.given(draw.values), states)))
        return residuals

    @cached_property
    def part(self) -> Readings:
        """The readings in use: those of the first fraction ``share`` of the individuals.

        If that is less than one individual, only that fraction of the first one's readings is used.
        """
        wanted = self.share * self.readings.individuals
        stages = math.ceil(len(self.readings) * min(1.0, wanted))
        return self.readings.part(range(stages), np.arange(math.ceil(wanted)))

    @property
    def method(self) -> Method:
        return Method.FILTER if self.particles else Method.DETERMINISTIC

    @property
    def individuals(self) -> int:
        return self.readings.individuals

    @property
    def rows(self) -> int:
        return sum(map(len, self.readings.sets))

    @property
    def width(self) -> int:
        size = self.problem.example.numel()
        return self.part.individuals * size * (self.particles or size)

    @property
    def is_density(self) -> bool:
        return not any(item.holds_states for item in self.readings.sets)

    @cached_property
    def can_approximate(self) -> bool:
        """Whether the Kalman filter applies: few coordinates, and no latents in a likelihood."""
        is_random = any(item.program.is_random for item in self.readings.sets)
        return self.problem.example.numel() <= DENSE_UP_TO and not is_random

    @torch.no_grad()
    def adapted(self, draw: Draw, solver: Solver) -> Self:
        """Return this estimator tuned to ``draw``, with the cheapest filter that suits the model.

        That is a deterministic solution if noise does not matter; a particle filter if one was
        asked for or no Kalman filter applies; and otherwise the Kalman filter.
        """
        with seeded(self.seed), draw.scope():
            tuned = replace(self, near=None, has_noise=self._has_noise(draw, solver))
            if tuned.has_noise and (self.particles or not self.can_approximate):
                return tuned._for_particles(draw, solver)
            if tuned.has_noise:
                tuned = tuned._with_quadratic_likelihoods(draw, solver)
            states = tuned.predictions(draw, solver).mean.view(-1, *self.problem.example.shape)
        is_linear = solver.is_linear and (
            self.population is not None or is_gaussian(self._initial(draw))
        )
        is_exact = not tuned.has_noise or (
            is_linear and tuned.near is not None and not self.problem.space.has_walls
        )
        return replace(tuned, is_exact=is_exact, particles=0).with_states(states)

    @torch.no_grad()
    def by_particles(self, draw: Draw, solver: Solver) -> Self:
        """Return a more general estimator of the same likelihood, against which to check this one.

        That is a particle filter, with as many particles as a pilot run at ``draw`` asks for. If
        they would be too many, it is the Kalman filter, where that applies, without two short cuts
        that this estimator may take: solving an ODE in place of the SDE, and reusing one quadratic
        expansion of each log-likelihood. Return ``self`` if it is a particle filter already, or if
        the model is deterministic.
        """
        if self.particles or self._is_deterministic(draw, solver):  # then one path is exact
            return self
        with seeded(self.seed), draw.scope():
            chosen, pilot = replace(self, has_noise=True)._tuned_filter(draw, solver, self.part)
        wanted = pilot.particles / _CHECK_VARIANCE
        chosen = replace(chosen, particles=_power_of_two(wanted, _MAX_CHECK_PARTICLES))
        if wanted > 2 * _MAX_CHECK_PARTICLES or chosen.width > _MAX_CHECK_WIDTH:
            return replace(self, has_noise=True, near=None) if self.can_approximate else chosen
        return chosen

    @property
    def can_grow(self) -> bool:
        """Whether more particles are affordable, and may help.

        They do not help if a linear-Gaussian model already takes ``_MAX_CHECK_PARTICLES`` with its
        optimal proposal. An outlying reading has then depleted them, and their error falls far too
        slowly.
        """
        is_depleted = self.is_exact and self.guided and self.particles >= _MAX_CHECK_PARTICLES
        return super().can_grow and not is_depleted

    @property
    def is_unchecked(self) -> bool:
        return self.has_noise and not self.particles

    @property
    def seems_exact(self) -> bool:
        return self.is_exact

    def _terms(self, draw: Draw, solver: Solver, stream: Tensor, copies: int) -> Tensor:
        """Return each reading's log density given its individual's earlier readings, by filtering.

        The result is ``[readings, copies x individuals]``; each copy has its own random effects.
        """
        with seeded(self.seed), draw.scope():
            if self.particles:
                cache = self._cache.setdefault((solver, copies), [])
                noise = Stratified(
                    self.particles, self.problem.example, self.seed, stream, STREAMS, cache
                )
                run = self._particle_filter(draw, solver, copies, noise).run(
                    self._start(draw, copies)
                )
                return torch.stack([stage.weighed for stage in run]).double()
            kalman = self._kalman(draw, solver, copies)
            if not self.has_noise:
                return kalman.without_noise(self._initial(draw) + 0 * stream)[1]
            return torch.stack(
                [stage.log_evidence for stage in kalman.run(self._moments(draw, stream))]
            )

    def _kalman(self, draw: Draw, solver: Solver, copies: int) -> KalmanFilter:
        """Return the Kalman filter under ``draw``, for ``copies`` of each individual."""
        size, near = self.problem.example.numel(), self.near
        seen = torch.arange(size, device=self.states.device) if self.seen is None else self.seen
        if near is not None:
            by_stage = (part.view(len(self.part), -1, size).repeat(1, copies, 1) for part in near)
            near = tuple(part.flatten(0, 1) for part in by_stage)  # type: ignore[assignment]
        return KalmanFilter(
            self.equation(draw, solver)[0], self._repeated(copies), draw.values, seen, near
        )

    def _particle_filter(
        self, draw: Draw, solver: Solver, copies: int, noise: Stratified | Independent
    ) -> BatchFilter:
        """Return the particle filter under ``draw``, for ``copies`` of each individual."""
        kernel, readings = self.equation(draw, solver)[0], self._repeated(copies)
        quadratics = {}
        if self.guided and self.near is not None:
            fits = replace(self, seen=None)._kalman(draw, solver, copies).quadratic_likelihoods()
            quadratics = dict(zip(readings.by_stage, fits or (), strict=True))
        return BatchFilter(kernel, readings, draw.values, noise, self.guided, quadratics)

    def _initial(self, draw: Draw) -> Any:
        """Return the initial distribution: that of ``draw``'s dynamics, or else the model's."""
        return self._given_start if draw.dynamics.initial is None else draw.dynamics.initial

    @cached_property
    def _given_start(self) -> Any:
        return None if self.population is not None else as_start(self.problem.initial)

    def _start(self, draw: Draw, copies: int) -> Any:
        """Return what the particle filter draws its first states from.

        That is each individual's fitted proposal at its first reading, tiled ``copies`` times, if
        there is one; and otherwise the initial distribution.
        """
        if self.first is None:
            return self._initial(draw)
        return self.first[np.tile(np.arange(self.part.individuals), copies)]

    def _moments(self, draw: Draw, stream: Tensor) -> GaussianMoments:
        """Return the mean and covariance from which the Kalman filter starts.

        They are those of the reference states ``population``, without correlations, if these are
        given; otherwise of draws from the initial distribution. ``stream`` only gives the result
        the batch dimension of ``vmap``.
        """
        if self.population is not None:
            mean, covariance = GaussianMoments.of(flatten(self.population)[:, None])
            return GaussianMoments(mean + 0 * stream, covariance * identity_like(covariance))
        noise = MomentMatched(_START_POINTS, self.problem.example, 0, 0 * stream, 1)
        return GaussianMoments.of(flatten(draw_start(self._initial(draw), noise), 2))

    def _is_deterministic(self, draw: Draw, solver: Solver) -> bool:
        """Whether neither the start nor the path is random."""
        if not isinstance(self._initial(draw), Tensor) or self.population is not None:
            return False
        return self.equation(draw, solver)[0].is_deterministic(self.problem.grid, self.states)

    def _has_noise(self, draw: Draw, solver: Solver) -> bool:
        """Whether the start or the path is random enough to affect the likelihood under ``draw``.

        It is true for a random start, and for any SDE with noise that needs a particle filter.
        Otherwise the Kalman filter's log evidence of the first few readings is compared with their
        log-likelihood at its predicted means.
        """
        if not isinstance(self._initial(draw), Tensor) or self.population is not None:
            return True
        if self._is_deterministic(draw, solver):
            return False
        if not self.can_approximate or self.particles:
            return True
        first = self.part.part(range(_PROBED_STAGES))
        kalman = replace(self, readings=first, share=1.0, near=None)._kalman(draw, solver, 1)
        stages = list(kalman.run(self._moments(draw, ONLY_STREAM)))
        means = torch.cat([stage.predicted.mean for stage in stages]).to(self.states)
        plain = first.log_likelihood(means.view(1, -1, *self.problem.example.shape), draw.values)
        return not (torch.cat([s.log_evidence for s in stages]) - plain).abs().sum() < _NEGLIGIBLE

    def _with_quadratic_likelihoods(self, draw: Draw, solver: Solver) -> Self:
        """Return a copy that records which coordinates affect the likelihoods, and in what form.

        ``near`` is set only if the log-likelihoods seem quadratic.
        """
        scale = self.problem.spread if solver.scale is None else solver.scale
        seen, near = quadratic_probe.probe(self.part, draw.values, self.states, scale)
        tuned = replace(self, seen=seen)
        if near is None:
            return tuned
        kalman = replace(tuned, near=near)._kalman(draw, solver, 1)
        return replace(
            tuned, near=quadratic_probe.recentred(kalman, self._moments(draw, ONLY_STREAM))
        )

    def _for_particles(self, draw: Draw, solver: Solver) -> Self:
        """Return a copy that uses a particle filter, with its proposal and size from a pilot run.

        ``draw`` was fitted to a quarter of the rows now in use, so only those rows show how many
        particles a posterior draw needs.
        """
        earlier_rows = replace(self, share=self.share / 4).part
        chosen, pilot = self._tuned_filter(draw, solver, earlier_rows)
        wanted = max(2 * pilot.particles, _MIN_TOTAL_PARTICLES * self.share / self.part.individuals)
        particles = _power_of_two(wanted, _MAX_INITIAL_PARTICLES)
        return replace(chosen, particles=particles).with_states(pilot.states)

    def _tuned_filter(self, draw: Draw, solver: Solver, fitted: Readings) -> tuple[Self, Pilot]:
        """Choose between the particle filter's bootstrap and guided proposals, by pilot runs.

        The guided proposal is tried if the bootstrap filter needs many particles, or if the model
        seems linear-Gaussian, where it is optimal. It is taken if it halves the particles. Return
        the estimator and its pilot run, which is judged on the readings ``fitted``.
        """
        first, start, individuals = None, self._initial(draw), self.part.individuals
        # Random effects come for all individuals at once.
        some = np.arange(individuals if draw.num_effects else min(individuals, _PILOT_INDIVIDUALS))
        if self.population is not None:
            likelihood = partial(self.readings.by_stage[0].log_likelihood, constants=draw.values)
            first = FirstStates.find(self.population, self.individuals, likelihood)
            start = first[some]
        kernel = self.equation(draw, solver)[0]
        readings = self.part.part(range(_PILOT_STAGES), some)

        def pilot_of(guided: bool) -> Pilot:
            noise = Stratified(_PILOT_PARTICLES, self.problem.example, self.seed, ONLY_STREAM, 1)
            particle_filter = BatchFilter(kernel, readings, draw.values, noise, guided)
            return run_pilot(particle_filter, start, fitted, self.part.times[1:].size)

        pilot = pilot_of(guided=False)
        is_costly = pilot.particles * individuals > _BOOTSTRAP_UP_TO
        if (is_costly or self.is_exact) and self.can_approximate:
            guided = pilot_of(guided=True)
            if guided.particles < pilot.particles / 2:
                return replace(self, first=first, guided=True), guided
        return replace(self, first=first, guided=False), pilot

    def _repeated(self, copies: int) -> Readings:
        """Return the readings in use, with the individuals tiled ``copies`` times; cached."""
        if copies not in self._cache:
            self._cache[copies] = self.part.repeated(copies) if copies > 1 else self.part
        return self._cache[copies]

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        """Repeated readings by their number of copies, and the particle filter's random numbers."""
        return {}


def _power_of_two(particles: float, limit: int) -> int:
    """Round a number of particles to a power of two, from ``MIN_PARTICLES`` to ``limit``."""
    return 2 ** round(math.log2(min(max(particles, MIN_PARTICLES), limit)))
