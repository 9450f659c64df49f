"""The last stage of every posterior: importance weights under the particle estimate.

A quick likelihood or a coarse simulation has proposed the draws. They are accepted if a more exact
estimate agrees. Otherwise that estimate becomes the target, and the proposal adapts to it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb.equation.status import TOLERATED_UNSOLVED, solver_status
from pyro_isb.learning.checks import Check, compare
from pyro_isb.learning.importance import (
    MOST_PARETO_K,
    ImportanceSampler,
    WeightedSample,
    fitted_proposal,
)
from pyro_isb.learning.pace import RuntimeEstimate
from pyro_isb.learning.proposals import StudentMixture
from pyro_isb.learning.target import Target
from pyro_isb.model.posterior import CHAINS, DRAWS

AGREEING_SHIFT = 0.25  # in standard deviations, within which a quick likelihood is accepted
_CORRECTED_SHIFT = 0.9  # within which a finer simulation's smoothed weights stand in for it
UNTRUSTED_SHIFT = 1.2  # beyond which the posterior counts as not converged
MOST_NOISE = 2.0  # of the log-weights in a check, beyond which it says too little

_AGREEING_LOG_RATIO = 1.0  # of the two evidences, within which a quick likelihood is accepted
_FILTER_NOISE = 0.8  # the standard deviation of a filter's log-likelihood that is aimed at
_PROBES, _OUTLYING = 16, 6.0  # draws that measure that in each round; the most that one may count
_ADAPTING_ROUNDS, _FINAL_ROUNDS, _MOST_REFINEMENTS, _MOST_LEVELS = 10, 8, 2, 14
_GOAL = 500.0  # the ESS at which sampling stops


@dataclass(eq=False)
class PosteriorRun:
    """A weighted sample of the ``target``, and a ``report`` of how it was found, by name."""

    target: Target
    sample: WeightedSample
    report: dict[str, Tensor] = field(default_factory=dict)
    log_evidence: Tensor | None = None  # of each chain, unless the sample's weights give it

    @cached_property
    def vectors(self) -> Tensor:
        """The equally weighted draws ``[DRAWS, D]``, chain after chain. All arms share them."""
        if not self.sample.draws.shape[2]:
            return self.sample.draws.new_empty(DRAWS, 0)
        return self.sample.resampled(DRAWS // CHAINS).flatten(0, 1)

    @property
    def best(self) -> Tensor:
        return self.sample.best

    @property
    def evidence(self) -> Tensor:
        """Each chain's log evidence."""
        return self.sample.log_evidence if self.log_evidence is None else self.log_evidence

    def record(self, **values: float) -> None:
        self.report |= {k: torch.tensor(float(v), device="cpu") for k, v in values.items()}


