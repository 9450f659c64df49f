"""Choosing the scheme and step lengths for declared dynamics, by probing them numerically."""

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
from pyro_isb._support.dimensions import DENSE_UP_TO
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import StateDiffusion, evaluate, time_tensor
from pyro_isb.equation.dynamics import Dynamics, IndividualDynamics
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.solver import INSET, ExponentialRosenbrock, RungeKutta, Solver

_SCAN_POINTS = 2048  # times at which time dependence is scanned; at least eight per grid step
_TOLERANCE = 0.005  # on a step's integrated interpolation error, over range × mean grid step
_NUM_PROBES = 128  # states at which the equation is probed
_STABILITY_LIMIT = 2.0  # on step length × fastest rate; Runge-Kutta is unstable from 2.8
_ROUNDING = 3e-5  # relative differences below this are taken as rounding error
_MAX_LOG_NOISE_VARIANCE = 0.02  # of log g over one step, for a state-dependent diffusion
_MAX_SUBSTEPS = 32  # Runge-Kutta steps per grid step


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
    """Return a solver that is accurate for all the ``candidates`` near ``states``.

    The Runge-Kutta step ``h`` satisfies ``h ρ ≤ 1/2``, where ``ρ`` is the upper quartile, over the
    states and then the candidates, of the spectral radius of the drift's Jacobian. If ``h`` is
    under half a grid step, the equation is stiff, and gets the exponential Rosenbrock scheme in up
    to ``DENSE_UP_TO`` dimensions. Steps also end wherever a term that is a function of ``(x, t)``
    jumps or curves sharply in time. A growth rate, a diffusion ``g(t)`` or, for particles, a
    degenerate diffusion also caps ``h``, which is never set below 1/32 of a grid step.

    Args:
        candidates: The dynamics under several draws of their parameters.
        states: Typical states, ``[n, *event]``.
        spread: Each coordinate's typical scale ``[*event]``, for where ``states`` do not vary.
        grid: The time grid, whose span the solver covers.
        rough: Whether to allow ``h ρ ≤ 1``, for speed.
        allows_exact_step: Whether the caller needs no intermediate states. A linear autonomous
            equation that all individuals share then takes one exact exponential step.
        for_particles: Whether to take the states' 90% quantile instead, since a particle
            estimate of the likelihood depends on the tails.
        for_clouds: Whether many states are simulated at once. The exponential scheme costs far
            more per state, so a nonlinear equation must then be stiffer to get it.
    """
    states = states[:: -(-len(states) // _NUM_PROBES)]
    grid_step = grid.duration / grid.num_steps
    first = candidates[0]
    scale = _error_scale(states, spread)
    g_depends_on_time = callable(first.diffusion) and not isinstance(
        first.diffusion, StateDiffusion
    )
    autonomous = not (
        len(first.breaks) or g_depends_on_time or _depends_on_time(first, states, grid)
    )
    times = np.linspace(*grid.span, 1 if autonomous else 5)
    level = 0.9 if for_particles else 0.75  # particles reach further into the tails
    with seeded(0):
        rates = [
            max(_fastest_rate(item, states, spread, t, level) for t in times) for item in candidates
        ]
        linear = all(is_linear(item, states, scale, t) for t in times for item in candidates)
    uniform = linear and not isinstance(first, IndividualDynamics)
    rate = max(
        np.quantile(rates, 0.75) / (1.0 if rough else 0.5),
        max(rates) / _STABILITY_LIMIT,
    )
    longest = 1 / max(float(rate), 1e-9 / grid.duration)
    scheme: type[Solver] = RungeKutta
    has_exact_step = allows_exact_step and uniform and autonomous and first.drift is not None
    is_stiff = (
        np.median(rates) * grid_step > _MAX_SUBSTEPS / 2
        if for_clouds and not linear
        else longest < grid_step / 2
    )
    if (has_exact_step or is_stiff) and states[0].numel() <= DENSE_UP_TO:
        scheme = ExponentialRosenbrock
        longest = math.inf if linear else grid_step
    if g_depends_on_time:
        longest = min(longest, grid_step)
    if for_particles and scheme is RungeKutta and _has_degenerate_noise(first, states, grid):
        # A coordinate with no noise of its own integrates that of others. Over k steps its variance
        # falls short by the fraction 1 / (4 k²), however slow the drift.
        longest = min(longest, grid_step)
    if first.growth is not None:  # it may jump in the state, which the time scan cannot detect
        longest = min(longest, 4 * grid_step)
    shortest = grid_step / (_MAX_SUBSTEPS / 8 if rough and for_clouds else _MAX_SUBSTEPS)
    probes = states[:: -(-len(states) // 4)]
    nodes = np.unique([] if autonomous else _all_time_nodes(candidates, probes, grid))
    return scheme(max(longest, shortest), nodes, autonomous, None, scale, linear, uniform)


def _has_degenerate_noise(dynamics: Dynamics, states: Tensor, grid: TimeGrid) -> bool:
    """Whether the declared diffusion is zero at all ``states`` in some coordinates, but not all."""
    if dynamics.diffusion is None:
        return False
    has_noise = evaluate(dynamics.diffusion, grid.midpoints[0], states).expand_as(states).any(0)
    return bool(has_noise.any() and not has_noise.all())


def _error_scale(states: Tensor, spread: Tensor) -> Tensor:
    """Return each coordinate's standard deviation over ``states``, as the unit of solver errors.

    It is at least a thousandth of the mean magnitude, and at least ``spread`` for a constant
    coordinate.
    """
    scale = states.std(0, correction=0).nan_to_num(0, 0).maximum(states.abs().mean(0) / 1000)
    return scale.where((states != states[0]).any(0) & (scale > 0), spread.maximum(scale))


def is_linear(dynamics: Dynamics, states: Tensor, scale: Tensor, time: float) -> bool:
    """Test whether the drift is affine and the diffusion state-independent at ``time``.

    At random points ``x`` and offsets ``δ`` of about ``scale`` around ``states``, both
    ``f(x - δ) - 2 f(x) + f(x + δ)`` and ``g(x + δ) - g(x - δ)`` must vanish up to rounding.
    """
    x = states[torch.arange(_NUM_PROBES, device=states.device) % len(states)]
    centre = x + scale * torch.randn_like(x)
    step = (scale + x.abs() / 4) * torch.randn_like(x)

    def along(function: Any) -> list[Tensor]:
        return [
            0 * centre + function(centre + side * step, time_tensor(time)) for side in (-1, 0, 1)
        ]

    def is_zero(differences: Tensor, values: Tensor) -> bool:
        return bool((differences.abs().amax(0) <= _ROUNDING * values.abs().amax(0)).all())

    if isinstance(dynamics.diffusion, StateDiffusion):
        low, _, high = along(dynamics.diffusion)
        if not is_zero(high - low, high):
            return False
    low, middle, high = along(dynamics.drift or (lambda x, t: 0 * x))
    return is_zero(low + high - 2 * middle, high)


def _state_functions(dynamics: Dynamics) -> list[Any]:
    """Return those of the drift, growth rate and diffusion that are functions of ``(x, t)``."""
    noise = dynamics.diffusion if isinstance(dynamics.diffusion, StateDiffusion) else None
    return [item for item in (dynamics.drift, dynamics.growth, noise) if item is not None]


def _depends_on_time(dynamics: Dynamics, states: Tensor, grid: TimeGrid) -> bool:
    """Whether the drift, the growth rate or a state-dependent diffusion uses its argument ``t``.

    A function does if calling it with ``t=None`` fails, or differs from its value at one of three
    times.
    """
    try:
        return not all(
            torch.allclose(
                torch.as_tensor(f(states, None)),
                torch.as_tensor(f(states, time_tensor(time))),
                equal_nan=True,
            )
            for f in _state_functions(dynamics)
            for time in (grid.times[0], grid.midpoints[grid.num_steps // 3], grid.times[-1])
        )
    except Exception:  # the functions were validated, so t=None caused the error
        return True


def _fastest_rate(
    dynamics: Dynamics, x: Tensor, spread: Tensor, time: float, level: float
) -> float:
    """Return the rate that limits the step length at the states ``x``, per unit of time.

    It is the ``level`` quantile of the spectral radius of ``∂f/∂x``. For a state-dependent
    diffusion it is at least ``ρ² / (2 _MAX_LOG_NOISE_VARIANCE)``, where ``ρ`` is the upper quartile
    of the spectral radius of ``∂g/∂x``. Each coordinate's typical scale ``spread`` sets a floor on
    the finite differences' size.
    """
    rate = (
        0.0 if dynamics.drift is None else _radius_quantile(dynamics.drift, x, spread, time, level)
    )
    if isinstance(dynamics.diffusion, StateDiffusion):
        noise_slope = _radius_quantile(dynamics.diffusion, x, spread, time, 0.75)
        rate = max(rate, noise_slope**2 / (2 * _MAX_LOG_NOISE_VARIANCE))
    return rate


def _radius_quantile(function: Any, x: Tensor, spread: Tensor, time: float, level: float) -> float:
    """Return a quantile of the spectral radius of the Jacobian of ``function(x, time)``.

    It is the ``level`` quantile, over the states ``x``, of the estimates from :func:`slopes`.
    """
    return float(slopes(function, x, spread, time).quantile(level))


def slopes(function: Any, x: Tensor, spread: Tensor, time: float) -> Tensor:
    """Estimate the spectral radius ``[n]`` of the Jacobian of ``function(x, time)`` at each state.

    This takes four power iterations by finite differences, and returns the geometric mean of the
    last two growth factors. ``spread`` ``[*event]`` sets a floor on the differences' size.
    """
    t = time_tensor(time)
    norms = []
    scale = 0.1 * x.std(0, correction=0).maximum(spread / 10).maximum(x.abs().mean(0) / 100)
    value = function(x, t)
    direction = torch.randn_like(x)
    for _ in range(4):  # the first iterates still depend on the units, so are not used
        direction = direction / flatten(direction).norm(dim=1).view(-1, *(1,) * spread.dim())
        jvp = ((function(x + scale * direction, t) - value) / scale).to(x)
        direction = jvp.nan_to_num(0, 0, 0) + 1e-12 * direction
        norms.append(flatten(direction).norm(dim=1))
    return (norms[-2] * norms[-1]).nan_to_num().sqrt()


def _all_time_nodes(candidates: Sequence[Dynamics], states: Tensor, grid: TimeGrid) -> list[float]:
    """Return the times at which steps must end to resolve the candidates' dependence on time.

    It is the union of :func:`_time_nodes` over the ``candidates``, up to the first that adds none.
    If the equation cannot be vectorised over time, only the first candidate is scanned, and more
    coarsely.
    """
    if not can_vectorise(
        partial(_values, candidates[0], states), torch.from_numpy(grid.times[:2].copy())
    ):
        # It needs t as a Python number: scanning is slow, and latent constants cannot move a jump.
        return _time_nodes(candidates[0], states, grid, _SCAN_POINTS // 4)
    nodes: set[float] = set()
    for dynamics in candidates:
        new_nodes = set(_time_nodes(dynamics, states, grid, max(_SCAN_POINTS, 8 * grid.num_steps)))
        if new_nodes <= nodes and dynamics is not candidates[0]:
            break
        nodes |= new_nodes
    return sorted(nodes)


def _values(dynamics: Dynamics, states: Tensor, time: Tensor) -> tuple[Tensor]:
    """Evaluate the drift, growth rate and state-dependent diffusion at ``states`` and ``time``.

    Return a 1-tuple of one flat float64 vector: a zero, then the values of those that are declared.
    """
    parts = [
        torch.as_tensor(f(states, time), device=states.device) for f in _state_functions(dynamics)
    ]
    return (torch.cat([time[None] * 0, *(part.reshape(-1).double().cpu() for part in parts)]),)


def _time_nodes(dynamics: Dynamics, states: Tensor, grid: TimeGrid, num_points: int) -> list[float]:
    """Return the times at which steps must end to resolve the equation's dependence on time.

    The drift, growth rate and any state-dependent diffusion are evaluated at ``states`` on about
    ``num_points`` times. Each interval between the declared jump times (``breaks``) is bisected
    until the integrated error of quadratic interpolation in time is within tolerance. The bisection
    points are returned, and cluster around any undeclared jump.
    """
    if not _state_functions(dynamics):
        return []

    def scan(starts: Tensor, length: float) -> tuple[Tensor, Tensor]:
        count = 2 ** max(2, math.ceil(math.log2(length / spacing) - 1e-9)) + 1
        fractions = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
        inset = INSET / (count - 1)
        times = starts[:, None] + length * fractions.clamp(inset, 1 - inset)
        (values,) = over_batch(partial(_values, dynamics, states), times.flatten())
        return fractions[:, None], values.nan_to_num(0, 0, 0).unflatten(0, times.shape)

    spacing = grid.duration / num_points
    edges = np.unique(np.clip([*grid.span, *map(float, dynamics.breaks)], *grid.span)).tolist()
    pending = [(time_tensor(start)[None], end - start) for start, end in pairwise(edges)]
    scans = [scan(*intervals) for intervals in pending]
    all_values = torch.cat([values[0] for _, values in scans])
    extent = (all_values.amax(0) - all_values.amin(0)) / grid.num_steps
    mean_deviation = (all_values - all_values.median(0).values).abs().mean(0)  # small for a pulse
    size = extent.minimum(mean_deviation).maximum(1e-3 * all_values.abs().amax(0) / grid.num_steps)
    tolerance = _TOLERANCE * size * grid.duration
    nodes = []
    for (starts, length), (s, values) in zip(pending, scans, strict=True):
        while True:
            first, middle, last = values[:, [0, len(s) // 2, -1], None].unbind(1)
            parabola = (2 * s - 1) * (first * (s - 1) + last * s) + 4 * middle * s * (1 - s)
            needs_split = (length * (values - parabola).abs().mean(1) > tolerance).any(1)
            starts, values = starts[needs_split], values[needs_split]
            half = len(s) // 2
            if len(starts) == 0 or length < _TOLERANCE * spacing:
                break
            length /= 2
            nodes += (starts + length).tolist()
            starts = torch.cat([starts, starts + length])
            halves = 2 * s[: half + 1], torch.cat([values[:, : half + 1], values[:, half:]])
            s, values = halves if half > 16 else scan(starts, length)
    return nodes
