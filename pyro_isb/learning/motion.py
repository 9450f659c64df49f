"""Moving particles under trial dynamics, differentiably, on many stretches of time at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.model.diffusion import evaluate, time_tensor
from pyro_isb.model.dynamics import Dynamics
from pyro_isb.model.kernel import DriftFunction, runge_kutta
from pyro_isb.model.problem import Problem

Span = tuple[float, float]

_REACH = 1000.0  # times the data's range, beyond which no particle goes
_PROBES = 256


@dataclass(eq=False)
class Motion:
    """Runge-Kutta steps of the drift, with the noise shared out between them by Simpson's rule.

    That has weak order 2, and 4 for a linear drift, so a few steps are enough. Particles stay
    finite whatever the drift does, so a wild trial only scores badly.
    """

    problem: Problem
    states: Tensor  # (n, *event) from all times
    step: float = math.inf  # the longest
    fewest: int = 1  # steps in one span
    timeless: bool = True  # whether the functions ignore the time, so one call serves all spans
    guarded: bool = False  # whether they have been seen to fail on some states

    def __post_init__(self) -> None:
        self.states = self.states[torch.randperm(len(self.states), device="cpu")[:_PROBES]]
        low, high = self.states.amin(0), self.states.amax(0)
        margin = _REACH * (high - low + self.problem.spread)
        self.low, self.high = low - margin, high + margin

    @torch.no_grad()
    def adapt(self, dynamics: Dynamics, turn: float) -> None:
        """Choose a step in which neighbouring states part by about the share ``turn``."""
        dynamics = self._growing(dynamics)
        x, spread, grid = self.states, self.problem.spread, self.problem.grid
        times = [grid.span[0] + share * grid.duration for share in (0.0, 0.37, 0.91)]
        for function, rate in ((dynamics.drift, False), (dynamics.growth, True)):
            if function is not None:
                first, *others = (self._call(function, x, t, rate=rate).nan_to_num() for t in times)
                self.timeless &= all(torch.equal(first, other) for other in others)
        self.step = math.inf
        if dynamics.drift is not None:
            before, nudge, sizes = self._call(dynamics.drift, x, times[1]), torch.randn_like(x), []
            for _ in range(2):  # of the power method, as one step would depend on the units
                nudge = nudge / flatten(nudge).norm(dim=1).view(-1, *(1,) * spread.dim())
                after = self._call(dynamics.drift, x + 0.1 * spread * nudge, times[1])
                nudge = ((after - before) / (0.1 * spread)).nan_to_num(0, 0, 0) + 1e-12 * nudge
                sizes.append(flatten(nudge).norm(dim=1))
            self.step = turn / max(
                float((sizes[0] * sizes[1]).nan_to_num().quantile(0.75).sqrt()), 1e-300
            )
        usual = grid.duration / grid.num_steps
        if not self.timeless or callable(dynamics.diffusion) or dynamics.growth is not None:
            self.step = min(self.step, 4 * usual)
        self.step, self.fewest = max(self.step, usual), 1 if turn >= 1 else 2

    def move(self, dynamics: Dynamics, x: Tensor, spans: Sequence[Span]) -> tuple[Tensor, Tensor]:
        """Move ``x`` ``[S, n, *event]`` over each span; also return its log growth ``[S, n]``.

        The two halves of each cloud get opposite noise.
        """
        dynamics = self._growing(dynamics)
        if not self.timeless and len(spans) > 1:
            parts = [self.move(dynamics, x[k : k + 1], [span]) for k, span in enumerate(spans)]
            return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
        moved, growth = self._move(dynamics, x, spans)
        if not self.guarded and not (moved.sum() + growth.sum()).isfinite():
            self.guarded = True
            return self._move(dynamics, x, spans)
        return moved, growth

    def log_ratio(self, span: Span) -> float:
        """Return the log of the factor by which the population grows, or NaN if it is unknown."""
        growth = self.problem.growth
        if (
            growth is None
            or not growth.sizes
            or not min(growth.sizes) <= span[0] < span[1] <= max(growth.sizes)
        ):
            return math.nan
        start, end = growth.log_sizes(np.array(span))
        return float(end - start)

    def _growing(self, dynamics: Dynamics) -> Dynamics:
        growth = self.problem.growth
        return (
            dynamics
            if growth is None or dynamics.growth
            else replace(dynamics, growth=growth.known)
        )

    def _move(self, dynamics: Dynamics, x: Tensor, spans: Sequence[Span]) -> tuple[Tensor, Tensor]:
        steps = math.ceil(max(end - start for start, end in spans) / self.step - 1e-6)
        steps = max(steps, self.fewest if dynamics.drift else 1)
        lengths, shares = [(end - start) / steps for start, end in spans], _quadrature(steps)
        batch, drift = x.shape[:2], dynamics.drift
        noise = x.new_empty(steps + 1, len(x), (batch[1] + 1) // 2, *x.shape[2:]).normal_()
        noise = torch.cat([noise, -noise], 2)[:, :, : batch[1]].flatten(1, 2)
        x = x.flatten(0, 1)
        length = x.new_tensor(lengths).repeat_interleave(batch[1]).view(-1, *(1,) * (x.dim() - 1))
        noise, log_growth = noise * length.sqrt(), x.new_zeros(len(x))
        for step, share in enumerate(shares):
            times = [start + step * h for (start, _), h in zip(spans, lengths, strict=True)]
            if step and drift is not None:
                at = partial(self._within, drift, times[0] - lengths[0], lengths[0])
                x = runge_kutta(at, x, length if len(set(lengths)) > 1 else lengths[0])
            g = self._diffusion(dynamics, times, x)
            x = torch.addcmul(x, g, noise[step], value=share**0.5).clamp(self.low, self.high)
            if dynamics.growth is not None:
                rate = self._call(dynamics.growth, x, times[0], rate=True)
                log_growth = log_growth + share * length.flatten() * rate
        return x.unflatten(0, batch), log_growth.view(batch)

    def _within(self, drift: DriftFunction, start: float, h: float, x: Tensor, s: float) -> Tensor:
        return self._call(drift, x, start + s * h)

    def _diffusion(self, dynamics: Dynamics, times: list[float], x: Tensor) -> Tensor:
        g = self.problem.reference.diffusion if dynamics.diffusion is None else dynamics.diffusion
        if not callable(g):
            return evaluate(g, 0.0, x)
        inside = self.problem.grid.midpoints[[0, -1]]
        values = [evaluate(g, min(max(t, inside[0]), inside[1]), x) for t in times]
        each = torch.stack([value.expand(x.shape[1:]) for value in values])
        return each.repeat_interleave(len(x) // len(each), 0)

    def _call(self, function: DriftFunction, x: Tensor, t: float, *, rate: bool = False) -> Tensor:
        """Call a function on states ``[n, *event]``. Where it fails, it counts as zero."""
        time, shape = time_tensor(t), x.shape[:1] if rate else x.shape

        def call(points: Tensor) -> Tensor:
            return torch.as_tensor(function(points, time), dtype=x.dtype, device=x.device)

        value = call(x)
        if value.shape != shape:
            return value.expand(shape)
        if self.guarded and not math.isfinite(value.detach().sum()):
            tracked, value = value.requires_grad, value.detach()
            rows = flatten(value).sum(1).isfinite().nonzero()[:, 0] if tracked else x[:0]
            value = value.nan_to_num(0, 0, 0)
            if len(rows):  # the other rows would spoil the gradient of all
                value = value.index_copy(0, rows, call(x.index_select(0, rows)))
        return value


def _quadrature(steps: int) -> list[float]:
    """Return Simpson's weights for ``steps + 1`` points, or the trapezium's for two."""
    weights = [0.0] * (steps + 1)
    odd = [] if steps % 2 == 0 else [0.5, 0.5] if steps == 1 else [3 / 8, 9 / 8, 9 / 8, 3 / 8]
    weights[: len(odd)] = odd
    for start in range(max(0, len(odd) - 1), steps, 2):
        for k, weight in enumerate((1 / 3, 4 / 3, 1 / 3), start):
            weights[k] += weight
    return weights
