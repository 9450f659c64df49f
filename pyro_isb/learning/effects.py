"""The evidence of tracked individuals that each have effects of their own.

Each individual's effects are integrated out by importance sampling, from a Gaussian around their
posterior's mode. That mode is found once, for a probable draw of the constants. For any other draw
it is carried over, and improved by one step of Newton's method, as in adaptive quadrature.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from pyro_isb.equation.solver import Solver
from pyro_isb.learning.anchors import Anchor, Proposal
from pyro_isb.learning.evidence import FEWEST_PARTICLES, MANY_STREAMS, Evidence
from pyro_isb.learning.filtering import TrackEvidence
from pyro_isb.learning.transitions import TransitionEvidence
from pyro_isb.model.prior import Draw
from pyro_isb.smc.guide import IMPOSSIBLE
from pyro_isb.smc.noise import Balanced
from pyro_isb.smc.probes import parabola

_TUNING_STEPS = 8
_LONGEST_STEP, _MOST_NARROWING = 5.0, 5.0  # in one step of Newton's method, by the present widths
_WIDER = 1.15  # the proposal than the parabola, whose tails may be too light
_ONLY_STREAM = torch.zeros((), dtype=torch.long, device="cpu")


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectsEvidence(Evidence):
    """``particles`` are the draws for each individual. A level takes a share of the individuals.

    Attributes:
        given_effects: The evidence of the same tracks, where the effects are known.
        anchor: The individuals' posteriors under the draw to which this level is tuned.
        settled: Whether the proposals have been tuned a second time with all the data in use.
    """

    given_effects: TrackEvidence | TransitionEvidence
    anchor: Anchor | None = None
    settled: bool = False

    def __call__(self, draw: Draw, solver: Solver, stream: Tensor) -> tuple[Tensor, Tensor]:
        like = self.problem.example.new_empty(draw.num_effects)
        source = Balanced(self.particles, like, self.seed, stream, MANY_STREAMS)
        log_weights = self._weighted(draw, solver, stream, source.normal(1, len(like)))[1]
        terms = log_weights.logsumexp(0).double() - math.log(self.particles)
        return terms.sum(), terms - terms.mean()  # whose common slope is no information

    def loss(self, draw: Draw, solver: Solver, progress: float) -> Tensor:
        return -self(draw, solver, torch.randint(MANY_STREAMS, (), device="cpu"))[0]

    def sample(self, draw: Draw, solver: Solver) -> Tensor:
        """Draw each individual's effects' noise from its posterior: ``[individuals, size]``."""
        shape = self.particles, self.count, draw.num_effects
        points = torch.randn(shape, dtype=self.states.dtype, device=self.states.device)
        noise, log_weights = self._weighted(draw, solver, _ONLY_STREAM, points)
        chosen = (log_weights - (-torch.rand_like(log_weights).log()).log()).argmax(0)
        return noise.gather(0, chosen[None, :, None].expand(1, *shape[1:]))[0]

    @property
    def count(self) -> int:
        """How many individuals this level has."""
        return math.ceil(self.share * len(self.given_effects.tracks.owners.unique()))

    @property
    def rows(self) -> int:
        return 2 * len(self.given_effects.tracks.owners.unique())  # so that a level has a few

    @property
    def width(self) -> int:
        return math.ceil(self.share * self.given_effects.width) * self.particles

    def next_level(self, draw: Draw, solver: Solver) -> Self | None:
        if self.share == 1 and not self.settled:
            return replace(self, settled=True).adapted(draw, solver)
        return super().next_level(draw, solver)

    @torch.no_grad()
    def adapted(self, draw: Draw, solver: Solver) -> Self:
        inner = replace(self.given_effects, share=1.0).adapted(draw, solver)
        found, identity = (
            replace(self, given_effects=inner),
            torch.eye(draw.num_effects, device="cpu"),
        )
        roots = identity.to(self.states).expand(self.count, -1, -1)
        proposal = Proposal(torch.zeros_like(roots[:, 0]), roots)
        for _ in range(_TUNING_STEPS):
            proposal = EffectsEvidence._improved(found, proposal, draw, solver, _ONLY_STREAM)
        anchor = Anchor.of(proposal, draw, inner.states, self.problem, solver)
        return replace(found, anchor=anchor, states=inner.states)

    def resized(self, particles: int) -> Self:
        inner = self.given_effects
        if inner.particles > 1:
            inner = inner.resized(max(FEWEST_PARTICLES, particles))
        return replace(self, particles=particles, given_effects=inner)

    def differentiable(self) -> Self:
        inner = self.given_effects
        return replace(self, given_effects=inner.differentiable()) if inner.particles > 1 else self

    def for_sampling(self) -> Self:
        return replace(self, given_effects=self.given_effects.for_sampling())

    def _weighted(
        self, draw: Draw, solver: Solver, stream: Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the effects' noise at standard normal ``points``, and its log-weights."""
        assert self.anchor is not None
        with torch.no_grad():
            mean, root = self._improved(self.anchor.carried_to(draw), draw, solver, stream)
        noise, root = Proposal(mean, _WIDER * root).at(points), _WIDER * root
        log_ratio = (points.square().sum(2) - noise.square().sum(2)) / 2 + root.slogdet()[1]
        return noise, self._log_likelihoods(noise, draw, solver, stream) + log_ratio

    def _improved(self, old: Proposal, draw: Draw, solver: Solver, stream: Tensor) -> Proposal:
        """Take a step of Newton's method, on a parabola through the log-likelihood."""
        size = old.mean.shape[1]
        design, solution = parabola(size, old.mean.dtype, old.mean.device)
        values = self._log_likelihoods(old.at(design), draw, solver, stream)
        values = values.maximum(values.amax(0) - 1e4)  # a point that is ruled out
        fitted = (values - values[0]).T @ solution
        sizes, axes = torch.linalg.eigh(fitted[:, size:].reshape(-1, size, size))
        curvature = (axes * sizes.clamp_min(0)[:, None]) @ axes.mT + old.root.mT @ old.root
        sizes, axes = torch.linalg.eigh(curvature)
        slope = fitted[:, :size] - (old.root * old.mean[..., None]).sum(1)
        step = (axes * ((axes * slope[..., None]).sum(1) / sizes)[:, None]).sum(2)
        step = step * (_LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp_max(1)
        widths = sizes.clamp(_MOST_NARROWING**-2, _MOST_NARROWING**2).rsqrt()
        return Proposal(old.at(step[None])[0], old.root @ (axes * widths[:, None]) @ axes.mT)

    def _log_likelihoods(self, noise: Tensor, draw: Draw, solver: Solver, stream: Tensor) -> Tensor:
        """Return each individual's, ``[m, n]``, for the effects' noise ``[m, n, size]``."""
        draw = draw.given(noise.flatten(0, 1), self.problem.example)
        found = self.given_effects.by_individual(draw, solver, stream, *noise.shape[:2])
        return found.to(noise).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
