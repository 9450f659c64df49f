"""Tempering the likelihoods over the filter passes, so that each enters the result exactly once.

This concerns snapshots with ``is_conditioned_once``: one individual's readings, or a few rows
behind a likelihood. A process that is already conditioned on such a snapshot to the power ``a``
contains the factor::

    φ_a(x) = Σ_j c_j p(y_j | x)^a

The ``c_j`` give each row an equal share of the paths, and one individual's readings count as a
single row. A pass weights its particles by ``φ_b / φ_a``, for a power ``b`` nearer to 1 that is
chosen by the effective sample size (ESS). Once ``a = 1``, passes only update the ``c_j``.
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

_ESS_RATIO = 0.4  # a tempering step keeps this fraction of the ESS, if enough passes remain
_LOG_ZERO = -1e4  # added to a row's lowest finite log-likelihood, to stand in for -inf
_BALANCING_STEPS = 30

Step = Callable[[Tensor, float], tuple[Tensor, Tensor]]
"""Maps log-weights and a fraction of the remaining power to new log-weights and ``applied``."""


@dataclass(eq=False)
class Factor:
    """The tempered likelihood ``φ_a(x) = Σ_j c_j p(y_j | x)^a`` of one snapshot's rows ``y_j``.

    Attributes:
        snapshot: The rows and their likelihood.
        target_power: The final ``a``: 1, or 0 to remove an earlier bridge's rows that this model
            lacks.
        applied: ``[a, log c_1, ..., log c_M]`` for the factor that the drifts already contain. The
            ``log c_j`` are NaN until a pass has estimated them.
        pending: What ``applied`` will be after the current half-iteration, once that is chosen.
        fraction: The fraction of the remaining power that ``pending`` adds.
    """

    snapshot: Snapshot
    target_power: float
    applied: Tensor
    pending: Tensor | None = None
    fraction: float = 0.0

    @classmethod
    def of(cls, snapshot: Snapshot, power: float, target_power: float = 1.0) -> "Factor":
        """Return the tempered likelihood ``Σ_j c_j p(y_j | x)^power`` of a snapshot's rows.

        The rows' weights ``c_j`` are still unknown. Later passes move the power to
        ``target_power``.
        """
        rows = 1 if snapshot.pooling.one_individual else len(snapshot)
        device = snapshot.row_numbers.device
        applied = torch.tensor([power, *[math.nan] * rows], dtype=torch.float64, device=device)
        return cls(snapshot, target_power, applied)

    @property
    def remaining_power(self) -> float:
        """The likelihood's target power less the applied one; negative if it is being removed."""
        return self.target_power - float(self.applied[0])

    @property
    def is_settled(self) -> bool:
        """Whether filter passes can skip this tempered likelihood, since nothing would change.

        Its power must be final, and either 0 or that of a single row or individual. With several
        rows, their relative weights are still updated.
        """
        return self.remaining_power == 0 and (len(self.applied) == 2 or self.target_power == 0)

    def stepper(self, x: Tensor, log_weights: Tensor) -> Step:
        """Return the function that tempers the weights of the particles ``x`` ``[N, *event]``.

        The particles already contain the factor ``φ_a(x) = Σ_j c_j p(y_j | x)^a`` of the rows
        ``y_j``. Given log-weights ``log w`` and a fraction of the way to the final power, the
        function moves from ``a`` to ``b``, and returns ``log w'`` and ``[b, log c']``::

            c'_j = 1 / Σ_i w_i p(y_j | x_i)^b / φ_a(x_i)
            w'_i = w_i Σ_j c'_j p(y_j | x_i)^b / φ_a(x_i)

        ``log_weights`` ``[N]`` serve only to estimate the ``c_j`` of ``φ_a``, if they are unknown.
        """
        strict = self.remaining_power > 0
        blocks = self.snapshot.log_likelihoods(x, allow_unexplained=not strict, relative=True)
        log_p = torch.cat(list(blocks), 1).double()
        if len(self.applied) == 2:  # one individual's readings multiply into a single row
            log_p = log_p.sum(1, keepdim=True)
        lowest = log_p.masked_fill(log_p.isinf(), math.inf).amin(0).nan_to_num(posinf=0.0)
        log_p = torch.where(log_p.isinf(), lowest + _LOG_ZERO, log_p)
        a, log_c = float(self.applied[0]), self.applied[1:]
        if log_c.isnan().any():
            log_c = _balanced_log_c(a * log_p, log_weights)
        log_phi = (a * log_p + log_c).logsumexp(1)

        def step(log_w: Tensor, fraction: float) -> tuple[Tensor, Tensor]:
            b = self.target_power if fraction == 1 else a + fraction * self.remaining_power
            new_log_c = -(b * log_p + (log_w - log_phi)[:, None]).logsumexp(0)
            new_log_w = log_w - log_phi + (b * log_p + new_log_c).logsumexp(1)
            return new_log_w, torch.cat([new_log_c.new_tensor([b]), new_log_c - new_log_c.mean()])

        return step


