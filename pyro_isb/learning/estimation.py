"""From a target to an estimate: the posterior's draws, with how well they were found."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.batching import over_batch
from pyro_isb._support.random import draw_evenly
from pyro_isb.errors import DivergenceError
from pyro_isb.learning.laplace import fit_axes, laplace
from pyro_isb.learning.levels import Levels, Run
from pyro_isb.learning.metropolis import StudentT
from pyro_isb.learning.populations import PopulationEvidence
from pyro_isb.learning.sampler import spaced
from pyro_isb.learning.starts import HIDDEN
from pyro_isb.learning.target import Target
from pyro_isb.model.families import Family
from pyro_isb.model.posterior import CHAINS, DRAWS, Estimate

_SEARCH_STAGES, _SEARCH_SWEEPS = 4, 3  # the fewest stages of a search, and the most sweeps at each
_MOST_REDRAWS = 30
_RIVALS = 7  # starts of Newton's method beside the best, to find other modes
_WORTH = {False: 1200, True: 400}  # fresh draws, where each is cheap and where it is costly
_CHECKED = 2**16  # numbers in one operation on all the draws that are checked


def find_posterior(
    target: Target,
    root: Tensor | None,
    method: str,
    plentiful: bool,
    effort: float,
    report: Callable[[float], object],
) -> Run:
    """Sample from around the priors, or from a Laplace approximation with this ``root``.

    Tempering all the way is slow under ``plentiful`` rows. There the first levels only search. If
    Newton's method then finds a single mode, the sampler starts again from its Gaussian.
    """
    count, widths = target.unknowns.sampled, target.unknowns.widths
    if count == 0:
        target, draws = (
            target.adapted(target.point[:0], whole=True) or target,
            widths.new_zeros(CHAINS, 1, 0),
        )
        exact = target.with_more_particles(target.point[:0]) or target
        return Run(exact, draws, exact(draws), exact(draws)[:, 0])
    levels = Levels(
        target, StudentT(target.point[None, :count], widths[:count].diag()), effort, report
    )
    if root is None and (plentiful or method == "laplace"):
        while len(levels.sampler.stages) < _SEARCH_STAGES and levels.advance(_SEARCH_SWEEPS):
            pass  # a level that takes fewer stages has hardly narrowed the priors
        draws, best = levels.sampler.draws.flatten(0, 1), levels.sampler.log_density.argmax()[None]
        starts = draws[torch.cat([best, spaced(len(draws), _RIVALS)])]
        target, root, alone = laplace(levels.target, starts, widths)
        root = root if alone or method == "laplace" else None
    if root is not None and method == "laplace":
        return _gaussian(target, _triangular(fit_axes(target, root), count))
    if root is not None:
        levels = Levels(
            target, StudentT(target.point[None, :count], _triangular(root, count)), effort, report
        )
    return levels.finish(_WORTH[plentiful or bool(target.unknowns.prior.effects)])


def _gaussian(target: Target, root: Tensor) -> Run:
    """Draw from the Gaussian. Importance weights give the evidence, and say how well it fits."""
    z = root.new_empty(CHAINS, DRAWS // CHAINS, len(root)).normal_()
    z[0, 0] = 0  # the mode, which stays the most probable draw
    for _ in range(_MOST_REDRAWS):  # of those that lie outside a prior's support
        draws = target.point[: len(root)] + z @ root.T
        (log_prior,) = over_batch(
            lambda v: (target.at(v).log_prior + 0 * v[0],), draws.flatten(0, 1)
        )
        if not (is_outside := (log_prior == -math.inf).view(*z.shape[:2], 1).cpu()).any():
            break
        z = torch.randn_like(z).where(is_outside, z)
    log_normal = -(z.square() + math.log(2 * math.pi)).sum(2) / 2 - root.diagonal().log().sum()
    rows = _affordable(draws, target, 64)
    log_weights = target.smoothly(draws[:, rows])[0] - log_normal[:, rows]
    share = 1 / log_weights.flatten().softmax(0).square().sum() / log_weights.numel()
    log_evidence = log_weights.logsumexp(1) - math.log(len(rows))
    return Run(target, draws, log_normal, log_evidence, {"importance_share": share.nan_to_num(0)})


def estimate_of(run: Run, arm: int) -> tuple[Estimate, Tensor, Tensor]:
    """Return an arm's estimate; and the draws and the most probable one as vectors."""
    target, unknowns, report = run.target.of_arm(arm), run.target.unknowns, dict(run.report)
    vectors = torch.cat([_thinned(chain, DRAWS // CHAINS) for chain in run.draws])
    best = run.draws.flatten(0, 1)[run.log_density.argmax()]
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
        report["log_evidence"] = run.log_evidence + _other_rows(run)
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


def _thinned(chain: Tensor, count: int) -> Tensor:
    """Keep ``count`` of a chain's draws, in their order, such that every region has its share."""
    if len(chain) <= count or not chain.shape[1]:
        return chain[spaced(len(chain), count)]
    return chain[draw_evenly(chain / (chain.std(0) + 1e-30), count).sort().values]


def _other_rows(run: Run) -> Tensor | float:
    """Return the log predictive density of the rows that were too many for the posterior."""
    parts = [
        replace(part, most_rows=math.inf) if isinstance(part, PopulationEvidence) else part
        for part in run.target.parts
    ]
    if sum(part.rows for part in parts) == sum(part.rows for part in run.target.parts):
        return 0.0
    draws = run.draws[:, spaced(run.draws.shape[1], 8)]
    gains = replace(run.target, parts=parts).smoothly(draws)[0] - run.target.smoothly(draws)[0]
    return gains.logsumexp(1) - math.log(gains.shape[1])


def _affordable(draws: Tensor, target: Target, most: int) -> Tensor:
    """Return the positions of as many draws of each chain as a check can simulate."""
    return spaced(draws.shape[1], min(max(_CHECKED // target.width // CHAINS, 8), most))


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
