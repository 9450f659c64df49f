"""Metropolis moves for a population of constants, which take their scale from the population."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb.learning.proposals import StudentMixture

Density = Callable[[Tensor], Tensor]  # (chains, n, D) -> (chains, n), its logarithm

_REMEMBERED, _POINTS = 8, 1024  # sweeps of the other chains that shape a proposal; most points
_MOST_COMPONENTS, _POINTS_PER_ENTRY = 32, 4  # of a mixture; particles for each number of a mean
_MOST_CAUTION = 4.0  # the factor on the sweeps, for a posterior that is far from round
_ACCEPTANCE = 0.25  # that the steps along differences aim at
_JUMPS = 0.1  # the share of those that are a whole difference, and so can reach another mode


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
        self.mixture: StudentMixture | None = None
        self.caution = 1.0  # how many times denser the mixture is at the particles than the one t
        self.acceptance = torch.zeros((), device="cpu")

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
        sweeps, moved = [particles], torch.zeros_like(particles.x[0, 0])
        while moved.min() < goal * self.caution and len(sweeps) <= most * self.caution**0.5:
            sweeps.append(self._sweep(sweeps[-_REMEMBERED:], earlier, later, power))
            before, after = sweeps[-2].x, sweeps[-1].x
            if is_late("the sampler"):
                break
            moved += ((after - before).square().mean(1) / (2 * after.var(1))).mean(0).nan_to_num()
        return sweeps[1:]

    def _sweep(
        self, recent: list[Particles], earlier: Density, later: Density, power: float
    ) -> Particles:
        old, shape = recent[-1], recent[-1].x.shape
        halves = old.x.reshape(2, -1, shape[2])
        others = torch.cat([item.x.reshape(halves.shape).flip(0) for item in recent], 1)[
            :, -_POINTS:
        ]
        weights = torch.ones_like(others[..., 0])
        components = halves.shape[1] // (_POINTS_PER_ENTRY * (shape[2] + 1))
        components = min(max(components, 1), _MOST_COMPONENTS)
        single = StudentMixture.fit(others, weights, 1)
        mixture = self.mixture = StudentMixture.fit(others, weights, components, self.mixture)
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
