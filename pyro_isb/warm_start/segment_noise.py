"""A diffusion for each segment, where the model's is only assumed.

One value for the whole span is too large between two tight clouds, which it would blur away. And it
is too small where paths from one place part: a step's noise has to cover how far they part in that
step, or the drift would have to be steeper than any step can follow.
"""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb.equation.diffusion import StepDiffusion
from pyro_isb.groups.lineages import Lineages
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.transport import pairing
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.segments import Segment

LEAST_NOISE = 1e-3  # of the assumed one, since a step needs some
_POINTS, _MEASURED = 256, 2048


def local_diffusions(problem: Problem, clouds: Clouds) -> Tensor:
    """Return g on each step. A degree of longitude is as long as it is at each segment's clouds."""
    values, places = problem.reference.diffusions(problem.grid), problem.space.places
    for start, end in pairwise(sorted(clouds)) if places is not None else ():
        assert places is not None
        here = places.lengths(problem.example, torch.cat([clouds[start], clouds[end]]))
        values[start:end] *= places.lengths(problem.example) / here
    return values


def with_segment_noise(problem: Problem, clouds: Clouds) -> Problem:
    """Return the problem with a diffusion that suits each pair of neighbouring clouds."""
    reference, grid = problem.reference, problem.grid
    values, lengths = local_diffusions(problem, clouds), reference.noise(grid)[0]
    for start, end in pairwise(sorted(clouds)):
        noise = (values.square() * lengths)[start:end].sum(0).sqrt()
        first, last = clouds[start] / noise, clouds[end] / noise
        extent = (first.var(0, correction=0) + last.var(0, correction=0)) / 2
        extent += (last.mean(0) - first.mean(0)).square()
        if problem.growth is None:
            needed = max(1.0, _parting(first, last, end - start))
        else:
            lineages = Segment(problem, start, end, clouds[start], clouds[end]).lineages(
                clouds[start]
            )
            needed = _within_lineages(first, last, lineages)
        factor = extent.clamp_max(needed).sqrt()
        values[start:end] *= factor.clamp_min(LEAST_NOISE)
    return replace(problem, reference=replace(reference, diffusion=StepDiffusion(grid, values)))


def _within_lineages(first: Tensor, last: Tensor, found: Lineages) -> float:
    """Return the largest variance within lineages, as a share of the clouds' largest.

    Noise on the scale of the whole clouds would carry paths from one lineage into another.
    """
    sizes = []
    for cloud, own in ((first, found.first), (last, found.last)):
        x, members = (
            flatten(cloud[:_MEASURED]),
            torch.nn.functional.one_hot(own[:_MEASURED]).to(cloud),
        )
        centres = x.mean(0), members @ (members.T @ x / members.sum(0).clamp_min(1)[:, None])
        sizes.append(
            torch.stack([torch.linalg.matrix_norm(x - centre, 2) ** 2 for centre in centres])
        )
    total, within = sizes[0] + sizes[1]
    return float(within / total) if total > 0 else 1.0


def _parting(first: Tensor, last: Tensor, steps: int) -> float:
    """Return the noise that covers how paths from one place part, as a multiple of the segment's.

    The clouds are in units of that. One step must cover its part of the widest axis. In many
    dimensions no point has a close partner, and the whole segment must cover a typical axis.
    """
    first, last = (flatten(marginals.draw(cloud, _POINTS)) for cloud in (first, last))
    pairs = pairing.pair(first, last, _POINTS, 1)
    ends = first[pairs[:, 0]], last[pairs[:, 1]]
    moves, needed = ends[1] - ends[0], 0.0
    for x in ends:
        blurred = x + torch.randn_like(x) / steps**0.5
        parted = (moves - moves[nearest(blurred, blurred, 2)[:, -1]]) / (2 * _POINTS) ** 0.5
        needed = max(needed, float(torch.linalg.matrix_norm(parted, 2)) ** 2 / steps)
    if moves.shape[1] > pairing.FEW_DIMENSIONS:
        typical = moves.var(0).mean().minimum(ends[0].var(0).mean().minimum(ends[1].var(0).mean()))
        needed = max(needed, float(typical))
    return needed
