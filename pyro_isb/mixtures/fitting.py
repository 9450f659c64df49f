"""Fitting an ensemble: a mixture for each cloud, and a coupling for each pair of neighbours."""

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
    """Return the ensemble, and its mean negative log-likelihood before each step of EM.

    The members' k-means starts and bootstraps have a fixed seed, so the same clouds always give the
    same mixtures. Only the sampling of the couplings takes the current random stream.

    Args:
        steps: The reference on each step of the grid, in the ``basis``.
        clouds: States by increasing grid index, from the first to the last.
        groups: The label of each state's group, by the same indices.
        has_real_noise: Whether the diffusion is declared or learned, and not only assumed.
        growth: If there is any, that from each cloud to the next, by the earlier one's index.
    """
    knots, block_size = list(clouds), steps.F.block_size
    partitions = {knot: groups[knot].expand(members, -1) for knot in knots}
    for start, end in pairwise(knots if growth else ()):
        assert growth is not None
        own = growth[start].lineages
        partitions[start] = _refined(partitions[start], torch.stack([item.first for item in own]))
        partitions[end] = _refined(partitions[end], torch.stack([item.last for item in own]))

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
            grown = ComponentGrowth.of(growth[start], basis.inward(clouds[start]), first, last)
        else:
            grown = ComponentGrowth.none(first.mixture, last.mixture)
        reference = LinearReference(steps.at(slice(start, end)))
        couplings.append(couple(first.mixture, last.mixture, reference, grown))
    losses = torch.stack([item.losses for item in clusterings.values()]).mean(0)
    return MixtureEnsemble(grid, basis, steps, knots, marginals, couplings), losses


def _refined(first: Tensor, second: Tensor) -> Tensor:
    """Label the parts of the common refinement of two partitions ``[members, n]``."""
    codes = first * (second.max() + 1) + second
    return torch.stack([own.unique(return_inverse=True)[1] for own in codes])
