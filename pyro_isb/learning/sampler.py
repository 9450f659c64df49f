"""Sequential Monte Carlo with adaptive tempering (Del Moral et al., 2006), for any log density.

Particles pass from a start distribution to one density after another. Between two of those, the
later one's power rises by as much as keeps half the ESS. The particles are then resampled, and
moved by Metropolis steps. All this needs no gradient and no Gaussian shape. Several chains run side
by side. They shape one another's proposals, but share no particles.
"""

import math
from collections.abc import Callable

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb.errors import FilterError
from pyro_isb.learning.importance import NO_DRAW_FITS
from pyro_isb.learning.metropolis import Density, MetropolisKernel, Particles
from pyro_isb.learning.proposals import MultivariateT
from pyro_isb.model.posterior import CHAINS, DRAWS
from pyro_isb.smc.resampler import largest_power, systematic_indices

MOST_R_HAT, LEAST_ESS = 1.05, 200.0  # of chains that have converged

_MOST_STAGES, _MOST_ROUNDS = 120, 8
_RENEWED, MOST_SWEEPS = 0.6, 8  # fresh draws' worth of movement at each stage, and its limit


class Sampler:
    """Runs the chains from a start distribution. ``effort`` scales how long they may take.

    Attributes:
        draws: ``[CHAINS, n, D]``, in which copies and successive states of a particle are adjacent.
        log_density: Theirs under the latest density.
        finished: Whether no density had to be taken in a hurry.
    """

    def __init__(self, start: MultivariateT, count: int, effort: float) -> None:
        self.draws = start.sample(CHAINS, count)
        self.density: Density = start
        self.log_density, self.effort, self.metropolis = (
            start(self.draws),
            effort,
            MetropolisKernel(),
        )
        self.levels, self.finished = 0, True
        self.stages: list[dict[str, Tensor]] = []

    def temper_to(
        self,
        later: Density,
        count: int,
        report: Callable[[float], object],
        most_sweeps: int = MOST_SWEEPS,
    ) -> None:
        """Move ``count`` particles of each chain to another density, and ``report`` each power."""
        kept, power = spaced(self.draws.shape[1], count), 0.0
        particles = Particles(
            self.draws[:, kept], self.log_density[:, kept], later(self.draws[:, kept])
        )
        while power < 1:
            hurried = len(self.stages) >= _MOST_STAGES * min(1.0, 4 * self.effort)
            hurried |= is_late("the sampler")
            self.finished &= not hurried
            power, particles, ess = _temper(particles, power, hurried)
            sweeps = self.metropolis.renew(
                particles, self.density, later, power, _RENEWED, most_sweeps
            )
            particles, acceptance = sweeps[-1], self.metropolis.acceptance
            record = {"level": self.levels, "power": power, "ess": ess, "acceptance": acceptance}
            self.stages.append({k: torch.as_tensor(v, device="cpu") for k, v in record.items()})
            report(power)
        self.draws, self.log_density = particles.x, particles.later
        self.density, self.levels = later, self.levels + 1

    def finish(self, worth: int, report: Callable[[float], object]) -> dict[str, Tensor]:
        """Sweep until the draws are ``worth`` so many fresh ones, and the chains agree.

        Return the diagnostics by name.
        """
        most, goal = (
            math.ceil(2 * MOST_SWEEPS * min(self.effort, 1)),
            worth / self.log_density.numel(),
        )
        sweeps = [Particles(self.draws, self.log_density, self.log_density)]
        for _ in range(math.ceil(_MOST_ROUNDS * min(4 * self.effort, max(1, self.effort)))):
            sweeps += self.metropolis.renew(sweeps[-1], self.density, self.density, 1.0, goal, most)
            settled = sweeps[(len(sweeps) + 2) // 4 :]
            self.draws = torch.stack([item.x for item in settled], 2).flatten(1, 2)
            r_hat, ess = agreement(self.draws)
            report(min(1.0, float(ess) / (2 * LEAST_ESS)))
            if (r_hat <= MOST_R_HAT and ess >= 2 * LEAST_ESS) or is_late("the sampler"):
                break
        self.log_density = torch.stack([item.later for item in settled], 2).flatten(1, 2)
        return {"finished": torch.tensor(self.finished, device="cpu"), "r_hat": r_hat, "ess": ess}

    @property
    def history(self) -> dict[str, Tensor]:
        """Each stage's level and power, and each chain's ESS and rate of acceptance in it."""
        return {f"stage_{k}": torch.stack([s[k] for s in self.stages]) for k in self.stages[0]}


def spaced(size: int, count: int) -> Tensor:
    """Return ``count`` evenly spaced positions below ``size``."""
    return torch.linspace(0, size - 1, count, device="cpu").round().long()


def agreement(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Return the worst constant's R-hat and bulk ESS, given draws ``[chains, n, D]``.

    As in Vehtari et al. (2021), the draws are rank-normalised, and R-hat is the larger of theirs
    and that of their distances from the median, which sees a chain of another width.
    """

    def normal_scores(values: Tensor) -> Tensor:
        ranks = values.flatten(0, 1).argsort(0).argsort(0).view(values.shape)
        return torch.special.ndtri((ranks + 0.5) / values.shape[:2].numel())

    bulk, folded = (
        normal_scores(draws),
        normal_scores((draws - draws.flatten(0, 1).median(0).values).abs()),
    )
    r_hat = split_gelman_rubin(torch.cat([bulk, folded], 2)).nan_to_num(math.inf).max()
    with torch.device("cpu"):
        ess = effective_sample_size(bulk)
    return r_hat, ess.nan_to_num(1.0).clamp(1, DRAWS).min()


def _temper(particles: Particles, power: float, hurried: bool) -> tuple[float, Particles, Tensor]:
    """Raise the power, and resample. Also return each chain's ESS."""
    gains = (particles.later - particles.earlier).nan_to_num(-math.inf, -math.inf, -math.inf)
    possible = gains.isfinite().sum(1)
    if not possible.all():
        raise FilterError(NO_DRAW_FITS)
    shares = [
        1.0 if hurried else largest_power(((1 - power) * gain).mul, float(count) / 2)
        for gain, count in zip(gains, possible, strict=True)
    ]
    log_weights = min(shares) * (1 - power) * gains
    rows = torch.stack([systematic_indices(chain, len(chain)) for chain in log_weights])
    power = 1.0 if min(shares) == 1 else power + min(shares) * (1 - power)
    return power, particles.select(rows), 1 / log_weights.softmax(1).square().sum(1)
