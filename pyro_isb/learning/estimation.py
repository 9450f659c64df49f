"""Choosing and running a sampler for the constants' posterior, and packaging its result."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.batching import over_batch
from pyro_isb._support.quantiles import NORMAL_IQR
from pyro_isb.equation.status import solver_status
from pyro_isb.errors import DivergenceError
from pyro_isb.learning.importance import WeightedSample, fitted_proposal
from pyro_isb.learning.judge import MAX_NOISE, Judge, PosteriorRun
from pyro_isb.learning.laplace import fit_axes, laplace
from pyro_isb.learning.levels import Levels
from pyro_isb.learning.pace import Pace
from pyro_isb.learning.populations import PopulationEvidence
from pyro_isb.learning.proposals import MultivariateT, StudentMixture
from pyro_isb.learning.sampler import r_hat_and_ess, spaced
from pyro_isb.learning.starts import START_PREFIX
from pyro_isb.learning.target import Target
from pyro_isb.model.families import Family
from pyro_isb.model.posterior import CHAINS, DRAWS, Estimate

_SEARCH_STAGES = 4  # the fewest tempering stages before Newton's method looks for modes
_SEARCH_SWEEPS = 3  # the most Metropolis sweeps in each of those stages
_EXTRA_STARTS = 7  # starts of Newton's method beside the best particle, to find other modes
_INDEPENDENT_DRAWS = 1200  # per round of final sweeps; a third as many if evaluations are costly
_ROUNDS_AFTER_SMC = 3  # rounds of importance sampling, before Metropolis moves take over
_MIN_WEIGHTED_ESS = 20.0  # the ESS below which the unweighted Laplace draws beat the weighted ones


def find_posterior(
    target: Target, root: Tensor | None, method: str, plentiful: bool, pace: Pace
) -> PosteriorRun:
    """Sample the constants' posterior: build a proposal, which :class:`Judge` weights and checks.

    The proposal comes from the first of these that applies:

    - a Laplace approximation, if ``root`` is given or ``method`` asks for it;
    - adaptive importance sampling from the priors, if the likelihood is a particle estimate;
    - a Laplace approximation, if the rows are ``plentiful`` and Newton's method finds one mode;
    - tempered SMC. It also takes over if a Laplace proposal's weights stay poor, unless ``method``
      asks for Laplace or the likelihood is a particle estimate.

    Args:
        root: A square root of the Laplace covariance at ``target.point``, if that is already known.
        method: ``"laplace"`` or ``"smc"``.
        plentiful: Whether some snapshot has enough rows to stand for a distribution.
    """
    count, widths = target.unknowns.sampled, target.unknowns.widths
    if count == 0:
        return _without_constants(target)
    priors = MultivariateT(target.point[None, :count], widths[:count].diag())
    is_simulated = target.has_particles
    with solver_status():  # discard solver failures under prior draws; the judge counts its own
        if root is None and method != "laplace" and is_simulated:
            judge = Judge(target, StudentMixture.of(priors), pace)
            judge.pass_levels()
            return judge.conclude()

        levels = Levels(target, priors, pace)
        if root is None and (plentiful or method == "laplace"):
            target, root, is_unimodal = _find_modes(levels)
            root = root if is_unimodal or method == "laplace" else None
        if root is None:
            levels.pass_levels()
            return _after_smc(levels, plentiful)

        cholesky = _marginal_cholesky(fit_axes(target, root), count)
        gaussian = MultivariateT(target.point[None, :count], cholesky)
        judge = Judge(target, StudentMixture.of(gaussian), pace)
        judge.adapt_to(target)
        if method != "laplace" and not judge.sampler.is_adapted and not is_simulated:
            levels = Levels(target, gaussian, pace)
            levels.pass_levels()
            return _after_smc(levels, plentiful)
        run = judge.conclude()
        run.record(laplace=True, importance_share=run.sample.share)
        if run.report["importance_ess"] < _MIN_WEIGHTED_ESS:
            run.log_evidence = run.evidence
            run.sample = _unweighted(target, gaussian)
        return run


def _find_modes(levels: Levels) -> tuple[Target, Tensor, bool]:
    """Run a few stages of tempered SMC, and then Newton's method from several of its particles.

    Return the target with ``point`` at the best mode, a square root of the Laplace covariance
    there, and whether no other mode of comparable density was found.
    """
    sampler = levels.sampler
    while len(sampler.stages) < _SEARCH_STAGES and levels.advance(_SEARCH_SWEEPS):
        pass  # a level that takes fewer stages has hardly narrowed the priors
    draws = sampler.draws.flatten(0, 1)
    best = sampler.log_density.argmax()[None]
    starts = draws[torch.cat([best, spaced(len(draws), _EXTRA_STARTS)])]
    return laplace(levels.target, starts, levels.target.unknowns.widths)


def _after_smc(levels: Levels, is_costly: bool) -> PosteriorRun:
    """Return the posterior, by importance sampling from a mixture fitted to the SMC particles.

    If the weights stay poor, as along thin ridges, the SMC chains take further Metropolis sweeps,
    and their own draws are used. They take fewer sweeps if the likelihood ``is_costly`` to
    evaluate.
    """
    sampler = levels.sampler
    distinct, copies = sampler.draws.flatten(0, 1).unique(dim=0, return_counts=True)
    proposal = fitted_proposal(distinct, copies.double().log())
    judge = Judge(levels.target, proposal, levels.pace)
    weighted = judge.extend(_ROUNDS_AFTER_SMC)
    run = None
    if not judge.has_good_weights:
        report = sampler.finish(_INDEPENDENT_DRAWS // (3 if is_costly else 1), levels.pace)
        chains = WeightedSample(
            sampler.draws, sampler.log_density, torch.zeros_like(sampler.log_density)
        )
        run = PosteriorRun(levels.target, chains, report, weighted.log_evidence)
        run.record(unsolved=judge.unsolved)
    run = judge.conclude(run)
    run.report |= sampler.history
    return run


def _without_constants(target: Target) -> PosteriorRun:
    """Return a posterior of empty draws, for a model with no constants to sample.

    Its weights are the particle estimate of the likelihood at the fitted point parameters. If
    the chains' estimates differ widely, that is recorded, since the same filter draws the paths.
    """
    empty = target.point[:0]
    target = target.adapted(empty, whole=True) or target
    target = target.by_particles(empty[None], empty) or target
    target = target.with_more_particles(4).with_less_noise(4)
    draws = empty.expand(CHAINS, 1, 0)
    log_density = target(draws)
    run = PosteriorRun(target, WeightedSample(draws, log_density, log_density))
    seems_exact = all(part.seems_exact for part in target.parts)
    if (noise := float(log_density.std())) > MAX_NOISE and not seems_exact:
        run.record(simulation_noise=noise)
    return run


def _unweighted(target: Target, gaussian: MultivariateT) -> WeightedSample:
    """Return equally weighted normal draws with the location and scale of ``gaussian``.

    The first draw is the location itself. A draw outside the support of the target's prior gets the
    weight zero.
    """
    z = gaussian.mean.new_empty(CHAINS, DRAWS // CHAINS, len(gaussian.root)).normal_()
    z[0, 0] = 0  # the mode, which stays the most probable draw
    draws = gaussian.mean + z @ gaussian.root.T
    (log_prior,) = over_batch(lambda v: (target.at(v).log_prior + 0 * v[0],), draws.flatten(0, 1))
    is_inside = (log_prior > -math.inf).view(z.shape[:2]).cpu()
    return WeightedSample(draws, -z.square().sum(2) / 2, is_inside.double().log())


def estimate_of(run: PosteriorRun, arm: int) -> tuple[Estimate, Tensor, Tensor]:
    """Package a sampler's run as the :class:`Estimate` of one arm of an experiment (0 if none).

    Also return the unconstrained draws ``[DRAWS, D]``, and the most probable draw ``[D]``. Raise
    ``DivergenceError`` if a site is NaN under any draw.
    """
    target = run.target.of_arm(arm)
    unknowns = run.target.unknowns
    report = dict(run.report)
    vectors, best = run.vectors, run.best
    if "importance_ess" in report:  # importance sampling: diagnose the resampled draws
        report["r_hat"], report["ess"] = r_hat_and_ess(vectors.view(CHAINS, DRAWS // CHAINS, -1))
    prior, mode, parameters = unknowns.prior.of_arm(arm, *unknowns.split(best, target.point))
    values = target.at(best).values
    names = [name for name in values if not name.startswith(START_PREFIX)]
    sites = over_batch(lambda v: (v, *map(target.at(v).values.__getitem__, names)), vectors)
    draws = {name: part.contiguous() for name, part in zip(names, sites[1:], strict=True)}
    if nan_sites := [name for name, part in draws.items() if part.isnan().any()]:
        raise DivergenceError(
            f"The posterior of {nan_sites} is NaN for some draws. Keep those sites finite wherever "
            "the priors allow."
        )
    if all(part.is_density for part in run.target.parts):
        report["log_evidence"] = run.evidence + _log_predictive_of_unused_rows(run)
    narrowing = _robust_deviation(vectors) / unknowns.widths[: unknowns.sampled]
    parts = [
        mode,
        *(unknowns.prior.of_arm(arm, unknowns.split(v)[0])[1] for v in (vectors, narrowing)),
    ]
    mode, reals, ratios = ({k: v for k, v in part.items() if k in names} for part in parts)
    own_parameters = parameters[: prior.num_own_parameters]
    states = torch.cat([part.states for part in target.parts])
    instrument = {name for item in prior.snapshots for name in item.program.constants}
    estimate = Estimate(
        mode,
        reals,
        draws,
        ratios,
        parameters={str(number): value for number, value in enumerate(own_parameters)},
        instrument={name: value for name, value in values.items() if name in instrument},
        family=prior.program.scales if isinstance(prior.program, Family) else {},
        sampler=report,
        states={"visited": states[spaced(len(states), 64)]},
    )
    return estimate, vectors, best


def _log_predictive_of_unused_rows(run: PosteriorRun) -> Tensor | float:
    """Return each chain's log predictive density of the rows that subsampling left out of the fit.

    It is ``log mean_θ p(all rows | θ) / p(used rows | θ)`` over a few posterior draws θ. Added to
    the log marginal likelihood of the used rows, it gives that of all the rows.
    """
    parts = [
        replace(part, most_rows=math.inf) if isinstance(part, PopulationEvidence) else part
        for part in run.target.parts
    ]
    if sum(part.rows for part in parts) == sum(part.rows for part in run.target.parts):
        return 0.0
    draws = run.vectors.view(CHAINS, DRAWS // CHAINS, -1)[:, spaced(DRAWS // CHAINS, 8)]
    with_all_rows = replace(run.target, parts=parts).with_common_random_numbers(draws)[0]
    log_likelihoods = with_all_rows - run.target.with_common_random_numbers(draws)[0]
    return log_likelihoods.logsumexp(1) - math.log(log_likelihoods.shape[1])


def _marginal_cholesky(root: Tensor, count: int) -> Tensor:
    """Return the Cholesky factor of the leading ``count × count`` block of ``root @ root.T``.

    That block is the covariance of the constants, with any point parameters marginalised out.
    """
    factor = torch.linalg.qr(root[:count].T)[1].T
    return factor * factor.diagonal().sign()


def _robust_deviation(draws: Tensor) -> Tensor:
    """Return a standard deviation for each column of ``draws`` that ignores the gaps between modes.

    It is the total length of the 50% highest-density region, over 1.349, its value for ``N(0, 1)``.
    """
    gaps = draws.sort(0).values[spaced(len(draws), 21)].diff(dim=0)
    return gaps.sort(0).values[:10].sum(0) / NORMAL_IQR
