"""Whole paths of tracked individuals, given their own readings and the posterior."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.random import draw_rows, new_seed
from pyro_isb.equation.kernel import Kernel
from pyro_isb.model.posterior import DRAWS
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.batch_filter import BatchFilter, should_guide
from pyro_isb.smc.batch_resamplers import take
from pyro_isb.smc.noise import Stratified
from pyro_isb.smc.sampling import require_finite_particles
from pyro_isb.smc.stages import Stage, stages_by_reading
from pyro_isb.smc.starts import FirstStates

_PARTICLES = 64  # behind one path


def smooth_tracks(problem: Problem, tracks: Tracks, population: Tensor, copies: int) -> Tensor:
    """Return ``[K + 1, individuals, copies, *event]``, in the order of ``tracks.owners``.

    Each copy is drawn under its own draw of the constants. The filter smooths the states at the
    readings' own times, and the path passes through each at the nearest time of the grid.
    """
    grid, posterior, seed = problem.grid, problem.posterior, new_seed()
    best = posterior.best
    declared = best.dynamics.initial is not None
    stages = stages_by_reading(tracks, grid.span[0] if declared else None)
    stages = [Stage(stages[0].times[[0, 0]])] * declared + stages
    times = np.stack([stage.times[-1] for stage in stages])  # (stages, individuals)
    streams, first, guided = torch.arange(copies, device="cpu"), None, False
    draws, effects_noise = (
        draw_rows(DRAWS, copies, streams.device),
        population.new_empty(copies, 1, 0),
    )
    solver = problem.reference.solver
    if posterior.has_effects:
        by_label = posterior.estimate.effects_noise[tracks.readings.name]
        effects_noise = by_label[draws][:, tracks.owners.unique()]
        solver = posterior.stable_for(solver, draws, effects_noise, problem.spread)

    def filter_of(draw: Draw, guided: bool, stream: Tensor) -> BatchFilter:
        kernel = problem.reference
        if posterior.program is not None:
            kernel = draw.dynamics.kernel(kernel, solver)
        elif kernel.drift is not None:
            kernel = replace(kernel, solver=replace(kernel.solver, times=grid.times))
        noise = Stratified(_PARTICLES, problem.example, seed, stream, copies)
        return BatchFilter(kernel, None, draw.values, noise, guided)

    if not tracks.are_states:
        if not declared:
            likelihood = partial(stages[0].log_likelihood, constants={})
            first = FirstStates.find(population, times.shape[1], likelihood)
        make = partial(filter_of, best, False, streams[0])
        guided = should_guide(make, first or best.dynamics.initial, stages)[0]
    gaps = np.abs(times - grid.times[:, None, None])  # (K + 1, stages, individuals)
    gaps[grid.nearest(times) != np.arange(len(grid.times))[:, None, None]] = np.inf
    nearest, pinned = (
        torch.from_numpy(part).to(population.device)
        for part in (gaps.argmin(1), np.isfinite(gaps).any(1))
    )

    def one(draw: Draw, stream: Tensor, effects_noise: Tensor) -> tuple[Tensor]:
        draw = draw.given(effects_noise, problem.example)
        smoother = filter_of(draw, guided, stream)
        if tracks.are_states:
            states = tracks.readings.rows.tensors[0][tracks.table()[0]] + 0 * stream
        else:
            states = smoother.smooth(first or draw.dynamics.initial, stages)
        return (_through(problem, smoother.kernel, take(states, nearest), pinned),)

    (paths,) = posterior.over_draws(one, draws, streams, effects_noise)
    require_finite_particles(paths, grid.span[1])
    return paths.movedim(0, 2)


def _through(problem: Problem, kernel: Kernel, pins: Tensor, pinned: Tensor) -> Tensor:
    """Draw paths of the kernel through those ``pins`` ``[K + 1, n, *event]`` that are ``pinned``.

    Each follows the kernel from one pin, and spreads its miss of the next along the way.
    """
    process = problem.process(kernel)
    flags = pinned.view(*pinned.shape, *(1,) * problem.example.dim())
    lengths, variances = problem.reference.noise(problem.grid)
    plain = problem.reference.has_plain_noise(problem.grid)
    variances = (variances if plain else lengths.expand_as(variances))[:, None]
    clock = torch.cat([0 * variances[:1], variances]).cumsum(0)
    begun = pinned.cumsum(0).view_as(flags) > 0
    first = pins[pinned.int().argmax(0), torch.arange(pins.shape[1], device=pins.device)]
    paths, misses, since = [first], [torch.zeros_like(first)], [torch.zeros_like(first)]
    for index in range(1, len(pins)):
        mean, deviation = process.moments(paths[-1], index)
        noise = deviation * kernel.correlated(torch.randn_like(mean))
        x = torch.where(begun[index - 1], mean + noise, first)
        misses.append((pins[index] - x) / (clock[index] - since[-1]))  # per unit of noise
        paths.append(torch.where(flags[index], pins[index], x))
        since.append(torch.where(flags[index], clock[index], since[-1]))
    back, miss = replace(process, kernel=process.kernel.opposed(), forward=False), 0 * first
    for index in reversed(range(len(pins) - 1)):
        miss = torch.where(flags[index + 1], misses[index + 1], miss)
        mean, deviation = back.moments(paths[index + 1], index)
        earlier = mean + deviation * kernel.correlated(
            torch.randn_like(mean)
        )  # before the first pin
        paths[index] = torch.where(
            begun[index], paths[index] + miss * (clock[index] - since[index]), earlier
        )
    return torch.stack(paths)
