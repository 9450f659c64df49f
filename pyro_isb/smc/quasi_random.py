"""Moving particles under sequential quasi-Monte Carlo noise (Gerber and Chopin, 2015).

The particles are sorted every few steps, and the k-th gets the k-th Sobol point. Those that lie
close together then get evenly spread noise, so a cloud follows its law far better than independent
draws.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Step
from pyro_isb.smc.noise import Noise, Stratified

SORTED_UP_TO = 2  # coordinates, in which sorting helps

_STEPS_PER_SORT = 4
_IN_A_CELL = 16  # particles


def sorted_path(kernel: Kernel, x: Tensor, steps: Sequence[Step], noise: Noise) -> list[Tensor]:
    """Return the particles ``[N, individuals, *event]`` before the steps, and after each.

    Only :class:`Stratified` noise needs them sorted.
    """
    if not isinstance(noise, Stratified):
        return kernel.path(x, steps, [noise.states(x.shape[1]) for _ in steps])
    path, sorts = [x], math.ceil(len(steps) / _STEPS_PER_SORT)
    for number in range(sorts):
        some = steps[number * len(steps) // sorts : (number + 1) * len(steps) // sorts]
        increments = noise.increments(x.shape[1], len(some))
        if kernel.example.numel() <= SORTED_UP_TO:
            places = ranks(flatten(path[-1], 2).detach())[..., None]
            increments = increments.gather(0, places.expand_as(increments))
        by_step = increments.unflatten(2, (len(some), *x.shape[2:])).unbind(2)
        path += kernel.path(path[-1], some, by_step)[1:]
    return path


def spatial_order(x: Tensor) -> Tensor:
    """Return an order ``[n, N]`` of particles ``[N, n, d]`` that keeps neighbours together.

    It runs through strips of the first coordinate, and within each along the second.
    """
    order = x[..., 0].T.contiguous().argsort(1)
    if x.shape[2] == 1 or len(x) <= _IN_A_CELL:
        return order
    strips = 2 ** (int(math.log2(len(x) // _IN_A_CELL) + 1) // 2)
    within = x[..., 1].T.gather(1, order).view(len(order), strips, -1).argsort(2)
    return order.view_as(within).gather(2, within).flatten(1)


def ranks(x: Tensor) -> Tensor:
    """Return each particle's place ``[N, individuals]`` in :func:`spatial_order`."""
    order = spatial_order(x)
    places = torch.arange(len(x), device=x.device).expand_as(order)
    return torch.zeros_like(order).scatter(1, order, places).T
