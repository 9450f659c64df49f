"""Corrections after bridge matching: of each step's noise, and of the marginals' moments."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.dimensions import FEW_DIMENSIONS
from pyro_isb.model.problem import Problem
from pyro_isb.nn.drift import Affine, Drift
from pyro_isb.smc.sampling import populate
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.segment_noise import MIN_NOISE_FACTOR
from pyro_isb.warm_start.stored_paths import StoredPaths

_PATHS = (128, 1500)  # bounds on the number of simulated paths
_PATH_ENTRIES = 2**17  # budget of states × dimensions in one batch
_ROWS = 128  # regression targets per step, from which its noise is estimated
_TARGETS = 8  # states drawn from the bridges, per simulated path
_MAX_STRETCH = 2.0  # factor by which one correction may change a standard deviation
_SHRINKAGE = 2.0  # a correction vanishes if its mean squared z-score is below this
_MIN_NOISE_CHANGE = 1.25  # a step's noise stays the reference's unless it is off by this factor


def correct(forward: Drift, backward: Drift, bridges: ReferenceBridges, problem: Problem) -> None:
    """Adjust two trained drifts in place, so that their paths match the target ``bridges``.

    First :func:`_match_noise` rescales each step's noise, where that is allowed. Then
    :func:`_match_moments` corrects each coordinate's mean and variance. It runs if ``bridges`` is a
    :class:`StoredPaths`, or if there are no tracked individuals and simulated marginals tend to be
    too narrow: in over 8 dimensions, or for latent states under a default diffusion.
    """
    # Simulated marginals come out too narrow in many dimensions, and where long-tailed clouds were
    # inferred through a likelihood. With tracks, the individuals change from one segment to the
    # next, so their clouds are no target for the moments.
    has_latent_clouds = any(s.is_large_sample and s.states is None for s in problem.all_snapshots)
    may_narrow = problem.example.numel() > FEW_DIMENSIONS or (has_latent_clouds and problem.assumed)
    for drift in (forward, backward):
        _match_noise(drift, bridges, problem)
        if isinstance(bridges, StoredPaths) or (may_narrow and not problem.tracks):
            _match_moments(drift, bridges, problem)


def _match_noise(drift: Drift, bridges: ReferenceBridges, problem: Problem) -> None:
    """Rescale each step's noise, in place, to the variance of the bridges' steps about the drift.

    That is ``v + Δ² E (u − f(x))²``, for the step length ``Δ``, the drift ``f``, the bridges'
    target velocity ``u`` and a step's variance ``v`` given ``u``. It is below the reference's on
    the way into a tight cloud, and above it where paths diverge. Nothing changes unless ``bridges``
    provides ``v``, and the diffusion is either a default, or state-independent with ``bridges`` a
    :class:`StoredPaths`.
    """
    imitates_paths = isinstance(bridges, StoredPaths) and not problem.reference.noise_varies
    if bridges.conditional_variances is None or not (problem.assumed or imitates_paths):
        return

    side = 0 if drift.is_forward else 1
    positions = (bridges.can_advance, bridges.can_retreat)[side].nonzero()[:, 0]
    lengths, variances = problem.reference.noise(problem.grid)
    rows = min(_ROWS, max(32, _PATH_ENTRIES // 4 // problem.example.numel()))
    steps_per_batch = max(1, _PATH_ENTRIES // (rows * problem.example.numel()))
    for steps in torch.arange(len(positions), device=positions.device).split(steps_per_batch):
        targets = bridges.targets(positions[steps].repeat_interleave(rows))[side]
        residuals = targets.velocity - drift.velocity(targets.x, targets.steps)
        residuals = residuals.unflatten(0, (-1, rows))
        unexplained = lengths[steps] ** 2 * residuals.square().mean(1)
        variance = bridges.conditional_variances[positions[steps], side] + unexplained
        factor = (variance / variances[steps]).nan_to_num(1, 1).sqrt().clamp_min(MIN_NOISE_FACTOR)
        is_negligible = factor.log().abs() < math.log(_MIN_NOISE_CHANGE)
        drift.noise[steps] = factor.masked_fill(is_negligible, 1)


def _match_moments(drift: Drift, bridges: ReferenceBridges, problem: Problem) -> None:
    """Adjust ``drift`` in place, so its paths have the bridges' mean and variance per coordinate.

    Paths are simulated over each of ``bridges.correction_intervals``, consecutive ranges of grid
    steps, in turn. The affine map that corrects their moments at an interval's end is phased in
    over its steps, so that the shift and the added variance both grow linearly in time. Entries of
    ``drift.noise`` that :func:`_match_noise` has changed are scaled by that map too.
    """
    count = int(np.clip(problem.effort * _PATH_ENTRIES / problem.example.numel(), *_PATHS))
    intervals = bridges.correction_intervals
    if not drift.is_forward:
        intervals = [ends[::-1] for ends in intervals[::-1]]
    x = bridges.states_at(intervals[0][0], count)
    times = problem.grid.times
    for first, last in intervals:
        indices = range(first, last + 1) if drift.is_forward else range(first, last - 1, -1)
        steps = [min(pair) for pair in pairwise(indices)]
        origin = x.mean(0)
        target = bridges.states_at(last, _TARGETS * count)
        process = problem.process(drift.kernel(problem.reference), forward=drift.is_forward)
        x = populate(process, len(x), np.array([last]), x, first)[0]
        last_variance = drift.kernel(problem.reference).noise(problem.grid)[1][steps[-1]]
        correction = _moment_correction(x, target, last_variance)
        variance = x.var(0)
        maps = []
        for index, step in zip(indices, steps, strict=False):
            elapsed = float((times[index] - times[first]) / (times[last] - times[first]))
            variance_ratio = (variance / drift.scale[step] ** 2).clamp_max(1)
            added = elapsed * (correction.factor**2 - 1) * variance_ratio
            centre = origin.lerp(correction.centre, elapsed)
            maps.append(Affine(centre, (1 + added).sqrt(), elapsed * correction.shift))
        for step, (before, after) in zip(steps, pairwise([*maps, correction]), strict=True):
            drift.conjugate(step, before, after)
            drift.noise[step] *= after.factor.masked_fill(drift.noise[step] == 1, 1)
        x = correction(x)


def _moment_correction(x: Tensor, target: Tensor, tolerance: Tensor) -> Affine:
    """Return the coordinatewise affine map that gives ``x`` the mean and variance of ``target``.

    The shift and the log scale factors are shrunk by their sampling errors, so that Monte Carlo
    noise is not corrected, and a scale changes by at most a factor of about two. The variance of
    ``x`` may exceed the target's by up to ``tolerance``: the noise of the last step, which no drift
    can remove.
    """
    centre = x.mean(0)
    deviation = x.std(0).clamp_min(torch.finfo(x.dtype).tiny ** 0.25)
    squared_error = (1 + 1 / _TARGETS) / len(x)  # of the difference of standardised means
    shift = deviation * _james_stein((target.mean(0) - centre) / deviation, squared_error)
    limit = math.log(_MAX_STRETCH)
    goal_variance = deviation.square().clamp(target.var(0), target.var(0) + tolerance)
    log_factor = (goal_variance.sqrt() / deviation).log().clamp(-limit, limit)
    kurtosis = ((x - centre) / deviation).pow(4).mean(0)
    log_errors = squared_error * (kurtosis - 1).clamp_min(1) / 4  # squared, of `log_factor`
    common = (log_factor / log_errors).sum() / (1 / log_errors).sum()
    common_error = 1 / (1 / log_errors).sum()
    log_factor = _james_stein(common, common_error) + _james_stein(log_factor - common, log_errors)
    return Affine(centre, log_factor.exp(), shift)


def _james_stein(values: Tensor, variances: Tensor | float) -> Tensor:
    """Shrink estimates with these sampling ``variances`` towards zero (James and Stein, 1961).

    The common factor is ``max(0, 1 − 2 / mean(values² / variances))``.
    """
    return values * (1 - _SHRINKAGE / (values.square() / variances).mean()).clamp_min(0)
