"""Multivariate t distributions and their mixtures: the proposals of the posterior samplers."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.linalg import root
from pyro_isb._support.random import new_seed

_DF = 8  # degrees of freedom of every t distribution
_EM_STEPS = 3


@dataclass(frozen=True, eq=False)
class MultivariateT:
    """A multivariate t distribution with 8 degrees of freedom. Calling it gives the log density.

    Attributes:
        mean: The location, ``[..., 1, D]``.
        root: The lower Cholesky factor of the scale matrix, ``[..., D, D]``.
    """

    mean: Tensor
    root: Tensor

    def sample(self, *shape: int) -> Tensor:
        """Return draws ``[*shape, D]``: ``mean + root z / sqrt(χ² / df)``, with ``z ~ N(0, I)``."""
        z = self.mean.new_empty(*shape, self.mean.shape[-1] + _DF).normal_()
        z = z[..., _DF:] / z[..., :_DF].square().mean(-1, keepdim=True).sqrt()
        return self.mean + z @ self.root.mT

    def whiten(self, shifts: Tensor) -> Tensor:
        """Return ``root⁻¹ v`` for each displacement ``v`` in ``shifts`` ``[..., m, D]``."""
        return torch.linalg.solve_triangular(self.root, shifts.mT, upper=False).mT

    def __call__(self, x: Tensor) -> Tensor:
        size = x.shape[-1]
        squared_distances = self.whiten(x - self.mean).square().sum(-1)
        constant = math.lgamma((_DF + size) / 2) - math.lgamma(_DF / 2)
        constant -= size / 2 * math.log(_DF * math.pi)
        log_determinant = self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return constant - log_determinant - (_DF + size) / 2 * (squared_distances / _DF).log1p()


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """A batch of mixtures of ``k`` multivariate t distributions.

    Calling it gives the log density ``[batch, m]`` of points ``[batch, m, D]``.

    Attributes:
        log_shares: The log mixture weights, ``[batch, k]``.
        parts: The components, with the batch shape ``[batch, k]``.
    """

    log_shares: Tensor
    parts: MultivariateT

    @classmethod
    def of(cls, single: MultivariateT) -> "StudentMixture":
        """Wrap one t distribution as a batch of one mixture with one component."""
        parts = MultivariateT(single.mean[None, None], single.root[None, None])
        return cls(single.mean.new_zeros(1, 1), parts)

    @classmethod
    def m_step(cls, x: Tensor, responsibilities: Tensor) -> "StudentMixture":
        """Return the mixture with the weighted moments of the points ``x`` ``[batch, m, D]``.

        This is the M-step of Gaussian EM. ``responsibilities`` ``[batch, k, m]`` sum to the
        effective number of points. A component with ``n`` of them gains ``D / (D + n)`` times the
        pooled covariance, so that it cannot collapse.
        """
        dimension = x.shape[2]
        sizes = responsibilities.sum(2) + 1e-9
        total = sizes.sum(1, keepdim=True)
        weights = (responsibilities / sizes[..., None])[..., None]
        mean = weights.mT @ x[:, None]
        covariance = (weights * (x[:, None] - mean)).mT @ (x[:, None] - mean)
        pooled = ((sizes / total)[..., None, None] * covariance).sum(1, keepdim=True)
        shrinkage = (dimension / (dimension + sizes))[..., None, None]
        ridge = pooled.diagonal(dim1=2, dim2=3) * ((dimension / total[..., None]) ** 3 + 1e-10)
        factors = root(covariance + shrinkage * pooled + torch.diag_embed(ridge + 1e-18))
        return cls((sizes / total).log(), MultivariateT(mean, factors))

    @classmethod
    def fit(
        cls, x: Tensor, weights: Tensor, count: int, earlier: "StudentMixture | None" = None
    ) -> "StudentMixture":
        """Fit ``count`` components to points ``x`` ``[batch, m, D]`` with ``weights``, by EM.

        EM starts from the mixture ``earlier``; or from random centres, if there is none or one of
        its components has almost no weight.
        """
        if count == 1:
            return cls.m_step(x, weights[:, None])
        if earlier is None or earlier.log_shares.min() < math.log(0.02 / count):
            single = cls.m_step(x, weights[:, None]).parts
            z = (x - single.mean[:, 0]) / single.root[:, 0].norm(dim=2)[:, None]
            centres = z.gather(1, weights.multinomial(count)[..., None].expand(-1, -1, x.shape[2]))
            responsibilities = (-4 * torch.cdist(centres, z).square()).softmax(1)
            earlier = cls.m_step(x, responsibilities * weights[:, None])
        for _ in range(_EM_STEPS):
            earlier = cls.m_step(x, earlier.terms(x).softmax(1) * weights[:, None])
        return earlier

    def widened(self, factor: float) -> "StudentMixture":
        """Return the mixture with each component stretched by ``factor`` about its own mean."""
        parts = MultivariateT(self.parts.mean, factor * self.parts.root)
        return StudentMixture(self.log_shares, parts)

    def joined(self, other: "StudentMixture", share: float) -> "StudentMixture":
        """Return the mixture ``(1 - share) self + share other``."""
        log_shares = [self.log_shares + math.log(1 - share), other.log_shares + math.log(share)]
        means = torch.cat([self.parts.mean, other.parts.mean], 1)
        roots = torch.cat([self.parts.root, other.parts.root], 1)
        return StudentMixture(torch.cat(log_shares, 1), MultivariateT(means, roots))

    def terms(self, x: Tensor) -> Tensor:
        """Return ``log weight_k + log t_k(x)`` ``[batch, k, m]``, for points ``[batch, m, D]``."""
        return self.log_shares[..., None] + self.parts(x[:, None])

    def __call__(self, x: Tensor) -> Tensor:
        return self.terms(x).logsumexp(1)

    def sample(self, count: int) -> Tensor:
        """Return independent draws ``[batch, count, D]``."""
        chosen = torch.multinomial(self.log_shares.exp(), count, replacement=True)
        draws = self.parts.sample(*self.log_shares.shape, count)
        return draws.gather(1, chosen[:, None, :, None].expand_as(draws[:, :1]))[:, 0]

    def sample_evenly(self, count: int) -> Tensor:
        """Return draws ``[count, D]`` of the batch's first mixture, from scrambled Sobol points."""
        from scipy.special import chdtri

        means, roots = self.parts.mean[0, :, 0], self.parts.root[0]
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(means.shape[1] + 2, True, new_seed())
            uniforms = engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        chi_squares = torch.from_numpy(chdtri(_DF, uniforms[:, -1:].numpy()))
        z = torch.special.ndtri(uniforms[:, :-2]) / (chi_squares / _DF).sqrt()
        cumulative_weights = self.log_shares[0].exp().cumsum(0)
        chosen = torch.searchsorted(cumulative_weights, uniforms[:, -2].contiguous())
        chosen = chosen.clamp_max(len(means) - 1)
        return (means[:, None] + z @ roots.mT)[chosen, torch.arange(count, device="cpu")]
