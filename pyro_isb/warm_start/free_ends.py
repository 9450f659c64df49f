"""First guesses of the states, where an end is free and even their scale is unknown."""

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.quantiles import NORMAL_IQR
from pyro_isb.model import defaults
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import find_mode, state_log_likelihood
from pyro_isb.warm_start.clouds import given_clouds
from pyro_isb.warm_start.states import CHAINS, find_states

_ROWS = 256  # observations of each set, from which the states' scale is estimated
_SCALES = [4.0**power for power in range(-10, 16)]  # candidate prior standard deviations
_EVIDENCE_TOLERANCE = 0.1  # in log marginal likelihood per observation


def rough_clouds(problem: Problem) -> tuple[dict[int, Tensor], Tensor, Tensor]:
    """Return first guesses of the states, their typical standard deviation, and a diffusion.

    The guesses are samples by grid index, for both ends and each observed time. Each is inferred
    from its own time's observations under a broad Gaussian prior, and an unobserved free end copies
    the nearest one. The diffusion is the default for a model that declares none.
    """
    clouds = given_clouds(problem)
    sets: dict[str, list[Snapshot]] = {}
    for snapshot in (item for item in problem.all_snapshots if item.index not in clouds):
        sets.setdefault(snapshot.name, []).append(snapshot)
    known = [flatten(cloud) for cloud in clouds.values()]
    typical = dict(clouds)
    if sets:
        modes = [_likelihood_modes(problem, group) for group in sets.values()]
        centre, scale = _robust_centre_and_scale(torch.cat(known + modes))
        broad = centre + scale * torch.randn_like(centre.expand(CHAINS, -1))
        broad = broad.reshape(CHAINS, *problem.example.shape)
        for snapshot in (item for group in sets.values() for item in group):
            start = clouds.get(snapshot.index, broad)
            start = start if snapshot.is_large_sample else start[: CHAINS // 8]
            clouds[snapshot.index] = cloud = find_states(snapshot, start)
            is_one_individual = snapshot.pooling.one_individual or len(snapshot) == 1
            typical[snapshot.index] = cloud.mean(0, keepdim=True) if is_one_individual else cloud
    for end in (0, problem.grid.num_steps):
        clouds.setdefault(end, clouds[min(clouds, key=lambda index: abs(index - end))])
    ordered = [typical[index] for index in sorted(typical)]
    spread = defaults.spread(ordered)
    diffusion = defaults.latent_diffusion(ordered if sets else [], spread, problem.grid.duration)
    return clouds, spread, diffusion


def _likelihood_modes(problem: Problem, snapshots: list[Snapshot]) -> Tensor:
    """Return a flat state near the likelihood's mode for each of up to 256 random observations.

    The prior is the widest ``N(0, s² I)`` that has nearly the best marginal likelihood. Each state
    is then optimised from its best draw of that prior. A coordinate that no observation depends on
    is NaN, unless all are so.
    """
    joined = Snapshot.join(snapshots)
    example = problem.example
    joined = joined[torch.randperm(len(joined), device=example.device)[:_ROWS]]
    draws = example.new_empty(_ROWS, *example.shape).normal_()

    def log_likelihood_matrix(scale: float) -> Tensor:
        return joined.program.log_prob(scale * draws[:, None], joined.rows[None], relative=True)

    def log_evidence(scale: float) -> float:
        matrix = log_likelihood_matrix(scale).nan_to_num(-1e30, -1e30, -1e30)
        return float(matrix.double().logsumexp(0).mean())

    scores = list(map(log_evidence, _SCALES))
    threshold = max(scores) - _EVIDENCE_TOLERANCE  # under wide noise, all small scales tie
    scale = max(s for s, score in zip(_SCALES, scores, strict=True) if score >= threshold)
    rows = torch.arange(len(joined), device=example.device)
    log_likelihood = state_log_likelihood(joined, rows, example.shape)
    best_draws = log_likelihood_matrix(scale).nan_to_num(-1e30).argmax(0)
    start = flatten(draws[best_draws])
    modes = find_mode(lambda z: log_likelihood(scale * z), start)
    unseen = (modes == start).all(0)
    return (scale * modes).masked_fill(unseen & ~unseen.all(), torch.nan)


def _robust_centre_and_scale(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's median, and its standard deviation as estimated by ``IQR / 1.349``.

    NaN entries are ignored. A column that is all NaN gets the centre 0. Such a column, or one whose
    interquartile range is zero, gets the median scale of the other columns.
    """
    low, centre, high = points.nanquantile(points.new_tensor([0.25, 0.5, 0.75]), 0)
    scale = ((high - low) / NORMAL_IQR).nan_to_num()
    fallback = scale[scale > 0].median() if scale.any() else centre.nan_to_num().abs().max() + 1
    return centre.nan_to_num(), torch.where(scale > 0, scale, fallback)
