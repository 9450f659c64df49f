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

_PATHS = 1024  # the smallest number of smoothed paths, or of untracked points in a cloud


def tracked_segments(problem: Problem, clouds: Clouds) -> list[Segment]:
    """Return the segments between neighbouring ``clouds``, with tracked individuals self-paired.

    Each individual, and each untracked observation, has the same weight in a marginal. An
    individual that is present at only one end of a segment joins the untracked points there, so
    that the marginals are preserved.
    """
    knots = sorted(clouds)
    states, present, weights = tracked_clouds(problem, clouds)
    untracked = [_untracked(problem, clouds[knot], knot) for knot in knots]
    segments = []
    for k, (start, end) in enumerate(pairwise(knots)):
        both = present[k] & present[k + 1]
        sides = (k, k + 1)
        totals = [float(weights @ present[n].to(weights)) + untracked[n][1] for n in sides]
        paired = float(weights @ both.to(weights))
        share = paired / max(*totals, 1e-9)
        ends = []
        for n, total in zip(sides, totals, strict=True):
            cloud, count = untracked[n]
            paired_fraction = share * total / max(paired, 1e-9)  # of each path that has both ends
            remaining = weights * (present[n].to(weights) - both * paired_fraction)
            cloud_weights = weights.new_full((len(cloud),), max(count, 1e-9) / len(cloud))
            unpaired = torch.cat([remaining.clamp_min(0), cloud_weights])
            chosen = systematic_indices(unpaired.log(), max(len(cloud), _PATHS))
            ends.append(torch.cat([states[n, both], torch.cat([states[n], cloud])[chosen]]))
        segments.append(Segment(problem, start, end, ends[0], ends[1], int(both.sum()), share))
    return segments


def whole_tracks(problem: Problem, tracks: Tracks, population: Tensor) -> Tensor:
    """Draw smoothed paths ``[K + 1, n, *event]`` of the tracked individuals on the whole grid.

    Each individual has equally many paths, which are consecutive along dimension 1. ``population``
    is a sample of states, used as the prior of the initial state if the model declares none.
    """
    copies = math.ceil(_PATHS / len(tracks.owners.unique()))
    return smooth_tracks(problem, tracks, population, copies, problem.grid).flatten(1, 2)


def tracked_clouds(problem: Problem, clouds: Clouds) -> tuple[Tensor, Tensor, Tensor]:
    """Return the tracks' smoothed states at the times of the ``clouds``, with a mask and weights.

    The states are ``[times, n, *event]``. The mask ``[times, n]`` says whether each path's track
    covers that time, and the weights ``[n]`` sum to one for each individual. Where a snapshot pools
    observations from a window of times, each path is read at a shifted time. The shift is that of a
    random observation from its own snapshot's time.
    """
    population = torch.cat([marginals.draw(cloud, 256) for cloud in clouds.values()])
    knots = population.new_tensor(sorted(clouds), dtype=torch.long)
    parts = []
    for tracks in problem.tracks:
        owners = tracks.owners.unique(return_inverse=True)[1]
        paths = whole_tracks(problem, tracks, population)
        count = paths.shape[1]
        copies = count // (int(owners.max()) + 1)
        windows = _window_indices(tracks, problem)
        offsets = (tracks.indices - windows)[draw_rows(len(tracks), count, knots.device)]
        indices = knots[:, None] + offsets * torch.isin(knots, windows)[:, None]
        indices = indices.abs().minimum(2 * problem.grid.num_steps - indices)  # reflect at the ends
        low, high = (part.repeat_interleave(copies) for part in _track_ranges(tracks, owners))
        states = paths[indices, torch.arange(count, device=knots.device)]
        is_present = (low < indices) & (indices < high)
        # A free end with no observations has the same individuals as the time next to it.
        for end, inner in ((0, 1), (-1, -2)):
            if int(knots[end]) in problem.free_ends and not (windows == knots[end]).any():
                is_present[end] = is_present[inner]
        parts.append((states, is_present, paths.new_full((count,), 1 / copies)))
    all_states, present, weights = zip(*parts, strict=True)
    return torch.cat(all_states, 1), torch.cat(present, 1), torch.cat(weights)


def _track_ranges(tracks: Tracks, owners: Tensor) -> tuple[Tensor, Tensor]:
    """Return the open interval of grid indices that each track covers, as lower and upper bounds.

    The bounds ``[individuals]`` are a track's first and last index, moved outwards by 0.95 of the
    median gap between successive readings. ``owners`` numbers each row's individual from zero.
    """
    indices = tracks.indices
    blank = indices.new_zeros(int(owners.max()) + 1)
    low, high = (
        blank.scatter_reduce(0, owners, indices, k, include_self=False) for k in ("amin", "amax")
    )
    gap = 0.95 * indices.diff()[owners.diff() == 0].median()
    return low - gap, high + gap


def _window_indices(tracks: Tracks, problem: Problem) -> Tensor:
    """Return, for each row of ``tracks``, the grid index of the snapshot that it is pooled into.

    A row that is in no snapshot keeps its own grid index.
    """
    windows = tracks.indices.new_full((int(tracks.readings.row_numbers.max()) + 1,), -1)
    for snapshot in (
        s for s in in_windows(problem).all_snapshots if s.name == tracks.readings.name
    ):
        windows[snapshot.row_numbers[snapshot.row_numbers < len(windows)]] = snapshot.index
    windows = windows[tracks.readings.row_numbers]
    return torch.where(windows < 0, tracks.indices, windows)


def _untracked(problem: Problem, cloud: Tensor, knot: int) -> tuple[Tensor, float]:
    """Return the points of ``cloud`` that are not tracked states, and how many rows they stand for.

    ``knot`` is the cloud's grid index. At an end of the time span whose distribution is given, the
    count is the number of those points, and elsewhere that of the untracked observations. If no
    point is left, the whole cloud is returned.
    """
    rest = cloud
    tracked = {item.readings.name: item.row_numbers for item in problem.tracks}
    states = [item.states for item in problem.tracks if item.states is not None]
    if states:
        known = torch.cat(states).double().nan_to_num()
        rest = cloud[flatten(cloud != known[nearest(cloud.double(), known)[:, 0]]).any(1)]
    count = len(rest)
    if 0 < knot < problem.grid.num_steps or knot in problem.free_ends:
        count = 0
        for item in in_windows(problem).snapshots.get(knot, ()):
            tracked_rows = tracked.get(item.name, item.row_numbers[:0])
            count += int((~torch.isin(item.row_numbers, tracked_rows)).sum())
    return rest if len(rest) else cloud, float(count)
