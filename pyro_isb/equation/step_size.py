"""Choosing the solver's steps for declared dynamics, from how they change in state and in time."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.batching import can_vectorise, over_batch
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import StateDiffusion, time_tensor
from pyro_isb.equation.dynamics import Dynamics, IndividualDynamics
from pyro_isb.equation.flow import DENSE_UP_TO
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.solver import INSET, ExponentialRosenbrock, RungeKutta, Solver

_SCAN = 2048  # times at which the equation is looked at, or eight for each step of the grid
_TOLERANCE = 0.005  # of a function's range over time, integrated over a usual step of the grid
_STATES = 128
_STABLE = 2.0  # a Runge-Kutta step times the fastest rate; it fails from 2.8
_ROUNDING = 3e-5  # of a function's size
_NOISE_CHANGE = 0.02  # the variance, in one step, of the log of noise that depends on the state
_MOST_CUTS = 32  # of one of the grid's steps, into Runge-Kutta steps


@torch.no_grad()
def choose_solver(
    candidates: Sequence[Dynamics],
    states: Tensor,
    spread: Tensor,
    grid: TimeGrid,
    *,
    rough: bool = False,
    allows_exact_step: bool = False,
    for_particles: bool = False,
    for_clouds: bool = False,
) -> Solver:
    """Return a solver over the grid's span that serves the ``candidates`` around ``states``.

    In one Runge-Kutta step, neighbouring states part by at most half their distance; by all of it
    if ``rough``. If that takes far more steps than the grid has, the equation is stiff, and gets
    the exponential scheme. Steps also end wherever a function of time jumps or bends sharply.

    A caller that needs no states on the way ``allows_exact_step``. A linear equation that is the
    same for all individuals and times then gets the exponential scheme too, whose one step is
    exact. That scheme costs far more for each state, so ``for_clouds`` of many states a nonlinear
    one has to be stiffer. A likelihood's estimate needs shorter steps ``for_particles`` in the
    tails.
    """
    states, usual = states[:: -(-len(states) // _STATES)], grid.duration / grid.num_steps
    first, scale = candidates[0], _scale(states, spread)
    of_time = callable(first.diffusion) and not isinstance(first.diffusion, StateDiffusion)
    autonomous = not (len(first.breaks) or of_time or _reads_time(first, states, grid))
    times = np.linspace(*grid.span, 1 if autonomous else 5)
    level = 0.9 if for_particles else 0.75  # noise takes particles further out than their mean
    with seeded(0):
        rates = [max(_rate(item, states, spread, t, level) for t in times) for item in candidates]
        linear = all(is_linear(item, states, scale, t) for t in times for item in candidates)
    uniform = linear and not isinstance(first, IndividualDynamics)
    rate = max(
        np.quantile(rates, level) / (1.0 if rough else 0.5),
        max(rates) / _STABLE,
    )
    longest = 1 / max(float(rate), 1e-9 / grid.duration)
    scheme: type[Solver] = RungeKutta
    leaps = allows_exact_step and uniform and autonomous and first.drift is not None
    is_stiff = (
        np.median(rates) * usual > _MOST_CUTS / 2
        if for_clouds and not linear
        else longest < usual / 2
    )
    if (leaps or is_stiff) and states[0].numel() <= DENSE_UP_TO:
        scheme, longest = ExponentialRosenbrock, math.inf if linear else usual
    if of_time:
        longest = min(longest, usual)
    if first.growth is not None:  # which may jump with the state, so no bend shows its scale
        longest = min(longest, 4 * usual)
    shortest = usual / (_MOST_CUTS / 8 if rough and for_clouds else _MOST_CUTS)
    few = states[:: -(-len(states) // 4)]
    nodes = np.unique([] if autonomous else _all_bends(candidates, few, grid))
    return scheme(max(longest, shortest), nodes, autonomous, None, scale, linear, uniform)


def _scale(states: Tensor, spread: Tensor) -> Tensor:
    """Return how much each coordinate varies, or a guess where the states do not show it."""
    scale = states.std(0, correction=0).nan_to_num(0, 0).maximum(states.abs().mean(0) / 1000)
    return scale.where((states != states[0]).any(0) & (scale > 0), spread.maximum(scale))


def is_linear(dynamics: Dynamics, states: Tensor, scale: Tensor, time: float) -> bool:
    """Whether, along lines far out from the states, the drift is straight and the noise level."""
    x = states[torch.arange(_STATES, device=states.device) % len(states)]
    x, step = x + scale * torch.randn_like(x), (scale + x.abs() / 4) * torch.randn_like(x)

    def along(function: Any) -> list[Tensor]:
        return [0 * x + function(x + side * step, time_tensor(time)) for side in (-1, 0, 1)]

    def is_zero(misses: Tensor, values: Tensor) -> bool:
        return bool((misses.abs().amax(0) <= _ROUNDING * values.abs().amax(0)).all())

    if isinstance(dynamics.diffusion, StateDiffusion):
        low, _, high = along(dynamics.diffusion)
        if not is_zero(high - low, high):
            return False
    low, middle, high = along(dynamics.drift or (lambda x, t: 0 * x))
    return is_zero(low + high - 2 * middle, high)


def _functions(dynamics: Dynamics) -> list[Any]:
    noise = dynamics.diffusion if isinstance(dynamics.diffusion, StateDiffusion) else None
    return [item for item in (dynamics.drift, dynamics.growth, noise) if item is not None]


def _reads_time(dynamics: Dynamics, states: Tensor, grid: TimeGrid) -> bool:
    """Whether any function of the state makes use of ``t``: with none given, it would differ."""
    try:
        return not all(
            torch.allclose(
                torch.as_tensor(f(states, None)),
                torch.as_tensor(f(states, time_tensor(time))),
                equal_nan=True,
            )
            for f in _functions(dynamics)
            for time in (grid.times[0], grid.midpoints[grid.num_steps // 3], grid.times[-1])
        )
    except Exception:  # the functions were checked, so whatever it is, the missing time caused it
        return True


def _rate(dynamics: Dynamics, x: Tensor, spread: Tensor, time: float, level: float) -> float:
    """Return a quantile of the rate at which neighbouring states part, by drift or by noise."""
    rate = 0.0 if dynamics.drift is None else _slope(dynamics.drift, x, spread, time, level)
    if isinstance(dynamics.diffusion, StateDiffusion):
        rate = max(
            rate, _slope(dynamics.diffusion, x, spread, time, 0.75) ** 2 / (2 * _NOISE_CHANGE)
        )
    return rate


def _slope(function: Any, x: Tensor, spread: Tensor, time: float, level: float) -> float:
    return float(slopes(function, x, spread, time).quantile(level))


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


def _all_bends(candidates: Sequence[Dynamics], states: Tensor, grid: TimeGrid) -> list[float]:
    """Return the cuts of the first candidate, and of the others until one adds no more."""
    if not can_vectorise(
        partial(_values, candidates[0], states), torch.from_numpy(grid.times[:2].copy())
    ):
        # It takes the time as a plain number, which is slow, and which no constant can shift.
        return _bends(candidates[0], states, grid, _SCAN // 4)
    cuts: set[float] = set()
    for dynamics in candidates:
        own = set(_bends(dynamics, states, grid, max(_SCAN, 8 * grid.num_steps)))
        if own <= cuts and dynamics is not candidates[0]:
            break
        cuts |= own
    return sorted(cuts)


def _values(dynamics: Dynamics, states: Tensor, time: Tensor) -> tuple[Tensor]:
    parts = [torch.as_tensor(f(states, time), device=states.device) for f in _functions(dynamics)]
    return (torch.cat([time[None] * 0, *(part.reshape(-1).double().cpu() for part in parts)]),)


def _bends(dynamics: Dynamics, states: Tensor, grid: TimeGrid, looks: int) -> list[float]:
    """Halve the intervals between breaks until the equation is nearly a parabola in time on each.

    Return the times of the cuts. Around a jump that is not declared, they close in on it.
    """
    if not _functions(dynamics):
        return []

    def scan(starts: Tensor, length: float) -> tuple[Tensor, Tensor]:
        count = 2 ** max(2, math.ceil(math.log2(length / spacing) - 1e-9)) + 1
        shares = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
        inset = INSET / (count - 1)
        times = starts[:, None] + length * shares.clamp(inset, 1 - inset)
        (found,) = over_batch(partial(_values, dynamics, states), times.flatten())
        return shares[:, None], found.nan_to_num(0, 0, 0).unflatten(0, times.shape)

    spacing = grid.duration / looks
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
            is_bent = (length * (found - parabola).abs().mean(1) > allowed).any(1)
            starts, found, half = starts[is_bent], found[is_bent], len(s) // 2
            if len(starts) == 0 or length < _TOLERANCE * spacing:
                break
            length /= 2
            cuts += (starts + length).tolist()
            starts = torch.cat([starts, starts + length])
            halves = 2 * s[: half + 1], torch.cat([found[:, : half + 1], found[:, half:]])
            s, found = halves if half > 16 else scan(starts, length)
    return cuts
