"""Metropolis moves for a population of constants, which take their scale from the population."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb._support.linalg import root

Density = Callable[[Tensor], Tensor]  # (chains, n, D) -> (chains, n), its logarithm

_FREEDOM = 8
_REMEMBERED, _POINTS = 8, 1024  # sweeps of the other chains that shape a proposal; most points
_MOST_COMPONENTS, _POINTS_PER_ENTRY = 32, 4  # of a mixture; particles for each number of a mean
_MOST_CAUTION = 4.0  # the factor on the sweeps, for a posterior that is far from round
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


@dataclass(frozen=True, eq=False)
class Mixture:
    """For each of two groups of chains, t distributions ``[2, k]`` with their ``log_shares``."""

    log_shares: Tensor
    parts: StudentT

    @classmethod
    def fit(cls, x: Tensor, responsibilities: Tensor) -> "Mixture":
        """Take the M-step of EM, for points ``[2, m, D]`` and responsibilities ``[2, k, m]``."""
        sizes = responsibilities.sum(2) + 1e-9
        weights = (responsibilities / sizes[..., None])[..., None]
        mean = weights.mT @ x[:, None]
        covariance = (weights * (x[:, None] - mean)).mT @ (x[:, None] - mean)
        # A component of few points is drawn towards the others' shape, so that it cannot collapse.
        doubt = (x.shape[2] / (x.shape[2] + sizes))[..., None, None]
        pooled = (sizes[..., None, None] * covariance).sum(1, keepdim=True) / x.shape[1]
        ridge = pooled.diagonal(dim1=2, dim2=3) * ((x.shape[2] / x.shape[1]) ** 3 + 1e-10) + 1e-18
        factors = root(covariance + doubt * pooled + torch.diag_embed(ridge))
        return cls((sizes / x.shape[1]).log(), StudentT(mean, factors))

    def terms(self, x: Tensor) -> Tensor:
        """Return each component's share of the log density of the points, ``[2, k, m]``."""
        return self.log_shares[..., None] + self.parts(x[:, None])

    def __call__(self, x: Tensor) -> Tensor:
        return self.terms(x).logsumexp(1)

    def sample(self, count: int) -> Tensor:
        chosen = torch.multinomial(self.log_shares.exp(), count, replacement=True)
        draws = self.parts.sample(*self.log_shares.shape, count)
        return draws.gather(1, chosen[:, None, :, None].expand_as(draws[:, :1]))[:, 0]


class Particles(NamedTuple):
    """Points ``[chains, n, D]``, with their log densities under two successive targets."""

    x: Tensor
    earlier: Tensor
    later: Tensor

    def select(self, rows: Tensor) -> "Particles":
        chains = torch.arange(len(rows), device=rows.device)[:, None]
        return Particles(*(part[chains, rows] for part in self))


class MetropolisKernel:
    """Proposes for each half of the chains from the other half, in one of three ways.

    A fresh draw from a t distribution with that half's moments suits a round posterior, and one
    from a mixture suits curved ridges and several modes. A step along the difference of two of its
    particles (ter Braak, 2006) suits many dimensions. Each gets more turns while it does better.
    """

    def __init__(self) -> None:
        self.fresh_share, self.step = 0.5, 1.0
        self.mixture: Mixture | None = None
        self.caution = 1.0  # how many times denser the mixture is at the particles than the one t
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

        Return the particles after each sweep, of which there are at ``most`` so many. Along thin
        ridges a long move still leaves much unexplored, so both limits rise with ``caution``.
        """
        self.ratios.clear()
        sweeps, moved = [particles], torch.zeros_like(particles.x[0, 0])
        while moved.min() < goal * self.caution and len(sweeps) <= most * self.caution**0.5:
            sweeps.append(self._sweep(sweeps[-_REMEMBERED:], earlier, later, power))
            before, after = sweeps[-2].x, sweeps[-1].x
            if is_late("the sampler"):
                break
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
        old, shape = recent[-1], recent[-1].x.shape
        halves = old.x.reshape(2, -1, shape[2])
        others = torch.cat([item.x.reshape(halves.shape).flip(0) for item in recent], 1)[
            :, -_POINTS:
        ]
        single = Mixture.fit(others, torch.ones_like(others[:, None, :, 0]))
        mixture = self.mixture = _fitted_mixture(others, self.mixture, halves.shape[1])
        fits = torch.stack([single(halves), mixture(halves)])
        self.caution = float(fits.diff(dim=0).median().nan_to_num().exp().clamp(1, _MOST_CAUTION))
        shares = fits.new_tensor([[0.95, 0.5, 0.1], [0.05, 0.5, 0.9]]).log()
        share = shares[
            :, (shares[..., None, None] + fits[:, None]).logsumexp(0).sum((1, 2)).argmax()
        ]

        def partners() -> Tensor:
            rows = torch.randint(others.shape[1], (*halves.shape[:2], 1), device=halves.device)
            return others.gather(1, rows.expand_as(halves))

        kind, count = torch.rand_like(halves[..., :1]), halves.shape[1]
        fresh, jumps = kind < self.fresh_share, kind > 1 - _JUMPS * (1 - self.fresh_share)
        factor = self.step * 2.38 / math.sqrt(2 * shape[2]) * (0.5 * torch.randn_like(kind)).exp()
        round_draws = single.sample(count)
        draws = round_draws.where(torch.rand_like(kind) < share[0].exp(), mixture.sample(count))
        jitter = 1e-3 * (round_draws - single.parts.mean[:, 0])
        proposed = draws.where(
            fresh, halves + factor.masked_fill(jumps, 1) * (partners() - partners()) + jitter
        )
        both = torch.stack([fits, torch.stack([single(proposed), mixture(proposed)])], 1)
        densities = (share.view(2, 1, 1, 1) + both).logsumexp(0).view(2, *shape[:2])
        fresh = fresh.view(shape[:2])
        x = proposed.view(shape)
        new = Particles(x, old.earlier if power == 1 else earlier(x), later(x))
        gain = power * (new.later - old.later) + fresh * (densities[0] - densities[1])
        gain = gain if power == 1 else gain + (1 - power) * (new.earlier - old.earlier)
        accepted = torch.rand_like(gain).log() < gain
        self.ratios.append((torch.stack([old.later, new.later]) - densities).where(fresh, math.nan))

        distances = (
            (single.parts.whiten((proposed - halves)[:, None]).square().mean(3) / 2)
            .clamp_max(1)
            .view(shape[:2])
        )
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


def _fitted_mixture(points: Tensor, earlier: Mixture | None, distinct: int) -> Mixture:
    """Take a few steps of EM, from the ``earlier`` mixture if none of its components has faded."""
    count = min(max(distinct // (_POINTS_PER_ENTRY * (points.shape[2] + 1)), 1), _MOST_COMPONENTS)
    if earlier is None or earlier.log_shares.min() < math.log(0.02 / count):
        z = (points - points.mean(1, keepdim=True)) / (points.std(1, keepdim=True) + 1e-30)
        centres = z[:, torch.randperm(z.shape[1], device=z.device)[:count]]
        earlier = Mixture.fit(points, (-4 * torch.cdist(centres, z).square()).softmax(1))
    for _ in range(3):
        earlier = Mixture.fit(points, earlier.terms(points).softmax(1))
    return earlier
