"""The initial distribution of the state, with its unknown parts sampled as further constants."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to

from pyro_isb._support.density import log_density
from pyro_isb._support.dimensions import DENSE_UP_TO, MODERATE_DIMENSIONS
from pyro_isb._support.random import seeded
from pyro_isb.likelihoods.constants import PriorError, locate
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.model.readings import Readings
from pyro_isb.smc.gaussian import GaussianMoments, QuadraticLikelihood, update
from pyro_isb.smc.starts import EmpiricalStart, as_start

START_PREFIX = "_start"  # of the sites sampled here, which the reported posterior omits


class Start:
    """A Pyro program that returns the initial state or distribution for the filter to start from.

    A single time series has one initial state. With ``is_constant`` it is sampled as a constant, so
    the filter starts from a point, which works even where the process noise is small.

    If a population starts from a cloud of points, the cloud's mean and standard deviation are
    sampled as constants. Their priors are wide for a free start, and match the standard errors for
    samples.

    Args:
        guesses: For a free start, rough estimates of the clouds at the observed times, in order.
        first: A single series' readings at its first observation time; ``None`` for a population.
        arm: The index of the experiment's arm, since each arm has a start of its own.
        is_constant: Whether to sample a series' initial state as a constant.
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
        self.name = f"{START_PREFIX}{arm}"
        self.first = first
        self.is_series = first is not None
        self.is_constant = is_constant
        self.example = problem.example
        self.default: Any = problem.initial
        limit = MODERATE_DIMENSIONS if self.is_series else DENSE_UP_TO
        self.is_low_dimensional = problem.example.numel() <= limit
        self.located: tuple[Tensor, ...] | None = None  # the prior's unconstrained centre and width
        free = isinstance(self.default, marginals.Free) and guesses
        if free and self.is_series:
            means = torch.stack([cloud.mean(0) for cloud in guesses])
            scales = [means.std(0, correction=0), guesses[0].std(0), problem.spread]
            width = 2 * torch.stack(scales).amax(0)
            self.default = dist.Normal(means[0], width).to_event(width.dim())
        elif isinstance(self.default, Tensor | marginals.Free):
            points = guesses[0] if free else marginals.typical_points(self.default, 4096)
            # Of the mean, in standard deviations, and of the log standard deviation
            standard_errors = len(points) ** -0.5, (2 * len(points)) ** -0.5
            self.prior_scales = (2.0, 0.7) if free else standard_errors
            self.default = as_start(points)

    def __call__(self, declared: Any, constants: Mapping[str, Tensor]) -> Any:
        """Sample any constants of the start, and return the initial state, cloud or distribution.

        ``declared`` is the ``initial`` of the dynamics, or ``None`` to use the model's.
        ``constants`` are the values sampled so far, which the first reading's likelihood may need.
        In up to 12 dimensions a population's cloud gets a sampled mean and standard deviation. In
        up to 64 a single series may get a sampled initial state. Any other start is unchanged.
        """
        start = self.default if declared is None else declared
        if isinstance(start, Tensor) or not self.is_low_dimensional:
            return start
        if isinstance(start, EmpiricalStart):
            if self.is_series:
                return start
            standard = dist.Normal(start.mean.new_zeros(2, *start.mean.shape), 1.0)
            shift, stretch = pyro.sample(self.name, standard.to_event(start.mean.dim() + 1))
            mean = start.mean + self.prior_scales[0] * start.deviation * shift
            deviation = start.deviation * (self.prior_scales[1] * stretch).exp()
            return replace(start, mean=mean, deviation=deviation)
        if self.is_constant and self.located is None:
            try:
                start.log_prob(start.sample())
                self.located = tuple(part.to(self.example) for part in locate(START_PREFIX, start))
            except (PriorError, NotImplementedError):  # then the filter has to draw it
                self.located = ()
        return self._first_state(start, constants) if self.located else start

    def _first_state(self, start: Any, constants: Mapping[str, Tensor]) -> Tensor:
        """Sample a series' initial state from the prior ``start``, in non-centred form.

        The site is ``z ~ N(0, I)``, and the state ``transform(centre + width z)``. If there is a
        reading at the initial time, ``centre`` and ``width`` are those of the Gaussian posterior
        given it, in up to 12 dimensions. That removes the funnel between the state and the
        observation noise. A ``pyro.factor`` with the Jacobian keeps the state's prior equal to
        ``start``.
        """
        assert self.located is not None
        centre, width = self.located
        transform = biject_to(start.support)
        first = self.first
        if first is not None and first.has_zero_duration and centre.numel() <= DENSE_UP_TO:

            def log_likelihood(z: Tensor) -> Tensor:
                points = transform(centre + width * z.to(centre).view(-1, *centre.shape))
                return first.log_likelihood(points[:, None].to(self.example), constants)

            identity = torch.eye(centre.numel(), dtype=torch.float64, device=centre.device)
            prior = GaussianMoments(0 * identity[:1], identity)
            coordinates = identity.nonzero()[:, 0]
            with seeded(0):
                quadratic = QuadraticLikelihood.through(
                    log_likelihood, prior.mean, prior.deviations, coordinates
                )
            posterior = update(prior, quadratic, coordinates).posterior
            centre = centre + width * posterior.mean.clamp(-4, 4).to(centre).view_as(centre)
            width = width * posterior.deviations.to(centre).view_as(centre)
        standard = dist.Normal(torch.zeros_like(self.located[0]), 1.0).to_event(centre.dim())
        z = pyro.sample(self.name, standard)
        unconstrained = centre + width * z
        state = transform(unconstrained)
        log_jacobian = transform.log_abs_det_jacobian(unconstrained, state).sum()
        log_jacobian = log_jacobian + width.log().sum()
        log_factor = log_density(start, state) + log_jacobian - standard.log_prob(z)
        pyro.factor(f"{self.name}_prior", log_factor)
        return state.to(self.example)
