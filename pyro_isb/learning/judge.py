"""The last stage of every posterior: importance weights under the particle estimate.

An approximate likelihood or a coarse simulation has proposed the draws. They are accepted if a more
exact estimate agrees. Otherwise that estimate becomes the target, and the proposal adapts to it.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb.equation.status import TOLERATED_UNSOLVED, solver_status
from pyro_isb.learning.checks import Check, compare, simulation_noise
from pyro_isb.learning.evidence import Method
from pyro_isb.learning.importance import (
    MAX_PARETO_K,
    ImportanceSampler,
    WeightedSample,
    fitted_proposal,
)
from pyro_isb.learning.levels import MAX_LEVELS
from pyro_isb.learning.pace import Pace
from pyro_isb.learning.proposals import StudentMixture
from pyro_isb.learning.target import Target
from pyro_isb.model.families import Family
from pyro_isb.model.posterior import CHAINS, DRAWS

# A *shift* is how far a more exact likelihood would move the posterior, in standard deviations.
AGREEING_SHIFT = 0.25  # up to which an approximate likelihood is accepted as it is
UNTRUSTED_SHIFT = 0.9  # beyond which reweighting by a check's trend cannot correct a simulation
UNTRUSTED_NOISE = 0.7  # likewise, the residual sd of a population's log-likelihood in a check
MAX_NOISE = 2.0  # the residual sd of a check's log-weights, above which it is inconclusive
_AGREEING_LOG_RATIO = 1.0  # of two log evidences, up to which an approximation is accepted

_FILTER_NOISE = 0.8  # the standard deviation of a filter's log-likelihood that is aimed at
_PROBES = 16  # draws that are evaluated twice in each round, to measure that
_MAX_PROBE_ERROR = 6.0  # at which the difference of two such evaluations is clipped
_ADAPTING_ROUNDS, _FINAL_ROUNDS, _MAX_REFINEMENTS = 10, 8, 2
_GOAL_ESS = 500.0  # at which sampling stops


@dataclass(eq=False)
class PosteriorRun:
    """A weighted sample of the constants' posterior, with its diagnostics.

    Attributes:
        target: The density that was sampled.
        report: Diagnostics by name, such as the ESS and Pareto's k, which the summary shows.
        log_evidence: Each chain's estimate; ``None`` if it is that of the sample's weights.
    """

    target: Target
    sample: WeightedSample
    report: dict[str, Tensor] = field(default_factory=dict)
    log_evidence: Tensor | None = None

    @cached_property
    def vectors(self) -> Tensor:
        """``DRAWS`` equally weighted draws ``[DRAWS, D]`` by resampling, chain after chain."""
        if not self.sample.draws.shape[2]:
            return self.sample.draws.new_empty(DRAWS, 0)
        return self.sample.resampled(DRAWS // CHAINS).flatten(0, 1)

    @property
    def best(self) -> Tensor:
        return self.sample.best

    @property
    def evidence(self) -> Tensor:
        """Each chain's estimate of the log marginal likelihood."""
        return self.sample.log_evidence if self.log_evidence is None else self.log_evidence

    def record(self, **values: float) -> None:
        self.report |= {k: torch.tensor(float(v), device="cpu") for k, v in values.items()}


