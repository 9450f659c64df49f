"""Adapting a default diffusion, which was neither given nor learned, to each pair of clouds.

One value for the whole span is too large between two tight clouds, which it would blur. And it is
too small where paths from one place diverge: a step's noise has to cover how far they separate in
that step, or the drift would have to be steeper than the time step can resolve.
"""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb._support.dimensions import FEW_DIMENSIONS
from pyro_isb.equation.diffusion import StepDiffusion
from pyro_isb.groups.lineages import Lineages
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.transport import pairing
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.segments import Segment

MIN_NOISE_FACTOR = 1e-3  # on the default diffusion, so that each step keeps a density
_POINTS = 256  # of each cloud, on which the divergence of paths is measured
_VARIANCE_POINTS = 2048  # of each cloud, on which the variance within lineages is measured


def local_diffusions(problem: Problem, clouds: Clouds) -> Tensor:
    """Return the reference's diffusion coefficient on each grid step, ``[K, *event]``.

    For geographic states, that of the longitude is rescaled to the latitude of the ``clouds`` at
    the ends of each segment, since the length of a degree depends on it.
    """
    values = problem.reference.diffusions(problem.grid)
    places = problem.space.places
    for start, end in pairwise(sorted(clouds)) if places is not None else ():
        assert places is not None
        local_lengths = places.lengths(problem.example, torch.cat([clouds[start], clouds[end]]))
        values[start:end] *= places.lengths(problem.example) / local_lengths
    return values


def squared_extent(first: Tensor, last: Tensor) -> Tensor:
    """Return, per coordinate, two clouds' mean variance plus the squared gap of their means."""
    variance = (first.var(0, correction=0) + last.var(0, correction=0)) / 2
    return variance + (last.mean(0) - first.mean(0)).square()


def with_segment_noise(problem: Problem, clouds: Clouds) -> Problem:
    """Return the problem with its default diffusion replaced by one value per step and coordinate.

    Between each two neighbouring ``clouds``, the variance is multiplied by a factor. Without growth
    it is at least 1, and large enough for one step's noise to cover how far coupled paths diverge
    in that step. With growth it is the fraction of the clouds' variance that lies within lineages
    (sets of clusters that exchange no individuals). The variance over the whole segment is then
    capped by :func:`squared_extent`, though g never falls by more than ``MIN_NOISE_FACTOR``.
    """
    reference, grid = problem.reference, problem.grid
    values = local_diffusions(problem, clouds)
    lengths = reference.noise(grid)[0]
    for start, end in pairwise(sorted(clouds)):
        noise = (values.square() * lengths)[start:end].sum(0).sqrt()
        first, last = clouds[start] / noise, clouds[end] / noise
        extent = squared_extent(first, last)
        if problem.growth is None:
            needed = max(1.0, _branching_variance(first, last, end - start))
        else:
            segment = Segment(problem, start, end, clouds[start], clouds[end])
            lineages = segment.lineages(clouds[start])
            needed = _variance_share_within_lineages(first, last, lineages)
        factor = extent.clamp_max(needed).sqrt()
        values[start:end] *= factor.clamp_min(MIN_NOISE_FACTOR)
    return replace(problem, reference=replace(reference, diffusion=StepDiffusion(grid, values)))


def _variance_share_within_lineages(first: Tensor, last: Tensor, lineages: Lineages) -> float:
    """Return the ratio of two clouds' variance within ``lineages`` to their total variance.

    Each is measured along its own leading principal axis. Noise on the scale of the whole clouds
    would carry paths from one lineage into another.
    """
    scatters = []
    for cloud, labels in ((first, lineages.first), (last, lineages.last)):
        x = flatten(cloud[:_VARIANCE_POINTS])
        members = torch.nn.functional.one_hot(labels[:_VARIANCE_POINTS]).to(cloud)
        lineage_means = members.T @ x / members.sum(0).clamp_min(1)[:, None]
        centres = x.mean(0), members @ lineage_means
        scatters.append(
            torch.stack([torch.linalg.matrix_norm(x - centre, 2) ** 2 for centre in centres])
        )
    total, within = scatters[0] + scatters[1]
    return float(within / total) if total > 0 else 1.0


def _branching_variance(first: Tensor, last: Tensor, steps: int) -> float:
    """Return the factor on a segment's noise variance that covers how fast its paths diverge.

    The clouds ``first`` and ``last`` at its ends are in units of that noise's standard deviation.
    They are coupled by entropic transport, and the covariance of the displacement, given either end
    point, is estimated from nearest neighbours. The factor is the largest eigenvalue, divided by
    the segment's number of grid ``steps``. In over 8 dimensions no point has a close partner, so
    the factor is at least the mean variance per coordinate of the displacements or of either cloud,
    whichever is smallest.
    """
    first, last = (flatten(marginals.draw(cloud, _POINTS)) for cloud in (first, last))
    pairs = pairing.pair(first, last, _POINTS, 1)
    ends = first[pairs[:, 0]], last[pairs[:, 1]]
    displacements = ends[1] - ends[0]
    needed = 0.0
    for x in ends:
        jittered = x + torch.randn_like(x) / steps**0.5
        neighbours = nearest(jittered, jittered, 2)[:, -1]
        differences = (displacements - displacements[neighbours]) / (2 * _POINTS) ** 0.5
        needed = max(needed, float(torch.linalg.matrix_norm(differences, 2)) ** 2 / steps)
    if displacements.shape[1] > FEW_DIMENSIONS:
        cloud_variance = ends[0].var(0).mean().minimum(ends[1].var(0).mean())
        typical = displacements.var(0).mean().minimum(cloud_variance)
        needed = max(needed, float(typical))
    return needed
