"""Mixtures of Gaussians that describe a cloud, and the groups that their components form."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest
from pyro_isb._support.random import draw_columns

ROUNDS = 5  # of k-means, and then of EM
_CORRELATED = 6  # leading coordinates
_FLOOR, _RIDGE = 1e-12, 1e-4  # added to each variance: a number, and a share of itself
_HOPS = 2**8  # between overlapping components, which reach all of a group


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
    def fit(cls, x: Tensor, responsibilities: Tensor) -> "Mixture":
        """Take the M-step of EM. ``responsibilities`` ``[n, components]`` include any weights."""
        sizes, size = responsibilities.sum(0).clamp_min(1e-300), x.shape[1]
        moments = (responsibilities / sizes).T @ _powers(x)
        means, rank = moments[:, :size], min(size, _CORRELATED)
        squares, others = (moments - _powers(means))[:, size:].tensor_split([rank**2], 1)
        covariances = squares.view(-1, rank, rank)
        ridge = _RIDGE * covariances.diagonal(dim1=1, dim2=2).abs() + _FLOOR
        return cls(sizes.log(), means, covariances + ridge.diag_embed(), others.abs() + _FLOOR)

    def responsibilities(self, x: Tensor) -> Tensor:
        """Return each component's share ``[n, components]`` of the density at the points."""
        logits = torch.addmm(self._natural[0], _powers(x), self._natural[1])
        logits = logits.sub_(logits.amax(1, keepdim=True)).float().clamp_min_(-60).exp_()
        return logits.div_(logits.sum(1, keepdim=True))

    def groups(self, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
        """Return the covariances and variances of each component's group.

        That is all that a long walk between overlapping components reaches from it.
        """
        overlaps = (responsibilities.T @ responsibilities).double()
        overlaps.diagonal().add_(1e-300)
        reached = torch.linalg.matrix_power(overlaps / overlaps.sum(1, keepdim=True), _HOPS)
        gaps = self.means - (reached @ self.means)[:, None]
        lead, rest = gaps.tensor_split([self.covariances.shape[1]], 2)
        between = (reached[..., None] * lead).mT @ lead
        within = torch.tensordot(reached, self.covariances, 1)
        return between + within, (reached[..., None] * (self.variances + rest.square())).sum(1)

    @cached_property
    def root(self) -> Tensor:
        """The Cholesky factors of the covariances."""
        return torch.linalg.cholesky(self.covariances)

    @cached_property
    def _natural(self) -> tuple[Tensor, Tensor]:
        """The log densities' constants, and their coefficients on the powers of a point."""
        precisions = torch.cholesky_inverse(self.root)
        lead, rest = self.means.tensor_split([precisions.shape[1]], 1)
        slopes = torch.cat([(precisions @ lead[..., None])[..., 0], rest / self.variances], 1)
        volumes = 2 * self.root.diagonal(dim1=1, dim2=2).log().sum(1) + self.variances.log().sum(1)
        constants = self.log_shares - ((slopes * self.means).sum(1) + volumes) / 2
        return constants, torch.cat(
            [slopes, precisions.flatten(1) / -2, -0.5 / self.variances], 1
        ).T


def _powers(x: Tensor) -> Tensor:
    """Return the coordinates, the products of the leading ones, and the squares of the others."""
    lead, rest = x.tensor_split([_CORRELATED], 1)
    return torch.cat([x, (lead[:, :, None] * lead[:, None]).flatten(1), rest.square()], 1)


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
