"""Mixtures of Gaussians that describe a cloud."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest
from pyro_isb._support.random import draw_columns

ROUNDS = 5  # of k-means, and then of EM
CORRELATED = 6  # leading coordinates
_FLOOR, _RIDGE = 1e-12, 1e-4  # added to each variance: a number, and a share of itself


class Statistics:
    """The sufficient statistics of points ``[n, d]``, in which both steps of EM are linear.

    Attributes:
        values: ``[statistics, n]``: one, the coordinates, the products of the leading ones, and
            the squares of the others.
    """

    def __init__(self, points: Tensor) -> None:
        x = points.T.contiguous()
        lead, rest = x.tensor_split([CORRELATED])
        products = (lead[:, None] * lead).flatten(0, 1)
        self.size = len(x)
        self.values = torch.cat([torch.ones_like(x[:1]), x, products, rest.square()])


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussians for float64 points ``[n, d]`` of about size one, on their principal axes.

    Attributes:
        means: ``[components, d]``.
        covariances: Those of the leading coordinates, ``[components, r, r]``.
        variances: Those of the others, which are independent, ``[components, d - r]``.
    """

    log_shares: Tensor
    means: Tensor
    covariances: Tensor
    variances: Tensor

    @classmethod
    def fit(cls, statistics: Statistics, responsibilities: Tensor) -> "Mixture":
        """Take the M-step of EM. ``responsibilities`` ``[components, n]`` include any weights."""
        totals = responsibilities.double() @ statistics.values.T
        sizes = totals[:, 0].clamp_min(1e-300)
        size, rank = statistics.size, min(statistics.size, CORRELATED)
        means, products, squares = (totals[:, 1:] / sizes[:, None]).split(
            [size, rank**2, size - rank], 1
        )
        lead, rest = means.split([rank, size - rank], 1)
        covariances = products.view(-1, rank, rank) - lead[:, :, None] * lead[:, None]
        diagonal = covariances.diagonal(dim1=1, dim2=2)
        diagonal += _RIDGE * diagonal.abs() + _FLOOR
        return cls(sizes.log(), means, covariances, (squares - rest.square()).abs() + _FLOOR)

    def responsibilities(self, statistics: Statistics) -> Tensor:
        """Return each component's share ``[components, n]`` of the density at the points."""
        logits = self._natural @ statistics.values
        logits = logits.sub_(logits.amax(0)).float().clamp_min_(-60).exp_()
        return logits.div_(logits.sum(0))

    def pooled(self) -> "Mixture":
        """Return the mixture whose components all have the mean of these covariances."""
        shares = self.log_shares.softmax(0)
        covariance, variance = (
            torch.tensordot(shares, x, 1) for x in (self.covariances, self.variances)
        )
        return replace(
            self,
            covariances=covariance.expand_as(self.covariances),
            variances=variance.expand_as(self.variances),
        )

    def log_density(self, statistics: Statistics) -> Tensor:
        """Return the log density at the points, up to a constant."""
        return (self._natural @ statistics.values).logsumexp(0) - self.log_shares.logsumexp(0)

    def joined(self, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Return the covariances and variances of each component's group, given those ``[k]``."""
        members = self.log_shares.where(groups[:, None] == groups, -torch.inf).softmax(1)
        gaps = self.means - (members @ self.means)[:, None]
        lead, rest = gaps.tensor_split([self.covariances.shape[1]], 2)
        between = (members[..., None] * lead).mT @ lead
        within = torch.tensordot(members, self.covariances, 1)
        return between + within, (members[..., None] * (self.variances + rest.square())).sum(1)

    @cached_property
    def root(self) -> Tensor:
        """The Cholesky factors of the covariances."""
        return torch.linalg.cholesky(self.covariances)

    @cached_property
    def _natural(self) -> Tensor:
        """The natural parameters: each log density's coefficients on a point's statistics."""
        precisions = torch.cholesky_inverse(self.root)
        lead, rest = self.means.tensor_split([precisions.shape[1]], 1)
        slopes = torch.cat([(precisions @ lead[..., None])[..., 0], rest / self.variances], 1)
        volumes = 2 * self.root.diagonal(dim1=1, dim2=2).log().sum(1) + self.variances.log().sum(1)
        constants = self.log_shares - ((slopes * self.means).sum(1) + volumes) / 2
        quadratic = [precisions.flatten(1) / -2, -0.5 / self.variances]
        return torch.cat([constants[:, None], slopes, *quadratic], 1)


def clusters(points: Tensor, count: int) -> Tensor:
    """Return the memberships ``[n, count]`` of k-means, which gives even a small far group one."""
    points = (points - points.mean(0)).float()
    chosen, squares = [], torch.ones_like(points[:, 0])
    for number in range(count):
        chosen.append(draw_columns(squares[None] + 1e-30)[0])
        new = (points - points[chosen[-1]]).square().sum(1)
        squares = squares.minimum(new) if number else new
    centres = points[torch.cat(chosen)]
    for _ in range(ROUNDS):
        members = torch.nn.functional.one_hot(nearest(points, centres)[:, 0], count).float()
        centres = members.T @ points / members.sum(0).clamp_min(1)[:, None]
    return members
