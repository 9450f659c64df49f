"""Smoothed paths of tracked individuals, given their own readings and the constants' posterior."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.random import draw_rows, new_seed
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.solver import Euler
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.learning.smoothing import smoother
from pyro_isb.model.posterior import DRAWS
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.readings import Readings
from pyro_isb.model.tracks import Tracks
from pyro_isb.smc.kalman import pinned_paths
from pyro_isb.smc.sampling import require_finite_particles


def smooth_tracks(
    problem: Problem, tracks: Tracks, population: Tensor, copies: int, grid: TimeGrid
) -> Tensor:
    """Draw ``copies`` smoothed paths of each tracked individual, on the times of ``grid``.

    Each copy uses its own posterior draw of the constants. States are smoothed at the readings' own
    times, moved to the nearest grid times, and joined by diffusion bridges. Unless the start is
    declared, the moments of the states ``population`` ``[n, *event]`` give its prior.

    The result is ``[len(grid.times), individuals, copies, *event]``, in the order of
    ``tracks.owners``.
    """
    posterior, example = problem.posterior, problem.example
    solver = problem.reference.solver
    if isinstance(solver, Euler):
        solver = replace(solver, times=problem.grid.times, scale=problem.spread)
    declares_start = posterior.best.dynamics.initial is not None
    read_at_start = tracks.owners[tracks.indices == 0].unique()
    is_read_at_start = len(read_at_start) == len(tracks.owners.unique())
    declares_start |= problem.initial_is_track_prior and not (tracks.are_states or is_read_at_start)
    readings = Readings.of_tracks(tracks, grid.span[0] if declares_start else None)
    readings = readings.from_the_start() if declares_start else readings
    evidence = ReadingsEvidence(
        problem=problem,
        states=population,
        readings=readings,
        population=None if declares_start else population,
        seed=new_seed(),
    )
    streams = torch.arange(copies, device="cpu")
    draws = draw_rows(DRAWS, copies, streams.device)
    noise = population.new_empty(copies, 1, 0)
    if posterior.has_effects:
        by_label = posterior.estimate.effects_noise[tracks.readings.name]
        noise = by_label[draws][:, tracks.owners.unique()]
        solver = posterior.stable_for(solver, draws, noise, problem.spread)
    if not tracks.are_states:
        best = replace(posterior.best, values=posterior.best.values | posterior.estimate.instrument)
        evidence = smoother(evidence, best.given(noise[0], example), solver)
    nearest, is_pinned = _nearest_stages(readings.times[1:], grid)
    individuals = torch.arange(readings.individuals, device=example.device)

    def one(draw: Draw, stream: Tensor, effects_noise: Tensor) -> tuple[Tensor]:
        draw = draw.given(effects_noise, example)
        if tracks.are_states:
            states = tracks.readings.rows.tensors[0][tracks.table()[0]] + 0 * stream
        else:
            states = evidence.paths(draw, solver, stream)
        pins = states[nearest, individuals]
        prior_draws = population.mean(0) + population.std(0) * torch.randn_like(pins[0])
        starts_pinned = torch.as_tensor(is_pinned[0], device=pins.device)
        first = pins[0].where(starts_pinned.view(-1, *(1,) * example.dim()), prior_draws)
        kernel = evidence.equation(draw, solver)[0]
        pins = torch.cat([first[None], pins[1:]])
        return (pinned_paths(kernel, grid.times, pins, is_pinned, population.var(0)),)

    (paths,) = posterior.over_draws(one, draws, streams.to(example.device), noise)
    require_finite_particles(paths, grid.span[1])
    return paths.movedim(0, 2)


def _nearest_stages(times: Times, grid: TimeGrid) -> tuple[np.ndarray, np.ndarray]:
    """Assign readings at ``times`` ``[readings, individuals]`` to their nearest grid times.

    Return two arrays ``[grid times, individuals]``: the index of the closest reading assigned there
    (0 if there is none), and whether there is one.
    """
    indices = grid.nearest(times)
    owners = np.arange(times.shape[1]) + 0 * times.astype(int)
    gaps = np.abs(times - grid.times[indices])
    order = np.argsort(-gaps, None, kind="stable")  # the nearest is written last, and so wins
    stages = np.full((len(grid.times), times.shape[1]), -1)
    stages[indices.ravel()[order], owners.ravel()[order]] = order // times.shape[1]
    return stages.clip(0), stages >= 0
