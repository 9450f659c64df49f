"""A model's constants and parameters as one vector of real numbers."""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from pyro_isb.equation.diffusion import evaluate, time_tensor
from pyro_isb.model.prior import Draw, Prior
from pyro_isb.model.problem import Problem

_FEW = 64  # numbers in parameters, which are then no network
_NUDGE = 1e-3


class Unknowns:
    """The constants in Pyro's unconstrained space, and then the parameters.

    Attributes:
        start: The priors' centres, and the parameters as they stand.
        sampled: How many of the numbers are constants.
        widths: The prior's spread for each constant; and a wide one for parameters, if few.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior, parameters = prior, prior.parameters.current()
        self.parts = [*prior.centres.values(), *parameters]
        self.start, self._sizes = _join(self.parts), list(map(_size, parameters))
        self.sampled = sum(part.numel() for part in prior.centres.values())
        self.has_network = len(self.start) - self.sampled > _FEW
        vague = [] if self.has_network else [10 * size for size in self._sizes]
        self.widths = _join([*prior.widths.values(), *vague])

    def split(self, vector: Tensor, rest: Tensor | None = None) -> tuple[dict[str, Tensor], list]:
        """Return the constants by name, and the parameters. ``rest`` has what ``vector`` lacks."""
        sizes, count = [part.numel() for part in self.parts], len(self.prior.centres)
        first = [0, *accumulate(sizes)].index(vector.shape[-1])
        pieces = vector.split(sizes[:first], -1) if first else ()
        pieces += (
            rest[vector.shape[-1] :].split(sizes[first:])
            if rest is not None and sizes[first:]
            else ()
        )
        parts = [
            new.reshape(new.shape[:-1] + old.shape).to(old)
            for new, old in zip(pieces, self.parts, strict=False)
        ]
        return dict(zip(self.prior.centres, parts, strict=False)), parts[count:]

    def at(self, vector: Tensor, rest: Tensor | None = None) -> Draw:
        """Return the model at these values."""
        return self.prior.at(*self.split(vector, rest))

    def carried_over(self, other: "Unknowns", vector: Tensor) -> Tensor:
        """Return ``start``, with the values that ``vector`` gives the same ones of ``other``."""
        reals, parameters = other.split(vector)
        own = [reals.get(name, centre) for name, centre in self.prior.centres.items()]
        return _join([*own, *parameters, *self.parts[len(own) + len(parameters) :]])

    def units(self, x: Tensor, problem: Problem, interval: float) -> Tensor:
        """Return the size of a large step in each entry.

        That is its width, unless it would move the states ``x`` by more than their extent within
        ``interval``.
        """
        units = _join([*self.prior.widths.values(), *self._sizes])
        extent, time = x.std(0).maximum(problem.spread), time_tensor(sum(problem.grid.span) / 2)

        def effect(vector: Tensor) -> Tensor:
            dynamics, parts = self.at(vector).dynamics, [torch.zeros_like(x)] * 3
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
            nudged = self.start.clone()
            nudged[k] += _NUDGE * units[k]
            change = (effect(nudged) - before).flatten(1).square().mean(1).sqrt() / _NUDGE
            units[k] /= max(1.0, float(change[0]) / allowed / 2, float(change[1:].max()) / 2)
        return units


def _join(parts: Sequence[Tensor]) -> Tensor:
    flat = [part.detach().reshape(-1).double().cpu() for part in parts]
    return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *flat])


def _size(parameter: Tensor) -> Tensor:
    """Return a parameter's own size, or the one that a layer of its shape would begin with."""
    usual = 1 / math.sqrt(parameter[0].numel()) if parameter.dim() > 1 else 1.0
    usual = usual if parameter.numel() <= _FEW // 4 else min(usual, 0.3)
    return torch.full_like(parameter, max(usual, float(parameter.square().mean().sqrt())))
