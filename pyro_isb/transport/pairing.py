"""Pairing two clouds by entropic optimal transport, in blocks of bounded size."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.random import draw_columns, draw_rows
from pyro_isb.groups.lineages import Lineages
from pyro_isb.transport import sinkhorn

Masses = Callable[[Tensor, Tensor], Tensor]
"""Is given the indices of some points of both clouds, and returns the first ones' log masses."""

BLOCK = 1024
_TOLERANCE = 0.01
_MOST_STEPS = 400
_BARRED = 1.0  # of the mean cost, which is added for a pair from two lineages
_SHARPEST = 2000.0  # variance, in units of the noise, beyond which the plan hardly changes


def pair(first: Tensor, second: Tensor, count: int, most_blocks: int) -> Tensor:
    """Draw ``count`` index pairs ``[count, 2]`` from the plan for the kernel ``exp(-|a - b|²/2)``.

    With flat clouds in units of the reference's noise, that plan is the coupling of the
    Schrödinger bridge between them.
    """
    return pair_growing(first, second, count, most_blocks, None)[0]


def pair_growing(
    first: Tensor,
    second: Tensor,
    count: int,
    most_blocks: int,
    masses: Masses | None,
    lineages: Lineages | None = None,
) -> tuple[Tensor, Tensor]:
    """Like :func:`pair`, where the first points multiply. Also return each pair's log mass.

    Each block gets masses of its own, so the chance shares of its draw move no point. Pairs
    keep within any ``lineages``, as in many dimensions they would swap partners between them.
    """
    first, second = (cloud - cloud.mean(0) for cloud in (first, second))  # shifts change no plan
    variance = float(first.square().mean() * second.square().mean()) ** 0.5
    softening = math.sqrt(max(1.0, variance / _SHARPEST))
    first, second = (first / softening).float(), (second / softening).float()
    largest = max(len(first), len(second))
    blocks = 1 if largest <= BLOCK else min(most_blocks, math.ceil(largest / BLOCK))
    rows, columns = (
        draw_rows(len(cloud), blocks * min(len(cloud), BLOCK), cloud.device).view(blocks, -1)
        for cloud in (first, second)
    )
    pairs, log_masses = [], []
    for sources, targets in zip(rows, columns, strict=True):
        a, b = first[sources], second[targets]
        cost = sinkhorn.squared_distances(a - a.mean(0), b - b.mean(0)).div_(2)
        if lineages is not None:
            cost += (
                _BARRED * cost.mean() * (lineages.first[sources, None] != lineages.last[targets])
            )
        if masses is None:
            log_mass, weights = torch.zeros_like(cost[:, 0]), torch.full_like(cost[0], 1 / len(b))
            plan = sinkhorn.solve(
                cost, weights, tolerance=_TOLERANCE, max_steps=_MOST_STEPS
            ).transition
        else:  # the solver's rows are equal, so the clouds change places
            log_mass = masses(sources, targets).to(cost)
            limits: Any = {"tolerance": _TOLERANCE / 4, "max_steps": 2 * _MOST_STEPS}
            plan = sinkhorn.solve(cost.T.contiguous(), log_mass.softmax(0), **limits).transition.T
        partners = targets[draw_columns(plan, math.ceil(count / rows.numel()))]
        log_masses.append(log_mass.repeat_interleave(partners.shape[1]))
        pairs.append(
            torch.stack([sources[:, None].expand_as(partners), partners], -1).flatten(0, 1)
        )
    found = torch.cat(pairs)
    chosen = draw_rows(len(found), count, found.device)
    return found[chosen], torch.cat(log_masses)[chosen]
