"""Correcting trained drifts by what they do: each step's noise, and each segment's moments."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb.model.problem import Problem
from pyro_isb.nn.drift import Affine, Drift
from pyro_isb.smc.sampling import populate
from pyro_isb.transport.pairing import FEW_DIMENSIONS
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.segment_noise import LEAST_NOISE
from pyro_isb.warm_start.stored_paths import StoredPaths

_PATHS, _PATH_ENTRIES = (128, 1500), 2**17
_ROWS = 128  # per step, for its noise
_TARGETS = 8  # states of the bridges, per path
_MOST_STRETCH = 2.0
_CHANCE = 2.0  # times the squared standard error, which is taken off each correction
_MATTERS = 1.25  # a factor on a step's noise; below it, the reported diffusion stays the true one


def correct(forward: Drift, backward: Drift, bridges: ReferenceBridges, problem: Problem) -> None:
    """Change the drifts' tables so that their paths keep to the bridges that they imitate."""
    # Paths narrow in many dimensions, and through the long tails of clouds behind a likelihood.
    # The clouds of tracks are other individuals from one segment to the next, so they cannot tell.
    hidden = any(s.is_distribution and s.states is None for s in problem.all_snapshots)
    narrows = problem.example.numel() > FEW_DIMENSIONS or (hidden and problem.assumed)
    for drift in (forward, backward):
        _match_noise(drift, bridges, problem)
        if isinstance(bridges, StoredPaths) or (narrows and not problem.tracks):
            _match_moments(drift, bridges, problem)


def _match_noise(drift: Drift, bridges: ReferenceBridges, problem: Problem) -> None:
    """Give each step the variance that the bridges' steps have around the drift's.

    That is the reference's, but for less on the way into a tight cloud, and more where paths part.
    """
    is_imitated = isinstance(bridges, StoredPaths) and not problem.reference.noise_varies
    if bridges.fresh is None or not (problem.assumed or is_imitated):
        return

    side = 0 if drift.is_forward else 1
    positions = (bridges.can_advance, bridges.can_retreat)[side].nonzero()[:, 0]
    lengths, variances = problem.reference.noise(problem.grid)
    rows = min(_ROWS, max(32, _PATH_ENTRIES // 4 // problem.example.numel()))
    together = max(1, _PATH_ENTRIES // (rows * problem.example.numel()))
    for some in torch.arange(len(positions), device=positions.device).split(together):
        wanted = bridges.targets(positions[some].repeat_interleave(rows))[side]
        missed = (wanted.velocity - drift.velocity(wanted.x, wanted.steps)).unflatten(0, (-1, rows))
        unexplained = lengths[some] ** 2 * missed.square().mean(1)
        variance = bridges.fresh[positions[some], side] + unexplained
        factor = (variance / variances[some]).nan_to_num(1, 1).sqrt().clamp_min(LEAST_NOISE)
        drift.noise[some] = factor.masked_fill(factor.log().abs() < math.log(_MATTERS), 1)


def _match_moments(drift: Drift, bridges: ReferenceBridges, problem: Problem) -> None:
    """Run paths from cloud to cloud, and mend their means and spreads along the way."""
    count = int(np.clip(problem.effort * _PATH_ENTRIES / problem.example.numel(), *_PATHS))
    legs = bridges.legs if drift.is_forward else [leg[::-1] for leg in bridges.legs[::-1]]
    x, times = bridges.states_at(legs[0][0], count), problem.grid.times
    for first, last in legs:
        way = range(first, last + 1) if drift.is_forward else range(first, last - 1, -1)
        steps, origin = [min(pair) for pair in pairwise(way)], x.mean(0)
        target = bridges.states_at(last, _TARGETS * count)
        process = problem.process(drift.kernel(problem.reference), forward=drift.is_forward)
        x = populate(process, len(x), np.array([last]), x, first)[0]
        blur = drift.kernel(problem.reference).noise(problem.grid)[1][steps[-1]]
        mend, variance, maps = _mend(x, target, blur), x.var(0), []
        for index, step in zip(way, steps, strict=False):  # variance is added at an even pace
            share = float((times[index] - times[first]) / (times[last] - times[first]))
            added = share * (mend.factor**2 - 1) * (variance / drift.scale[step] ** 2).clamp_max(1)
            centre = origin.lerp(mend.centre, share)
            maps.append(Affine(centre, (1 + added).sqrt(), share * mend.shift))
        for step, (before, after) in zip(steps, pairwise([*maps, mend]), strict=True):
            drift.conjugate(step, before, after)
            drift.noise[step] *= after.factor.masked_fill(drift.noise[step] == 1, 1)
        x = mend(x)


def _mend(x: Tensor, target: Tensor, blur: Tensor) -> Affine:
    """Return the map that gives ``x`` the target's moments, as far as chance does not explain it.

    The last step's variance ``blur`` is no fault of the drift, so it may stay.
    """
    centre, spread = x.mean(0), x.std(0).clamp_min(torch.finfo(x.dtype).tiny ** 0.25)
    error = (1 + 1 / _TARGETS) / len(x)
    shift = spread * _shrunk((target.mean(0) - centre) / spread, error)
    limit = math.log(_MOST_STRETCH)
    goal = spread.square().clamp(target.var(0), target.var(0) + blur)
    stretch = (goal.sqrt() / spread).log().clamp(-limit, limit)
    errors = error * (((x - centre) / spread).pow(4).mean(0) - 1).clamp_min(1) / 4
    common = (stretch / errors).sum() / (1 / errors).sum()
    stretch = _shrunk(common, 1 / (1 / errors).sum()) + _shrunk(stretch - common, errors)
    return Affine(centre, stretch.exp(), shift)


def _shrunk(values: Tensor, errors: Tensor | float) -> Tensor:
    """Shrink estimates with these squared errors towards zero, as James and Stein do."""
    return values * (1 - _CHANCE / (values.square() / errors).mean()).clamp_min(0)
