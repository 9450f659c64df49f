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

_CHUNK_ENTRIES = 2**20  # tensor entries of the states that are drawn and standardised together
_MAX_STEPS_PER_CHUNK = 50
_STEPS_PER_AVERAGING = 10
_DIVERGED = 1e4  # training has diverged beyond this multiple of the first loss


@dataclass(frozen=True, eq=False)
class Targets:
    """Regression data: states on grid steps, and velocities with the drift as their mean."""

    x: Tensor  # (B, *event)
    steps: Tensor  # (B,)
    velocity: Tensor  # (B, *event)
    valid: Tensor  # (B,) a mask of the rows that enter the loss


Sampler = Callable[[int], Sequence[Targets]]
"""Given ``n``, draws ``n`` rows for each drift. Rows ``2i`` and ``2i + 1`` may be antithetic."""


@dataclass(frozen=True)
class Budget:
    """The number of gradient steps, the batch size and the learning rate of one regression."""

    steps: int
    batch_size: int
    learning_rate: float
    refresh_every: int = _MAX_STEPS_PER_CHUNK  # the most gradient steps per call of the sampler


def regress(
    drifts: Sequence[Drift],
    sampler: Sampler,
    budget: Budget,
    world: World,
    advance: Callable[[int], object],
) -> list[float]:
    """Train the drifts' networks by least squares; return the mean loss of each chunk of steps.

    A chunk is the gradient steps that use one call of ``sampler``, and ``advance`` is called with
    their number, to report progress. Drifts that share a two-headed network must be given the same
    states. A loss that blows up raises :class:`DivergenceError`.

    The ranks of ``world`` split each batch, step on their own parts, and average their weights
    every few steps. That is local SGD (Stich, 2019), since communication costs more than a step of
    the MLP.
    """
    networks = torch.nn.ModuleList(dict.fromkeys(drift.network for drift in drifts))
    optimiser = Optimiser(networks.train().parameters(), budget.learning_rate, budget.steps)
    rows = 2 * math.ceil(budget.batch_size / (2 * world.size))
    per_chunk = _CHUNK_ENTRIES // (rows * drifts[0].centre[0].numel())
    per_chunk = min(max(per_chunk, 1), _MAX_STEPS_PER_CHUNK, budget.refresh_every)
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
                    if step % _STEPS_PER_AVERAGING == 0 and step < count:
                        world.average(weights)
            step_losses = torch.stack(values)
            world.average([step_losses, *weights])
            first_loss = losses[0] if losses else float(step_losses[0])
            losses.append(float(step_losses.mean()))
            if not losses[-1] <= _DIVERGED * max(first_loss, 1.0):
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
    """Yield the drifts' mean squared error on each successive batch of ``rows`` targets.

    Each loss is computed lazily, so it uses the weights after the previous optimiser step.
    """
    with torch.no_grad():
        regressions = [
            _Regression.of(drift, item) for drift, item in zip(drifts, targets, strict=True)
        ]
        if len(drifts) == 2 and drifts[0].network is drifts[1].network:
            regressions = [regressions[0].joined(regressions[1])]
        batches = [regression.batches(rows) for regression in regressions]
    for batch in zip(*batches, strict=True):
        terms = [loss() for loss in batch]
        yield terms[0] if len(terms) == 1 else torch.stack(terms).mean()


@dataclass(frozen=True, eq=False)
class _Regression:
    """One network's least-squares problem: standardised inputs, targets, and a mask of rows."""

    network: torch.nn.Module
    head: Callable[[Tensor], Tensor]
    z: Tensor  # (B, *event)
    clock: Tensor  # (B,)
    target: Tensor  # shaped like the head's output, and zero in masked rows
    weight: Tensor  # a mask of zeros and ones, which broadcasts to the target

    @classmethod
    def of(cls, drift: Drift, item: Targets) -> "_Regression":
        """Standardise the states and velocities of ``item`` for the network of ``drift``.

        The target is the velocity less the drift's affine part, in units of the network's output.
        Rows that ``item`` marks as invalid get zero weight.
        """
        z = drift.standardise(item.x, item.steps).to(drift.clock)
        weight = item.valid.to(z).view(-1, *(1,) * (z.dim() - 1))
        target = weight * drift.residual(item.x, item.steps, item.velocity)
        return cls(drift.network, drift.head, z, drift.clock[item.steps], target, weight)

    def joined(self, backward: "_Regression") -> "_Regression":
        """Merge this forward regression with the ``backward`` one, for a two-headed network.

        Targets and masks are stacked along dimension 1. Each row takes its input from this
        regression, or from ``backward`` where this one masks it out.
        """
        is_valid = self.weight > 0
        z = torch.where(is_valid, self.z, backward.z)
        clock = torch.where(is_valid.flatten(), self.clock, backward.clock)
        target = torch.stack([self.target, backward.target], 1)
        weight = torch.stack([self.weight, backward.weight], 1)
        return _Regression(self.network, lambda output: output, z, clock, target, weight)

    def batches(self, rows: int) -> list[Callable[[], Tensor]]:
        """Return a closure for each batch of ``rows`` rows, which computes its masked MSE."""
        run: Callable[..., Tensor] = self.network
        inputs: Sequence[Tensor] = self.z, self.clock
        if type(self.network) is MLP:
            run, inputs = self.network.from_features, self.network.features(*inputs)

        def loss(target: Tensor, weight: Tensor, *parts: Tensor) -> Tensor:
            return mse_loss(self.head(run(*parts)) * weight, target)

        pieces = (part.split(rows) for part in (self.target, self.weight, *inputs))
        return [partial(loss, *batch) for batch in zip(*pieces, strict=True)]
