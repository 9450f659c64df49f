"""How much each component of a snapshot multiplies until the next one."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb.groups.lineages import LARGEST_LOG_CHANGE, Lineages
from pyro_isb.groups.mixture import GaussianMixture, statistics
from pyro_isb.mixtures.marginal import Clustering

_REGRESSED_ROWS = 4096


class GrowthEvidence(NamedTuple):
    """What is known of the growth from one cloud to the next.

    Attributes:
        lineages: For each member, the lineage of every row of the two clouds.
        log_prior: The user's prior rate for each earlier row, times the duration; or zeros.
    """

    lineages: Sequence[Lineages]
    log_prior: Tensor


class ComponentGrowth(NamedTuple):
    """The log growth of an individual in an earlier component is ``log_growth + slopes · z``.

    ``z`` is its whitened state within that component. All are ``[members, k, ...]``.

    Attributes:
        errors: The standard error of ``log_growth``, from the sampling of the cells.
        lineages: That of each earlier component.
        crosses: Whether each earlier component and each later one lie in different lineages.
    """

    log_growth: Tensor
    slopes: Tensor
    errors: Tensor
    lineages: Tensor
    crosses: Tensor

    @classmethod
    def none(cls, first: GaussianMixture, last: GaussianMixture) -> "ComponentGrowth":
        """Return that of a population in which nothing grows."""
        zeros = torch.zeros_like(first.weights)
        crosses = (zeros[:, :, None] * last.weights[:, None]).bool()
        return cls(zeros, first.means[..., :0], zeros, zeros.long(), crosses)

    @classmethod
    def of(
        cls, evidence: GrowthEvidence, points: Tensor, first: Clustering, last: Clustering
    ) -> "ComponentGrowth":
        """Regress the prior log growth on the earlier ``points``, and add a constant by lineage.

        The constant gives each lineage its share of the later cloud. Its standard error is that of
        two multinomial samples, by the delta method.
        """
        earlier = torch.stack([item.first for item in evidence.lineages]).gather(1, first.exemplars)
        later = torch.stack([item.last for item in evidence.lineages]).gather(1, last.exemplars)
        crosses = earlier[:, :, None] != later[:, None]
        relatives = (earlier[:, :, None] == earlier[:, None]).double()
        weights = first.mixture.weights
        log_prior, slopes = _regression(first.mixture, points, evidence.log_prior)

        def normalised(log_growth: Tensor) -> Tensor:
            return log_growth - (weights.log() + log_growth).logsumexp(1, keepdim=True)

        before = (relatives * weights[:, None]).sum(2)
        expected = (relatives * (weights * normalised(log_prior).exp())[:, None]).sum(2)
        after = (~crosses * last.mixture.weights[:, None]).sum(2)
        change = (after / expected.clamp_min(1e-300)).log()
        log_growth = normalised(log_prior + change.clamp(-LARGEST_LOG_CHANGE, LARGEST_LOG_CHANGE))
        sizes = len(points), len(evidence.lineages[0].last)
        variances = [
            (1 - share).clamp_min(0) / (count * share).clamp_min(1)
            for share, count in zip((before, after), sizes, strict=True)
        ]
        return cls(log_growth, slopes, (variances[0] + variances[1]).sqrt(), earlier, crosses)


def _regression(mixture: GaussianMixture, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values' mean in each component, and their covariance with its whitened points.

    If the values are all zero there are no slopes, which are then ``[members, k, 0]``.
    """
    if not values.any():
        return torch.zeros_like(mixture.weights), mixture.means[..., :0]
    every = 1 + len(points) // _REGRESSED_ROWS
    points, values = points[::every], values[::every].double()
    shares = mixture.responsibilities(statistics(points, mixture.covariances.block_size)).double()
    shares = shares / shares.sum(2, keepdim=True)
    means = shares @ values
    covariances = (shares * (values - means[..., None])) @ points
    return means, mixture.whitening(covariances) * (mixture.weights > 0)[..., None]
