"""From a target to an estimate: the posterior's draws, with how well they were found."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.batching import over_batch
from pyro_isb.equation.status import solver_status
from pyro_isb.errors import DivergenceError
from pyro_isb.learning.importance import WeightedSample, fitted_proposal
from pyro_isb.learning.judge import Judge, PosteriorRun
from pyro_isb.learning.laplace import fit_axes, laplace
from pyro_isb.learning.levels import Levels
from pyro_isb.learning.pace import RuntimeEstimate
from pyro_isb.learning.populations import PopulationEvidence
from pyro_isb.learning.proposals import MultivariateT, StudentMixture
from pyro_isb.learning.sampler import agreement, spaced
from pyro_isb.learning.starts import HIDDEN
from pyro_isb.learning.target import Target
from pyro_isb.model.families import Family
from pyro_isb.model.posterior import CHAINS, DRAWS, Estimate

_SEARCH_STAGES, _SEARCH_SWEEPS = 4, 3  # the fewest stages of a search, and the most sweeps at each
_RIVALS = 7  # starts of Newton's method beside the best, to find other modes
_WORTH = {False: 1200, True: 400}  # fresh draws of SMC, where each is cheap and where it is costly
_WEIGHTS_AFTER_SMC = 3  # rounds of importance sampling, before Metropolis moves take over
_HOPELESS = 20.0  # the ESS below which weighted draws are worse than their proposal's


def find_posterior(
    target: Target,
    root: Tensor | None,
    method: str,
    plentiful: bool,
    effort: float,
    progress: Callable[[float], object],
) -> PosteriorRun:
    """Propose draws of the constants, and hand them to the :class:`Judge`.

    The proposal comes from one of three places:

    - a Laplace approximation, if its covariance's ``root`` is given, or is asked for as the
      ``method``, or if the rows are ``plentiful`` and Newton's method finds a single mode;
    - importance sampling that adapts from the priors, if the likelihood is a particle estimate;
    - otherwise tempered SMC from the priors, which also serves where the weights stay poor.
    """
    count, widths, pace = target.unknowns.sampled, target.unknowns.widths, RuntimeEstimate()
    if count == 0:
        return _without_constants(target)
    priors = MultivariateT(target.point[None, :count], widths[:count].diag())
    is_simulated = target.has_particles
    with solver_status():  # draws from the priors may be wild; the judge reports on its own
        if root is None and method != "laplace" and is_simulated:
            judge = Judge(target, StudentMixture.of(priors), effort, pace, progress)
            judge.pass_levels()
            return judge.conclude()

        levels = Levels(target, priors, effort, pace, progress)
        if root is None and (plentiful or method == "laplace"):
            target, root, is_alone = _search(levels)
            root = root if is_alone or method == "laplace" else None
        if root is None:
            levels.pass_levels()
            return _after_smc(levels, plentiful)

        gaussian = MultivariateT(
            target.point[None, :count], _triangular(fit_axes(target, root), count)
        )
        judge = Judge(target, StudentMixture.of(gaussian), effort, pace, progress)
        judge.adapt_to(target)
        if method != "laplace" and not judge.sampler.is_adapted and not is_simulated:
            levels = Levels(target, gaussian, effort, pace, progress)
            levels.pass_levels()
            return _after_smc(levels, plentiful)
        run = judge.conclude()
        run.record(laplace=True, importance_share=run.sample.share)
        if run.sample.ess < _HOPELESS:
            run.sample, run.log_evidence = _unweighted(target, gaussian), run.sample.log_evidence
        return run


def _search(levels: Levels) -> tuple[Target, Tensor, bool]:
    """Temper through the first levels, climb from several draws, and return as :func:`laplace`."""
    sampler = levels.sampler
    while len(sampler.stages) < _SEARCH_STAGES and levels.advance(_SEARCH_SWEEPS):
        pass  # a level that takes fewer stages has hardly narrowed the priors
    draws, best = sampler.draws.flatten(0, 1), sampler.log_density.argmax()[None]
    starts = draws[torch.cat([best, spaced(len(draws), _RIVALS)])]
    return laplace(levels.target, starts, levels.target.unknowns.widths)


def _after_smc(levels: Levels, is_costly: bool) -> PosteriorRun:
    """Importance-sample from a mixture that is fitted to the SMC sampler's particles.

    Along thin ridges no such mixture fits. Then the chains move on, and their own draws are judged.
    """
    sampler, draws = levels.sampler, levels.sampler.draws.flatten(0, 1)
    distinct, copies = draws.unique(dim=0, return_counts=True)
    proposal = fitted_proposal(distinct, copies.double().log())
    judge = Judge(levels.target, proposal, levels.effort, levels.pace, levels.progress)
    weighted, run = judge.extend(_WEIGHTS_AFTER_SMC), None
    if not judge.has_good_weights:
        report = sampler.finish(_WORTH[is_costly], lambda share: levels.progress(0.6 + 0.3 * share))
        chains = WeightedSample(
            sampler.draws, sampler.log_density, torch.zeros_like(sampler.log_density)
        )
        run = PosteriorRun(levels.target, chains, report, weighted.log_evidence)
        run.record(unsolved=judge.unsolved)
    run = judge.conclude(run)
    run.report |= sampler.history
    return run


def _without_constants(target: Target) -> PosteriorRun:
    """Return the point mass of a model that has only parameters, with its particle evidence."""
    nothing = target.point[:0]
    target = target.adapted(nothing, whole=True) or target
    target = (
        (target.by_particles(nothing[None], nothing) or target)
        .with_more_particles(4)
        .with_less_noise(4)
    )
    draws = nothing.expand(CHAINS, 1, 0)
    log_density = target(draws)
    return PosteriorRun(target, WeightedSample(draws, log_density, log_density))


def _unweighted(target: Target, gaussian: MultivariateT) -> WeightedSample:
    """Return the draws of a Laplace approximation that lie within the priors' support."""
    z = gaussian.mean.new_empty(CHAINS, DRAWS // CHAINS, len(gaussian.root)).normal_()
    z[0, 0] = 0  # the mode, which stays the most probable draw
    draws = gaussian.mean + z @ gaussian.root.T
    (log_prior,) = over_batch(lambda v: (target.at(v).log_prior + 0 * v[0],), draws.flatten(0, 1))
    is_inside = (log_prior > -math.inf).view(z.shape[:2]).cpu()
    return WeightedSample(draws, -z.square().sum(2) / 2, is_inside.double().log())


def estimate_of(run: PosteriorRun, arm: int) -> tuple[Estimate, Tensor, Tensor]:
    """Return an arm's estimate; and the draws and the most probable one as vectors."""
    target, unknowns, report = run.target.of_arm(arm), run.target.unknowns, dict(run.report)
    vectors, best = run.vectors, run.best
    if "importance_ess" in report:  # then the chains are the resampled ones
        report["r_hat"], report["ess"] = agreement(vectors.view(CHAINS, DRAWS // CHAINS, -1))
    prior, mode, parameters = unknowns.prior.of_arm(arm, *unknowns.split(best, target.point))
    values = target.at(best).values
    names = [name for name in values if not name.startswith(HIDDEN)]
    found = over_batch(lambda v: (v, *map(target.at(v).values.__getitem__, names)), vectors)
    draws = {name: part.contiguous() for name, part in zip(names, found[1:], strict=True)}
    if broken := [name for name, part in draws.items() if part.isnan().any()]:
        raise DivergenceError(
            f"The posterior of {broken} is NaN for some draws. Keep those sites finite wherever "
            "the priors allow."
        )
    if all(part.is_density for part in run.target.parts):
        report["log_evidence"] = run.evidence + _other_rows(run)
    narrowing = _spread(vectors) / unknowns.widths[: unknowns.sampled]
    parts = [
        mode,
        *(unknowns.prior.of_arm(arm, unknowns.split(v)[0])[1] for v in (vectors, narrowing)),
    ]
    mode, reals, ratios = ({k: v for k, v in part.items() if k in names} for part in parts)
    own = parameters[: prior.num_own_parameters]
    states = torch.cat([part.states for part in target.parts])
    instrument = {name for item in prior.snapshots for name in item.program.constants}
    estimate = Estimate(
        mode,
        reals,
        draws,
        ratios,
        parameters={str(number): value for number, value in enumerate(own)},
        instrument={name: value for name, value in values.items() if name in instrument},
        family=prior.program.scales if isinstance(prior.program, Family) else {},
        sampler=report,
        states={"visited": states[spaced(len(states), 64)]},
    )
    return estimate, vectors, best


def _other_rows(run: PosteriorRun) -> Tensor | float:
    """Return the log predictive density of the rows that were too many for the posterior."""
    parts = [
        replace(part, most_rows=math.inf) if isinstance(part, PopulationEvidence) else part
        for part in run.target.parts
    ]
    if sum(part.rows for part in parts) == sum(part.rows for part in run.target.parts):
        return 0.0
    draws = run.vectors.view(CHAINS, DRAWS // CHAINS, -1)[:, spaced(DRAWS // CHAINS, 8)]
    gains = (
        replace(run.target, parts=parts).with_common_random_numbers(draws)[0]
        - run.target.with_common_random_numbers(draws)[0]
    )
    return gains.logsumexp(1) - math.log(gains.shape[1])


def _triangular(root: Tensor, count: int) -> Tensor:
    """Return the Cholesky factor of the constants' covariance, with any parameters left open."""
    factor = torch.linalg.qr(root[:count].T)[1].T
    return factor * factor.diagonal().sign()


def _spread(draws: Tensor) -> Tensor:
    """Return the standard deviation of a normal whose densest half is as long as the draws' is.

    So several narrow modes count as narrow, however far apart they lie.
    """
    gaps = draws.sort(0).values[spaced(len(draws), 21)].diff(dim=0)
    return gaps.sort(0).values[:10].sum(0) / 1.349