class Judge:
    """Importance-samples a target, and refines it until a finer one agrees.

    Args:
        effort: Scales the number of rounds.
        progress: Is told the share of the work that is done.
    """

    def __init__(
        self,
        target: Target,
        proposal: StudentMixture,
        effort: float,
        pace: RuntimeEstimate,
        progress: Callable[[float], object],
    ) -> None:
        self.target, self.sampler = target, ImportanceSampler(proposal)
        self.effort, self.pace, self.progress = effort, pace, progress

        self.noise, self.unsolved = 0.0, 0.0  # in the latest round
        self._probes = proposal.parts.mean[0, 0, :0]

    def pass_levels(self, *, may_give_up: bool = False) -> bool:
        """Adapt to more and more of the data. Return false on giving up at poor weights."""
        draws = self.sampler.proposal.sample_evenly(64)
        best = self.sampler.proposal.parts.mean[0, 0, 0]
        for _ in range(_MOST_LEVELS):
            if (later := self.target.next_level(draws, best)) is None:
                break
            self.adapt_to(later)
            draws, best = self.sampler.sample.typical(64)[0], self.sampler.sample.best
            self.progress(0.5 * math.sqrt(later.share))
            if may_give_up and not self.sampler.is_adapted:
                return False
        return True

    def adapt_to(self, target: Target) -> None:
        """Change the target, and take rounds until its weights need no tempering."""
        self.target = target
        self.sampler.retarget()
        for _ in range(self._rounds(_ADAPTING_ROUNDS)):
            self._step()
            if self.sampler.is_adapted or is_late("the sampler"):
                break

    def extend(self, rounds: int = _FINAL_ROUNDS) -> WeightedSample:
        """Take further rounds, until the weights are good or those are spent."""
        for _ in range(self._rounds(rounds)):
            if self.sampler.rounds and (self.has_good_weights or is_late("the sampler")):
                break
            self._step()
        return self.sampler.sample

    @property
    def has_good_weights(self) -> bool:
        """Whether the weights leave enough effective draws, and have no heavy tail.

        Sobol draws of a smooth simulation are worth more than their ESS says, and cost the most.
        """
        sample, is_smooth = self.sampler.sample, self.target.is_random and not self.target.is_noisy
        return sample.ess >= _GOAL / (1 + is_smooth) and not sample.pareto_k > MOST_PARETO_K

    def conclude(self, run: PosteriorRun | None = None) -> PosteriorRun:
        """Return the final weighted sample.

        Args:
            run: A finished sample of the present target, if another sampler has made it.
        """
        sample = self._sample(run)
        general = self.target.by_particles(sample.typical(8)[0], sample.best)
        if general is None:
            return self._refine(run)
        if general.share < 1:  # a synthetic likelihood only proposes
            trial = Judge(general, self.sampler.proposal, self.effort, self.pace, self.progress)
            return trial.conclude() if trial.pass_levels(may_give_up=True) else self._refine(run)

        general, check = self._check_quick(general, sample)
        is_too_noisy = check.noise > 2 * MOST_NOISE
        is_unchecked = is_too_noisy or any(part.is_unchecked for part in general.parts)
        agrees = check.shift <= AGREEING_SHIFT
        agrees &= not general.is_noisy or abs(check.log_ratio) < _AGREEING_LOG_RATIO
        if not (agrees or is_unchecked or is_late("the check of the evidence")):
            self._move_to(general, sample, check)
            return self._refine(None)
        run = run or self._run(self.extend())
        if is_unchecked:
            run.record(unchecked=1 + (not all(part.seems_exact for part in self.target.parts)))
        if not is_too_noisy:
            run.record(particle_shift=check.shift)
            run.log_evidence = run.evidence + check.log_ratio
        return run

    def _refine(self, run: PosteriorRun | None) -> PosteriorRun:
        """Compare the target with a finer simulation until they agree, and correct what is left.

        A simulation that all of a chain's draws share errs smoothly. The trend of its error is then
        added to it, as a control variate, which costs less than taking the finer one.
        """
        for attempt in range(_MOST_REFINEMENTS + 1):
            target, sample = self.target, self._sample(run)
            factor = 4 * 2 ** min(attempt + 1, 2) if target.has_shared_particles else 4
            finer = target.with_more_particles(factor).with_finer_steps()
            check = compare(sample, target, finer)
            is_last = attempt == _MOST_REFINEMENTS or is_late("the check of the evidence")
            if self._accepts(check) or is_last:
                break
            if target.has_shared_particles and self.unsolved <= TOLERATED_UNSOLVED:
                finer = replace(target, corrections=(*target.corrections, check.trend))
            self._move_to(finer, sample, check)
            run = None
        self.progress(0.7)
        run = run or self._run(self.extend())
        run.log_evidence = run.evidence + check.log_ratio
        run.sample = check.trend.reweigh(run.sample)
        run.record(simulation_error=check.shift)
        return run

    def _accepts(self, check: Check) -> bool:
        """Whether a finer simulation agrees. A filter's noisy check can correct less of a shift."""
        if self.unsolved > TOLERATED_UNSOLVED:
            return False
        if self.target.is_noisy:
            return check.shift <= AGREEING_SHIFT
        return check.shift <= _CORRECTED_SHIFT and check.noise < MOST_NOISE

    def _check_quick(self, general: Target, sample: WeightedSample) -> tuple[Target, Check]:
        """Compare a quick target with the particles', adding particles while those may err."""
        check, earlier = compare(sample, self.target, general), math.inf
        while general.is_noisy and general.can_grow and not is_late("the check of the evidence"):
            # A filter's own error falls with more particles, and a wrong approximation's does not.
            may_be_its_own = AGREEING_SHIFT < check.shift < 0.7 * earlier
            if not (may_be_its_own or MOST_NOISE < check.noise < 4 * MOST_NOISE):
                break
            general, earlier = general.with_less_noise(4), check.shift
            check = compare(sample, self.target, general)
        return general, check

    def _move_to(self, target: Target, sample: WeightedSample, check: Check) -> None:
        """Adapt to a more exact target, from a proposal that the check's trend has moved."""
        moved = check.trend.reweigh(sample)
        draws, log_weights = moved.draws.flatten(0, 1), moved.tempered(sample.ess / 2)
        self.sampler.proposal = fitted_proposal(draws, log_weights)
        self.adapt_to(target)

    def _sample(self, run: PosteriorRun | None) -> WeightedSample:
        return self.sampler.sample if run is None else run.sample

    def _step(self) -> None:
        """Take one round. A filter whose likelihood is too noisy then gets more particles.

        That noise is measured in the same batch, by evaluating earlier draws twice.
        """
        target, probes = self.target.reseeded(), self._probes

        def density(draws: Tensor) -> Tensor:
            vectors = torch.cat([draws.flatten(0, 1), probes, probes])
            chains = (torch.arange(len(vectors), device="cpu") // draws.shape[1]).clamp_max(
                CHAINS - 1
            )
            with solver_status() as status:
                values = self.pace.timed(target, vectors, chains)
            own, first, second = values.split([draws.shape[:2].numel(), len(probes), len(probes)])
            errors = (first - second).nan_to_num(0).clamp(-_OUTLYING, _OUTLYING) / math.sqrt(2)
            self.noise = float(errors.abs().mean().nan_to_num(0)) * math.sqrt(math.pi / 2)
            self.unsolved = status.unsolved
            return own.view(draws.shape[:2])

        is_informed = bool(self.sampler.rounds)  # so that the probes are draws of this target
        self.sampler.step(density, self._count(), differs_by_chain=target.differs_by_chain)
        if target.is_noisy:
            self._probes = self.sampler.sample.typical(_PROBES)[0]
        has_stalled = self.sampler.is_adapted or len(self.sampler.rounds) > 2
        is_wasteful = self.sampler.rounds[-1].share < math.exp(-(_FILTER_NOISE**2)) / 1.5
        if (
            is_informed
            and has_stalled
            and is_wasteful
            and self.noise > _FILTER_NOISE
            and target.can_grow
        ):
            self.target = target.with_less_noise(4 if self.noise > 2 * _FILTER_NOISE else 2)

    def _count(self) -> int:
        """Return the draws of one chain in a round: a power of two, larger where they are cheap."""
        wanted: float = max(
            self.target.batch_size // (4 if self.target.is_random else 1),
            16 * self.target.unknowns.sampled,
            256,
        )
        wanted = min(wanted, 1024) * min(1.0, 2 * math.sqrt(self.effort))
        if self.target.obstacle is not None:
            wanted /= 4
        return max(8, 2 ** round(math.log2(wanted / CHAINS)))

    def _rounds(self, usual: int) -> int:
        return math.ceil(usual * min(4 * self.effort, max(1, self.effort)))

    def _run(self, sample: WeightedSample) -> PosteriorRun:
        run = PosteriorRun(self.target, sample)
        run.record(importance_ess=sample.ess, pareto_k=sample.pareto_k, unsolved=self.unsolved)
        return run
