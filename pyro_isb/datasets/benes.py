"""The Beneš SDE ``dx = tanh(x) dt + dβ``, run out to t = 6 and then back in reverse."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from pyro_isb._support.arrays import as_tensor
from pyro_isb._support.random import seeded
from pyro_isb.datasets.problem import assemble
from pyro_isb.likelihoods.ready import Gaussian
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.keywords import ProblemOptions

_TURN = 6.0
_END = 11.97
_TIMES = (0.48, 0.54, 2.16, 3.54, 3.84, 4.02, 5.76, 6.6, 7.92, 8.4)  # as in the paper's figure


def benes(
    times: Any = None, values: Any = None, *, seed: int = 0, **options: Unpack[ProblemOptions]
) -> BridgeModel:
    """The paper's Beneš problem, whose true marginals have two modes.

    It runs from 0 to ``3 + 5x``, with ``x`` from the true process's end, under g = 1.

    Args:
        times: Those of your own observations, ``[m]``. By default ten true paths are observed
            at ten times.
        values: Those observations, ``[m, 1]``.
        seed: Fixes the data.
        options: As for :func:`shifted_gaussians`.

    Example:
        >>> isb.datasets.benes().event_shape
        torch.Size([1])
    """
    terminal = 3 + 5 * benes_samples(_END, 5000, seed=seed)
    if times is None:
        ages = torch.tensor([_age(time) for time in _TIMES])
        order = ages.argsort()
        with seeded(seed, 1):  # each path is a Brownian motion with a drift of +1 or -1
            lengths = ages[order].diff(prepend=torch.zeros(1))[:, None]
            steps = torch.tensor([1.0, -1.0] * 5) * lengths + lengths.sqrt() * torch.randn(10, 10)
        times, values = [_TIMES[k] for k in order for _ in range(10)], steps.cumsum(0).view(-1, 1)
    defaults: ProblemOptions = {"time_span": (0.0, _END), "diffusion": 1.0, "num_steps": 200}
    options = {**defaults, "likelihood": Gaussian(0.7), **options}
    return assemble(torch.zeros(1, 1), terminal, times, values, **options)


def benes_samples(time: float, num_samples: int = 1000, *, seed: int = 0) -> Tensor:
    """Draw ``[num_samples, 1]`` from the true marginal, ½ N(s, s) + ½ N(-s, s).

    Args:
        time: A time of :func:`benes`.
        num_samples: How many.
        seed: Fixes the draws.

    Example:
        >>> isb.datasets.benes_samples(6.0, 100).shape
        torch.Size([100, 1])
    """
    age = _age(time)
    with seeded(seed):
        signs = 2.0 * torch.randint(2, (num_samples, 1)) - 1
        return signs * age + math.sqrt(age) * torch.randn(num_samples, 1)


def benes_log_density(x: Any, time: float) -> Tensor:
    """Return the true marginal's log density at each entry of ``x``.

    Args:
        x: States of any shape.
        time: A time of :func:`benes`.

    Example:
        >>> isb.datasets.benes_log_density([0.0, 1.0], 6.0).shape
        torch.Size([2])
    """
    x, age = as_tensor(x, "x"), _age(time)
    modes = torch.logaddexp(-((x - age) ** 2) / (2 * age), -((x + age) ** 2) / (2 * age))
    return modes - math.log(8 * math.pi * age) / 2


def _age(time: float) -> float:
    """Return how long the outward process has run, s = min(t, 12 - t)."""
    if not 0 < time < 2 * _TURN:
        raise ValueError(f"`time` must lie strictly between 0 and {2 * _TURN:g}, not {time}.")
    return min(float(time), 2 * _TURN - float(time))
