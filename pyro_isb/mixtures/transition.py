"""The coefficients of one step of the bridge between Gaussian mixtures.

A state draws a pair of coupled components by its responsibility, and takes a step of that pair's
Gaussian bridge. That carries the mixture at one time exactly to the mixture at the next, whatever
the length of the step. Tables have one row for each pair of each ensemble member.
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
    """The transition of each Gaussian bridge, from its marginal ``N(μ, Σ)`` to ``N(μ', Σ')``.

    Gaussian conditioning gives, with ``G = Cov(y', y) Σ⁻¹`` and ``H Hᵀ = Σ' − G Σ Gᵀ``::

        y' − y = (μ' − μ) + (G − I) (y − μ) + H ξ,    ξ ~ N(0, I)

    Attributes:
        table: For each bridge, ``μ' − μ`` and the packed ``G − I`` and ``H``.
    """

    table: Tensor
    block_size: int

    @classmethod
    def of(cls, bridges: GaussianBridges, before: float, after: float) -> "GaussianStep":
        """Tabulate the transitions of ``bridges`` from ``before`` to ``after``, in either order.

        Both times are counted in grid steps from the earlier snapshot.
        """
        start, end = bridges.marginal(before), bridges.marginal(after)
        whitened = bridges.covariance(after, before) @ start.whitening.T
        G = whitened @ start.whitening
        H = (end.covariances - whitened @ whitened.T).cholesky()
        table = torch.cat([end.means - start.means, (G - G.identity()).packed(), H.packed()], -1)
        return cls(table.flatten(0, 1).float(), G.block_size)

    def draw(self, deviations: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Return each point's mean displacement over the step, and a draw of its noise, ``[n, d]``.

        ``pairs`` ``[n]`` indexes each point's Gaussian bridge, and ``deviations`` ``[n, d]`` is the
        point less that bridge's mean, ``y − μ``.
        """
        rows = self.table.index_select(0, pairs)
        shift, slope, H = split_table(rows, deviations.shape[1], self.block_size)
        return slope(deviations).add_(shift), H(torch.randn_like(deviations))

    def mean_change(self, density: MixtureDensity, tilt: "GrowthTilt", y: Tensor) -> Tensor:
        """Return the expected displacement ``E[y' − y | y]`` of points ``y`` ``[members, n, d]``.

        Each Gaussian bridge's mean displacement is weighted by its responsibility under
        ``density``. It includes the shift by which ``tilt``, the step's growth weights, is kept
        from moving that bridge's mean.
        """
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
    """The Feynman-Kac weight of a step's growth: ``exp(a + b · (y − μ))`` in each Gaussian bridge.

    That exponential tilt moves the mean of ``N(μ, Σ)`` by the selection differential ``Σ b``.
    States are shifted back by it, so the weighted population keeps the bridges' marginals.

    Attributes:
        intercepts: ``a``, normalised so that each ensemble member keeps its total mass.
        slopes: ``b``. It has no columns unless the user gave prior growth rates.
        differentials: ``Σ b``, shaped like ``slopes``.
    """

    intercepts: Tensor
    slopes: Tensor
    differentials: Tensor

    @classmethod
    def of(cls, bridges: GaussianBridges, before: float, after: float) -> "GrowthTilt":
        """Tabulate the growth weights of ``bridges`` from ``before`` to ``after``, in grid steps.

        A point ``y`` of a bridge with the marginal ``N(μ, Σ)`` gets the weight
        ``exp(a + b · (y − μ))``. For a step over the fraction ``s`` of the interval between
        snapshots, with ``Σ = L Lᵀ``::

            b = s L⁻ᵀ growth_slopes
            a = s log_growth − log(total mass after / total mass before) − bᵀ Σ b / 2
        """
        coupling = bridges.coupling
        fraction = (after - before) / len(bridges.reference)
        totals = [bridges.weights(position).sum(1, keepdim=True) for position in (before, after)]
        slopes = differentials = fraction * coupling.growth_slopes
        intercepts = fraction * coupling.log_growth - (totals[1] / totals[0]).log()
        intercepts = intercepts - slopes.square().sum(2) / 2
        if slopes.shape[2]:
            mixture = bridges.marginal(before)
            slopes, differentials = mixture.whitening.T(slopes), mixture.cholesky(slopes)
        return cls(*(value.flatten(0, 1).float() for value in (intercepts, slopes, differentials)))

    def weigh(self, deviations: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points' log growth weights ``a + b · (y − μ)``, and ``y − μ − Σ b``.

        ``pairs`` ``[n]`` indexes each point's Gaussian bridge ``N(μ, Σ)``, and ``deviations``
        ``[n, d]`` is ``y − μ``. The shift by ``Σ b`` undoes the weights' effect on the mean.
        """
        if not self.slopes.shape[1]:
            return self.intercepts[pairs], deviations
        log_growth = self.intercepts[pairs] + (self.slopes[pairs] * deviations).sum(1)
        return log_growth, deviations - self.differentials[pairs]

    def mean_log_growth(self, density: MixtureDensity, y: Tensor) -> Tensor:
        """Return the expected log growth weight ``[members, n]`` of points ``[members, n, d]``.

        Each Gaussian bridge's log-weight is averaged by its responsibility under ``density``.
        """
        values = self.intercepts.view(len(y), -1, 1).double()
        if self.slopes.shape[1]:
            slopes = self.slopes.double()
            centred = values - (slopes * density.means).sum(1).view_as(values)
            values = centred + slopes.unflatten(0, (len(y), -1)) @ y.mT
        return (density.responsibilities(y) * values).sum(1)
