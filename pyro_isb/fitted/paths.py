"""``FittedProcess``, the interface for sampling from a fit, with its requests and results."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb.model.marginals import End
from pyro_isb.model.posterior import posterior_indices
from pyro_isb.model.process import Process
from pyro_isb.warm_start.closed_form import MEMBERS

_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Request:
    """A validated request for ``count`` paths of a fit, in internal states.

    Attributes:
        times: The times at which the paths are wanted, in any order.
        start: The state ``[count, *event]`` of each path at ``start_time``. For ``None``, paths
            start from the fitted marginal at the first time, or at the last if not ``forward``.
        memory: Each path's relaxation time of mixing, ``[count]``; infinite for no mixing.
        members: Each path's index in the mixture ensemble, modulo the ensemble's size.
        resolution: If given, the closed form takes only this many steps or a few more from one
            snapshot to the next. Its marginals are exact at any step size.
    """

    count: int
    times: Times
    seed: int
    forward: bool
    start: Tensor | None
    start_time: float
    memory: Tensor
    members: Tensor
    resolution: int | None = None

    @property
    def draws(self) -> Tensor:
        """The index ``[count]`` of each path's posterior draw."""
        return posterior_indices(self.count, self.seed)


class Paths(NamedTuple):
    """Sampled paths: ``states`` ``[times, n, *event]`` and ``log_weights`` ``[times, n]``.

    A path's weight is its expected number of descendants under growth, and otherwise one.
    """

    states: Tensor
    log_weights: Tensor

    @classmethod
    def unweighted(cls, states: Tensor) -> "Paths":
        """Return the paths ``[times, n, *event]`` with all log-weights zero."""
        return cls(states, states.new_zeros(states.shape[:2]))


class Departure(NamedTuple):
    """The initial condition of a forecast.

    Attributes:
        states: The start states, ``[n, *event]``.
        draws: The index ``[n]`` of each path's posterior draw, or ``None`` if not yet chosen.
        effects_noise: The standard normal variables ``[n, effects]`` that determine each path's
            individual effects, or ``None`` if not yet chosen.
    """

    states: Tensor
    draws: Tensor | None = None
    effects_noise: Tensor | None = None


class FittedProcess(ABC):
    """The abstract sampler of a fit's paths: a ``LearnedSDE`` or ``PosteriorDynamics``."""

    @abstractmethod
    def paths(self, request: Request, *, weighted: bool = False) -> Paths:
        """Draw the requested paths; if ``weighted``, with their log-weights under growth."""

    def population(self, request: Request) -> Tensor:
        """Draw equally weighted states ``[times, n, *event]``, which are paths if nothing grows."""
        return self.paths(request).states

    @abstractmethod
    def departure(self, request: Request) -> Departure:
        """Sample the population at the request's single time, as the start of a forecast."""

    @abstractmethod
    def velocity(self, x: Tensor, time: Times, *, forward: bool) -> Tensor:
        """Return the mean drift in the user's units at internal states ``x``.

        ``time`` holds one time for all the states, or one for each.
        """

    @abstractmethod
    def process(self, *, forward: bool, memory: Tensor, origin: End | None = None) -> Process:
        """Return this distribution of paths as a ``Process``, which Pyro and the filter can run.

        Args:
            memory: The relaxation time of mixing under each posterior draw.
            origin: The distribution of start states; by default the fitted marginal.
        """


def members_of(draws: Tensor) -> Tensor:
    """Return which of the ``MEMBERS`` closed-form bridges in a fit's ensemble each draw follows.

    For the index ``i`` of a posterior draw it is ``floor(MEMBERS frac(φ i))``, with ``φ`` the
    golden ratio. This low-discrepancy sequence spreads evenly spaced draws evenly over the bridges.
    """
    return (draws.double() * _GOLDEN_RATIO % 1 * MEMBERS).long()


def repeat_cyclically(points: Tensor, count: int) -> Tensor:
    """Return ``count`` rows by repeating ``points`` cyclically: row ``i`` is ``points[i % n]``."""
    return points[torch.arange(count, device=points.device) % len(points)]
