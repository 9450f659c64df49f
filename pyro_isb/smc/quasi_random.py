"""Moving particles under sequential quasi-Monte Carlo noise (Gerber and Chopin, 2015).

The particles are sorted in space every few steps, and the k-th gets the k-th Sobol point.
Neighbouring particles then get evenly spread noise, so their empirical distribution follows the
SDE's marginal far more closely than under independent draws.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.batching import entries_of_batch, on_whole_batch
from pyro_isb._support.dimensions import SORTED_UP_TO
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Step
from pyro_isb.smc.noise import Noise, Stratified

_STEPS_PER_SORT = 8
_PARTICLES_PER_CELL = 16  # of the grid that the strips approximate
_NUMPY_SORT_FROM = 2**14  # entries; it is ten times as quick, but leaving vmap has a fixed cost


def sorted_path(
    kernel: Kernel, x: Tensor, steps: Sequence[Step], noise: Noise, *, is_sorted: bool = False
) -> list[Tensor]:
    """Simulate the SDE, and return the particles ``[N, individuals, *event]`` at every step's end.

    The list begins with ``x``. Under :class:`Stratified` noise in one or two dimensions, the Sobol
    points are assigned to the particles by their rank in space, anew every eight steps. Halving the
    solver's steps keeps the time between two sorts. With ``is_sorted``, ``x`` is taken to be in
    spatial order already, as after sorted resampling.
    """
    if not isinstance(noise, Stratified):
        return kernel.path(x, steps, [noise.states(x.shape[1]) for _ in steps])
    path = [x]
    sorts = math.ceil(len(steps) / (_STEPS_PER_SORT * 2**kernel.solver.halvings))
    for number in range(sorts):
        block = steps[number * len(steps) // sorts : (number + 1) * len(steps) // sorts]
        increments = noise.increments(x.shape[1], len(block))
        if kernel.example.numel() <= SORTED_UP_TO and (number or not is_sorted):
            places = ranks(flatten(path[-1], 2).detach())
            increments = increments.gather(3, places.expand_as(increments))
        by_step = increments.transpose(1, 3).reshape(len(block), len(x), -1, *x.shape[2:]).unbind()
        path += kernel.path(path[-1], block, by_step)[1:]
    return path


def strip_order(x: Tensor) -> Tensor:
    """Return indices ``[n, N]`` that sort ``n`` sets of particles ``[N, n, d]`` by position.

    The particles are cut into equally filled strips along the first coordinate, and sorted along
    the second within each strip. So neighbours in the order are mostly neighbours in space.
    """
    order = _argsort(x[..., 0].T.contiguous())
    if x.shape[2] == 1 or len(x) <= _PARTICLES_PER_CELL:
        return order
    strips = 2 ** (int(math.log2(len(x) // _PARTICLES_PER_CELL) + 1) // 2)
    within = _argsort(x[..., 1].T.gather(1, order).view(len(order), strips, -1))
    return order.view_as(within).gather(2, within).flatten(1)


def ranks(x: Tensor) -> Tensor:
    """Return the rank ``[n, N]`` of each particle of ``x`` ``[N, n, d]`` in :func:`strip_order`."""
    order = strip_order(x)
    places = torch.arange(len(x), device=x.device).expand_as(order)
    return torch.zeros_like(order).scatter(1, order, places)


def _argsort(values: Tensor) -> Tensor:
    """Return the indices that sort the last dimension, by NumPy's vectorised sort if it pays."""
    if not values.is_cpu or entries_of_batch(values) < _NUMPY_SORT_FROM:
        return values.argsort()
    return on_whole_batch(lambda x: (torch.from_numpy(x.numpy().argsort()),), values)[0]
