"""Sequential Monte Carlo with adaptive tempering (Del Moral et al., 2006), for any log density.

Particles pass from one density ``p`` to the next, ``q``, through ``p^(1 - β) q^β``. Each stage
raises the power β by as much as keeps half the ESS, resamples, and takes Metropolis steps. No
gradient is needed. Several *chains*, which are separate particle systems, run side by side. They
shape one another's proposals, but share no particles.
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
from pyro_isb.learning.pace import Pace
from pyro_isb.learning.proposals import MultivariateT
from pyro_isb.model.posterior import CHAINS, DRAWS
from pyro_isb.smc.resampler import largest_power, systematic_indices

MAX_R_HAT, MIN_ESS = 1.05, 200.0  # the thresholds for convergence

_MAX_STAGES = 120  # of tempering, over all the densities
_MAX_ROUNDS = 8  # of Metropolis sweeps under the final density
_STAGE_MOVEMENT = 0.6  # the squared jump that each stage aims at, relative to an independent draw's
MAX_SWEEPS = 8  # Metropolis sweeps in one stage


class Sampler:
    """A tempered SMC sampler with ``CHAINS`` systems of ``count`` particles, drawn from ``start``.

    ``effort`` is a factor on the limits to the numbers of stages and sweeps.

    Attributes:
        draws: ``[CHAINS, n, D]``, in which copies and successive states of a particle are adjacent.
        log_density: The log density of ``draws`` under the latest target, ``[CHAINS, n]``.
        levels: The number of target densities reached so far.
        finished: False if a limit on stages or time forced the tempering power straight to 1.
    """

    def __init__(self, start: MultivariateT, count: int, effort: float) -> None:
        self.draws = start.sample(CHAINS, count)
        self.density: Density = start
        self.log_density = start(self.draws)
        self.effort = effort
        self.metropolis = MetropolisKernel()
        self.levels = 0
        self.finished = True
        self.stages: list[dict[str, Tensor]] = []

    def temper_to(
        self,
        later: Density,
        count: int,
        report: Callable[[float], object],
        max_sweeps: int = MAX_SWEEPS,
        *,
        has_all_data: bool = False,
    ) -> None:
        """Temper ``count`` particles per chain from the current log density to ``later``.

        Each stage reweights, resamples and takes Metropolis sweeps, whose number ``max_sweeps``
        limits. ``report`` is then called with the tempering power reached. Past the deadline or the
        limit on stages, the power jumps to 1 and the run is marked unfinished. If ``later``
        ``has_all_data``, the stage that reaches the power 1 takes a single sweep, since importance
        sampling or :meth:`finish` follows it.
        """
        kept = spaced(self.draws.shape[1], count)
        particles = Particles(
            self.draws[:, kept], self.log_density[:, kept], later(self.draws[:, kept])
        )
        power = 0.0
        while power < 1:
            is_forced = len(self.stages) >= _MAX_STAGES * min(1.0, 4 * self.effort)
            is_forced |= is_late("the sampler")
            self.finished &= not is_forced
            power, particles, ess = _temper(particles, power, is_forced)
            limit = 1 if has_all_data and power == 1 else max_sweeps
            particles = self.metropolis.rejuvenate(
                particles, self.density, later, power, _STAGE_MOVEMENT, limit
            )[-1]
            acceptance = self.metropolis.acceptance
            record = {"level": self.levels, "power": power, "ess": ess, "acceptance": acceptance}
            self.stages.append({k: torch.as_tensor(v, device="cpu") for k, v in record.items()})
            report(power)
        self.draws, self.log_density = particles.x, particles.later
        self.density = later
        self.levels += 1

    def finish(self, independent_draws: int, pace: Pace) -> dict[str, Tensor]:
        """Take Metropolis sweeps under the final density until R-hat and the ESS show convergence.

        Each round moves the particles, in all, about as far as ``independent_draws`` new draws
        would. The rounds are limited by ``pace`` and by the deadline. ``self.draws`` becomes all
        the sweeps but the first quarter. Return the diagnostics ``finished``, ``r_hat`` and
        ``ess``.
        """
        max_sweeps = math.ceil(2 * MAX_SWEEPS * min(self.effort, 1))
        goal = independent_draws / self.log_density.numel()
        sweeps = [Particles(self.draws, self.log_density, self.log_density)]
        for _ in range(pace.rounds(_MAX_ROUNDS)):
            sweeps += self.metropolis.rejuvenate(
                sweeps[-1], self.density, self.density, 1.0, goal, max_sweeps
            )
            after_burn_in = sweeps[(len(sweeps) + 2) // 4 :]
            self.draws = torch.stack([item.x for item in after_burn_in], 2).flatten(1, 2)
            r_hat, ess = r_hat_and_ess(self.draws)
            pace.progress(0.6 + 0.3 * min(1.0, float(ess) / (2 * MIN_ESS)))
            if (r_hat <= MAX_R_HAT and ess >= 2 * MIN_ESS) or is_late("the sampler"):
                break
        self.log_density = torch.stack([item.later for item in after_burn_in], 2).flatten(1, 2)
        return {"finished": torch.tensor(self.finished, device="cpu"), "r_hat": r_hat, "ess": ess}

    @property
    def history(self) -> dict[str, Tensor]:
        """Diagnostics by tempering stage, under the keys ``stage_<name>``.

        ``level``, the index of the target density, and ``power`` are ``[stages]``. ``ess`` and the
        Metropolis ``acceptance`` rate are ``[stages, CHAINS]``.
        """
        return {f"stage_{k}": torch.stack([s[k] for s in self.stages]) for k in self.stages[0]}


def spaced(size: int, count: int) -> Tensor:
    """Return ``count`` evenly spaced indices from 0 to ``size - 1``."""
    return torch.linspace(0, size - 1, count, device="cpu").round().long()


def r_hat_and_ess(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Return the largest split R-hat and the smallest bulk ESS over ``draws`` ``[chains, n, D]``.

    As in Vehtari et al. (2021), the draws are rank-normalised. R-hat is also computed for their
    distances from the median, which detects a chain with a different scale.
    """

    def normal_scores(values: Tensor) -> Tensor:
        ranks = values.flatten(0, 1).argsort(0).argsort(0).view(values.shape)
        return torch.special.ndtri((ranks + 0.5) / values.shape[:2].numel())

    bulk = normal_scores(draws)
    folded = normal_scores((draws - draws.flatten(0, 1).median(0).values).abs())
    r_hat = split_gelman_rubin(torch.cat([bulk, folded], 2)).nan_to_num(math.inf).max()
    with torch.device("cpu"):
        ess = effective_sample_size(bulk)
    return r_hat, ess.nan_to_num(1.0).clamp(1, DRAWS).min()


def _temper(particles: Particles, power: float, is_forced: bool) -> tuple[float, Particles, Tensor]:
    """Raise the tempering power as far as keeps half of every chain's ESS, and resample.

    The incremental log-weights are ``(new power - power) (later - earlier)``. If ``is_forced``, the
    power goes straight to 1. Return the new power, the resampled particles and each chain's ESS.
    """
    log_ratios = (particles.later - particles.earlier).nan_to_num(-math.inf, -math.inf, -math.inf)
    num_finite = log_ratios.isfinite().sum(1)
    if not num_finite.all():
        raise FilterError(NO_DRAW_FITS)
    fractions = [
        1.0 if is_forced else largest_power(((1 - power) * log_ratio).mul, float(count) / 2)
        for log_ratio, count in zip(log_ratios, num_finite, strict=True)
    ]
    log_weights = min(fractions) * (1 - power) * log_ratios
    ancestors = torch.stack([systematic_indices(chain, len(chain)) for chain in log_weights])
    power = 1.0 if min(fractions) == 1 else power + min(fractions) * (1 - power)
    return power, particles.select(ancestors), 1 / log_weights.softmax(1).square().sum(1)
