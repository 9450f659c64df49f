"""How much of each likelihood the process holds, so that the passes apply it once in all.

A process that holds the power ``a`` of a snapshot has the factor ``Σ_j c_j p(y_j | x)^a``, where
one individual's readings count as a single row. A pass divides that out, and applies the pooling
rule with a power nearer to 1. Once it is 1, passes only keep each row's share of the paths equal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.resampler import effective_sample_size, largest_power
from pyro_isb.training.settings import Settings

_ESS = 0.4  # the share of the particles that a step keeps, if there is time for such steps
_RULED_OUT = -1e4  # below a row's least log-likelihood
_BALANCING_STEPS = 30

Step = Callable[[Tensor, float], tuple[Tensor, Tensor]]
"""From log-weights and a part of the remaining way, to new log-weights and what is then held."""


@dataclass(eq=False)
class Factor:
    """One snapshot's factor: ``held`` is ``a`` followed by each ``log c_j``, NaN until known."""

    snapshot: Snapshot
    wanted: float  # 0 for the rows of an earlier bridge that this model lacks
    held: Tensor
    next: Tensor | None = None  # what the current half-iteration is to leave
    part: float = 0.0  # of the remaining way, that this is

    @classmethod
    def of(cls, snapshot: Snapshot, power: float, wanted: float = 1.0) -> "Factor":
        rows = 1 if snapshot.pooling.one_individual else len(snapshot)
        held = [power, *[math.nan] * rows]
        device = snapshot.row_numbers.device
        return cls(snapshot, wanted, torch.tensor(held, dtype=torch.float64, device=device))

    @property
    def left(self) -> float:
        """The power that is still to be applied, or taken out."""
        return self.wanted - float(self.held[0])

    @property
    def is_settled(self) -> bool:
        """Whether no pass has anything to do: all is applied, and there are no shares to keep."""
        return self.left == 0 and (len(self.held) == 2 or self.wanted == 0)

    def stepper(self, x: Tensor, log_weights: Tensor) -> Step:
        """Return the step on these particles."""
        strict = self.left > 0
        blocks = self.snapshot.log_likelihoods(x, allow_unexplained=not strict, relative=True)
        matrix = torch.cat(list(blocks), 1).double()
        matrix = matrix.sum(1, keepdim=True) if len(self.held) == 2 else matrix
        least = matrix.masked_fill(matrix.isinf(), math.inf).amin(0).nan_to_num(posinf=0.0)
        matrix = torch.where(matrix.isinf(), least + _RULED_OUT, matrix)
        power, log_shares = float(self.held[0]), self.held[1:]
        if log_shares.isnan().any():
            log_shares = _balanced(power * matrix, log_weights)
        log_factor = (power * matrix + log_shares).logsumexp(1)

        def step(prior: Tensor, part: float) -> tuple[Tensor, Tensor]:
            goal = self.wanted if part == 1 else power + part * self.left
            shares = -(goal * matrix + (prior - log_factor)[:, None]).logsumexp(0)
            new = prior - log_factor + (goal * matrix + shares).logsumexp(1)
            return new, torch.cat([shares.new_tensor([goal]), shares - shares.mean()])

        return step


def _balanced(matrix: Tensor, log_weights: Tensor) -> Tensor:
    """Return the ``log c`` under which these particles are shared equally between the rows."""
    log_shares = -matrix.logsumexp(0)
    for _ in range(_BALANCING_STEPS):
        owned = (matrix + log_shares).log_softmax(1) + log_weights[:, None]
        log_shares = log_shares - owned.logsumexp(0).log_softmax(0)
    return log_shares


@dataclass(frozen=True, eq=False)
class _IncrementalPotential(Snapshot):
    """Weighs the particles at one time by the part of its factors that is still to be applied.

    All go the same part of the way, so one factor comes in as fast as another goes out. That part
    is chosen by the ESS, but is at least ``pace`` if the ESS stays above ``min_ess``.
    """

    factors: list[Factor] = field(kw_only=True)
    pace: float = field(kw_only=True)
    min_ess: float = field(kw_only=True)

    def weigh(self, x: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        factors = [factor for factor in self.factors if not factor.is_settled]
        steps = [factor.stepper(x, log_weights.double()) for factor in factors]

        def applied(part: float, *, record: bool = False) -> Tensor:
            new = log_weights.double()
            for factor, step in zip(factors, steps, strict=True):
                new, held = step(new, part)
                if record:
                    factor.next, factor.part = held, part
            return new.log_softmax(0)

        part = next((factor.part for factor in factors if factor.next is not None), None)
        if part is None:
            gentle = largest_power(applied, _ESS * effective_sample_size(applied(0.0)))
            part = max(gentle, min(self.pace, largest_power(applied, self.min_ess * len(x))))
        return applied(part, record=True).to(x), x.new_zeros(())


class Tempering:
    """The factors of a fit. With a ``schedule`` there are none, and each pass multiplies."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings = settings
        self.factors: list[Factor] = []
        if settings.schedule is not None:
            return
        earlier = _held_by(settings.initial_drift, problem)
        x = marginals.typical_points(problem.initial, 4)[:, None]
        for snapshot in (item for item in problem.all_snapshots if item.counts_once):
            same = next((old for old in earlier if _is_same(old.snapshot, snapshot, x)), None)
            earlier = [old for old in earlier if old is not same]
            power = float(settings.warm_start) if same is None else float(same.held[0])
            self.factors.append(Factor.of(snapshot, power))
        self.factors += earlier

    def snapshots(self, given: list[Snapshot], passes_left: int) -> list[Snapshot]:
        """Return what one pass weighs by: ``given``, with the factors in place of theirs."""
        groups: dict[int, list[Factor]] = {}
        for factor in self.factors:
            groups.setdefault(factor.snapshot.index, []).append(factor)
        pacing: dict[str, Any] = {"pace": 1 / max(1, passes_left), "min_ess": self.settings.min_ess}
        potentials = [
            _IncrementalPotential(**vars(group[0].snapshot), factors=group, **pacing)
            for group in groups.values()
        ]
        return [*potentials, *(item for item in given if not (potentials and item.counts_once))]

    def close(self, world: World) -> float:
        """Record what a half-iteration has applied, and return the least share that is done."""
        for factor in self.factors:
            if factor.next is not None:
                world.average([factor.next])
                factor.held.copy_(factor.next)
            factor.next = None
        return min((1 - abs(factor.left) for factor in self.factors), default=1.0)


def _held_by(start: object, problem: Problem) -> list[Factor]:
    """Return the factors of an earlier bridge that lie on this problem's grid."""
    if not isinstance(start, Fitted) or start.settings.get("schedule") is not None:
        return []
    grid, factors = problem.grid, []
    for snapshot in start.model.to(problem.example.device).problem().inner().all_snapshots:
        index = int(grid.nearest(np.array([snapshot.time]))[0])
        if snapshot.counts_once and 0 < index < grid.num_steps:
            power = start.history.power(start.history.best_iteration)
            factors.append(Factor.of(replace(snapshot, index=index), power, wanted=0.0))
    return factors


def _is_same(old: Snapshot, new: Snapshot, x: Tensor) -> bool:
    """Whether two snapshots are one factor, judged by their values on a few states."""
    if (old.index, old.pooling, len(old)) != (new.index, new.pooling, len(new)):
        return False
    values = []
    for item in (old, new):
        with seeded(0):
            values.append(item.program.log_prob(x, item.rows[None]).sort(1).values)
    return torch.allclose(values[0], values[1], rtol=1e-4, equal_nan=True)
