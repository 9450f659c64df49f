"""Taking the sampler through a target's levels, and checking the last on the posterior's draws."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late, seconds_left
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.learning.metropolis import StudentT
from pyro_isb.learning.sampler import MOST_SWEEPS, Sampler, spaced
from pyro_isb.learning.target import Target
from pyro_isb.model.posterior import CHAINS, DRAWS

TOLERATED_SHIFT = 0.3  # of the posterior, in its standard deviations, by a more exact evidence

_BUDGET = 2**14  # numbers in one operation on all the particles of all the chains
_FEWEST, _MOST = 48, 256  # particles of a chain
_MOST_LEVELS, _MOST_REFINEMENTS = 14, 3
_CHECKED = 12  # draws for each constant, and for each of three more
_SWEEPS, _SLOW = 20, 120.0  # that a usual fit takes with all the data; and seconds


@dataclass(eq=False)
class Run:
    """What was found: ``draws`` ``[CHAINS, n, D]`` of the last level, and how that went."""

    target: Target
    draws: Tensor
    log_density: Tensor
    log_evidence: Tensor  # of each chain
    report: dict[str, Tensor] = field(default_factory=dict)


class Levels:
    """Samples a target. ``report`` is told the share of the work that is done."""

    def __init__(
        self, target: Target, start: StudentT, effort: float, report: Callable[[float], object]
    ) -> None:
        self.target, self.effort, self.report = target, effort, report
        self.sampler, self.vectorises = Sampler(start, self._count(1), effort), True
        self.has_warned = False

    def advance(self, most_sweeps: int = MOST_SWEEPS) -> bool:
        """Temper on to the next level of the target, if there is one."""
        sampler = self.sampler
        draws, log_density = sampler.draws.flatten(0, 1), sampler.log_density.flatten()
        if sampler.levels and is_late("the sampler") and self._share(self.target) == 1:
            return False
        later = self.target.next_level(draws, log_density, not sampler.levels)
        if later is not None:
            self._temper_to(later, most_sweeps)
        return later is not None

    def finish(self, worth: int) -> Run:
        """Pass the remaining levels, refine the last until its checks pass, and sweep on."""
        sampler = self.sampler
        while sampler.levels < _MOST_LEVELS and self.advance():
            pass
        sampler.finished &= sampler.levels < _MOST_LEVELS
        shifts, gain = {}, 0.0
        for name, refine in CHECKS.items():
            for tries in reversed(range(_MOST_REFINEMENTS + 1)):
                finer, shifts[name], gain_here = check(
                    self.target, refine, sampler.draws, sampler.log_density
                )
                can_go_on = (
                    tries and self.target.can_grow and not is_late("the check of the evidence")
                )
                if finer is None or shifts[name] <= TOLERATED_SHIFT or not can_go_on:
                    break
                self._temper_to(replace(finer, excess=0.0), MOST_SWEEPS)
            gain += gain_here
        report = sampler.finish(worth, lambda share: self.report(0.7 + 0.3 * share))
        report |= {name: torch.tensor(shift, device="cpu") for name, shift in shifts.items()}
        log_evidence = sampler.metropolis.log_evidence() + gain
        return Run(self.target, sampler.draws, sampler.log_density, log_evidence, report)

    def _temper_to(self, later: Target, most_sweeps: int) -> None:
        if not self.sampler.levels and later.obstacle is not None:
            self.vectorises = False
            warnings.warn(
                f"torch.func.vmap cannot run {later.obstacle}. So the draws of the constants run "
                "in a loop, about ten times as slowly. Keep constants as tensors: torch.where in "
                "place of `if`, and no float(), math or NumPy on them.",
                stacklevel=2,
            )
        count = self._count(later.width if self.vectorises else _BUDGET)
        before, after = (math.sqrt(self._share(item)) for item in (self.target, later))

        def timed(vectors: Tensor) -> Tensor:
            began, values = time.perf_counter(), later(vectors)
            self._warn_if_slow(later, _SWEEPS * (time.perf_counter() - began) / self._share(later))
            return values

        self.sampler.temper_to(
            timed,
            count,
            lambda power: self.report(0.7 * (before + power * (after - before))),
            most_sweeps,
        )
        self.target = later

    def _warn_if_slow(self, target: Target, seconds: float) -> None:
        """Say as early as possible that the posterior will take long, and why."""
        if self.has_warned or min(seconds * self._share(target) ** 0.5, seconds_left()) < _SLOW:
            return
        self.has_warned, particles = True, max(part.particles for part in target.parts)
        cause = f"each draw solves the dynamics for {sum(p.rows for p in target.parts):,} rows"
        cause += f" with {particles} particles" * bool(particles)
        if not self.vectorises:
            cause = "the program cannot run for all draws at once, under torch.func.vmap"
        warnings.warn(
            f"The posterior may take {seconds / 60:.0f} minutes, because {cause}. `max_seconds` "
            "bounds the fit, and posterior='laplace' is quicker.",
            ConvergenceWarning,
            stacklevel=2,
        )

    def _count(self, width: int) -> int:
        """Return the particles of one chain: an even number, smaller where each one is costly."""
        usual = min(max(_BUDGET // (CHAINS * width), _FEWEST), _MOST)
        return 2 * max(8, round(usual * min(self.effort, 2 * math.sqrt(self.effort)) / 2))

    @staticmethod
    def _share(target: Target) -> float:
        return min(part.share for part in target.parts)


CHECKS: dict[str, Callable[[Target, Tensor], Target | None]] = {
    "solver_error": Target.with_finer_steps,
    "simulation_error": Target.with_more_particles,
}


def check(
    target: Target,
    refine: Callable[[Target, Tensor], Target | None],
    draws: Tensor,
    log_density: Tensor,
) -> tuple[Target | None, float, float]:
    """Evaluate some draws again under a more exact target, if there is one.

    Return that target, how far it would move the posterior in standard deviations, and its gain in
    the log evidence. Only the part of the gains that follows the constants is a shift; the rest is
    the simulation's noise.
    """
    draws, log_density = draws.flatten(0, 1), log_density.flatten()
    if (finer := refine(target, draws[log_density.argmax()])) is None:
        return None, 0.0, 0.0
    rows = spaced(len(draws), min(_CHECKED * (draws.shape[1] + 3), DRAWS // CHAINS))
    gains = finer(draws[rows]) - (target(draws[rows]) if target.is_random else log_density[rows])
    gains = (gains - gains.nanmedian()).nan_to_num(0).clamp(-10, 10) + gains.nanmedian()
    if not gains.isfinite().all():
        return finer, math.inf, 0.0
    trend = gains - gains.mean()
    if finer.is_random:
        z = ((draws[rows] - draws.mean(0)) / draws.std(0)).nan_to_num(0)
        design = torch.cat([torch.ones_like(gains[:, None]), z, z.square()], 1)
        trend = design @ (torch.linalg.pinv(design) @ trend)
    by_chance = 2 * (gains - trend).var() * 2 * draws.shape[1] / len(rows)
    shift = float((trend.var() - by_chance).clamp_min(0).sqrt())
    return finer, shift, float(gains.logsumexp(0)) - math.log(len(rows))
