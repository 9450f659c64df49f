"""Least-squares training of drifts, shared by the warm start and by mean matching."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.optimiser import Optimiser
from pyro_isb._support.parallel import World
from pyro_isb.errors import DivergenceError
from pyro_isb.nn.drift import Drift

_CHUNK_ENTRIES = 2**20  # of states that are drawn and standardised together
_MOST_STEPS_PER_CHUNK = 50
_DIVERGED = 1e4  # times the first loss


@dataclass(frozen=True, eq=False)
class Targets:
    """States, and noisy velocities whose conditional mean is the drift to learn."""

    x: Tensor  # (B, *event)
    steps: Tensor  # (B,)
    velocity: Tensor  # (B, *event)
    valid: Tensor  # (B,) the rows that count


Sampler = Callable[[int], Sequence[Targets]]
"""Draws that many rows for each drift in training. Rows ``2i`` and ``2i + 1`` may be a pair."""


@dataclass(frozen=True)
class Budget:
    """How long and how fast to train."""

    steps: int
    batch_size: int
    learning_rate: float
    refresh_every: int = _MOST_STEPS_PER_CHUNK  # the most steps on one call of the sampler


def regress(
    drifts: Sequence[Drift],
    sampler: Sampler,
    budget: Budget,
    world: World,
    advance: Callable[[int], object],
) -> list[float]:
    """Train the drifts' networks, and return the mean loss of each stretch of steps.

    Drifts that share a two-headed network must be given the same states. The ranks of ``world``
    split each batch.
    """
    networks = torch.nn.ModuleList(dict.fromkeys(drift.network for drift in drifts))
    optimiser = Optimiser(networks.train().parameters(), budget.learning_rate, budget.steps, world)
    rows = 2 * math.ceil(budget.batch_size / (2 * world.size))
    per_chunk = _CHUNK_ENTRIES // (rows * drifts[0].centre[0].numel())
    per_chunk = min(max(per_chunk, 1), _MOST_STEPS_PER_CHUNK, budget.refresh_every)
    losses: list[float] = []
    try:
        for done in range(0, budget.steps, per_chunk):
            count = min(per_chunk, budget.steps - done)
            with torch.no_grad():
                chunk = _standardise(drifts, sampler(count * rows))
            with torch.enable_grad():
                values = [optimiser.step(loss) for loss in _losses(drifts, chunk, rows)]
            first = float(values[0]) if not losses else losses[0]
            losses.append(float(torch.stack(values).mean()))
            if not losses[-1] <= _DIVERGED * max(first, 1.0):
                raise DivergenceError(
                    f"The loss diverged to {losses[-1]:.3g} within {done + count} steps; lower "
                    "`learning_rate`."
                )
            advance(count)
    finally:
        networks.eval()
    return losses


def _standardise(drifts: Sequence[Drift], targets: Sequence[Targets]) -> list[list[Tensor]]:
    """Return, for each drift, the network's inputs and times, its goal, and the rows' weights."""
    chunk = [
        [
            drift.standardise(item.x, item.steps).to(drift.clock),
            drift.clock[item.steps],
            flatten(drift.residual(item.x, item.steps, item.velocity)),
            item.valid.to(drift.clock)[:, None],
        ]
        for drift, item in zip(drifts, targets, strict=True)
    ]
    if _share_network(drifts):
        only_second = ~targets[0].valid
        for part in (0, 1):
            chunk[0][part][only_second] = chunk[1][part][only_second]
    return chunk


def _losses(drifts: Sequence[Drift], chunk: list[list[Tensor]], rows: int) -> Iterator[Tensor]:
    shared = _share_network(drifts)
    for start in range(0, len(chunk[0][0]), rows):
        terms: list[Tensor] = []
        for drift, parts in zip(drifts, chunk, strict=True):
            z, clock, goal, weight = (part[start : start + rows] for part in parts)
            if not (shared and terms):
                output = drift.network(z, clock)
            error = (flatten(drift.head(output)) - goal) * weight
            terms.append(error.square().mean())
        yield sum(terms[1:], terms[0]) / len(terms)


def _share_network(drifts: Sequence[Drift]) -> bool:
    return len(drifts) == 2 and drifts[0].network is drifts[1].network
