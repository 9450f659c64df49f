"""Fitting an ensemble: a Gaussian mixture for each snapshot, and couplings of consecutive ones."""

from collections.abc import Mapping
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.random import seeded
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.mixtures.basis import Basis
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.mixtures.growth import ComponentGrowth, GrowthEvidence
from pyro_isb.mixtures.marginal import Marginal, choose_sizes, cluster
from pyro_isb.mixtures.pairs import couple
from pyro_isb.mixtures.reference import AffineGaussian, LinearReference


def fit_ensemble(
    grid: TimeGrid,
    basis: Basis,
    steps: AffineGaussian,
    clouds: Mapping[int, Tensor],
    groups: Mapping[int, Tensor],
    *,
    members: int,
    has_real_noise: bool,
    growth: Mapping[int, GrowthEvidence] | None = None,
) -> tuple[MixtureEnsemble, Tensor]:
    """Fit an ensemble of ``members`` Gaussian-mixture bridges through the snapshots ``clouds``.

    The members' k-means starts and bootstraps have a fixed seed, so the same clouds always give the
    same mixtures. Only the sampling of the couplings takes the current random stream.

    Args:
        steps: The reference SDE's transition over each step of the grid, in the ``basis``.
        clouds: Each snapshot's states ``[n, *event]``, by increasing grid index.
        groups: Each state's cluster label ``[n]``, by the same indices. No component spans two.
        has_real_noise: Whether the diffusion is declared or learned, and not only assumed.
        growth: What is known of the growth from each snapshot to the next, by the earlier one's
            grid index; ``None`` if the population does not grow.

    Returns:
        The ensemble, and the mean negative log-likelihood of a state before each step of EM.
    """
    knots = list(clouds)
    block_size = steps.F.block_size
    partitions = {knot: groups[knot].expand(members, -1) for knot in knots}
    for start, end in pairwise(knots if growth else ()):
        assert growth is not None
        earlier = torch.stack([item.first for item in growth[start].lineages])
        later = torch.stack([item.last for item in growth[start].lineages])
        partitions[start] = _common_refinement(partitions[start], earlier)
        partitions[end] = _common_refinement(partitions[end], later)

    clusterings = {}
    marginals: list = []
    projected = [basis.inward(cloud) for cloud in clouds.values()]
    counts = choose_sizes(projected, block_size, has_real_noise=has_real_noise)
    for knot, points, count in zip(knots, projected, counts, strict=True):
        with seeded(0, len(marginals)):
            clustering = clusterings[knot] = cluster(points, partitions[knot], count, block_size)
        covariances = clustering.mixture.group_covariances(groups[knot][clustering.exemplars])
        marginals.append(Marginal(clustering.mixture, covariances))

    couplings = []
    for start, end in pairwise(knots):
        first, last = clusterings[start], clusterings[end]
        if growth:
            component_growth = ComponentGrowth.of(
                growth[start], basis.inward(clouds[start]), first, last
            )
        else:
            component_growth = ComponentGrowth.none(first.mixture, last.mixture)
        reference = LinearReference(steps.at(slice(start, end)))
        couplings.append(couple(first.mixture, last.mixture, reference, component_growth))
    losses = torch.stack([item.losses for item in clusterings.values()]).mean(0)
    return MixtureEnsemble(grid, basis, steps, knots, marginals, couplings), losses


def _common_refinement(first: Tensor, second: Tensor) -> Tensor:
    """Return labels ``[members, n]`` that two points share only if they do in both labellings."""
    codes = first * (second.max() + 1) + second
    return torch.stack([row.unique(return_inverse=True)[1] for row in codes])
