"""Gaussian mixtures, and the steps of k-means and of EM for whole batches of them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb._support.random import draw_columns

CORRELATED = 6  # leading principal axes, among which a component has a full covariance
_LLOYD_STEPS = 4
_MIN_VARIANCE = 1e-10
_MIN_LOGIT = -60.0  # relative to the largest; smaller responsibilities would be slow denormals


def statistics(points: Tensor, block_size: int) -> Tensor:
    """Return the sufficient statistics ``(1, x, x xᵀ)`` of points ``[..., d]``, as vectors.

    Both steps of EM are linear in them. Of ``x xᵀ`` only the leading square block of ``block_size``
    coordinates and the rest of the diagonal are kept.
    """
    products = BlockDiagonal.outer(points, block_size)
    parts = [torch.ones_like(points[..., :1]), points, products.block.flatten(-2), products.tail]
    return torch.cat(parts, -1)


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """A batch of mixtures of ``k`` Gaussians, for float64 points scaled to order one.

    Attributes:
        weights: ``[*batch, k]``. A component with no weight only pads the batch.
        means: ``[*batch, k, d]``.
        covariances: ``[*batch, k]`` matrices.
    """

    weights: Tensor
    means: Tensor
    covariances: BlockDiagonal

    def __getitem__(self, index: Any) -> "GaussianMixture":
        """Index the batch and the components, from the left."""
        return GaussianMixture(self.weights[index], self.means[index], self.covariances[index])

    @classmethod
    def fit(
        cls, statistics: Tensor, responsibilities: Tensor, block_size: int
    ) -> "GaussianMixture":
        """Take the M-step of EM, given ``responsibilities`` ``[*batch, k, n]`` for ``n`` points.

        ``statistics`` holds each point's ``(1, x, x xᵀ)``. Covariances are dense among the first
        ``block_size`` coordinates, and diagonal in the rest. The new weights are each component's
        total responsibility, so they count points.
        """
        return cls.of_totals(responsibilities.double() @ statistics, block_size)

    @classmethod
    def of_totals(cls, totals: Tensor, block_size: int) -> "GaussianMixture":
        """Return the maximum-likelihood mixture, given each component's summed statistics.

        ``totals`` ``[*batch, k, s]`` holds ``Σ r (1, x, x xᵀ)`` over points with responsibilities
        ``r``, packed as by :func:`statistics`. The weights are the unnormalised counts ``Σ r``.
        Covariances are full among the first ``block_size`` coordinates, and diagonal in the rest.
        """
        counts = totals[..., 0]
        size = (totals.shape[-1] - 1 - block_size**2 + block_size) // 2
        moments = totals[..., 1:] / counts.clamp_min(1e-300)[..., None]
        means, second_moments = moments.tensor_split([size], -1)
        uncentred = BlockDiagonal.unpacked(second_moments, block_size)
        scatter = uncentred - BlockDiagonal.outer(means, block_size)
        return cls(counts, means, scatter + scatter.identity() * _MIN_VARIANCE)

    def shrunk(self) -> "GaussianMixture":
        """Shrink each covariance towards the pooled one, scaled to that component's own size.

        With ``n`` points, ``Σ ← (n Σ + ν c P) / (n + ν)``, where ``P`` is the pooled covariance.
        The prior's weight ``ν`` grows with the dimension, and with the number of coordinates among
        which ``Σ`` is dense. The size ``c = (n tr Σ / tr P + 1) / (n + 1)`` lets a tight component
        stay tight.
        """
        counts = self.weights
        pooled = self.pooled().covariances
        traces = self.covariances.diagonal().sum(-1) / pooled.diagonal().sum(-1)
        c = (counts * traces + 1) / (counts + 1)
        nu = max(self.covariances.block_size / 2 + 1, self.means.shape[-1] / 8)
        data_weight = counts / (counts + nu)
        return replace(
            self, covariances=self.covariances * data_weight + pooled * (c * (1 - data_weight))
        )

    def pooled(self) -> "GaussianMixture":
        """Return the mixture whose components all have the weighted mean of these covariances."""
        entries = self.covariances.packed()
        shares = self.weights / self.weights.sum(-1, keepdim=True)
        mean = (shares[..., None, :] @ entries).expand_as(entries)
        return replace(self, covariances=BlockDiagonal.unpacked(mean, self.covariances.block_size))

    def group_covariances(self, groups: Tensor) -> BlockDiagonal:
        """Return, for each component, the covariance of the sub-mixture of its group.

        ``groups`` ``[*batch, k]`` labels the components. By the law of total covariance, the result
        is ``Σ_j w_j (C_j + (μ_j - μ)(μ_j - μ)ᵀ)``, with weights ``w`` normalised within the group,
        whose mean is ``μ``.
        """
        shares = (groups[..., :, None] == groups[..., None, :]) * self.weights[..., None, :]
        shares = shares / shares.sum(-1, keepdim=True).clamp_min(1e-300)
        block_size = self.covariances.block_size
        between = BlockDiagonal.outer(self.means - shares @ self.means, block_size)
        return BlockDiagonal.unpacked(shares @ (self.covariances + between).packed(), block_size)

    def log_joint(self, statistics: Tensor) -> Tensor:
        """Return ``log w_k N(x; μ_k, Σ_k)`` as ``[*batch, k, n]``, for normalised weights.

        ``statistics`` holds the sufficient statistics ``(1, x, x xᵀ)`` of the ``n`` points.
        """
        return self.natural_parameters @ statistics.mT

    def log_density(self, statistics: Tensor) -> Tensor:
        """Return the log density ``[*batch, n]`` at points, given their :func:`statistics`."""
        return self.log_joint(statistics).logsumexp(-2)

    def responsibilities(self, statistics: Tensor) -> Tensor:
        """Take the E-step of EM: each component's posterior probability, ``[*batch, k, n]``."""
        return normalised(self.log_joint(statistics))

    @cached_property
    def cholesky(self) -> BlockDiagonal:
        """The Cholesky factors ``L`` of the covariances ``L Lᵀ``."""
        return self.covariances.cholesky()

    @cached_property
    def whitening(self) -> BlockDiagonal:
        """The inverses ``L⁻¹`` of the covariances' Cholesky factors."""
        return self.cholesky.inverse()

    @cached_property
    def natural_parameters(self) -> Tensor:
        """The coefficients of ``log w N(x; μ, Σ)`` on ``(1, x, x xᵀ)``, for each component.

        With the precision ``P = Σ⁻¹`` they are
        ``(log w - log det(2π Σ) / 2 - μᵀ P μ / 2, P μ, -P / 2)``.
        """
        precisions = self.whitening.T @ self.whitening
        linear = precisions(self.means)
        log_weights = (self.weights / self.weights.sum(-1, keepdim=True)).log().clamp_min(-1e30)
        log_normalisers = (math.sqrt(2 * math.pi) * self.cholesky.diagonal()).log().sum(-1)
        constant = log_weights - log_normalisers - (linear * self.means).sum(-1) / 2
        return torch.cat([constant[..., None], linear, precisions.packed() / -2], -1)


