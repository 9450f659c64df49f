"""The start of the filter, with those of its numbers that are unknown as further constants."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to

from pyro_isb._support.random import seeded
from pyro_isb.likelihoods.constants import PriorError, locate
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.smc.guide import IMPOSSIBLE
from pyro_isb.smc.stages import Stage
from pyro_isb.smc.starts import Cloud

HIDDEN = "_start"  # begins the names of these constants, which the posterior does not show
_SAMPLED_UP_TO = 16  # dimensions


class Start:
    """Takes the start that the dynamics declare, or else the model's, and returns the one to use.

    A series has only one first state, so that is a constant. The filter then needs few particles
    even where the noise is small. A population whose start is a cloud has that cloud's mean and
    spread as constants: open for a free end, and known to within sampling for samples.

    Args:
        guesses: For a free start, first guesses of the clouds at the observed times, in order.
        stages: What the filter will meet.
        arm: Of an experiment, in which each has a start of its own.
    """

    def __init__(
        self, problem: Problem, guesses: list[Tensor], stages: Sequence[Stage], arm: int
    ) -> None:
        self.name = f"{HIDDEN}{arm}"
        series, self.first = any(stage.readings for stage in stages), stages[0]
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
            cloud = Cloud.of(points)
            self.own = cloud if cloud.deviation.any() else points[0]

    def __call__(self, declared: Any, constants: Mapping[str, Tensor]) -> Any:
        start = self.own if declared is None else declared
        if isinstance(start, Tensor) or not self.small:
            return start
        if isinstance(start, Cloud):
            if self.series:
                return start
            standard = dist.Normal(start.mean.new_zeros(2, *start.mean.shape), 1.0)
            shift, stretch = pyro.sample(self.name, standard.to_event(start.mean.dim() + 1))
            mean = start.mean + self.doubt[0] * start.deviation * shift
            return replace(
                start, mean=mean, deviation=start.deviation * (self.doubt[1] * stretch).exp()
            )
        if self.series and self.located is None:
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
        if self.first.rests and self.first.readings:
            axes = (
                torch.eye(centre.numel(), device=centre.device).to(centre).view(-1, *centre.shape)
            )
            points = transform(centre + width * torch.cat([0 * axes[:1], axes, -axes]))
            with seeded(0):
                values = self.first.log_likelihood(points[:, None].to(self.example), constants)[
                    :, 0
                ]
            ahead, behind = ((values[1:] - values[0]) * (values.min() > IMPOSSIBLE)).view(
                2, *centre.shape
            )
            precision = 1 + (-ahead - behind).clamp_min(0)
            centre = centre + width * ((ahead - behind) / (2 * precision)).clamp(-4, 4)
            width = width / precision.sqrt()
        standard = dist.Normal(torch.zeros_like(self.located[0]), 1.0).to_event(centre.dim())
        z = pyro.sample(self.name, standard)
        real = centre + width * z
        state = transform(real)
        volume = transform.log_abs_det_jacobian(real, state).sum() + width.log().sum()
        pyro.factor(f"{self.name}_prior", start.log_prob(state) + volume - standard.log_prob(z))
        return state.to(self.example)
