"""The one interface through which every method draws states from a fit."""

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
    """The paths that are asked for, in internal states. It has been checked against the fit.

    Attributes:
        times: Those at which the paths are wanted, in any order.
        start: The state ``[count, *event]`` of each path at ``start_time``. Without it, paths set
            out from the end of the span, as the fitted population or series does.
        memory: That of each path, ``[count]``.
        members: Each path's number in any ensemble, modulo the ensemble's size.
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
        """The draw from the posterior that goes with each path."""
        return posterior_indices(self.count, self.seed)


class Paths(NamedTuple):
    """States ``[times, n, *event]``, and the log of each path's descendants ``[times, n]``."""

    states: Tensor
    log_weights: Tensor

    @classmethod
    def unweighted(cls, states: Tensor) -> "Paths":
        return cls(states, states.new_zeros(states.shape[:2]))


class Departure(NamedTuple):
    """States from which a forecast sets out, with the draws and effects that brought them there."""

    states: Tensor
    draws: Tensor | None = None
    effects_noise: Tensor | None = None


class FittedProcess(ABC):
    """The law of a fit's paths: a ``LearnedSDE`` or ``PosteriorDynamics``."""

    @abstractmethod
    def paths(self, request: Request, *, weighted: bool = False) -> Paths:
        """Draw paths. Their weights are all one unless they are to be ``weighted`` by growth."""

    def population(self, request: Request) -> Tensor:
        """Draw equally weighted states ``[times, n, *event]``, which are paths if nothing grows."""
        return self.paths(request).states

    @abstractmethod
    def departure(self, request: Request) -> Departure:
        """Return the population at the request's one time, for a forecast to carry on."""

    @abstractmethod
    def velocity(self, x: Tensor, time: Times, *, forward: bool) -> Tensor:
        """Return the mean velocity in the user's units, of states at one time or at one each."""

    @abstractmethod
    def process(self, *, forward: bool, memory: Tensor, origin: End | None = None) -> Process:
        """Return the same law as a Pyro program, given the memory under each draw.

        With an ``origin`` its paths are those that :meth:`paths` gives for a ``start``.
        """


def members_of(draws: Tensor) -> Tensor:
    """Return the member of the ensemble that goes with each draw from the posterior.

    Multiples of the golden ratio spread any evenly spaced draws evenly over the members.
    """
    return (draws.double() * _GOLDEN_RATIO % 1 * MEMBERS).long()


def in_turn(points: Tensor, count: int) -> Tensor:
    """Return ``count`` rows that run through the points again and again."""
    return points[torch.arange(count, device=points.device) % len(points)]