class Judge:
    """Samples a target by adaptive importance sampling, and refines it until a finer one agrees.

    Args:
        target: The posterior density at first. It is replaced by each refinement.
        proposal: The importance distribution of the first round.
        pace: The budget, which also times the evaluations and reports the progress.

    Attributes:
        noise: The standard deviation of a particle filter's log-likelihood, in the latest round.
        unsolved: The fraction of that round's paths for which the solver ran out of steps.
    """

    def __init__(self, target: Target, proposal: StudentMixture, pace: Pace) -> None:
        self.target, self.pace = target, pace
        self.sampler = ImportanceSampler(proposal)
        self.noise = self.unsolved = 0.0
        self._probes = proposal.parts.mean[0, 0, :0]

    def pass_levels(self, *, may_give_up: bool = False) -> bool:
        """Adapt the proposal to ever larger subsets of the data, until all the rows are in use.

        With ``may_give_up``, return false at a subset whose importance weights stay degenerate, or
        whose log-likelihood has a large Monte Carlo error. Otherwise return true.
        """
        draws = self.sampler.proposal.sample_evenly(64)
        best = self.sampler.proposal.parts.mean[0, 0, 0]
        for _ in range(MAX_LEVELS):
            if (later := self.target.next_level(draws, best)) is None:
                break
            self.adapt_to(later)
            draws, best = self.sampler.sample.typical(64)[0], self.sampler.sample.best
            self.pace.progress(0.5 * math.sqrt(later.share))
            if may_give_up and not self.sampler.is_adapted:
                return False
        return not may_give_up or simulation_noise(self.target, draws[::16]) <= UNTRUSTED_NOISE

    def adapt_to(self, target: Target) -> None:
        """Switch to ``target``, and refit the proposal until its weights need no tempering."""
        self.target = target
        self.sampler.retarget()
        for _ in range(self.pace.rounds(_ADAPTING_ROUNDS)):
            self._step()
            if self.sampler.is_adapted or is_late("the sampler"):
                break

    def extend(self, rounds: int = _FINAL_ROUNDS) -> WeightedSample:
        """Sample until the weights are good, for at most ``rounds``; return the pooled sample."""
        for _ in range(self.pace.rounds(rounds)):
            if self.sampler.rounds and (self.has_good_weights or is_late("the sampler")):
                break
            self._step()
        return self.sampler.sample

    @property
    def has_good_weights(self) -> bool:
        """Whether the importance weights' ESS is at its goal, and Pareto's k under its limit."""
        sample = self.sampler.sample
        return sample.ess >= self._goal_ess and not sample.pareto_k > MAX_PARETO_K

    @property
    def _goal_ess(self) -> float:
        """The effective sample size at which sampling stops.

        Under common random numbers the density is smooth, so Sobol draws are worth more than their
        ESS says, and the goal is halved.
        """
        is_smooth = self.target.is_random and not self.target.is_noisy
        return _GOAL_ESS / (1 + is_smooth)

    def _draws_needed(self) -> float:
        """Return how many draws reach the goal ESS at the latest round's efficiency, if adapted."""
        if not self.sampler.is_adapted:
            return 0.0
        return (self._goal_ess - self.sampler.sample.ess) / self.sampler.rounds[-1].share

    def conclude(self, run: PosteriorRun | None = None) -> PosteriorRun:
        """Check the posterior against a more exact likelihood; return the final weighted sample.

        A Gaussian or kernel approximation is compared with the particle estimate, which replaces it
        if they disagree. A synthetic likelihood is replaced wherever the particles can serve. A
        particle estimate is compared in turn with one that has shorter steps and more particles.

        Args:
            run: A finished sample of the present target, if another sampler has made it.
        """
        sample = self._sample(run)
        general = self.target.by_particles(sample.typical(8)[0], sample.best)
        if general is None:
            return self._refine(run)
        if general.share < 1:  # a synthetic likelihood only proposes
            trial = Judge(general, self.sampler.proposal, self.pace)
            can_serve = trial.pass_levels(may_give_up=True)
            return trial.conclude() if can_serve else self._refine(run)

        seems_exact = all(part.seems_exact for part in self.target.parts)
        # Noisy particles are still better than an approximation that is known to be one.
        max_noise = (1 if seems_exact and general.is_noisy else 2) * MAX_NOISE
        general, check = self._check_approximation(general, sample, max_noise)
        is_too_noisy = check.noise > max_noise
        is_unchecked = is_too_noisy or any(part.is_unchecked for part in general.parts)
        agrees = check.shift <= AGREEING_SHIFT
        if general.is_noisy:
            agrees &= abs(check.log_ratio) < _AGREEING_LOG_RATIO
        else:  # shared particles' errors do not average out, and may hide a shift
            agrees &= check.noise <= UNTRUSTED_NOISE
        if not (agrees or is_unchecked or is_late("the check of the evidence")):
            needs_particles = check.noise > _FILTER_NOISE and general.can_grow
            self._move_to(general.with_less_noise(4) if needs_particles else general, sample, check)
            return self._refine(None)
        run = run or self._run(self.extend())
        if is_unchecked:
            run.record(unchecked=1 + (not seems_exact))
        if not is_too_noisy:
            run.record(particle_shift=check.shift)
            run.log_evidence = run.evidence + check.log_ratio
        return run

    def _refine(self, run: PosteriorRun | None) -> PosteriorRun:
        """Refine the target's simulation until a finer one agrees; return the reweighted sample.

        The finer one has more particles and half the step. The final weights include a quadratic
        regression of its log density ratio to the target. ``run`` is a finished sample of the
        present target, if there is one.
        """
        refinements = self._refinements()
        is_biased = self.target.method in (Method.SHARED, Method.LATTICE) and refinements > 0
        for attempt in range(refinements + 1):
            target, sample = self.target, self._sample(run)
            factor = 8 if is_biased and target.can_grow else 4
            finer = target.with_more_particles(factor).with_finer_steps()
            check = compare(sample, target, finer)
            is_last = attempt == refinements or is_late("the check of the evidence")
            if self._accepts(check, attempt) or is_last:
                break
            self._move_to(self._successor(finer, check), sample, check)
            run = None
        self.pace.progress(0.7)
        run = run or self._run(self.extend())
        run.log_evidence = run.evidence + check.log_ratio
        run.sample = check.trend.reweigh(run.sample)
        run.record(simulation_error=check.shift)
        if is_biased:  # these errors do not average out
            run.record(simulation_noise=check.noise)
        return run

    def _successor(self, finer: Target, check: Check) -> Target:
        """Return the target to sample next, after the ``check`` against ``finer`` has failed.

        That is ``finer`` itself, except for shared particles, of which it has too many to sample
        with. They are doubled, with half the step; or quadrupled, with the same step, if the
        check's residuals are large.
        """
        target = self.target
        if target.method is not Method.SHARED or self.unsolved > TOLERATED_UNSOLVED:
            return finer
        if check.noise > UNTRUSTED_NOISE and target.can_grow:
            return target.with_more_particles(4)
        return target.with_more_particles(2).with_finer_steps()

    def _accepts(self, check: Check, refinements: int) -> bool:
        """Whether the target is near enough to a finer simulation for reweighting to correct it.

        ``check.shift`` is how far that simulation moves the posterior mean, in standard deviations.
        For a particle filter or a lattice, its limit doubles with each of the ``refinements`` made
        so far, as the cost has. A lattice's regression residuals are systematic, so they count
        towards the shift. A sampled population has fixed limits on the shift and on the residuals.
        A target whose solver ran out of steps is never accepted.
        """
        if self.unsolved > TOLERATED_UNSOLVED:
            return False
        limit = AGREEING_SHIFT * 2**refinements
        if self.target.method is Method.FILTER:
            return check.shift <= limit
        if self.target.method is Method.LATTICE:
            return math.hypot(check.shift, check.noise) <= limit
        return check.shift <= UNTRUSTED_SHIFT and check.noise <= UNTRUSTED_NOISE

    def _check_approximation(
        self, general: Target, sample: WeightedSample, max_noise: float
    ) -> tuple[Target, Check]:
        """Compare the approximate target with the particle estimate ``general``, on ``sample``.

        A filter's particles are quadrupled while their own error may explain a disagreement, unless
        the half of that error which would remain is still over ``max_noise``. Return the last
        particle estimate, and the result of its comparison.
        """
        check, earlier = compare(sample, self.target, general), math.inf
        while general.is_noisy and general.can_grow and not is_late("the check of the evidence"):
            # A noisy filter's log-likelihood has a bias that varies with the constants. It falls
            # with more particles, and the approximation's error does not.
            bias = check.noise if check.noise > _FILTER_NOISE else 0.0
            may_be_filter_error = AGREEING_SHIFT < check.shift < max(0.7 * earlier, bias)
            if check.noise / 2 > max_noise or not (may_be_filter_error or check.noise > MAX_NOISE):
                break
            general, earlier = general.with_less_noise(4), check.shift
            check = compare(sample, self.target, general)
        return general, check

    def _move_to(self, target: Target, sample: WeightedSample, check: Check) -> None:
        """Switch to a more exact ``target``, and adapt the proposal to it.

        The first proposal is fitted to the old target's ``sample``, reweighted by ``check``'s
        regression of the log density ratio.
        """
        moved = sample.reweighted(check.trend.at(sample))
        draws, log_weights = moved.draws.flatten(0, 1), moved.tempered(sample.ess / 2)
        self.sampler.proposal = fitted_proposal(draws, log_weights)
        self.adapt_to(target)

    def _sample(self, run: PosteriorRun | None) -> WeightedSample:
        return self.sampler.sample if run is None else run.sample

    def _step(self) -> None:
        """Run one round of importance sampling, and add particles if a filter is too noisy.

        The noise is measured in the same batch, by evaluating a few earlier draws twice.
        """
        target, probes = self.target.reseeded(), self._probes

        def density(draws: Tensor) -> Tensor:
            vectors = torch.cat([draws.flatten(0, 1), probes, probes])
            chains = torch.arange(len(vectors), device="cpu") // draws.shape[1]
            with solver_status() as status:
                values = self.pace.timed(target, vectors, chains.clamp_max(CHAINS - 1))
            own, first, second = values.split([draws.shape[:2].numel(), len(probes), len(probes)])
            errors = (first - second).nan_to_num(0).clamp(
                -_MAX_PROBE_ERROR, _MAX_PROBE_ERROR
            ) / math.sqrt(2)
            self.noise = float(errors.abs().mean().nan_to_num(0)) * math.sqrt(math.pi / 2)
            self.unsolved = status.unsolved
            return own.view(draws.shape[:2])

        is_informed = bool(self.sampler.rounds)  # so that the probes are draws of this target
        self.sampler.step(density, self._count(), differs_by_chain=target.differs_by_chain)
        if target.is_noisy:
            self._probes = self.sampler.sample.typical(_PROBES)[0]
        has_stalled = self.sampler.is_adapted or len(self.sampler.rounds) > 2
        is_wasteful = self.sampler.rounds[-1].share < math.exp(-(_FILTER_NOISE**2)) / 1.5
        is_too_noisy = is_informed and self.noise > _FILTER_NOISE
        if is_too_noisy and has_stalled and is_wasteful and target.can_grow:
            self.target = target.with_less_noise(4 if self.noise > 2 * _FILTER_NOISE else 2)

    def _count(self) -> int:
        """Return the number of draws for each chain in a round: a power of two, larger if cheap.

        The chains together get enough to reach the goal ESS, as far as one batch holds them.
        """
        is_sampled = self.target.method not in (Method.DETERMINISTIC, Method.LATTICE)
        wanted: float = max(
            self.target.batch_size // (4 if is_sampled else 1),
            min(self._draws_needed(), self.target.batch_size),
            16 * self.target.unknowns.sampled,
            256,
        )
        wanted = min(wanted, 1024) * min(1.0, 2 * math.sqrt(self.pace.effort))
        if not self.pace.can_vectorise(self.target):
            wanted /= 4
        return max(8, 2 ** round(math.log2(wanted / CHAINS)))

    def _refinements(self) -> int:
        """Return how often the particles or the solver's steps may be refined; fewer at low effort.

        A built-in family of dynamics gets no refinement. Its simulation error is only measured and
        reported, since the family's own misfit is larger, and the Schrödinger bridge that is fitted
        afterwards corrects both.
        """
        if isinstance(self.target.unknowns.prior.program, Family):
            return 0
        return int(_MAX_REFINEMENTS * min(1.0, 4 * self.pace.effort))

    def _run(self, sample: WeightedSample) -> PosteriorRun:
        """Return ``sample`` as the result, with its ESS, Pareto's k and the solver's status."""
        run = PosteriorRun(self.target, sample)
        run.record(importance_ess=sample.ess, pareto_k=sample.pareto_k, unsolved=self.unsolved)
        return run
