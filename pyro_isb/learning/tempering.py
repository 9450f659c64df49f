"""Sequential Monte Carlo over the constants, with adaptive tempering (Del Moral et al., 2006).

Particles pass from a start distribution through each level of the target. Between two of those,
the later one's power rises by as much as keeps half the ESS. The particles are then resampled, and
moved by Metropolis steps. All this needs no gradient and no Gaussian shape. Several chains run
side by side, and share no particles.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from pyro_isb.errors import FilterError
from pyro_isb.learning.metropolis import Density, MetropolisKernel, Particles, StudentT
from pyro_isb.learning.target import Target
from pyro_isb.model.posterior import CHAINS, DRAWS
from pyro_isb.smc.resampler import largest_power, systematic_indices

MOST_R_HAT, LEAST_ESS = 1.1, 50.0  # of chains that have converged

_BUDGET = 2**14  # numbers in one operation on all the particles of all the chains
_FEWEST = 64  # particles of a chain
_MOST_LEVELS, _MOST_STAGES, _MOST_ROUNDS = 14, 120, 4
_COMPARED, _TOLERATED_SHIFT = 12, 0.3  # draws for each constant; posterior standard deviations
_RENEWED, _MOST_SWEEPS = 0.6, 8  # fresh draws' worth of movement at each stage, and its limit


@dataclass(eq=False)
class Run:
    """What the sampler has found, and how it went.

    Attributes:
        draws: ``[CHAINS, n, D]``, in which copies and successive states of a particle are adjacent.
        log_density: Their log densities under ``target``, the last level.
        log_evidence: That of each chain.
        report: Diagnostics by name. Those that begin with ``stage_`` have an entry for each stage:
            its level, its power, and each chain's ESS and rate of acceptance.
    """

    target: Target
    draws: Tensor
    log_density: Tensor
    log_evidence: Tensor
    report: dict[str, Tensor] = field(default_factory=dict)


class Sampler:
    """Runs the chains from a start distribution. ``effort`` scales their size."""

    def __init__(
        self, target: Target, start: StudentT, effort: float, advance: Callable[[int], object]
    ) -> None:
        x = start.sample(CHAINS, _count(1, effort))
        self.run = Run(target, x, start(x), x.new_zeros(CHAINS))
        self.effort, self.advance, self.metropolis = effort, advance, MetropolisKernel()
        self.density: Density = start
        self.levels, self.vectorises, self.finished = 0, True, True
        self.stages: list[dict[str, Tensor]] = []

    def next_level(self, most_sweeps: int = _MOST_SWEEPS) -> bool:
        """Temper on to a more exact level of the target, if there is one."""
        run = self.run
        later = run.target.next_level(
            run.draws.flatten(0, 1), run.log_density.flatten(), not self.levels
        )
        if later is not None:
            self.temper_to(later, most_sweeps)
        return later is not None

    def temper_to(self, later: Target, most_sweeps: int = _MOST_SWEEPS) -> None:
        """Move the particles on to another target."""
        run, earlier = self.run, self.density
        self.vectorises = self.vectorises if self.levels else later.vectorises
        kept = spaced(
            run.draws.shape[1], _count(later.width if self.vectorises else _BUDGET, self.effort)
        )
        x = run.draws[:, kept]
        particles, power = Particles(x, run.log_density[:, kept], later(x)), 0.0
        while power < 1:
            hurried = len(self.stages) >= _MOST_STAGES * min(1.0, 4 * self.effort)
            self.finished &= not hurried
            power, particles, ess = _temper(particles, power, hurried)
            particles = self.metropolis.renew(
                particles, earlier, later, power, _RENEWED, most_sweeps
            )[-1]
            record = {
                "level": self.levels,
                "power": power,
                "ess": ess,
                "acceptance": self.metropolis.acceptance,
            }
            self.stages.append({k: torch.as_tensor(v, device="cpu") for k, v in record.items()})
            self.advance(1)
        run.target, run.draws, run.log_density = later, particles.x, particles.later
        self.density, self.levels = later, self.levels + 1

    def finish(self, worth: int) -> Run:
        """Pass the remaining levels, and sweep until the draws are ``worth`` so many fresh ones.

        Chains that do not agree by then sweep on, for a few more such rounds.
        """
        while self.next_level() or self._remove_bias():
            if self.levels == _MOST_LEVELS:
                self.finished = False
                break
        run, most = self.run, math.ceil(2 * _MOST_SWEEPS * min(self.effort, 1))
        sweeps = [Particles(run.draws, run.log_density, run.log_density)]
        goal = worth / run.log_density.numel()
        for _ in range(_MOST_ROUNDS if self.effort >= 1 else 1):
            sweeps += self.metropolis.renew(sweeps[-1], run.target, run.target, 1.0, goal, most)
            settled = sweeps[(len(sweeps) + 2) // 4 :]
            run.draws = torch.stack([item.x for item in settled], 2).flatten(1, 2)
            r_hat, ess = _agreement(run.draws)
            if r_hat <= MOST_R_HAT and ess >= LEAST_ESS:
                break
        run.log_density = torch.stack([item.later for item in settled], 2).flatten(1, 2)
        run.log_evidence = self.metropolis.log_evidence()
        run.report = {
            f"stage_{k}": torch.stack([s[k] for s in self.stages]) for k in self.stages[0]
        }
        run.report["finished"] = torch.tensor(self.finished, device="cpu")
        run.report |= {"r_hat": r_hat, "ess": ess}
        return run

    def _remove_bias(self) -> bool:
        """Temper on to more particles, if that would move the posterior.

        The log of a mean over few particles is too low, and by more for some draws than for others.
        """
        run, draws = self.run, self.run.draws.flatten(0, 1)
        if not any(part.is_biased for part in run.target.parts) or not run.target.can_grow:
            return False
        larger, rows = run.target.for_checking(), spaced(len(draws), _COMPARED * draws.shape[1])
        gains = (larger(draws[rows]) - run.log_density.flatten()[rows])[:, None]
        design = torch.cat([torch.ones_like(gains), draws[rows]], 1)
        trend = design @ torch.linalg.lstsq(design, gains.nan_to_num(0, 0, 0)).solution
        shift = trend.var() - (gains - trend).var() / (_COMPARED - 1)  # less what chance explains
        if moves := bool(shift > _TOLERATED_SHIFT**2):
            self.temper_to(replace(larger, excess=0.0))
        return moves


def spaced(size: int, count: int) -> Tensor:
    """Return ``count`` evenly spaced positions below ``size``."""
    return torch.linspace(0, size - 1, count, device="cpu").round().long()


def _agreement(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Return the worst constant's rank-normalised R-hat and ESS."""
    ranks = draws.flatten(0, 1).argsort(0).argsort(0).view(draws.shape)
    scores = torch.special.ndtri((ranks + 0.5) / draws.shape[:2].numel())
    r_hat = split_gelman_rubin(scores).nan_to_num(math.inf).max()
    return r_hat, effective_sample_size(scores).nan_to_num(1.0).clamp(1, DRAWS).min()


