"""Adaptive Metropolis-Hastings moves for an SMC sampler, with proposals fitted to its particles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb.learning.proposals import StudentMixture

Density = Callable[[Tensor], Tensor]  # a log density, (chains, n, D) -> (chains, n)

_HISTORY_SWEEPS, _HISTORY_POINTS = 8, 1024  # the latest ones, to which proposals are fitted
_MAX_COMPONENTS = 32
_POINTS_PER_DIMENSION = 4  # particles that each mixture component needs per dimension
_MAX_SWEEP_FACTOR = 4.0
_TARGET_ACCEPTANCE = 0.25  # of the differential-evolution moves
_JUMP_PROBABILITY = 0.1  # that such a move adds a whole difference, to reach another mode


class Particles(NamedTuple):
    """SMC particles ``x`` ``[chains, n, D]``, with log densities under two successive targets.

    ``earlier`` and ``later`` are those log densities, ``[chains, n]`` each.
    """

    x: Tensor
    earlier: Tensor
    later: Tensor

    def select(self, rows: Tensor) -> "Particles":
        """Return the particles at the indices ``rows`` ``[chains, m]`` within each chain."""
        chains = torch.arange(len(rows), device=rows.device)[:, None]
        return Particles(*(part[chains, rows] for part in self))


class MetropolisKernel:
    """An adaptive Metropolis-Hastings kernel, which moves each half of the chains using the other.

    It mixes three proposals. An independent draw from one t distribution suits a near-Gaussian
    posterior, and one from a mixture suits curved ridges and several modes. A
    differential-evolution move ``x + γ (x_a - x_b)`` (ter Braak, 2006) suits many dimensions.

    Attributes:
        independence_rate: The probability of proposing an independent draw.
        step_size: A factor on ``γ = 2.38 / sqrt(2 D)``, adapted to the acceptance rate.
        sweep_factor: The median ratio of the mixture's density to the single t's at the particles,
            clipped. It exceeds 1 where the posterior is far from Gaussian, and needs more sweeps.
        acceptance: Each chain's acceptance rate in the latest sweep.
    """

    def __init__(self) -> None:
        self.independence_rate = 0.5
        self.step_size = 1.0
        self.mixture: StudentMixture | None = None
        self.sweep_factor = 1.0
        self.acceptance = torch.zeros((), device="cpu")

    def rejuvenate(
        self,
        particles: Particles,
        earlier: Density,
        later: Density,
        power: float,
        goal: float,
        max_sweeps: int,
    ) -> list[Particles]:
        """Take Metropolis sweeps under a tempered target, and return the particles after each.

        Sweeps stop once every coordinate's summed mean squared jump equals that of ``goal``
        independent draws, or after ``max_sweeps``. Both limits are raised for a posterior that is
        far from Gaussian. The target's log density is ``(1 - power) earlier + power later``.
        """
        sweeps = [particles]
        moved = torch.zeros_like(particles.x[0, 0])
        while (
            moved.min() < goal * self.sweep_factor
            and len(sweeps) <= max_sweeps * self.sweep_factor**0.5
        ):
            sweeps.append(self._sweep(sweeps[-_HISTORY_SWEEPS:], earlier, later, power))
            before, after = sweeps[-2].x, sweeps[-1].x
            if is_late("the sampler"):
                break
            moved += ((after - before).square().mean(1) / (2 * after.var(1))).mean(0).nan_to_num()
        return sweeps[1:]

    def _sweep(
        self, recent: list[Particles], earlier: Density, later: Density, power: float
    ) -> Particles:
        """Give each particle of ``recent[-1]`` one Metropolis-Hastings step, and adapt the kernel.

        The invariant log density is ``(1 - power) earlier + power later``. A proposal is an
        independent draw from a t mixture, or a differential-evolution move. Each half of the chains
        builds them from the other half's particles in ``recent``, the last few sweeps.
        """
        old = recent[-1]
        shape = old.x.shape

        # Fit each half's independence proposal to the recent particles of the other half.
        halves = old.x.reshape(2, -1, shape[2])
        others = torch.cat([item.x.reshape(halves.shape).flip(0) for item in recent], 1)
        others = others[:, -_HISTORY_POINTS:]
        weights = torch.ones_like(others[..., 0])
        components = halves.shape[1] // (_POINTS_PER_DIMENSION * (shape[2] + 1))
        components = min(max(components, 1), _MAX_COMPONENTS)
        single = StudentMixture.fit(others, weights, 1)
        mixture = self.mixture = StudentMixture.fit(others, weights, components, self.mixture)
        log_fits = torch.stack([single(halves), mixture(halves)])
        density_ratio = log_fits.diff(dim=0).median().nan_to_num().exp()
        self.sweep_factor = float(density_ratio.clamp(1, _MAX_SWEEP_FACTOR))
        # Of three ways to blend the single t with the mixture, take the most likely.
        log_blends = log_fits.new_tensor([[0.95, 0.5, 0.1], [0.05, 0.5, 0.9]]).log()
        blend_scores = (log_blends[..., None, None] + log_fits[:, None]).logsumexp(0).sum((1, 2))
        log_blend = log_blends[:, blend_scores.argmax()]

        def partners() -> Tensor:
            rows = torch.randint(others.shape[1], (*halves.shape[:2], 1), device=halves.device)
            return others.gather(1, rows.expand_as(halves))

        # Propose an independent draw or a differential-evolution move for each particle.
        count = halves.shape[1]
        uniform = torch.rand_like(halves[..., :1])
        is_independent = uniform < self.independence_rate
        is_jump = uniform > 1 - _JUMP_PROBABILITY * (1 - self.independence_rate)
        scale = self.step_size * 2.38 / math.sqrt(2 * shape[2])
        gamma = scale * (0.5 * torch.randn_like(uniform)).exp()
        single_draws = single.sample(count)
        draws = single_draws.where(
            torch.rand_like(uniform) < log_blend[0].exp(), mixture.sample(count)
        )
        jitter = 1e-3 * (single_draws - single.parts.mean[:, 0])
        evolved = halves + gamma.masked_fill(is_jump, 1) * (partners() - partners()) + jitter
        proposed = draws.where(is_independent, evolved)

        # Accept or reject. Only the independence proposal needs a Hastings correction.
        both = torch.stack([log_fits, torch.stack([single(proposed), mixture(proposed)])], 1)
        log_proposal = (log_blend.view(2, 1, 1, 1) + both).logsumexp(0).view(2, *shape[:2])
        is_independent = is_independent.view(shape[:2])
        x = proposed.view(shape)
        new = Particles(x, old.earlier if power == 1 else earlier(x), later(x))
        hastings = is_independent * (log_proposal[0] - log_proposal[1])
        log_ratio = power * (new.later - old.later) + hastings
        if power != 1:
            log_ratio = log_ratio + (1 - power) * (new.earlier - old.earlier)
        accepted = torch.rand_like(log_ratio).log() < log_ratio

        # Adapt: favour the kind of move with the larger mean squared jump.
        whitened = single.parts.whiten((proposed - halves)[:, None])
        distances = (whitened.square().mean(3) / 2).clamp_max(1).view(shape[:2]) * accepted
        mean_jumps = [
            float(distances[rows].mean().nan_to_num()) + 1e-6
            for rows in (is_independent, ~is_independent)
        ]
        preference = mean_jumps[0] ** 2 / (mean_jumps[0] ** 2 + mean_jumps[1] ** 2)
        self.independence_rate = min(max(preference, 0.1), 0.95)
        rate = float(accepted[~is_independent].double().mean().nan_to_num(_TARGET_ACCEPTANCE))
        self.step_size = min(self.step_size * math.exp(2 * (rate - _TARGET_ACCEPTANCE)), 1.0)
        self.acceptance = accepted.double().mean(1)
        parts = (
            b.where(accepted.view(accepted.shape + (1,) * (a.dim() - 2)), a)
            for a, b in zip(old, new, strict=True)
        )
        return Particles(*parts)
