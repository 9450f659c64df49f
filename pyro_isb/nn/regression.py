"""Least-squares training of drifts, shared by the warm start and by mean matching."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from pyro_isb._support.optimiser import Optimiser
from pyro_isb._support.parallel import World
from pyro_isb.errors import DivergenceError
from pyro_isb.nn.drift import Drift
from pyro_isb.nn.mlp import MLP

_CHUNK_ENTRIES = 2**20  # of states that are drawn and standardised together
_MOST_STEPS_PER_CHUNK, _STEPS_PER_MESSAGE = 50, 10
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
    split each batch, step on their own shares, and average their weights every few steps. That is
    local SGD (Stich, 2019): a message costs more than a step of the MLP.
    """
    networks = torch.nn.ModuleList(dict.fromkeys(drift.network for drift in drifts))
    optimiser = Optimiser(networks.train().parameters(), budget.learning_rate, budget.steps)
    rows = 2 * math.ceil(budget.batch_size / (2 * world.size))
    per_chunk = _CHUNK_ENTRIES // (rows * drifts[0].centre[0].numel())
    per_chunk = min(max(per_chunk, 1), _MOST_STEPS_PER_CHUNK, budget.refresh_every)
    weights = [parameter.detach() for parameter in optimiser.parameters]
    losses: list[float] = []
    try:
        while optimiser.done < optimiser.steps:
            count = min(per_chunk, optimiser.steps - optimiser.done)
            with torch.no_grad():
                chunk = sampler(count * rows)
            values = []
            with torch.enable_grad():
                for step, loss in enumerate(_losses(drifts, chunk, rows), 1):
                    values.append(optimiser.step(loss))
                    if step % _STEPS_PER_MESSAGE == 0 and step < count:
                        world.average(weights)
            found = torch.stack(values)
            world.average([found, *weights])
            first = losses[0] if losses else float(found[0])
            losses.append(float(found.mean()))
            if not losses[-1] <= _DIVERGED * max(first, 1.0):
                raise DivergenceError(
                    f"The loss diverged to {losses[-1]:.3g} within {optimiser.done} steps; lower "
                    "`learning_rate`."
                )
            advance(count)
            optimiser.keep_to_deadline("the training of the drifts")
    finally:
        networks.eval()
    world.copy_from_first(networks.buffers())  # running statistics, as DistributedDataParallel does
    return losses


def _losses(drifts: Sequence[Drift], targets: Sequence[Targets], rows: int) -> Iterator[Tensor]:
    """Yield the loss of each batch of ``rows``, once the step before it has been taken."""
    with torch.no_grad():
        lessons = [_Regression.of(drift, item) for drift, item in zip(drifts, targets, strict=True)]
        if len(drifts) == 2 and drifts[0].network is drifts[1].network:
            lessons = [lessons[0].joined(lessons[1])]
        batches = [lesson.batches(rows) for lesson in lessons]
    for batch in zip(*batches, strict=True):
        terms = [loss() for loss in batch]
        yield terms[0] if len(terms) == 1 else torch.stack(terms).mean()


@dataclass(frozen=True, eq=False)
class _Regression:
    """What a network should output, in its own units."""

    network: torch.nn.Module
    head: Callable[[Tensor], Tensor]
    z: Tensor  # (B, *event)
    clock: Tensor  # (B,)
    goal: Tensor  # shaped like the head's output
    weight: Tensor  # 0 or 1, broadcasting to that

    @classmethod
    def of(cls, drift: Drift, item: Targets) -> "_Regression":
        z = drift.standardise(item.x, item.steps).to(drift.clock)
        weight = item.valid.to(z).view(-1, *(1,) * (z.dim() - 1))
        goal = weight * drift.residual(item.x, item.steps, item.velocity)
        return cls(drift.network, drift.head, z, drift.clock[item.steps], goal, weight)

    def joined(self, backward: "_Regression") -> "_Regression":
        """Return the lesson of both heads, which see the same states."""
        own = self.weight > 0
        z = torch.where(own, self.z, backward.z)
        clock = torch.where(own.flatten(), self.clock, backward.clock)
        goal = torch.stack([self.goal, backward.goal], 1)
        weight = torch.stack([self.weight, backward.weight], 1)
        return _Regression(self.network, lambda output: output, z, clock, goal, weight)

    def batches(self, rows: int) -> list[Callable[[], Tensor]]:
        """Return a function for the loss of each batch."""
        run: Callable[..., Tensor] = self.network
        inputs: Sequence[Tensor] = self.z, self.clock
        if type(self.network) is MLP:
            run, inputs = self.network.from_features, self.network.features(*inputs)

        def loss(goal: Tensor, weight: Tensor, *parts: Tensor) -> Tensor:
            return mse_loss(self.head(run(*parts)) * weight, goal)

        pieces = (part.split(rows) for part in (self.goal, self.weight, *inputs))
        return [partial(loss, *batch) for batch in zip(*pieces, strict=True)]
