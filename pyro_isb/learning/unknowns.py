"""A model's constants and parameters as one vector of real numbers."""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from pyro_isb.equation.diffusion import evaluate, time_tensor
from pyro_isb.model.prior import Draw, Prior
from pyro_isb.model.problem import Problem

_NETWORK_THRESHOLD = 64  # scalar point parameters, above which they count as a neural network
_DIFFERENCE_STEP = 1e-3  # of the forward differences, as a fraction of each unknown's scale


class Unknowns:
    """The layout of one flat vector: the unconstrained constants, and then the point parameters.

    Attributes:
        start: The vector of the priors' centres and the parameters' current values.
        sampled: The number of leading entries that are constants.
        has_network: Whether the point parameters are so many that they count as a neural network.
        widths: The prior scale of each constant; then, unless ``has_network``, a wide scale for
            each point parameter.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        parameters = prior.parameters.current()
        self.parts = [*prior.centres.values(), *parameters]
        self.start = _join(self.parts)
        self._parameter_scales = list(map(_parameter_scale, parameters))
        self.sampled = sum(part.numel() for part in prior.centres.values())
        self.has_network = len(self.start) - self.sampled > _NETWORK_THRESHOLD
        parameter_widths = (
            [] if self.has_network else [10 * scale for scale in self._parameter_scales]
        )
        self.widths = _join([*prior.widths.values(), *parameter_widths])

    def split(self, vector: Tensor, rest: Tensor | None = None) -> tuple[dict[str, Tensor], list]:
        """Unflatten ``vector`` into unconstrained constants by name, and a list of parameters.

        If ``vector`` has only the leading entries, the others come from the full-length vector
        ``rest``; without ``rest`` they are left out.
        """
        sizes = [part.numel() for part in self.parts]
        num_given = [0, *accumulate(sizes)].index(vector.shape[-1])
        pieces = vector.split(sizes[:num_given], -1) if num_given else ()
        if rest is not None and sizes[num_given:]:
            pieces += rest[vector.shape[-1] :].split(sizes[num_given:])
        parts = [
            new.reshape(new.shape[:-1] + old.shape).to(old)
            for new, old in zip(pieces, self.parts, strict=False)
        ]
        names = self.prior.centres
        return dict(zip(names, parts, strict=False)), parts[len(names) :]

    def at(self, vector: Tensor, rest: Tensor | None = None) -> Draw:
        """Run the model at the flat unknowns ``vector``, and return its dynamics and log prior.

        Any trailing entries that ``vector`` lacks come from the full-length vector ``rest``.
        """
        return self.prior.at(*self.split(vector, rest))

    def carried_over(self, other: "Unknowns", vector: Tensor) -> Tensor:
        """Convert ``vector`` from the layout ``other`` to this one, to warm-start a fit.

        Constants are matched by name, and point parameters by position. Unmatched constants take
        their prior's centre, and unmatched parameters their initial values.
        """
        reals, parameters = other.split(vector)
        constants = [reals.get(name, centre) for name, centre in self.prior.centres.items()]
        return _join([*constants, *parameters, *self.parts[len(constants) + len(parameters) :]])

    def units(self, x: Tensor, problem: Problem, interval: float) -> Tensor:
        """Return a step scale for each unknown, with which optimisers are preconditioned.

        It is a constant's prior width, or a parameter's magnitude. It is reduced until one such
        step changes, at the states ``x`` and over the time ``interval``, the drift's displacement
        by at most about twice the states' spread, and the log diffusion and log growth by at most
        2. A neural network's parameters are not reduced.
        """
        units = _join([*self.prior.widths.values(), *self._parameter_scales])
        extent = x.std(0).maximum(problem.spread)
        time = time_tensor(sum(problem.grid.span) / 2)

        def effect(vector: Tensor) -> Tensor:
            dynamics = self.at(vector).dynamics
            parts = [torch.zeros_like(x)] * 3  # relative displacement, log diffusion, log growth
            if dynamics.drift is not None:
                parts[0] = parts[0] + dynamics.drift(x, time) * interval / extent
            if dynamics.diffusion is not None:
                parts[1] = parts[1] + evaluate(dynamics.diffusion, time, x).log()
            if dynamics.growth is not None:
                rate = x.new_zeros(len(x)) + dynamics.growth(x, time)
                parts[2] = (parts[2].transpose(0, -1) + rate * interval).transpose(0, -1)
            return torch.stack(parts).nan_to_num(0, 0, 0)

        before = effect(self.start)
        allowed = max(1.0, float(before[0].square().mean().sqrt()))
        for k in range(len(self.widths)):
            perturbed = self.start.clone()
            perturbed[k] += _DIFFERENCE_STEP * units[k]
            change = (effect(perturbed) - before).flatten(1)
            slopes = change.square().mean(1).sqrt() / _DIFFERENCE_STEP
            units[k] /= max(1.0, float(slopes[0]) / allowed / 2, float(slopes[1:].max()) / 2)
        return units


def _join(parts: Sequence[Tensor]) -> Tensor:
    """Flatten and concatenate tensors into one detached float64 vector on the CPU."""
    flat = [part.detach().reshape(-1).double().cpu() for part in parts]
    return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *flat])


def _parameter_scale(parameter: Tensor) -> Tensor:
    """Return a parameter's typical magnitude, as a constant tensor of its shape.

    That is its root mean square, or a layer's initial scale of about ``1 / sqrt(fan_in)`` if
    larger.
    """
    default = 1 / math.sqrt(parameter[0].numel()) if parameter.dim() > 1 else 1.0
    default = default if parameter.numel() <= _NETWORK_THRESHOLD // 4 else min(default, 0.3)
    return torch.full_like(parameter, max(default, float(parameter.square().mean().sqrt())))
