"""The tables of one step of the bridge between mixtures.

A state draws a pair by its responsibility, and takes that pair's Gaussian step. That carries the
mixture at one time exactly to the mixture at the next, whatever the length of the step. Tables
have one row for each pair of each member.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb.mixtures.density import MixtureDensity
from pyro_isb.mixtures.mixing import split_table
from pyro_isb.mixtures.pairs import GaussianBridges


@dataclass(frozen=True, eq=False)
class GaussianStep:
    """Each pair's step ``y' − y = (μ' − μ) + (G − I) (y − μ) + H ξ``.

    That is Gaussian conditioning: ``G = Cov(y', y) Σ⁻¹``, and ``H Hᵀ = Σ' − G Σ Gᵀ``.

    Attributes:
        table: ``μ' − μ``, and the packed ``G − I`` and ``H``.
    """

    table: Tensor
    block_size: int

    @classmethod
    def of(cls, bridges: GaussianBridges, before: float, after: float) -> "GaussianStep":
        """Tabulate the step from one position to another, forward or backward."""
        start, end = bridges.marginal(before), bridges.marginal(after)
        whitened = bridges.covariance(after, before) @ start.whitening.T
        G = whitened @ start.whitening
        H = (end.covariances - whitened @ whitened.T).cholesky()
        table = torch.cat([end.means - start.means, (G - G.identity()).packed(), H.packed()], -1)
        return cls(table.flatten(0, 1).float(), G.block_size)

    def draw(self, deviations: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean change of points with these ``y − μ`` ``[n, d]``, and their ``H ξ``."""
        shift, slope, H = split_table(
            self.table.index_select(0, pairs), deviations.shape[1], self.block_size
        )
        return slope(deviations).add_(shift), H(torch.randn_like(deviations))

    def mean_change(self, density: MixtureDensity, tilt: "GrowthTilt", y: Tensor) -> Tensor:
        """Return ``E[y' − y | y]`` over the pairs, for points ``[members, n, d]``."""
        y = y.to(density.natural_parameters)
        shift, slope, _ = split_table(self.table.to(y), y.shape[2], self.block_size)
        if tilt.slopes.shape[1]:
            shift = shift - tilt.differentials - slope(tilt.differentials.to(y))
        coefficients = torch.cat([shift - slope(density.means.to(y)), slope.packed()], 1)
        averaged = density.responsibilities(y).mT.to(y) @ coefficients.unflatten(0, (len(y), -1))
        intercept, slopes = averaged.tensor_split([y.shape[-1]], -1)
        return intercept + BlockDiagonal.unpacked(slopes, self.block_size)(y)


@dataclass(frozen=True, eq=False)
class GrowthTilt:
    """The Feynman-Kac weight of growth over a step: ``exp(a + b · (y − μ))`` within each pair.

    That exponential tilt moves the mean of ``N(μ, Σ)`` by the selection differential ``Σ b``.
    States are shifted back by it, so the weighted population keeps the closed form's marginals.

    Attributes:
        intercepts: ``a``, under which each member's population keeps its total mass.
        slopes: ``b``. It and the ``differentials`` are empty unless the user gave prior rates.
    """

    intercepts: Tensor
    slopes: Tensor
    differentials: Tensor

    @classmethod
    def of(cls, bridges: GaussianBridges, before: float, after: float) -> "GrowthTilt":
        share, coupling = (after - before) / len(bridges.reference), bridges.coupling
        totals = [bridges.weights(position).sum(1, keepdim=True) for position in (before, after)]
        slopes = differentials = share * coupling.growth_slopes
        intercepts = share * coupling.log_growth - (totals[1] / totals[0]).log()
        intercepts = intercepts - slopes.square().sum(2) / 2
        if slopes.shape[2]:
            mixture = bridges.marginal(before)
            slopes, differentials = mixture.whitening.T(slopes), mixture.cholesky(slopes)
        return cls(*(value.flatten(0, 1).float() for value in (intercepts, slopes, differentials)))

    def weigh(self, deviations: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-weights of points with these ``y − μ``, and ``y − μ`` after the shift."""
        if not self.slopes.shape[1]:
            return self.intercepts[pairs], deviations
        log_growth = self.intercepts[pairs] + (self.slopes[pairs] * deviations).sum(1)
        return log_growth, deviations - self.differentials[pairs]

    def mean_log_growth(self, density: MixtureDensity, y: Tensor) -> Tensor:
        """Return the mean over the pairs, for points ``[members, n, d]``: ``[members, n]``."""
        values = self.intercepts.view(len(y), -1, 1).double()
        if self.slopes.shape[1]:
            slopes = self.slopes.double()
            centred = values - (slopes * density.means).sum(1).view_as(values)
            values = centred + slopes.unflatten(0, (len(y), -1)) @ y.mT
        return (density.responsibilities(y) * values).sum(1)
