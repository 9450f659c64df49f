"""The marginal likelihood of individuals with random effects.

Effects are a function of standard normal variables ``z``, called their *noise*. For each
individual, importance sampling from a Gaussian approximation ``q`` of its posterior gives::

    p(y | θ) ≈ mean_j p(y | z_j, θ) N(z_j; 0, I) / q(z_j),    z_j ~ q

``q`` is fitted once, at a probable θ, and :class:`Anchor` moves it to any other. The random numbers
are common to all θ, so the estimate is smooth in θ.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from pyro_isb._support.linalg import determinant, diagonal, inverse, product, root, times
from pyro_isb._support.random import new_seed
from pyro_isb.equation.solver import Solver
from pyro_isb.learning.anchors import Anchor, Proposal
from pyro_isb.learning.evidence import ONLY_STREAM, STREAMS, Evidence, Method
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.learning.transitions import TransitionEvidence
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.prior import Draw
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.gaussian import GaussianMoments, QuadraticLikelihood, condition, update
from pyro_isb.smc.noise import Stratified

_MAX_NEWTON_STEP = 5.0  # in standard deviations of the current proposal
_MATCHING_ROUNDS, _MATCHING_DRAWS = 2, 256  # of moment matching by importance sampling
_INFLATION = 1.15  # on the proposal's scale, since a Gaussian's tails may be too light


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectsEvidence(Evidence):
    """The log-likelihood of individuals, with random effects integrated out by importance sampling.

    ``particles`` is the number of importance draws for each individual, and ``share`` the fraction
    of the individuals in use.

    Attributes:
        given_effects: The likelihood of the same rows, conditional on the effects.
        known: The standard normal value that encodes each individual's covariates,
            ``[individuals, 1]``; ``[individuals, 0]`` without covariates.
        anchor: The effects' Gaussian posteriors under the draw of the constants last tuned to.
            ``None`` if individuals differ only in covariates, so that nothing is integrated out.
        is_refitted: Whether each evaluation refines the anchor's proposals by a Newton step.
        settled: Whether the proposals have been tuned a second time with all the data in use.
    """

    given_effects: ReadingsEvidence | TransitionEvidence
    known: Tensor
    anchor: Anchor | None = None
    is_refitted: bool = True
    settled: bool = False

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        draw = self._with_covariates(draw)
        like = self.problem.example.new_empty(draw.num_effects)
        sobol = Stratified(self.particles, like, self.seed, ONLY_STREAM, 1)
        points = sobol.normal(self.count, len(like))
        log_weights = self._weighted_effects(draw, solver, stream, points)[1]
        terms = log_weights.logsumexp(0).double() - math.log(len(log_weights))
        # The terms are centred, since their mean gradient is not Fisher information.
        return terms.sum(), terms - terms.mean()

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        return -self(draw, solver, torch.randint(STREAMS, (), device="cpu"))[0]

    def sample(self, draw: Draw, solver: Solver) -> Tensor:
        """Draw the standard normal variables behind each individual's effects from their posterior.

        This is sampling-importance-resampling, given the constants in ``draw``. The result is
        ``[individuals, size]``; if there are covariates, an extra last column holds the fixed
        normal score that encodes them.
        """
        draw = self._with_covariates(draw)
        shape = self.particles, self.count, draw.num_effects
        points = torch.randn(shape, dtype=self.states.dtype, device=self.states.device)
        noise, log_weights = self._weighted_effects(draw, solver, ONLY_STREAM, points)
        chosen = (log_weights - (-torch.rand_like(log_weights).log()).log()).argmax(0)  # Gumbel-max
        noise = noise.gather(0, chosen[None, :, None].expand(1, *shape[1:]))[0]
        return torch.cat([noise, self.known[: self.count].to(noise)], 1)

    @property
    def count(self) -> int:
        """The number of individuals in the fraction ``share`` of the data that is in use."""
        return math.ceil(self.share * self.given_effects.individuals)

    @property
    def rows(self) -> int:
        return 2 * self.given_effects.individuals  # so that the first level has a few individuals

    @property
    def width(self) -> int:
        return self.given_effects.width * self.particles

    @property
    def is_density(self) -> bool:
        return self.given_effects.is_density

    def next_level(self, draw: Draw, solver: Solver) -> Self | None:
        if self.share == 1 and not self.settled:
            return replace(self, settled=True).adapted(draw, solver)
        return super().next_level(draw, solver)

    @torch.no_grad()
    def adapted(self, draw: Draw, solver: Solver) -> Self:
        """Return a copy whose proposals for the effects are fitted under the constants in ``draw``.

        Each starts as a Laplace approximation. Its moments are then matched to importance-weighted
        draws, with the covariance shrunk towards its previous value by ``min(1, 4 / ESS)``.
        """
        # A whole number of individuals, so that each keeps all its readings.
        share = self.count / self.given_effects.individuals - 1e-9
        draw = self._with_covariates(draw)
        inner = replace(self.given_effects, share=share).adapted(self._median(draw), solver)
        if not draw.num_effects:
            return replace(self, given_effects=inner, states=inner.states, particles=1)
        tuned = replace(self, given_effects=inner)
        prior = self._prior(draw)
        likelihood = partial(tuned._log_likelihoods, draw=draw, solver=solver, stream=ONLY_STREAM)
        mean, covariance = condition(prior, likelihood, self._all_coordinates(draw))[0].posterior
        proposal = Proposal(mean.to(self.states), root(covariance).to(self.states))
        for _ in range(_MATCHING_ROUNDS):  # since a skewed posterior is wider than at its mode
            points = proposal.mean.new_empty(_MATCHING_DRAWS, *proposal.mean.shape).normal_()
            noise, log_weights = tuned._importance(proposal, draw, solver, ONLY_STREAM, points)
            weights = log_weights.softmax(0)[..., None]
            mean = (weights * noise).sum(0)
            scatter = (weights * (noise - mean)).movedim(0, -1) @ (noise - mean).movedim(0, 1)
            shrinkage = (4 * weights.square().sum(0)[..., None]).clamp_max(1)
            covariance = scatter.lerp(proposal.root @ proposal.root.mT, shrinkage)
            proposal = Proposal(mean, root(covariance.double()).to(mean))
        anchor = Anchor.of(proposal, draw, inner.states, self.problem, solver)
        return replace(tuned, anchor=anchor, states=inner.states, is_refitted=self.share < 1)

    @property
    def method(self) -> Method:
        return self.given_effects.method

    @property
    def is_unchecked(self) -> bool:
        return self.given_effects.is_unchecked

    @property
    def seems_exact(self) -> bool:
        return self.given_effects.seems_exact

    def residuals(self, draw: Draw, solver: Solver) -> list[tuple[Snapshot, Tensor]]:
        draw = self._with_covariates(draw)
        with_effects = self._median(draw)
        if self.anchor is not None:
            with_effects = draw.given(self.anchor.carried_to(draw).mean, self.problem.example)
        return self.given_effects.residuals(with_effects, solver)

    def by_particles(self, draw: Draw, solver: Solver) -> Self:
        inner = self.given_effects.by_particles(self._median(self._with_covariates(draw)), solver)
        return self if inner is self.given_effects else replace(self, given_effects=inner)

    def with_less_noise(self, factor: int) -> Self:
        return replace(self, given_effects=self.given_effects.with_less_noise(factor))

    def with_less_bias(self, factor: int) -> Self:
        """Return a copy with ``factor`` times the importance draws of the effects, and a new seed.

        Each draw has inner particles of its own, so more draws also average their error away. With
        no effects to integrate out, the inner likelihood's particles are multiplied, if it is
        biased.
        """
        inner = self.given_effects.with_less_bias(factor)
        if self.anchor is None:
            return self if inner is self.given_effects else replace(self, given_effects=inner)
        is_refitted = self.method is Method.DETERMINISTIC
        return replace(
            self, particles=factor * self.particles, is_refitted=is_refitted, seed=new_seed()
        )

    def _weighted_effects(
        self, draw: Draw, solver: Solver, stream: Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Importance-sample each individual's effects, under the constants in ``draw``.

        ``points`` ``[m, individuals, size]`` are standard normal. Return the non-centred effects to
        which each individual's Gaussian proposal maps them, of the same shape, and the log
        importance weights ``[m, individuals]``.
        """
        if self.anchor is None:
            return points, self._log_likelihoods(points, draw, solver, stream)
        with torch.no_grad():
            proposal = self.anchor.carried_to(draw)
            if self.is_refitted:
                proposal = self._newton_step(proposal, draw, solver, stream)
        return self._importance(proposal, draw, solver, stream, points)

    def _importance(
        self, proposal: Proposal, draw: Draw, solver: Solver, stream: Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Map standard normal ``points`` to non-centred effects ``z``; return z and log-weights.

        The log-weights ``[m, individuals]`` are ``log p(y | z) + log N(z; 0, I) - log q(z)``, where
        ``q`` is ``proposal`` with its standard deviations inflated by 15%.
        """
        mean, factor = proposal
        noise = Proposal(mean, _INFLATION * factor).at(points)
        log_ratio = (points.square().sum(2) - noise.square().sum(2)) / 2
        log_ratio = log_ratio + determinant(_INFLATION * factor).abs().log()
        return noise, self._log_likelihoods(noise, draw, solver, stream) + log_ratio

    def _newton_step(self, old: Proposal, draw: Draw, solver: Solver, stream: Tensor) -> Proposal:
        """Return the effects' Gaussian proposals after one Newton step towards the posterior modes.

        A quadratic fit to each log-likelihood around ``old.mean`` is combined with the prior
        ``N(0, I)``. The step's Mahalanobis length is capped.
        """
        likelihood = partial(self._log_likelihoods, draw=draw, solver=solver, stream=stream)
        start = old.mean.double()
        coordinates = self._all_coordinates(draw)
        precision = inverse(product(old.root, old.root.mT).double())
        quadratic = QuadraticLikelihood.through(
            likelihood, start, diagonal(precision).rsqrt(), coordinates
        )
        mean, covariance = update(self._prior(draw), quadratic, coordinates).posterior
        length = ((mean - start) * times(precision, mean - start)).sum(1, keepdim=True).sqrt()
        mean = start + (mean - start) * (_MAX_NEWTON_STEP / length).clamp_max(1)
        return Proposal(mean.to(old.mean), root(covariance).to(old.mean))

    def _with_covariates(self, draw: Draw) -> Draw:
        """Return ``draw`` with the covariates fixed at those of the individuals in use."""
        return draw.with_known_noise(self.known[: self.count])

    def _median(self, draw: Draw) -> Draw:
        """Return ``draw`` with each individual's random effects fixed at their prior medians."""
        return draw.given(self.states.new_zeros(self.count, draw.num_effects), self.problem.example)

    def _prior(self, draw: Draw) -> GaussianMoments:
        """Return the prior ``N(0, I)`` of each individual's non-centred effects."""
        identity = torch.eye(draw.num_effects, dtype=torch.float64, device=self.states.device)
        return GaussianMoments(identity.new_zeros(self.count, draw.num_effects), identity)

    def _all_coordinates(self, draw: Draw) -> Tensor:
        """Return the indices ``0, ..., size - 1`` of one individual's vector of effects."""
        return torch.arange(draw.num_effects, device=self.states.device)

    def _log_likelihoods(self, noise: Tensor, draw: Draw, solver: Solver, stream: Tensor) -> Tensor:
        """Return each individual's log-likelihood given its random effects, ``[m, individuals]``.

        ``noise`` ``[m, individuals, size]`` holds ``m`` values of the standard normal variables
        behind the effects. A result that is not finite becomes ``IMPOSSIBLE``.
        """
        draw = draw.given(noise.flatten(0, 1).to(self.states), self.problem.example)
        log_likelihoods = self.given_effects.by_individual(draw, solver, stream, len(noise))
        return log_likelihoods.to(noise).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
