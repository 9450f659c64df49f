"""The start of the filter, with those of its numbers that are unknown as further constants."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to

from pyro_isb._support.density import log_density
from pyro_isb._support.random import seeded
from pyro_isb.equation.flow import DENSE_UP_TO
from pyro_isb.likelihoods.constants import PriorError, locate
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.model.readings import Readings
from pyro_isb.smc.gaussian import GaussianMoments, QuadraticLikelihood, update
from pyro_isb.smc.starts import EmpiricalStart, as_start

HIDDEN = "_start"  # begins the names of these constants, which the posterior does not show
_SAMPLED_UP_TO = 16  # dimensions


class Start:
    """Takes the start that the dynamics declare, or else the model's, and returns the one to use.

    A series has only one first state. Unless the model is linear and Gaussian, that is a constant,
    so that the filter sets out from a point, which suits it even where the noise is small.

    A population whose start is a cloud has that cloud's mean and spread as constants: open for a
    free end, and known to within sampling for samples.

    Args:
        guesses: For a free start, first guesses of the clouds at the observed times, in order.
        first: The first stage of one individual's readings, if the rows are such.
        is_constant: Whether its first state is to be a constant.
        arm: Of an experiment, in which each has a start of its own.
    """

    def __init__(
        self,
        problem: Problem,
        guesses: list[Tensor],
        first: Readings | None,
        arm: int,
        *,
        is_constant: bool,
    ) -> None:
        self.name = f"{HIDDEN}{arm}"
        series, self.first, self.is_constant = first is not None, first, is_constant
        self.series, self.example = series, problem.example
        self.own: Any = problem.initial
        self.small = problem.example.numel() <= _SAMPLED_UP_TO
        self.located: tuple[Tensor, ...] | None = None  # the start's centre and width, if any
        free = isinstance(self.own, marginals.Free) and guesses
        if free and series:
            means = torch.stack([cloud.mean(0) for cloud in guesses])
            width = 2 * torch.stack(
                [means.std(0, correction=0), guesses[0].std(0), problem.spread]
            ).amax(0)
            self.own = dist.Normal(means[0], width).to_event(width.dim())
        elif isinstance(self.own, Tensor | marginals.Free):
            points = guesses[0] if free else marginals.typical_points(self.own, 4096)
            self.doubt = (2.0, 0.7) if free else (len(points) ** -0.5, (2 * len(points)) ** -0.5)
            self.own = as_start(points)

    def __call__(self, declared: Any, constants: Mapping[str, Tensor]) -> Any:
        start = self.own if declared is None else declared
        if isinstance(start, Tensor) or not self.small:
            return start
        if isinstance(start, EmpiricalStart):
            if self.series:
                return start
            standard = dist.Normal(start.mean.new_zeros(2, *start.mean.shape), 1.0)
            shift, stretch = pyro.sample(self.name, standard.to_event(start.mean.dim() + 1))
            mean = start.mean + self.doubt[0] * start.deviation * shift
            return replace(
                start, mean=mean, deviation=start.deviation * (self.doubt[1] * stretch).exp()
            )
        if self.is_constant and self.located is None:
            try:
                start.log_prob(start.sample())
                self.located = tuple(part.to(self.example) for part in locate(HIDDEN, start))
            except (PriorError, NotImplementedError):  # then the filter has to draw it
                self.located = ()
        return self._first_state(start, constants) if self.located else start

    def _first_state(self, start: Any, constants: Mapping[str, Tensor]) -> Tensor:
        """Sample a series' first state, as a number of standard deviations from where it is read.

        As a constant of its own it would lie in a funnel: the sharper the instrument, the closer to
        the first reading. A factor makes up for the change of variables, so the prior is ``start``.
        """
        assert self.located is not None
        (centre, width), transform = self.located, biject_to(start.support)
        if (first := self.first) is not None and first.rests and centre.numel() <= DENSE_UP_TO:

            def log_likelihood(z: Tensor) -> Tensor:
                points = transform(centre + width * z.to(centre).view(-1, *centre.shape))
                return first.log_likelihood(points[:, None].to(self.example), constants)

            identity = torch.eye(centre.numel(), dtype=torch.float64, device=centre.device)
            prior, seen = GaussianMoments(0 * identity[:1], identity), identity.nonzero()[:, 0]
            with seeded(0):
                parabola = QuadraticLikelihood.through(
                    log_likelihood, prior.mean, prior.deviations, seen
                )
            found = update(prior, parabola, seen).posterior
            centre = centre + width * found.mean.clamp(-4, 4).to(centre).view_as(centre)
            width = width * found.deviations.to(centre).view_as(centre)
        standard = dist.Normal(torch.zeros_like(self.located[0]), 1.0).to_event(centre.dim())
        z = pyro.sample(self.name, standard)
        real = centre + width * z
        state = transform(real)
        volume = transform.log_abs_det_jacobian(real, state).sum() + width.log().sum()
        pyro.factor(f"{self.name}_prior", log_density(start, state) + volume - standard.log_prob(z))
        return state.to(self.example)
