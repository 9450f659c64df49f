"""The warm start: bridge matching (Shi et al., 2023; Tong et al., 2024) through the snapshots.

A filter can only reweight where particles already are. So both drifts are first fitted, with no
simulation, to reference bridges between neighbouring clouds that entropic transport has paired.
"""

import math
from dataclasses import replace
from itertools import pairwise

import torch

from pyro_isb.model.problem import Problem
from pyro_isb.nn.drift import Drift
from pyro_isb.warm_start.bridges import Clouds, ReferenceBridges
from pyro_isb.warm_start.brownian_bridges import BrownianBridges
from pyro_isb.warm_start.drifting_bridges import DriftingBridges
from pyro_isb.warm_start.segment_noise import with_segment_noise
from pyro_isb.warm_start.segments import Segment
from pyro_isb.warm_start.steered_bridges import SteeredBridges
from pyro_isb.warm_start.tracked import tracked_segments
from pyro_isb.warm_start.trend import spline_offsets

_BLOCKS = 16  # minibatches of optimal transport, over all segments
_RANGE_DRAWS = 2048  # the range of fewer states than this is widened before it bounds a drift


def reference_bridges(
    problem: Problem, clouds: Clouds, smooth_mean: bool, processes: int
) -> ReferenceBridges:
    """Return the reference's bridges through the ``clouds``, as the targets of bridge matching.

    Tracked individuals are paired with themselves. Without tracks, a default diffusion is first
    adapted to each pair of neighbouring clouds, and they are coupled by entropic transport, under
    any growth.

    Args:
        smooth_mean: Without tracks, shift the paths so that their mean follows a cubic spline.
        processes: The number of training processes, which divide the coupling's minibatches.
    """
    segments = len(clouds) - 1
    blocks = max(4, _BLOCKS // segments) if segments <= _BLOCKS else 1
    blocks = math.ceil(blocks / processes)
    if problem.tracks:
        return _bridge_class(problem)(problem, tracked_segments(problem, clouds), blocks)
    problem = with_segment_noise(problem, clouds) if problem.assumed else problem
    bridges = connect(problem, clouds, blocks, growing=True)
    if smooth_mean:
        bridges.offsets = spline_offsets(problem, clouds)
    return bridges


def connect(
    problem: Problem, clouds: Clouds, blocks: int, *, growing: bool = False
) -> ReferenceBridges:
    """Return the reference's bridges between neighbouring clouds, coupled by entropic transport.

    Each coupling is solved on at most ``blocks`` minibatches. The problem's growth is ignored
    unless ``growing`` is set.
    """
    problem = problem if growing else replace(problem, growth=None)
    segments = [Segment(problem, a, b, clouds[a], clouds[b]) for a, b in pairwise(sorted(clouds))]
    return _bridge_class(problem)(problem, segments, blocks)


def _bridge_class(problem: Problem) -> type[BrownianBridges | DriftingBridges | SteeredBridges]:
    """Return the sampler of bridges that suits the reference's noise and drift."""
    if not problem.reference.has_plain_noise(problem.grid):
        return SteeredBridges
    return BrownianBridges if problem.reference.drift is None else DriftingBridges


def calibrate(forward: Drift, backward: Drift, bridges: ReferenceBridges) -> None:
    """Fit both drifts' standardisation, affine part and clipping bounds to the ``bridges``.

    This is done in place, for each grid step. At each time the two drifts are standardised on the
    same states, so that they can share a network.
    """
    count = max(256, min(2 * _RANGE_DRAWS, 2**17 // forward.centre[0].numel()))
    boxes = []
    for position in range(len(bridges.index_of)):
        targets = bridges.targets(torch.full((count,), position, device=bridges.index_of.device))
        variances = torch.stack([bridges.variances[t.steps[0]] for t in targets if t.valid[0]])
        noise = variances.amin(0).sqrt()
        x = targets[0].x
        margin = 2 * noise + max(0.0, math.log10(_RANGE_DRAWS / count)) * x.std(0)
        boxes.append(torch.stack([x.amin(0) - margin, x.amax(0) + margin]))
        for drift, item in zip((forward, backward), targets, strict=True):
            if item.valid[0]:
                drift.calibrate(int(item.steps[0]), item.x, item.velocity, noise)
    for step, position in enumerate(bridges.can_advance.nonzero()[:, 0].tolist()):
        forward.set_clipping_bounds(step, boxes[position], boxes[position + 1])
        backward.set_clipping_bounds(step, boxes[position + 1], boxes[position])
