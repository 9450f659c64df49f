"""Segments whose tracked individuals are paired with themselves."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb._support.random import draw_rows
from pyro_isb.learning.tracks import smooth_tracks
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.model.tracks import Tracks
from pyro_isb.model.windows import in_windows
from pyro_isb.smc.resampler import systematic_indices
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.segments import Segment

_PATHS = 1024


def tracked_segments(problem: Problem, clouds: Clouds) -> list[Segment]:
    """Return the segments between the clouds, where each individual and anonymous row counts once.

    An individual whose track begins or ends is anonymous on that side, so the marginals hold.
    """
    knots, (states, present, weights) = sorted(clouds), tracked_clouds(problem, clouds)
    anonymous = [_anonymous(problem, clouds[knot], knot) for knot in knots]
    segments = []
    for k, (start, end) in enumerate(pairwise(knots)):
        both, sides = present[k] & present[k + 1], (k, k + 1)
        totals = [float(weights @ present[n].to(weights)) + anonymous[n][1] for n in sides]
        paired = float(weights @ both.to(weights))
        share, ends = paired / max(*totals, 1e-9), []
        for n, total in zip(sides, totals, strict=True):
            cloud, count = anonymous[n]
            left = weights * (present[n].to(weights) - both * (share * total / max(paired, 1e-9)))
            left = torch.cat(
                [left.clamp_min(0), weights.new_full((len(cloud),), max(count, 1e-9) / len(cloud))]
            )
            chosen = systematic_indices(left.log(), max(len(cloud), _PATHS))
            ends.append(torch.cat([states[n, both], torch.cat([states[n], cloud])[chosen]]))
        segments.append(Segment(problem, start, end, ends[0], ends[1], int(both.sum()), share))
    return segments


def whole_tracks(problem: Problem, tracks: Tracks, population: Tensor) -> Tensor:
    """Return paths ``[K + 1, n, *event]`` on the grid: equally many of each individual, in turn."""
    copies = math.ceil(_PATHS / len(tracks.owners.unique()))
    return smooth_tracks(problem, tracks, population, copies, problem.grid).flatten(1, 2)


def tracked_clouds(problem: Problem, clouds: Clouds) -> tuple[Tensor, Tensor, Tensor]:
    """Return paths' states ``[knots, n, *event]``, where each is present, and their weights.

    A snapshot that gathers rows of nearby times gets the paths' states at just such times.
    """
    population = torch.cat([marginals.draw(cloud, 256) for cloud in clouds.values()])
    knots, parts = population.new_tensor(sorted(clouds), dtype=torch.long), []
    for tracks in problem.tracks:
        owners = tracks.owners.unique(return_inverse=True)[1]
        paths = whole_tracks(problem, tracks, population)
        count = paths.shape[1]
        copies = count // (int(owners.max()) + 1)
        homes = _homes(tracks, problem)
        offsets = (tracks.indices - homes)[draw_rows(len(tracks), count, knots.device)]
        places = knots[:, None] + offsets * torch.isin(knots, homes)[:, None]
        places = places.abs().minimum(2 * problem.grid.num_steps - places)  # reflected at the ends
        low, high = (part.repeat_interleave(copies) for part in _ranges(tracks, owners))
        states = paths[places, torch.arange(count, device=knots.device)]
        there = (low < places) & (places < high)
        for end, inner in ((0, 1), (-1, -2)):  # no row says who has come or gone at a bare end
            if int(knots[end]) in problem.free_ends and not (homes == knots[end]).any():
                there[end] = there[inner]
        parts.append((states, there, paths.new_full((count,), 1 / copies)))
    clouds_of, present, weights = zip(*parts, strict=True)
    return torch.cat(clouds_of, 1), torch.cat(present, 1), torch.cat(weights)


def _ranges(tracks: Tracks, owners: Tensor) -> tuple[Tensor, Tensor]:
    """Return the grid indices between which each track runs, with one typical gap on each side."""
    blank, indices = tracks.indices.new_zeros(int(owners.max()) + 1), tracks.indices
    low, high = (
        blank.scatter_reduce(0, owners, indices, k, include_self=False) for k in ("amin", "amax")
    )
    gap = 0.95 * indices.diff()[owners.diff() == 0].median()
    return low - gap, high + gap


def _homes(tracks: Tracks, problem: Problem) -> Tensor:
    """Return the grid index of the snapshot that each row was binned into."""
    homes = tracks.indices.new_full((int(tracks.readings.row_numbers.max()) + 1,), -1)
    for snapshot in (
        s for s in in_windows(problem).all_snapshots if s.name == tracks.readings.name
    ):
        homes[snapshot.row_numbers[snapshot.row_numbers < len(homes)]] = snapshot.index
    homes = homes[tracks.readings.row_numbers]
    return torch.where(homes < 0, tracks.indices, homes)


def _anonymous(problem: Problem, cloud: Tensor, knot: int) -> tuple[Tensor, float]:
    """Return the part of a cloud that no track accounts for, and how many rows it stands for.

    A given end that is not made of the tracks' own rows stays whole, since it must be met.
    """
    rest, tracked = cloud, {item.readings.name: item.row_numbers for item in problem.tracks}
    states = [item.states for item in problem.tracks if item.states is not None]
    if states:
        known = torch.cat(states).double().nan_to_num()
        rest = cloud[flatten(cloud != known[nearest(cloud.double(), known)[:, 0]]).any(1)]
    count = len(rest)
    if 0 < knot < problem.grid.num_steps or knot in problem.free_ends:
        count = 0
        for item in in_windows(problem).snapshots.get(knot, ()):
            count += int(
                (~torch.isin(item.row_numbers, tracked.get(item.name, item.row_numbers[:0]))).sum()
            )
    return rest if len(rest) else cloud, float(count)
