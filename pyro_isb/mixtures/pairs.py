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

_CROSSING_PENALTY = 100.0  # added to the largest cost, to forbid pairs across lineages
_MIN_PLAN_ENTRIES = 32  # that are sampled, however few the components are


class Coupling(NamedTuple):
    """A sparse transport plan between two snapshots' mixture components, for each ensemble member.

    Each field is ``[members, pairs, ...]``, with one entry for each coupled pair of components.
    Pairs with zero weight are padding.

    Attributes:
        sources: The index of the pair's earlier component.
        targets: The index of its later component.
        weights: The pair's share of the earlier population.
        lineages: The lineage of its earlier component; all zero without growth.
        log_growth: The log of the factor by which its share changes until the later time.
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
    """Couple the components of two consecutive snapshots' mixtures, by entropic optimal transport.

    The components of ``first`` are pushed through the ``reference`` SDE's drift, and both mixtures
    are whitened by its noise. Between ``N(μ, S)`` and ``N(ν, T)`` the cost is then
    ``(|μ − ν|² + |S^½ − T^½|²) / 2``, at ε = 1. That bounds half the squared Bures-Wasserstein
    distance, and equals it for covariances that commute. The earlier weights are first multiplied
    by their ``growth``, and the pairs that ``growth`` marks as unrelated by descent are forbidden.
    The result is a sparse random plan near the entropic one, for each ensemble member.
    """
    F, c, Q = reference.whole
    whitening = Q.cholesky().inverse()

    def features(means: Tensor, covariances: BlockDiagonal) -> Tensor:
        roots = whitening.congruence(covariances).spectral(torch.sqrt)
        return torch.cat([whitening(means), roots.packed()], -1)

    predicted = features(F(first.means) + c, F.congruence(first.covariances))
    cost = torch.cdist(predicted, features(last.means, last.covariances)).square() / 2
    # A pair across lineages costs more than any chain of pairs within them.
    cost = cost + growth.crosses * (cost.max() + _CROSSING_PENALTY) * sum(cost.shape[1:])
    entries = max(_MIN_PLAN_ENTRIES, sum(cost.shape[1:]))
    plan = sparse_plans(cost, first.weights * growth.log_growth.exp(), last.weights, entries)
    num_pairs = int((plan > 0).sum((1, 2)).max())
    masses, chosen = plan.flatten(1).topk(num_pairs)
    sources, targets = chosen // plan.shape[2], chosen % plan.shape[2]
    source_index = torch.arange(len(plan), device=plan.device)[:, None], sources
    log_growth = growth.log_growth[source_index]
    weights = masses / log_growth.exp()
    return Coupling(
        sources,
        targets,
        weights,
        growth.lineages[source_index],
        log_growth,
        growth.slopes[source_index],
        growth.errors[source_index],
    )


@dataclass(frozen=True, eq=False)
class GaussianBridges:
    """Schrödinger bridges between coupled components ``N(μ, S)`` and ``N(ν, T)`` of two mixtures.

    They form a batch ``[members, pairs]``. Each is a Gaussian Markov process: the linear reference
    SDE, conditioned on end points ``x₀`` and ``x₁`` that are jointly Gaussian (Bunne et al., 2023).
    A *position* is a time, counted in grid steps from the earlier snapshot.
    """

    first: Marginal
    last: Marginal
    coupling: Coupling
    reference: LinearReference
    # The last two marginals by position, since a step needs those at both its ends.
    _recent: dict[float, GaussianMixture] = field(default_factory=dict, init=False)

    def marginal(self, position: float) -> GaussianMixture:
        """Return the marginal at ``position`` grid steps after the earlier snapshot, with caching.

        It is a Gaussian mixture for each ensemble member, with one component for each bridge.
        """
        if position not in self._recent:
            for old in list(self._recent)[:-1]:
                del self._recent[old]
            self._recent[position] = self._marginal(position)
        return self._recent[position]

    def _marginal(self, position: float) -> GaussianMixture:
        """Compute the bridges' Gaussian mixture at ``position`` grid steps, without caching."""
        pinned = self.reference.pinned(position)
        start, end = self._ends
        means = pinned.A(start.mixture.means) + pinned.B(end.mixture.means) + pinned.e
        return GaussianMixture(self.weights(position), means, self.covariance(position, position))

    def weights(self, position: float) -> Tensor:
        """Return the bridges' masses ``[members, pairs]`` at ``position`` grid steps, under growth.

        They are ``weights * exp(s * log_growth)`` of the coupling, where ``s`` is the elapsed
        fraction of the interval between the two snapshots.
        """
        fraction = position / len(self.reference)
        return self.coupling.weights * (fraction * self.coupling.log_growth).exp()

    def covariance(self, position: float, other: float) -> BlockDiagonal:
        """Return each bridge's ``Cov(x_position, x_other)``.

        Both times are counted in grid steps from the earlier snapshot. By the law of total
        covariance, it is the covariance of the means given both end points, plus the reference
        SDE's covariance given both end points.
        """
        if position < other:
            return self.covariance(other, position).T
        later, earlier = self.reference.pinned(position), self.reference.pinned(other)
        return self._covariance_through_ends(later, earlier) + self.reference.covariance(
            position, other
        )

    @cached_property
    def group_axes(self) -> BlockDiagonal:
        """Approximate eigenvectors of each bridge's whitened Langevin preconditioner, at any time.

        They are the eigenvectors of the sum, over the two snapshots, of the covariance of the
        cluster that contains the bridge's component, whitened by the component's own covariance.
        """
        first, last = (
            end.mixture.whitening.congruence(end.group_covariances) for end in self._ends
        )
        return (first + last).eigenvectors()

    def group_covariances(self, position: float) -> BlockDiagonal:
        """Return the preconditioner of each bridge's Langevin dynamics, at ``position`` grid steps.

        At each snapshot it is the covariance of the whole cluster that contains the bridge's
        component. In between, its excess over the bridge's own covariance is interpolated.
        """
        first, last = (end.group_covariances - end.mixture.covariances for end in self._ends)
        fraction = position / len(self.reference)
        return self.marginal(position).covariances + first * (1 - fraction) + last * fraction

    def _covariance_through_ends(self, later: Pinned, earlier: Pinned) -> BlockDiagonal:
        """Return ``Cov(A x₀ + B x₁, A' x₀ + B' x₁)`` over each bridge's end points ``x₀``, ``x₁``.

        ``A`` and ``B`` are the coefficients of ``later``; ``A'`` and ``B'`` those of ``earlier``.
        """
        S, T = (end.mixture.covariances for end in self._ends)
        C = self._cross_covariance
        with_start = S @ earlier.A.T + C.T @ earlier.B.T
        with_end = C @ earlier.A.T + T @ earlier.B.T
        return later.A @ with_start + later.B @ with_end

    @cached_property
    def _cross_covariance(self) -> BlockDiagonal:
        """``Cov(x₁, x₀)`` under entropic transport from ``N(μ, S)`` to ``N(ν, T)``, by bridge.

        For the reference's transition ``N(F x₀ + c, L Lᵀ)``, whiten both ends: ``x̃₀ = L⁻¹ F x₀``
        has the covariance ``S̃``, and ``x̃₁ = L⁻¹ x₁`` has ``R Rᵀ``. Then (Janati et al., 2020)::

            M = R (½ + (¼ + Rᵀ S̃ R)^½)⁻¹ Rᵀ,    Cov(x₁, x₀) = L M L⁻¹ F S

        Neither ``S`` nor ``T`` is inverted, so point masses are allowed.
        """
        F, _, Q = self.reference.whole
        S, T = (end.mixture.covariances for end in self._ends)
        L = Q.cholesky()
        whitened_F = L.inverse() @ F
        R = L.inverse() @ T.cholesky()
        inner = (R.T @ whitened_F).congruence(S)  # Rᵀ S̃ R
        M = R.congruence(inner.spectral(lambda value: 1 / (0.5 + (0.25 + value).sqrt())))
        return L @ M @ whitened_F @ S

    @cached_property
    def _ends(self) -> tuple[Marginal, Marginal]:
        """Each bridge's component at the earlier and the later snapshot, ``[members, pairs]``."""
        weights = self.coupling.weights
        members = torch.arange(len(weights), device=weights.device)[:, None]

        def of_pairs(end: Marginal, components: Tensor) -> Marginal:
            return Marginal(
                end.mixture[members, components], end.group_covariances[members, components]
            )

        first = of_pairs(self.first, self.coupling.sources)
        last = of_pairs(self.last, self.coupling.targets)
        return first, last
