"""The evidence of individuals that each have effects of their own.

Each individual's effects are integrated out by importance sampling, from the Gaussian approximation
of their posterior. That is found once, for a probable draw of the constants, and carried over to
any other. Its random numbers are fixed, so the evidence is a smooth function of the constants.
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
from pyro_isb.learning.evidence import ONLY_STREAM, STREAMS, Evidence
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.learning.transitions import TransitionEvidence
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.prior import Draw
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.gaussian import GaussianMoments, QuadraticLikelihood, condition, update
from pyro_isb.smc.noise import Stratified

_LONGEST_STEP = 5.0  # of Newton's method, in the present widths
_MATCHING_ROUNDS, _MATCHING_DRAWS = 2, 256
_WIDER = 1.15  # the proposal than the parabola, whose tails may be too light


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectsEvidence(Evidence):
    """``particles`` are the draws for each individual. A level takes a share of the individuals.

    Attributes:
        given_effects: The evidence of the same tracks, where the effects are known.
        known: The noise ``[individuals, 1]`` that selects each one's covariates, or
            ``[individuals, 0]``.
        anchor: The individuals' posteriors under the draw to which this level is tuned. There is
            none if they have covariates alone, which leaves nothing to integrate out.
        is_refitted: Whether each draw improves what is carried over by a step of Newton's method.
        settled: Whether the proposals have been tuned a second time with all the data in use.
    """

    given_effects: ReadingsEvidence | TransitionEvidence
    known: Tensor
    anchor: Anchor | None = None
    is_refitted: bool = True
    settled: bool = False

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        draw = self._knowing(draw)
        like = self.problem.example.new_empty(draw.num_effects)
        points = Stratified(self.particles, like, self.seed, ONLY_STREAM, 1).normal(
            self.count, len(like)
        )
        log_weights = self._weighted(draw, solver, stream, points)[1]
        terms = log_weights.logsumexp(0).double() - math.log(len(log_weights))
        return terms.sum(), terms - terms.mean()  # whose common slope is no information

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        return -self(draw, solver, torch.randint(STREAMS, (), device="cpu"))[0]

    def sample(self, draw: Draw, solver: Solver) -> Tensor:
        """Draw each individual's effects' noise from its posterior: ``[individuals, size]``."""
        draw = self._knowing(draw)
        shape = self.particles, self.count, draw.num_effects
        points = torch.randn(shape, dtype=self.states.dtype, device=self.states.device)
        noise, log_weights = self._weighted(draw, solver, ONLY_STREAM, points)
        chosen = (log_weights - (-torch.rand_like(log_weights).log()).log()).argmax(0)
        noise = noise.gather(0, chosen[None, :, None].expand(1, *shape[1:]))[0]
        return torch.cat([noise, self.known[: self.count].to(noise)], 1)

    @property
    def count(self) -> int:
        """How many individuals this level has."""
        return math.ceil(self.share * self.given_effects.individuals)

    @property
    def rows(self) -> int:
        return 2 * self.given_effects.individuals  # so that a level has a few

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
        share = (
            self.count / self.given_effects.individuals - 1e-9
        )  # so that each has all its readings
        draw = self._knowing(draw)
        inner = replace(self.given_effects, share=share).adapted(self._median(draw), solver)
        if not draw.num_effects:
            return replace(self, given_effects=inner, states=inner.states, particles=1)
        found, prior = replace(self, given_effects=inner), self._prior(draw)
        likelihood = partial(found._log_likelihoods, draw=draw, solver=solver, stream=ONLY_STREAM)
        mean, covariance = condition(prior, likelihood, self._every(draw))[0].posterior
        proposal = Proposal(mean.to(self.states), root(covariance).to(self.states))
        for _ in range(_MATCHING_ROUNDS):  # since a skewed posterior is wider than at its mode
            points = proposal.mean.new_empty(_MATCHING_DRAWS, *proposal.mean.shape).normal_()
            noise, log_weights = found._importance(proposal, draw, solver, ONLY_STREAM, points)
            weights = log_weights.softmax(0)[..., None]
            mean = (weights * noise).sum(0)
            scatter = (weights * (noise - mean)).movedim(0, -1) @ (noise - mean).movedim(0, 1)
            doubt = (4 * weights.square().sum(0)[..., None]).clamp_max(1)
            covariance = scatter.lerp(proposal.root @ proposal.root.mT, doubt)
            proposal = Proposal(mean, root(covariance.double()).to(mean))
        anchor = Anchor.of(proposal, draw, inner.states, self.problem, solver)
        return replace(found, anchor=anchor, states=inner.states, is_refitted=self.share < 1)

    @property
    def is_random(self) -> bool:
        return self.given_effects.is_random

    @property
    def is_noisy(self) -> bool:
        return self.given_effects.is_noisy

    @property
    def is_unchecked(self) -> bool:
        return self.given_effects.is_unchecked

    @property
    def seems_exact(self) -> bool:
        return self.given_effects.seems_exact

    def residuals(self, draw: Draw, solver: Solver) -> list[tuple[Snapshot, Tensor]]:
        draw = self._knowing(draw)
        own = self._median(draw)
        if self.anchor is not None:
            own = draw.given(self.anchor.carried_to(draw).mean, self.problem.example)
        return self.given_effects.residuals(own, solver)

    def by_particles(self, draw: Draw, solver: Solver) -> Self:
        inner = self.given_effects.by_particles(self._median(self._knowing(draw)), solver)
        return self if inner is self.given_effects else replace(self, given_effects=inner)

    def with_less_noise(self, factor: int) -> Self:
        return replace(self, given_effects=self.given_effects.with_less_noise(factor))

    def with_less_bias(self, factor: int) -> Self:
        inner = self.given_effects.with_less_bias(factor)
        if self.anchor is None:
            return self if inner is self.given_effects else replace(self, given_effects=inner)
        return replace(
            self, particles=factor * self.particles, is_refitted=not self.is_random, seed=new_seed()
        )

    def _weighted(
        self, draw: Draw, solver: Solver, stream: Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the effects' noise at standard normal ``points``, and its log-weights."""
        if self.anchor is None:
            return points, self._log_likelihoods(points, draw, solver, stream)
        with torch.no_grad():
            proposal = self.anchor.carried_to(draw)
            if self.is_refitted:
                proposal = self._improved(proposal, draw, solver, stream)
        return self._importance(proposal, draw, solver, stream, points)

    def _importance(
        self, proposal: Proposal, draw: Draw, solver: Solver, stream: Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        mean, factor = proposal
        noise = Proposal(mean, _WIDER * factor).at(points)
        log_ratio = (points.square().sum(2) - noise.square().sum(2)) / 2
        log_ratio = log_ratio + determinant(_WIDER * factor).abs().log()
        return noise, self._log_likelihoods(noise, draw, solver, stream) + log_ratio

    def _improved(self, old: Proposal, draw: Draw, solver: Solver, stream: Tensor) -> Proposal:
        """Take a step of Newton's method."""
        likelihood = partial(self._log_likelihoods, draw=draw, solver=solver, stream=stream)
        start, seen = old.mean.double(), self._every(draw)
        precision = inverse(product(old.root, old.root.mT).double())
        parabola = QuadraticLikelihood.through(likelihood, start, diagonal(precision).rsqrt(), seen)
        mean, covariance = update(self._prior(draw), parabola, seen).posterior
        length = ((mean - start) * times(precision, mean - start)).sum(1, keepdim=True).sqrt()
        mean = start + (mean - start) * (_LONGEST_STEP / length).clamp_max(1)
        return Proposal(mean.to(old.mean), root(covariance).to(old.mean))

    def _knowing(self, draw: Draw) -> Draw:
        """Return the draw for this level's individuals, whose covariates are known."""
        return draw.knowing(self.known[: self.count])

    def _median(self, draw: Draw) -> Draw:
        """Return such a draw with every effect at its median."""
        return draw.given(self.states.new_zeros(self.count, draw.num_effects), self.problem.example)

    def _prior(self, draw: Draw) -> GaussianMoments:
        identity = torch.eye(draw.num_effects, dtype=torch.float64, device=self.states.device)
        return GaussianMoments(identity.new_zeros(self.count, draw.num_effects), identity)

    def _every(self, draw: Draw) -> Tensor:
        return torch.arange(draw.num_effects, device=self.states.device)

    def _log_likelihoods(self, noise: Tensor, draw: Draw, solver: Solver, stream: Tensor) -> Tensor:
        """Return each individual's, ``[m, n]``, for the effects' noise ``[m, n, size]``."""
        draw = draw.given(noise.flatten(0, 1).to(self.states), self.problem.example)
        found = self.given_effects.by_individual(draw, solver, stream, len(noise))
        return found.to(noise).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
