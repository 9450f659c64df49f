"""A law's unknowns as one vector, in units in which a step of one is large but not wild."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.random import seeded
from pyro_isb.learning.motion import Motion
from pyro_isb.model.diffusion import evaluate, time_tensor
from pyro_isb.model.dynamics import Dynamics, Settle, assign, run
from pyro_isb.model.law import Law

_FEW = 64  # numbers in parameters, which then count as constants with a flat prior
_NUDGE = 1e-3


class Unknowns:
    """The sites' reals, then the objective's own unknowns, then the parameters.

    Attributes:
        start: The vector at which learning begins.
        units: The size of a large step in each entry.
        widths: The prior's spread, for the leading entries that get a posterior.
    """

    def __init__(self, law: Law, nuisance: int, motion: Motion, interval: float) -> None:
        self.law, own = law, motion.states.new_zeros(nuisance)
        self.parts = [*law.medians.values(), own, *(p.detach().clone() for p in law.parameters)]
        self.start = self._join(self.parts)
        sizes = [_size(parameter) for parameter in law.parameters]
        self.units = self._join([*law.widths.values(), own + 1, *sizes])
        self.sampled = sum(part.numel() for part in law.medians.values())
        few = sum(size.numel() for size in sizes) <= _FEW
        self.widths = self._join([*law.widths.values(), own + 1, *(10 * s for s in sizes if few)])
        self._fit_units(motion, interval, range(self.sampled, self.sampled + nuisance))

    def split(self, vector: Tensor) -> tuple[dict[str, Tensor], Tensor, list[Tensor]]:
        """Return the sites' reals by name, the objective's unknowns, and the parameters."""
        pieces = vector.split([part.numel() for part in self.parts])
        parts = [new.view(old.shape).to(old) for new, old in zip(pieces, self.parts, strict=True)]
        count = len(self.law.medians)
        return dict(zip(self.law.medians, parts, strict=False)), parts[count], parts[count + 1 :]

    def at(self, vector: Tensor) -> tuple[Dynamics, Tensor, Tensor]:
        """Set the parameters; return the dynamics, the objective's unknowns and the log prior."""
        reals, own, parameters = self.split(vector)
        assign(self.law.parameters, parameters)
        settle = Settle(reals)
        return run(self.law.program, settle), own, settle.log_prior - own.square().sum() / 2

    def gradient(self, loss: Tensor, vector: Tensor) -> Tensor:
        """Return the gradient of a loss that came from ``at(vector)``."""
        inputs = [vector, *self.law.parameters]
        total, *rest = torch.autograd.grad(loss, inputs, materialize_grads=True)
        head = total[: len(total) - sum(part.numel() for part in rest)]
        return self._join([head, *rest])

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.detach().reshape(-1).double().cpu() for part in parts])

    def _fit_units(self, motion: Motion, interval: float, skipped: range) -> None:
        """Shrink the unit of a constant if it would move states by more than the data's extent."""
        x = motion.states
        extent, time = x.std(0).maximum(motion.problem.spread), sum(motion.problem.grid.span) / 2

        def effect(vector: Tensor) -> Tensor:
            with seeded(0):
                dynamics = self.at(vector)[0]
            parts = [torch.zeros_like(x)] * 3
            if dynamics.drift is not None:
                parts[0] = parts[0] + dynamics.drift(x, time_tensor(time)) * interval / extent
            if dynamics.diffusion is not None:
                parts[1] = parts[1] + evaluate(dynamics.diffusion, time, x).log()
            if dynamics.growth is not None:
                rate = x.new_zeros(len(x)) + dynamics.growth(x, time_tensor(time))
                parts[2] = (parts[2].transpose(0, -1) + rate * interval).transpose(0, -1)
            return torch.stack(parts).nan_to_num(0, 0, 0)

        before = effect(self.start)
        allowed = max(1.0, float(before[0].square().mean().sqrt()))
        for k in (k for k in range(len(self.widths)) if k not in skipped):
            nudged = self.start.clone()
            nudged[k] += _NUDGE * self.units[k]
            change = (effect(nudged) - before).flatten(1).square().mean(1).sqrt() / _NUDGE
            self.units[k] /= max(1.0, float(change[0]) / allowed / 2, float(change[1:].max()) / 2)
        assign(self.law.parameters, self.split(self.start)[2])


def _size(parameter: Tensor) -> Tensor:
    """Return a parameter's own size, or the one that a layer of its shape would begin with."""
    usual = 1 / math.sqrt(parameter[0].numel()) if parameter.dim() > 1 else 1.0
    usual = usual if parameter.numel() <= _FEW // 4 else min(usual, 0.3)
    return torch.full_like(parameter, max(usual, float(parameter.detach().square().mean().sqrt())))