def _balanced_log_c(log_p: Tensor, log_weights: Tensor) -> Tensor:
    """Return the ``log c`` ``[M]`` that give each row an equal share of the weighted particles.

    ``log_p`` ``[N, M]`` holds tempered log-likelihoods. Sinkhorn iterations solve
    ``Σ_i w_i r_ij = 1 / M`` for the responsibilities ``r_ij = c_j p_ij / Σ_k c_k p_ik``.
    """
    log_c = -log_p.logsumexp(0)
    for _ in range(_BALANCING_STEPS):
        log_mass = (log_p + log_c).log_softmax(1) + log_weights[:, None]
        log_c = log_c - log_mass.logsumexp(0).log_softmax(0)
    return log_c


@dataclass(frozen=True, eq=False)
class _IncrementalPotential(Snapshot):
    """Stands in for the snapshots at one time, and weights particles by one step of tempering.

    Every factor moves by the same fraction of its remaining power. That is the largest fraction
    that keeps ``_ESS_RATIO`` of the ESS, raised towards ``pace`` as far as ``min_ess`` allows.

    Attributes:
        factors: The tempered likelihoods at this time.
        pace: The fraction that would finish the tempering in the passes that remain.
        min_ess: The lowest ESS that keeping ``pace`` may cause, as a fraction of the particles.
    """

    factors: list[Factor] = field(kw_only=True)
    pace: float = field(kw_only=True)
    min_ess: float = field(kw_only=True)

    def weigh(self, x: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normalised log-weights ``[N]`` after tempering, and a log evidence of zero.

        The power of every likelihood at this time moves by the same fraction of the way to its
        final value: the largest that keeps 40% of the ESS, or more if few passes remain. Later
        filter passes of the same half-iteration reuse that fraction. The new powers stay pending
        until :meth:`Tempering.close`.
        """
        factors = [factor for factor in self.factors if not factor.is_settled]
        steps = [factor.stepper(x, log_weights.double()) for factor in factors]

        def tempered(fraction: float, *, record: bool = False) -> Tensor:
            """Return normalised log-weights with each power moved by ``fraction`` towards its goal.

            With ``record``, the likelihoods' new powers and row weights are stored as pending.
            """
            log_w = log_weights.double()
            for factor, step in zip(factors, steps, strict=True):
                log_w, applied = step(log_w, fraction)
                if record:
                    factor.pending, factor.fraction = applied, fraction
            return log_w.log_softmax(0)

        fraction = next((item.fraction for item in factors if item.pending is not None), None)
        if fraction is None:
            preferred = largest_power(tempered, _ESS_RATIO * effective_sample_size(tempered(0.0)))
            allowed = largest_power(tempered, self.min_ess * len(x))
            fraction = max(preferred, min(self.pace, allowed))
        return tempered(fraction, record=True).to(x), x.new_zeros(())


class Tempering:
    """Tracks the power of each once-only likelihood on which the drifts are conditioned.

    A power starts at 1 after a warm start, at an earlier bridge's value if that had the same
    snapshot, and otherwise at 0. With a noise ``schedule`` nothing is tracked, and every pass
    multiplies the likelihoods in again.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings = settings
        self.factors: list[Factor] = []
        if settings.schedule is not None:
            return
        earlier = _earlier_factors(settings.initial_drift, problem)
        x = marginals.typical_points(problem.initial, 4)[:, None]
        for snapshot in (item for item in problem.all_snapshots if item.is_conditioned_once):
            same = next((old for old in earlier if _is_same(old.snapshot, snapshot, x)), None)
            earlier = [old for old in earlier if old is not same]
            power = float(settings.warm_start) if same is None else float(same.applied[0])
            self.factors.append(Factor.of(snapshot, power))
        self.factors += earlier

    def snapshots(self, given: list[Snapshot], passes_left: int) -> list[Snapshot]:
        """Return the snapshots for one filter pass: ``given``, with the tempered ones replaced.

        At each time with a tempered likelihood ``p(y | x)^a``, a substitute snapshot weights the
        particles by the next increment of ``a``. The increment is negative for rows of an earlier
        fit that this model lacks. ``passes_left`` counts the remaining passes, including this one.
        """
        groups: dict[int, list[Factor]] = {}
        for factor in self.factors:
            groups.setdefault(factor.snapshot.index, []).append(factor)
        pacing: dict[str, Any] = {"pace": 1 / max(1, passes_left), "min_ess": self.settings.min_ess}
        potentials = [
            _IncrementalPotential(**vars(group[0].snapshot), factors=group, **pacing)
            for group in groups.values()
        ]
        return [
            *potentials,
            *(item for item in given if not (potentials and item.is_conditioned_once)),
        ]

    def close(self, world: World) -> float:
        """Commit the likelihoods' pending powers and row weights, averaged over the ranks.

        This ends a half-iteration. Return the tempering's progress: the minimum over the
        likelihoods of ``1 − |final power − applied power|``, so 1 when done.
        """
        for factor in self.factors:
            if factor.pending is not None:
                world.average([factor.pending])
                factor.applied.copy_(factor.pending)
            factor.pending = None
        return min((1 - abs(factor.remaining_power) for factor in self.factors), default=1.0)

    @property
    def powers(self) -> dict[str, float]:
        """The exponent applied so far to each of the model's own likelihoods, by name and time."""
        own = (factor for factor in self.factors if factor.target_power)
        return {_key(factor.snapshot): float(factor.applied[0]) for factor in own}


def _key(snapshot: Snapshot) -> str:
    return f"{snapshot.name} at {snapshot.time!r}"


def _earlier_factors(start: object, problem: Problem) -> list[Factor]:
    """Return the likelihood factors on which the earlier fit ``start`` is already conditioned.

    They belong to its inner snapshots that enter by Bayes' rule and are not matched as marginals:
    one individual's readings, and small noisy samples. Each starts from the power that it had
    reached in that fit's best iteration. They are moved to ``problem``'s grid and get a target
    power of 0, so that tempering divides them out. The list is empty if ``start`` is not a fit, or
    was fitted with a noise schedule.
    """
    if not isinstance(start, Fitted) or start.settings.get("schedule") is not None:
        return []
    grid, factors, best = problem.grid, [], start.history.best_iteration
    powers = start.history[2 * best - 1].powers if best else {}  # files up to format 4 have none
    for snapshot in start.model.to(problem.example.device).problem().inner().all_snapshots:
        index = int(grid.nearest(np.array([snapshot.time]))[0])
        if snapshot.is_conditioned_once and 0 < index < grid.num_steps:
            power = powers.get(_key(snapshot), start.history.power(best))
            factors.append(Factor.of(replace(snapshot, index=index), power, target_power=0.0))
    return factors


def _is_same(old: Snapshot, new: Snapshot, x: Tensor) -> bool:
    """Whether two snapshots agree in time, pooling and their rows' log-likelihoods at states ``x``.

    The order of the rows does not matter.
    """
    if (old.index, old.pooling, len(old)) != (new.index, new.pooling, len(new)):
        return False
    values = []
    for item in (old, new):
        with seeded(0):
            values.append(item.program.log_prob(x, item.rows[None]).sort(1).values)
    return torch.allclose(values[0], values[1], rtol=1e-4, equal_nan=True)
