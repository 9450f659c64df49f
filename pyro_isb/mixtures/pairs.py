"""The Gaussian Schrödinger bridges between pairs of components of two neighbouring snapshots."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb.groups.mixture import GaussianMixture
from pyro_isb.mixtures.growth import ComponentGrowth
from pyro_isb.mixtures.marginal import Marginal
from pyro_isb.mixtures.reference import LinearReference, Pinned
from pyro_isb.transport.sparse import sparse_plans

_BARRIER = 100.0  # beyond the largest cost, for each step of the longest detour around a crossing
_SMALLEST_PLAN = 32  # entries that are sampled, however few the components are


class Coupling(NamedTuple):
    """Each member's sparse transport plan, as ``[members, pairs, ...]`` padded by zero weights.

    Attributes:
        sources: The index of each pair's earlier component, and ``targets`` that of its later one.
        weights: The pair's share of the earlier population.
        lineages: The lineage of its earlier component; all zero without growth.
        log_growth: The log of the factor by which that share changes until the later time.
        growth_slopes: The gradient of an individual's log growth in its whitened state.
        growth_errors: The standard error of ``log_growth``.
    """

    sources: Tensor
    targets: Tensor
    weights: Tensor
    lineages: Tensor
    log_growth: Tensor
    growth_slopes: Tensor
    growth_errors: Tensor


def couple(
    first: GaussianMixture,
    last: GaussianMixture,
    reference: LinearReference,
    growth: ComponentGrowth,
) -> Coupling:
    """Pair the components by entropic transport, at the reference's own noise.

    After whitening by that noise, the cost is ``(|μ − ν|² + |S^½ − T^½|²) / 2``. That bounds half
    the squared Bures-Wasserstein distance, and equals it for covariances that commute. Under
    growth, the earlier masses multiply first, and pairs keep within their lineage.
    """
    F, c, Q = reference.whole
    whitening = Q.cholesky().inverse()

    def features(means: Tensor, covariances: BlockDiagonal) -> Tensor:
        roots = whitening.congruence(covariances).spectral(torch.sqrt)
        return torch.cat([whitening(means), roots.packed()], -1)

    moved = features(F(first.means) + c, F.congruence(first.covariances))
    cost = torch.cdist(moved, features(last.means, last.covariances)).square() / 2
    cost = cost + growth.crosses * (cost.max() + _BARRIER) * sum(cost.shape[1:])
    entries = max(_SMALLEST_PLAN, sum(cost.shape[1:]))
    plan = sparse_plans(cost, first.weights * growth.log_growth.exp(), last.weights, entries)
    masses, chosen = plan.flatten(1).topk(int((plan > 0).sum((1, 2)).max()))
    sources, targets = chosen // plan.shape[2], chosen % plan.shape[2]
    own = torch.arange(len(plan), device=plan.device)[:, None], sources
    log_growth = growth.log_growth[own]
    weights = masses / log_growth.exp()
    return Coupling(
        sources,
        targets,
        weights,
        growth.lineages[own],
        log_growth,
        growth.slopes[own],
        growth.errors[own],
    )


@dataclass(frozen=True, eq=False)
class GaussianBridges:
    """The bridges ``[members, pairs]`` from ``N(μ, S)`` to ``N(ν, T)`` under a linear reference.

    Each is a Gaussian Markov process: the reference, pinned at ends that are jointly Gaussian
    (Bunne et al., 2023). Times are the reference's positions.
    """

    first: Marginal
    last: Marginal
    coupling: Coupling
    reference: LinearReference
    _recent: dict[float, GaussianMixture] = field(
        default_factory=dict, init=False
    )  # a step needs two

    def marginal(self, position: float) -> GaussianMixture:
        """Return the population at a position, with one component for each pair."""
        if position not in self._recent:
            for old in list(self._recent)[:-1]:
                del self._recent[old]
            self._recent[position] = self._marginal(position)
        return self._recent[position]

    def _marginal(self, position: float) -> GaussianMixture:
        pinned, (start, end) = self.reference.pinned(position), self._ends
        means = pinned.A(start.mixture.means) + pinned.B(end.mixture.means) + pinned.e
        return GaussianMixture(self.weights(position), means, self.covariance(position, position))

    def weights(self, position: float) -> Tensor:
        """Return the pairs' masses at a position, each of which grows at a constant rate."""
        share = position / len(self.reference)
        return self.coupling.weights * (share * self.coupling.log_growth).exp()

    def covariance(self, position: float, other: float) -> BlockDiagonal:
        """Return ``Cov(x_position, x_other)`` for each pair, at two positions within one step."""
        if position < other:
            return self.covariance(other, position).T
        later, earlier = self.reference.pinned(position), self.reference.pinned(other)
        return self._through_ends(later, earlier) + self.reference.covariance(position, other)

    @cached_property
    def group_axes(self) -> BlockDiagonal:
        """Approximate eigenvectors of the whitened :meth:`group_covariances`, at all positions."""
        first, last = (
            end.mixture.whitening.congruence(end.group_covariances) for end in self._ends
        )
        return (first + last).eigenvectors()

    def group_covariances(self, position: float) -> BlockDiagonal:
        """Return the covariance that preconditions each pair's mixing.

        At each end it is the covariance of the group that holds that end's component. In between,
        its excess over the pair's own covariance is linear in time.
        """
        first, last = (end.group_covariances - end.mixture.covariances for end in self._ends)
        share = position / len(self.reference)
        return self.marginal(position).covariances + first * (1 - share) + last * share

    def _through_ends(self, later: Pinned, earlier: Pinned) -> BlockDiagonal:
        """Return ``Cov(A x₀ + B x₁, A' x₀ + B' x₁)``."""
        S, T = (end.mixture.covariances for end in self._ends)
        C = self._cross_covariance
        with_start = S @ earlier.A.T + C.T @ earlier.B.T
        with_end = C @ earlier.A.T + T @ earlier.B.T
        return later.A @ with_start + later.B @ with_end

    @cached_property
    def _cross_covariance(self) -> BlockDiagonal:
        """``Cov(x₁, x₀)`` of entropic transport between Gaussians (Janati et al., 2020).

        Let a tilde mean whitened by the reference's noise, after its drift has moved ``x₀``. Then
        ``x̃₁`` regresses on ``x̃₀`` by ``M = R (½ + (¼ + Rᵀ S̃ R)^½)⁻¹ Rᵀ``, where ``T̃ = R Rᵀ``.
        Neither ``S`` nor ``T`` is inverted, so point masses are allowed.
        """
        F, _, Q = self.reference.whole
        S, T = (end.mixture.covariances for end in self._ends)
        noise = Q.cholesky()
        moved = noise.inverse() @ F
        R = noise.inverse() @ T.cholesky()
        inner = (R.T @ moved).congruence(S)
        M = R.congruence(inner.spectral(lambda value: 1 / (0.5 + (0.25 + value).sqrt())))
        return noise @ M @ moved @ S

    @cached_property
    def _ends(self) -> tuple[Marginal, Marginal]:
        """The two snapshots' components, in the order of the pairs."""
        weights = self.coupling.weights
        members = torch.arange(len(weights), device=weights.device)[:, None]

        def of_pairs(end: Marginal, components: Tensor) -> Marginal:
            return Marginal(
                end.mixture[members, components], end.group_covariances[members, components]
            )

        return of_pairs(self.first, self.coupling.sources), of_pairs(
            self.last, self.coupling.targets
        )
