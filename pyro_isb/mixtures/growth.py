"""The factor by which each mixture component's mass grows from one snapshot to the next."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb.groups.lineages import LARGEST_LOG_CHANGE, Lineages
from pyro_isb.groups.mixture import GaussianMixture, statistics
from pyro_isb.mixtures.marginal import Clustering

_MAX_REGRESSION_ROWS = 4096


class GrowthEvidence(NamedTuple):
    """The data from which growth between two consecutive snapshots is estimated.

    Attributes:
        lineages: For each ensemble member, the lineage label of every row of both snapshots. No
            mass moves between lineages, so a change in a lineage's share is growth.
        log_prior: The user's prior growth rate at each earlier row, times the duration; or zeros.
    """

    lineages: Sequence[Lineages]
    log_prior: Tensor


class ComponentGrowth(NamedTuple):
    """The growth of each mixture component of a snapshot, until the next snapshot.

    Attributes:
        log_growth: The log of the factor by which the component's share of the population
            changes, ``[members, k]``.
        slopes: The gradient of an individual's log growth in its whitened state within the
            component, ``[members, k, d]``; ``[members, k, 0]`` without prior rates.
        errors: The standard error of ``log_growth``, from the snapshots' finite samples.
        lineages: The lineage label of each component, ``[members, k]``.
        crosses: Whether a component and one of the next snapshot lie in different lineages, and so
            may not be coupled, ``[members, k, k']``.
    """

    log_growth: Tensor
    slopes: Tensor
    errors: Tensor
    lineages: Tensor
    crosses: Tensor

    @classmethod
    def none(cls, first: GaussianMixture, last: GaussianMixture) -> "ComponentGrowth":
        """Return zero growth, with any component of ``first`` free to couple to any of ``last``."""
        zeros = torch.zeros_like(first.weights)
        crosses = (zeros[:, :, None] * last.weights[:, None]).bool()
        return cls(zeros, first.means[..., :0], zeros, zeros.long(), crosses)

    @classmethod
    def of(
        cls, evidence: GrowthEvidence, points: Tensor, first: Clustering, last: Clustering
    ) -> "ComponentGrowth":
        """Estimate the growth of each component of the earlier mixtures ``first``, until ``last``.

        The prior log growth is regressed on the earlier snapshot's ``points`` ``[n, d]`` in each
        component. A constant for each lineage (a set of clusters linked by descent) then matches
        that lineage's share of the later snapshot. With ``p`` and ``p'`` its shares of the ``n``
        earlier and ``n'`` later points::

            log_growth = prior + log(p' / the share that the prior predicts)
            errors²    = (1 − p) / (n p) + (1 − p') / (n' p')

        The log ratio is clipped, and the result normalised to keep the total mass. The error is
        that of two multinomial samples, by the delta method.
        """
        earlier = torch.stack([item.first for item in evidence.lineages]).gather(1, first.exemplars)
        later = torch.stack([item.last for item in evidence.lineages]).gather(1, last.exemplars)
        crosses = earlier[:, :, None] != later[:, None]
        same_lineage = (earlier[:, :, None] == earlier[:, None]).double()
        weights = first.mixture.weights
        log_prior, slopes = _regression(first.mixture, points, evidence.log_prior)

        def normalised(log_growth: Tensor) -> Tensor:
            return log_growth - (weights.log() + log_growth).logsumexp(1, keepdim=True)

        share_before = (same_lineage * weights[:, None]).sum(2)
        share_expected = (same_lineage * (weights * normalised(log_prior).exp())[:, None]).sum(2)
        share_after = (~crosses * last.mixture.weights[:, None]).sum(2)
        change = (share_after / share_expected.clamp_min(1e-300)).log()
        log_growth = normalised(log_prior + change.clamp(-LARGEST_LOG_CHANGE, LARGEST_LOG_CHANGE))
        sizes = len(points), len(evidence.lineages[0].last)
        variances = [
            (1 - share).clamp_min(0) / (count * share).clamp_min(1)
            for share, count in zip((share_before, share_after), sizes, strict=True)
        ]
        return cls(log_growth, slopes, (variances[0] + variances[1]).sqrt(), earlier, crosses)


def _regression(mixture: GaussianMixture, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Regress ``values`` ``[n]`` on ``points`` ``[n, d]`` within each component of ``mixture``.

    At most 4,096 evenly strided points are used, weighted by their responsibilities. Return the
    mean value ``[members, k]``, and the slope ``[members, k, d]`` in the component's whitened
    coordinates. If the values are all zero, the slopes are empty, ``[members, k, 0]``.
    """
    if not values.any():
        return torch.zeros_like(mixture.weights), mixture.means[..., :0]
    stride = 1 + len(points) // _MAX_REGRESSION_ROWS
    points, values = points[::stride], values[::stride].double()
    sufficient = statistics(points, mixture.covariances.block_size)
    weights = mixture.responsibilities(sufficient).double()
    weights = weights / weights.sum(2, keepdim=True)
    means = weights @ values
    covariances = (weights * (values - means[..., None])) @ points
    return means, mixture.whitening(covariances) * (mixture.weights > 0)[..., None]
