"""Observations drawn from paths through the user's own likelihood."""

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.ready import ReadyLikelihood
from pyro_isb.likelihoods.rows import Values, map_values
from pyro_isb.model.snapshot import Snapshot


def states_by_row(snapshot: Snapshot, x: Tensor) -> Tensor:
    """Return the states behind one copy of the snapshot per path: ``[len(x), rows, *event]``.

    Readings of one individual share a state. A population's rows each get another.
    """
    if snapshot.pooling.one_individual or len(snapshot) == 1:
        return x[:, None].expand(len(x), len(snapshot), *x.shape[1:])
    shifts = draw_rows(len(x), len(snapshot), x.device)
    return x[(torch.arange(len(x), device=x.device)[:, None] + shifts) % len(x)]


def comparable(snapshot: Snapshot, x: Tensor) -> tuple[Tensor, Tensor, list[int]]:
    """Return predicted and observed points, flat and free of NaN, and the columns that they keep.

    Columns that are masked or mostly missing are dropped, and then incomplete rows.
    """
    values, likelihood = _as_censored(snapshot), snapshot.program.likelihood
    if snapshot.holds_states and snapshot.is_large_sample:
        drawn: Values = x
    else:
        rows = snapshot.rows[draw_rows(len(snapshot), len(x), x.device)]
        drawn = map_values(lambda y: y[:, 0], snapshot.program.draw(x[:, None], rows[:, None]))
    pairs = matched(drawn, values)
    predicted, observed = (
        torch.cat([flatten(p[side]) for p in pairs.values()], 1) for side in (0, 1)
    )
    usable = observed.isnan().double().mean(0) < 0.5
    if (
        isinstance(likelihood, ReadyLikelihood)
        and (mask := likelihood.settings()["mask"]) is not None
    ):
        usable &= mask.to(usable).expand(snapshot.rows.tensors[0].shape[1:]).reshape(-1)
    observed = observed[:, usable]
    complete = observed[~observed.isnan().any(1)]
    return predicted[:, usable].to(observed), complete, usable.nonzero()[:, 0].tolist()


def normal_scores(snapshot: Snapshot, x: Tensor) -> Tensor:
    """Return each entry's rank among draws at states ``[N, rows, *event]``, as a normal score.

    Ties are broken at random, so counts and censored values have continuous scores too.
    """
    pairs = matched(snapshot.program.draw(x, snapshot.rows[None]), _as_censored(snapshot)).values()
    drawn = torch.cat([flatten(part, 2) for part, _ in pairs], 2)
    seen = torch.cat([flatten(part) for _, part in pairs], 1)
    ranks = (drawn < seen).sum(0) + torch.rand_like(seen) * (1 + (drawn == seen).sum(0))
    levels = (ranks / (len(x) + 1)).clamp(0.1 / len(x), 1 - 0.1 / len(x))
    return torch.special.ndtri(levels).where(~seen.isnan(), torch.nan)


def _as_censored(snapshot: Snapshot) -> Values:
    """Return the rows' values, kept within any limits of detection as their draws are."""
    likelihood = snapshot.program.likelihood
    if not (isinstance(likelihood, ReadyLikelihood) and likelihood.limits):
        return snapshot.rows.values
    values, limits = snapshot.rows.tensors[0], likelihood.limits
    return values.clamp(
        *(limits[k].to(values) if k in limits else None for k in ("lower", "upper"))
    )


def matched(drawn: Values, observed: Values) -> dict[str, tuple[Tensor, Tensor]]:
    """Pair drawn with observed values by key; a lone tensor has the key ``"y"``."""
    parts = [value if isinstance(value, dict) else {"y": value} for value in (drawn, observed)]
    if len(parts[0]) == 1 == len(parts[1]):
        parts[0] = dict(zip(parts[1], parts[0].values(), strict=True))
    if not parts[0].keys() >= parts[1].keys():
        raise LikelihoodError(
            f"With y=None the likelihood returned {list(parts[0])}, but the values have the keys "
            f"{list(parts[1])}. Return a dictionary with the same keys."
        )
    return {key: (parts[0][key], value) for key, value in parts[1].items()}
