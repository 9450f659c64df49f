"""First guesses of the states, where an end is free and even their scale is unknown."""

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.model import defaults
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import chain_likelihood, climb
from pyro_isb.warm_start.clouds import given_clouds
from pyro_isb.warm_start.states import CHAINS, find_states

_ROWS = 256  # of one set
_SCALES = [4.0**power for power in range(-10, 16)]
_ALIKE = 0.1  # in log evidence per row
_QUARTILES_APART = 1.349  # standard deviations


def rough_clouds(problem: Problem) -> tuple[dict[int, Tensor], Tensor, Tensor]:
    """Return a cloud for each end and observed time, with two defaults.

    Those are the states' spread, and a diffusion for a model that gives none.
    """
    clouds = given_clouds(problem)
    sets: dict[str, list[Snapshot]] = {}
    for snapshot in (item for item in problem.all_snapshots if item.index not in clouds):
        sets.setdefault(snapshot.name, []).append(snapshot)
    known = [flatten(cloud) for cloud in clouds.values()]
    typical = dict(clouds)
    if sets:
        centre, scale = _extent(torch.cat(known + [_explaining(problem, s) for s in sets.values()]))
        broad = centre + scale * torch.randn_like(centre.expand(CHAINS, -1))
        broad = broad.reshape(CHAINS, *problem.example.shape)
        for snapshot in (item for group in sets.values() for item in group):
            start = clouds.get(snapshot.index, broad)
            start = start if snapshot.is_distribution else start[: CHAINS // 8]
            clouds[snapshot.index] = cloud = find_states(snapshot, start)
            alone = snapshot.pooling.one_individual or len(snapshot) == 1
            typical[snapshot.index] = cloud.mean(0, keepdim=True) if alone else cloud
    for end in (0, problem.grid.num_steps):
        clouds.setdefault(end, clouds[min(clouds, key=lambda index: abs(index - end))])
    ordered = [typical[index] for index in sorted(typical)]
    spread = defaults.spread(ordered)
    return (
        clouds,
        spread,
        defaults.latent_diffusion(ordered if sets else [], spread, problem.grid.duration),
    )


def _explaining(problem: Problem, snapshots: list[Snapshot]) -> Tensor:
    """Return flat states that explain some of the rows, with NaN where a row says nothing."""
    joined, example = Snapshot.join(snapshots), problem.example
    joined = joined[torch.randperm(len(joined), device=example.device)[:_ROWS]]
    draws = example.new_empty(_ROWS, *example.shape).normal_()

    def evidence(scale: float) -> float:
        matrix = joined.program.log_prob(scale * draws[:, None], joined.rows[None], relative=True)
        return float(matrix.nan_to_num(-1e30, -1e30, -1e30).double().logsumexp(0).mean())

    scores = list(map(evidence, _SCALES))  # under wide noise, all small scales do alike
    scale = max(
        s for s, score in zip(_SCALES, scores, strict=True) if score >= max(scores) - _ALIKE
    )
    rows = torch.arange(len(joined), device=example.device)
    of_states = chain_likelihood(joined, rows, example.shape)
    best = joined.program.log_prob(scale * draws[:, None], joined.rows[None], relative=True)
    start = flatten(draws[best.nan_to_num(-1e30).argmax(0)])
    found = climb(lambda z: of_states(scale * z), start)
    unseen = (found == start).all(0)
    return (scale * found).masked_fill(unseen & ~unseen.all(), torch.nan)


def _extent(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return a robust centre and scale; an unseen coordinate gets 0 and the others' scale."""
    low, centre, high = points.nanquantile(points.new_tensor([0.25, 0.5, 0.75]), 0)
    scale = ((high - low) / _QUARTILES_APART).nan_to_num()
    usual = scale[scale > 0].median() if scale.any() else centre.nan_to_num().abs().max() + 1
    return centre.nan_to_num(), torch.where(scale > 0, scale, usual)
