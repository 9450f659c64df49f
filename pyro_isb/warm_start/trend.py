"""A smooth path for the population's mean, where no drift is given or learned.

Brownian bridges carry the mean along a straight line from each snapshot to the next, with a kink
at every one. A reference drift that depends on time alone shifts all paths alike and changes no
coupling, so the mean can follow a natural cubic spline instead.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import as_array
from pyro_isb.model.problem import Problem
from pyro_isb.warm_start.bridges import Clouds

_LARGEST_BEND = 0.2  # as a fraction of a segment's chord; a larger one can overshoot


def spline_offsets(problem: Problem, clouds: Clouds) -> Tensor:
    """Return the offsets ``[K + 1, *event]`` that turn a piecewise linear mean into a smooth one.

    At each grid time, that is the natural cubic spline through the means of the ``clouds``, less
    their linear interpolation. On each segment it is scaled down to at most a fifth of the chord's
    length.
    """
    from scipy.interpolate import CubicSpline

    knots = sorted(clouds)
    times = problem.grid.fraction(problem.grid.times)
    means = torch.stack([clouds[k].double().mean(0) / problem.spread for k in knots])
    spline = CubicSpline(times[knots], as_array(means, "means"), bc_type="natural")
    offsets = spline(times).reshape(len(times), -1)
    curve = offsets.copy()
    for start, end in pairwise(knots):
        inside = slice(start, end + 1)
        chord = curve[end] - curve[start]
        elapsed = (times[inside, None] - times[start]) / (times[end] - times[start])
        bend = curve[inside] - curve[start] - elapsed * chord
        size = np.linalg.norm(bend, axis=1).max()
        limit = _LARGEST_BEND * np.linalg.norm(chord)
        offsets[inside] = bend * (limit / size if size > limit else 1.0)
    return problem.spread * problem.spread.new_tensor(offsets).reshape(-1, *problem.example.shape)
