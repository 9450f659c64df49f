"""Whole paths of tracked individuals, given their own readings and the reference."""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows
from pyro_isb.model.problem import Problem
from pyro_isb.model.tracks import Tracks
from pyro_isb.warm_start.ensemble import Ensemble
from pyro_isb.warm_start.states import states_of_rows
from pyro_isb.warm_start.terms import Frame, TrackedRows
from pyro_isb.warm_start.transitions import Transitions

_MOST_POINTS = 2**18  # of times and paths, in one ensemble


def row_states(tracks: Tracks, population: Tensor, copies: int) -> Tensor:
    """Return ``[M, copies, *event]``: draws of each row's state, given that row alone."""
    if tracks.are_states:
        return tracks.readings.rows.tensors[0][:, None].expand(-1, copies, *population.shape[1:])
    rows = torch.arange(len(tracks), device=population.device).repeat_interleave(copies)
    start = population[draw_rows(len(population), len(rows), population.device)]
    return states_of_rows(tracks.readings, rows, start).unflatten(0, (-1, copies))


def smooth_tracks(problem: Problem, tracks: Tracks, population: Tensor, copies: int) -> Tensor:
    """Return ``[K + 1, individuals, copies, *event]``, in the order of ``tracks.owners``."""
    owners = tracks.owners.unique(return_inverse=True)[1]
    shape = (len(problem.grid.times), int(owners.max()) + 1, copies, *problem.example.shape)
    pins = population.new_full(shape, torch.nan)
    pins[tracks.indices, owners] = row_states(tracks, population, copies)
    if not tracks.are_states:
        paths, knots = _through(problem, pins.flatten(1, 2)).view(shape), tracks.indices.unique()
        size = max(1, _MOST_POINTS // (len(knots) * copies))
        for start in range(0, shape[1], size):
            some, rows = (
                slice(start, start + size),
                (owners // size == start // size).nonzero()[:, 0],
            )
            part = replace(tracks[rows], owners=owners[rows] - start)
            pins[knots, some] = _settled(problem, part, knots, paths[knots, some])
    return _through(problem, pins.flatten(1, 2)).view(shape)


def _settled(problem: Problem, tracks: Tracks, knots: Tensor, states: Tensor) -> Tensor:
    """Move the ``states`` ``[knots, individuals, copies, *event]`` to their joint posterior."""
    frame = Frame(states.flatten(0, 2).mean(0), problem.spread)
    x = torch.stack([frame.coordinates(cloud) for cloud in states.flatten(1, 2)])
    term = TrackedRows(tracks, torch.searchsorted(knots, tracks.indices), states.shape[2], frame)
    transitions = Transitions(problem, knots.tolist(), frame, x)
    ensemble = Ensemble(x, [False] * len(knots), transitions, [term], [], linked=True)
    return frame.states(ensemble.run(nearly_there=False)[:, -x.shape[1] :]).view_as(states)


def _through(problem: Problem, pins: Tensor) -> Tensor:
    """Draw paths of the reference through ``pins`` ``[K + 1, n, *event]``, which are NaN if free.

    Each follows the reference from one pin, and spreads its miss of the next along the way.
    """
    pinned, process = ~flatten(pins, 2).isnan().any(2), problem.process(problem.reference)
    flags = pinned.view(*pinned.shape, *(1,) * problem.example.dim())
    clock = torch.cat(
        [0 * pins[:1, :1].nan_to_num(), problem.reference.noise(problem.grid)[1][:, None]]
    ).cumsum(0)
    begun = pinned.cumsum(0).view_as(flags) > 0
    first = pins[pinned.int().argmax(0), torch.arange(pins.shape[1], device=pins.device)]
    paths, misses, since = [first], [torch.zeros_like(first)], [torch.zeros_like(first)]
    for index in range(1, len(pins)):
        mean, deviation = process.moments(paths[-1], index)
        x = torch.where(begun[index - 1], mean + deviation * torch.randn_like(mean), first)
        misses.append((pins[index] - x) / (clock[index] - since[-1]))  # per unit of noise
        paths.append(torch.where(flags[index], pins[index], x))
        since.append(torch.where(flags[index], clock[index], since[-1]))
    back, miss = replace(process, kernel=process.kernel.opposed(), forward=False), 0 * first
    for index in reversed(range(len(pins) - 1)):
        miss = torch.where(flags[index + 1], misses[index + 1], miss)
        mean, deviation = back.moments(paths[index + 1], index)
        earlier = mean + deviation * torch.randn_like(mean)  # before the first pin
        paths[index] = torch.where(
            begun[index], paths[index] + miss * (clock[index] - since[index]), earlier
        )
    return torch.stack(paths)
