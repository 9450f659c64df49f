"""The log posterior of a few constants near one point: its curvature, and its mode."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb.learning.objective import Terms
from pyro_isb.learning.unknowns import Unknowns

_NUDGE = 0.005  # units
_CLEAR = 50.0  # a curvature that rounding cannot fake
_STRAIGHT = 0.15  # units, over which no ridge bends much
_MOST_STEPS = 4
_SETTLED = 0.1  # squared length of a step, in posterior standard deviations
_DAMPINGS = (0.0, 1e-3, 0.03, 1.0, 10.0)


class Surface:
    """Works on shifts from ``origin``, in the unknowns' units.

    The curvature is Gauss-Newton's, from central differences of the terms. It is zero in any
    direction that the data cannot see, so there the prior stays as it was. Where the terms scatter
    more than the model allows, the likelihood is flattened by that ratio.
    """

    def __init__(self, unknowns: Unknowns, parts: Sequence[Terms], origin: Tensor) -> None:
        self.unknowns, self.parts, self.origin = unknowns, parts, origin
        self.units = unknowns.units[: len(unknowns.widths)]
        nudges = _NUDGE * torch.diag(torch.ones_like(self.units))
        runs = [
            self._evaluate(self.vector(shift))[0] for shift in (0 * nudges[0], *nudges, *-nudges)
        ]
        self.precision, self.flattenings = self._prior_curvature(), []
        for terms, values in zip(parts, zip(*runs, strict=True), strict=True):
            here, ahead, behind = torch.stack(values, 1).split([1, len(nudges), len(nudges)], 1)
            slopes = ((ahead - behind) / (2 * _NUDGE)).nan_to_num(0, 0, 0)  # (terms, constants)
            information, scatter = slopes.T @ slopes, 1.0
            if terms.squares:
                scatter = max(1.0, float(here.square().sum()) / max(1, len(here) - len(nudges)))
            else:  # the scores' variance over the curvature, which agree under the right model
                bends = (2 * here - ahead - behind).sum(0) / _NUDGE**2
                if (clear := (bends > _CLEAR) & (information.diagonal() > _CLEAR)).any():
                    scatter = max(1.0, float((information.diagonal() / bends)[clear].median()))
                information = information / scatter
            self.flattenings.append(scatter * (1 + terms.excess))
            self.precision = self.precision + information / self.flattenings[-1]

    @property
    def covariance(self) -> Tensor:
        """That of the Laplace approximation, in the unknowns' own scales."""
        return torch.linalg.inv(self.precision) * self.units * self.units[:, None]

    def vector(self, shift: Tensor) -> Tensor:
        """Return all the unknowns after a shift."""
        count = len(shift)
        return torch.cat([self.origin[:count] + self.units * shift, self.origin[count:]])

    def climb(self) -> Tensor:
        """Return the shift to the mode, by damped Newton steps."""
        shift, scales = torch.zeros_like(self.units), torch.diag(self.precision.diagonal())
        for _ in range(_MOST_STEPS):
            with torch.enable_grad():
                vector = self.vector(shift).requires_grad_()
                height = self._height(vector)
                slope = self.unknowns.gradient(height, vector)[: len(shift)] * self.units
            for damping in _DAMPINGS:
                step = torch.linalg.solve(
                    self.precision + damping * scales, slope.nan_to_num(0, 0, 0)
                )
                step = step / step.abs().max().clamp_min(1)
                if step @ self.precision @ step < _SETTLED:
                    return shift
                if self._height(self.vector(shift + step)) > height:
                    shift = shift + step
                    break
            else:
                break
        return shift

    def draws(self, mode: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return shifts from the Laplace approximation, and the same pulled in where it fails.

        Where constants trade off along a curve, the Gaussian runs straight on, into values that
        the data rule out. So each half of each axis is shortened to where the posterior is still
        high, as in Geweke's (1989) split normal. The first draws show how little is known of each
        constant; only the second are fit to run.
        """
        curvatures, axes = torch.linalg.eigh(self.precision)
        axes, top = (axes * curvatures.rsqrt()).T, float(self._height(self.vector(mode)))
        below, above = (
            mode.new_tensor([self._reach(mode, sign * axis, top) for axis in axes])
            for sign in (-1, 1)
        )
        z = mode.new_empty(count, len(mode)).normal_()
        return mode + z @ axes, mode + (z * torch.where(z < 0, below, above)) @ axes

    def _reach(self, mode: Tensor, axis: Tensor, top: float) -> float:
        """Return the share of ``axis`` for which two steps lose about a Gaussian's 2 in height."""
        share = 1.0
        while (step := 2 * share * axis).abs().max() > _STRAIGHT:
            fall = top - float(self._height(self.vector(mode + step)))
            if fall < 4:
                break
            share *= max(0.4, (2 / fall) ** 0.25)  # off a curve, the fall is of fourth order
        return share

    def _evaluate(self, vector: Tensor) -> tuple[list[Tensor], Tensor]:
        dynamics, own, log_prior = self.unknowns.at(vector)
        values = [terms.values(dynamics, own).double().cpu() for terms in self.parts]
        return values, log_prior.double().cpu()

    def _height(self, vector: Tensor) -> Tensor:
        found, total = self._evaluate(vector)
        for terms, values, flattening in zip(self.parts, found, self.flattenings, strict=True):
            total = total + (values.square() / -2 if terms.squares else values).sum() / flattening
        return total + 0 * vector.sum()

    @torch.enable_grad()
    def _prior_curvature(self) -> Tensor:
        """Return the log prior's, raised where it is below what the prior's spread implies."""
        vector, units = self.origin.clone().requires_grad_(), self.units
        log_prior = self.unknowns.at(vector)[2].double().cpu() + 0 * vector.square().sum()
        slope = torch.autograd.grad(log_prior, vector, create_graph=True)[0][: len(units)]
        rows = [torch.autograd.grad(s, vector, retain_graph=True)[0][: len(units)] for s in slope]
        hessian = torch.stack(rows).nan_to_num(0, 0, 0) * units * units[:, None]
        sizes, axes = torch.linalg.eigh(-hessian)
        curvature = (axes * sizes.clamp_min(0)) @ axes.T
        lack = (units / self.unknowns.widths).square() - curvature.diagonal()
        return curvature + torch.diag(lack.clamp_min(1e-12))
