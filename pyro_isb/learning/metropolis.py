"""Metropolis moves for a population of constants, which take their scale from the population."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

Density = Callable[[Tensor], Tensor]  # (chains, n, D) -> (chains, n), its logarithm

_FREEDOM = 8
_REMEMBERED = 8  # sweeps of the other half, from which the proposals are made
_ACCEPTANCE = 0.25  # that the steps along differences aim at
_JUMPS = 0.1  # the share of those that are a whole difference, and so can reach another mode


@dataclass(frozen=True, eq=False)
class StudentT:
    """A multivariate t distribution, with a ``mean`` ``[..., 1, D]`` and a triangular ``root``."""

    mean: Tensor
    root: Tensor

    def sample(self, *shape: int) -> Tensor:
        z = self.mean.new_empty(*shape, self.mean.shape[-1] + _FREEDOM).normal_()
        z = z[..., _FREEDOM:] / z[..., :_FREEDOM].square().mean(-1, keepdim=True).sqrt()
        return self.mean + z @ self.root.mT

    def whiten(self, shifts: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, shifts.mT, upper=False).mT

    def __call__(self, x: Tensor) -> Tensor:
        size, squares = x.shape[-1], self.whiten(x - self.mean).square().sum(-1)
        constant = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        constant -= size / 2 * math.log(_FREEDOM * math.pi)
        volume = self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return constant - volume - (_FREEDOM + size) / 2 * (squares / _FREEDOM).log1p()


class Particles(NamedTuple):
    """Points ``[chains, n, D]``, with their log densities under two successive targets."""

    x: Tensor
    earlier: Tensor
    later: Tensor

    def select(self, rows: Tensor) -> "Particles":
        chains = torch.arange(len(rows), device=rows.device)[:, None]
        return Particles(*(part[chains, rows] for part in self))


class MetropolisKernel:
    """Proposes for each half of a chain from its other half, in one of two ways.

    One is a fresh draw from a t distribution with that half's moments, which suits a round
    posterior. The other is a step along the difference of two of its particles (ter Braak, 2006),
    which suits ridges and several modes. Each gets more of the turns while it moves them further.
    """

    def __init__(self) -> None:
        self.fresh_share, self.step = 0.5, 1.0
        self.acceptance = torch.zeros((), device="cpu")
        self.ratios: list[Tensor] = []  # of the target to the t, at particles and at fresh draws

    def renew(
        self,
        particles: Particles,
        earlier: Density,
        later: Density,
        power: float,
        goal: float,
        most: int,
    ) -> list[Particles]:
        """Sweep until each coordinate has moved as far as ``goal`` fresh draws would move it.

        Return the particles after each sweep, of which there are at ``most`` so many.
        """
        self.ratios.clear()
        sweeps, moved = [particles], torch.zeros_like(particles.x[0, 0])
        while moved.min() < goal and len(sweeps) <= most:
            sweeps.append(self._sweep(sweeps[-_REMEMBERED:], earlier, later, power))
            before, after = sweeps[-2].x, sweeps[-1].x
            moved += ((after - before).square().mean(1) / (2 * after.var(1))).mean(0).nan_to_num()
        return sweeps[1:]

    def log_evidence(self) -> Tensor:
        """Return each chain's log integral of the target, after :meth:`renew` at the power one.

        This is bridge sampling (Meng and Wong, 1996) between the particles and the fresh draws.
        """
        particles, fresh = torch.cat(self.ratios, 2)
        found = particles.nanmedian(1, keepdim=True).values
        for _ in range(20):
            sides = (fresh - found).sigmoid().nanmean(1), (found - particles).sigmoid().nanmean(1)
            found = found + (sides[0] / sides[1]).clamp(1e-3, 1e3).log()[:, None]
        return found[:, 0].where(found[:, 0].isfinite(), found.nanmedian())

    def _sweep(
        self, recent: list[Particles], earlier: Density, later: Density, power: float
    ) -> Particles:
        old, halves = recent[-1], recent[-1].x.unflatten(1, (2, -1))
        others = torch.cat([item.x.unflatten(1, (2, -1)).flip(1) for item in recent], 2)
        count, size = others.shape[2:]
        mean = others.mean(2, keepdim=True)
        covariance = (others - mean).mT @ (others - mean) / count
        ridge = covariance.diagonal(dim1=2, dim2=3) * (size / count) ** 3 + 1e-18
        fitted = StudentT(mean, torch.linalg.cholesky(covariance + torch.diag_embed(ridge)))

        def partners() -> Tensor:
            rows = torch.randint(count, (*halves.shape[:3], 1), device=halves.device)
            return others.gather(2, rows.expand_as(halves))

        kind = torch.rand_like(halves[..., :1])
        fresh, jumps = kind < self.fresh_share, kind > 1 - _JUMPS * (1 - self.fresh_share)
        factor = self.step * 2.38 / math.sqrt(2 * size) * (0.5 * torch.randn_like(kind)).exp()
        draws = fitted.sample(*halves.shape[:3])
        steps = factor.masked_fill(jumps, 1) * (partners() - partners()) + 1e-3 * (draws - mean)
        proposed = torch.where(fresh, draws, halves + steps)
        fresh, densities = (
            fresh.flatten(1),
            torch.stack([fitted(halves), fitted(proposed)]).flatten(2),
        )
        x = proposed.flatten(1, 2)
        new = Particles(x, old.earlier if power == 1 else earlier(x), later(x))
        gain = power * (new.later - old.later) + fresh * (densities[0] - densities[1])
        gain = gain if power == 1 else gain + (1 - power) * (new.earlier - old.earlier)
        accepted = torch.rand_like(gain).log() < gain
        self.ratios.append((torch.stack([old.later, new.later]) - densities).where(fresh, math.nan))

        distances = (fitted.whiten(proposed - halves).square().mean(3) / 2).clamp_max(1).flatten(1)
        distances = distances * accepted
        reach = [float(distances[rows].mean().nan_to_num()) + 1e-6 for rows in (fresh, ~fresh)]
        self.fresh_share = min(max(reach[0] ** 2 / (reach[0] ** 2 + reach[1] ** 2), 0.1), 0.95)
        rate = float(accepted[~fresh].double().mean().nan_to_num(_ACCEPTANCE))
        self.step = min(self.step * math.exp(2 * (rate - _ACCEPTANCE)), 1.0)
        self.acceptance = accepted.double().mean(1)
        parts = (
            b.where(accepted.view(accepted.shape + (1,) * (a.dim() - 2)), a)
            for a, b in zip(old, new, strict=True)
        )
        return Particles(*parts)