def _count(width: int, effort: float) -> int:
    """Return the particles of one chain: an even number, smaller where each one is costly."""
    usual = min(max(_BUDGET // (CHAINS * width), _FEWEST), DRAWS // CHAINS)
    return 2 * max(8, round(usual * min(effort, 2 * math.sqrt(effort)) / 2))


def _temper(particles: Particles, power: float, hurried: bool) -> tuple[float, Particles, Tensor]:
    """Raise the power, and resample. Also return each chain's ESS."""
    gains = (particles.later - particles.earlier).nan_to_num(-math.inf, -math.inf, -math.inf)
    possible = gains.isfinite().sum(1)
    if not possible.all():
        raise FilterError(
            "No draw of the constants can explain the data: the likelihood is zero or NaN, or the "
            "dynamics blow up, under each of them. Check the priors, the start, and the rows."
        )
    shares = [
        1.0 if hurried else largest_power(((1 - power) * gain).mul, float(count) / 2)
        for gain, count in zip(gains, possible, strict=True)
    ]
    log_weights = min(shares) * (1 - power) * gains
    rows = torch.stack([systematic_indices(chain, len(chain)) for chain in log_weights])
    power = 1.0 if min(shares) == 1 else power + min(shares) * (1 - power)
    return power, particles.select(rows), 1 / log_weights.softmax(1).square().sum(1)
