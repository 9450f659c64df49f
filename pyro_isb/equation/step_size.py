"""Choosing the solver's steps for declared dynamics, from how they change in state and in time."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.batching import over_batch
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import StateDiffusion, time_tensor
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.solver import INSET, RungeKutta

_SCAN = 2048  # times at which the equation is looked at, or eight for each step of the grid
_TOLERANCE = 0.005  # of a function's range over time, integrated over a usual step of the grid
_STATES = 128
_NOISE_CHANGE = 0.02  # the variance, in one step, of the log of noise that depends on the state


@torch.no_grad()
def choose_solver(
    candidates: Sequence[Dynamics],
    states: Tensor,
    spread: Tensor,
    grid: TimeGrid,
    *,
    rough: bool = False,
) -> RungeKutta:
    """Return a solver over the grid's span that serves most ``candidates`` around ``states``.

    In one step, neighbouring states part by at most half their distance; by all of it if ``rough``.
    No step has to be shorter than a quarter of the grid's usual one, or than that one if ``rough``.
    Steps also end wherever a function of time jumps or bends sharply.
    """
    states, usual = states[:: -(-len(states) // _STATES)], grid.duration / grid.num_steps
    first = candidates[0]
    of_time = callable(first.diffusion) and not isinstance(first.diffusion, StateDiffusion)
    autonomous = not (len(first.breaks) or of_time or _reads_time(first, states))
    times = np.linspace(*grid.span, 1 if autonomous else 9)
    with seeded(0):
        rates = [max(_rate(item, states, spread, t) for t in times) for item in candidates]
    longest = (1.0 if rough else 0.5) / max(float(np.quantile(rates, 0.75)), 1e-9 / grid.duration)
    if of_time:
        longest = min(longest, usual)
    if first.growth is not None:  # which may jump with the state, so no bend shows its scale
        longest = min(longest, 4 * usual)
    few = states[:: -(-len(states) // 4)]
    nodes = [] if autonomous else [t for item in candidates for t in _bends(item, few, grid)]
    return RungeKutta(max(longest, usual if rough else usual / 4), np.unique(nodes), autonomous)


def _functions(dynamics: Dynamics) -> list[Any]:
    noise = dynamics.diffusion if isinstance(dynamics.diffusion, StateDiffusion) else None
    return [item for item in (dynamics.drift, dynamics.growth, noise) if item is not None]


def _reads_time(dynamics: Dynamics, states: Tensor) -> bool:
    """Whether any function of the state makes use of ``t``: with none given, it would fail."""
    try:
        for function in _functions(dynamics):
            function(states, None)
    except Exception:  # the functions were checked, so whatever it is, the missing time caused it
        return True
    return False


def _rate(dynamics: Dynamics, x: Tensor, spread: Tensor, time: float) -> float:
    """Return the rate at which neighbouring states part, by the drift or by their noise."""
    rate = 0.0 if dynamics.drift is None else _slope(dynamics.drift, x, spread, time)
    if isinstance(dynamics.diffusion, StateDiffusion):
        rate = max(rate, _slope(dynamics.diffusion, x, spread, time) ** 2 / (2 * _NOISE_CHANGE))
    return rate


def _slope(function: Any, x: Tensor, spread: Tensor, time: float) -> float:
    return float(slopes(function, x, spread, time).quantile(0.75))


def slopes(function: Any, x: Tensor, spread: Tensor, time: float) -> Tensor:
    """Return the size of the largest eigenvalue of a function's Jacobian at each state."""
    t, sizes = time_tensor(time), []
    scale = 0.1 * x.std(0, correction=0).maximum(spread / 10).maximum(x.abs().mean(0) / 100)
    before, nudge = function(x, t), torch.randn_like(x)
    for _ in range(4):  # the power method, whose first steps still depend on the units
        nudge = nudge / flatten(nudge).norm(dim=1).view(-1, *(1,) * spread.dim())
        change = ((function(x + scale * nudge, t) - before) / scale).to(x)
        nudge = change.nan_to_num(0, 0, 0) + 1e-12 * nudge
        sizes.append(flatten(nudge).norm(dim=1))
    return (sizes[-2] * sizes[-1]).nan_to_num().sqrt()


def _bends(dynamics: Dynamics, states: Tensor, grid: TimeGrid) -> list[float]:
    """Halve the intervals between breaks until the equation is nearly a parabola in time on each.

    Return the times of the cuts. Around a jump that is not declared, they close in on it.
    """
    if not _functions(dynamics):
        return []

    def values(time: Tensor) -> tuple[Tensor]:
        parts = [
            torch.as_tensor(f(states, time), device=states.device).reshape(-1)
            for f in _functions(dynamics)
        ]
        return (torch.cat([part.double().cpu() for part in parts]),)

    def scan(starts: Tensor, length: float) -> tuple[Tensor, Tensor]:
        count = 2 * max(2, math.ceil(length / spacing / 2)) + 1
        shares = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
        inset = INSET / (count - 1)
        times = starts[:, None] + length * shares.clamp(inset, 1 - inset)
        (found,) = over_batch(values, times.flatten())
        return shares[:, None], found.nan_to_num(0, 0, 0).unflatten(0, times.shape)

    spacing = grid.duration / max(_SCAN, 8 * grid.num_steps)
    edges = np.unique(np.clip([*grid.span, *map(float, dynamics.breaks)], *grid.span)).tolist()
    pending = [(time_tensor(start)[None], end - start) for start, end in pairwise(edges)]
    scans = [scan(*intervals) for intervals in pending]
    every = torch.cat([found[0] for _, found in scans])
    extent = (every.amax(0) - every.amin(0)) / grid.num_steps
    area = (every - every.median(0).values).abs().mean(0)  # which is less for a brief pulse
    size = extent.minimum(area).maximum(1e-3 * every.abs().amax(0) / grid.num_steps)
    allowed, cuts = _TOLERANCE * size * grid.duration, []
    for (starts, length), (s, found) in zip(pending, scans, strict=True):
        while True:
            first, middle, last = found[:, [0, len(s) // 2, -1], None].unbind(1)
            parabola = (2 * s - 1) * (first * (s - 1) + last * s) + 4 * middle * s * (1 - s)
            starts = starts[(length * (found - parabola).abs().mean(1) > allowed).any(1)]
            if len(starts) == 0 or length < _TOLERANCE * spacing:
                break
            length /= 2
            cuts += (starts + length).tolist()
            starts = torch.cat([starts, starts + length])
            s, found = scan(starts, length)
    return cuts