def normalised(logits: Tensor) -> Tensor:
    """Return the float32 softmax over the components of ``[..., k, n]``, overwriting the logits."""
    if logits.requires_grad:
        return logits.softmax(-2).float()
    weights = logits.sub_(logits.amax(-2, keepdim=True)).float().clamp_min_(_MIN_LOGIT).exp_()
    return weights.div_(weights.sum(-2, keepdim=True))


def k_means(points: Tensor, count: int, runs: int = 1) -> Tensor:
    """Return one-hot memberships ``[runs, count, n]`` of independent runs on points ``[n, d]``.

    Each run starts by k-means++ (Arthur and Vassilvitskii, 2007), which gives even a small and
    distant group a cluster, and takes only four Lloyd steps. Clusters stay empty if there are fewer
    distinct points.
    """
    points = (points - points.mean(0)).float()
    norms = points.square().sum(1)

    def squared_distances(centres: Tensor) -> Tensor:
        return (centres @ points.T).mul_(-2).add_(centres.square().sum(-1, keepdim=True))

    chosen = []
    nearest = torch.ones_like(norms).expand(runs, -1)
    for number in range(count):
        chosen.append(points[draw_columns(nearest + 1e-30)[:, 0]])
        distances = squared_distances(chosen[-1]).add_(norms).clamp_min_(0)
        nearest = nearest.minimum(distances) if number else distances
    centres = torch.stack(chosen, 1)
    for _ in range(_LLOYD_STEPS):
        distances = squared_distances(centres)
        assignments = distances.min(1, keepdim=True).indices
        members = distances.zero_().scatter_(1, assignments, 1)
        sizes = members.sum(2, keepdim=True)
        centres = (members @ points / sizes.clamp_min(1)).where(sizes > 0, centres)
    return members
