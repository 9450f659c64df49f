"""Fitted growth rates ``r(x, t)``: births less deaths, per individual and unit of time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.model.growth import Growth, rate_at
from pyro_isb.model.problem import Problem

_WIDTH = 64
_QUANTILES = 30  # normal quantiles that represent one ensemble member's sampling error


class RateNetwork(nn.Module):
    """A network for the growth rate, with one output head per segment between snapshots.

    The segments share two hidden layers on the standardised state. ``tables`` gives the four
    buffers.
    """

    centre: Tensor  # (*event)
    scale: Tensor
    segments: Tensor  # (K,) the index of each grid step's segment
    units: Tensor  # (K,) one over the length of the step's segment

    def __init__(self, tables: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name in ("centre", "scale", "segments", "units"):
            self.register_buffer(name, tables[name].clone())
        count = int(self.segments.max()) + 1
        with torch.device("cpu"):
            self.entry = nn.Linear(self.centre.numel(), _WIDTH)
            self.hidden = nn.Linear(_WIDTH, _WIDTH)
            self.shifts = nn.Embedding(count, _WIDTH)
            self.heads = nn.Embedding(count, _WIDTH + 1)
        nn.init.zeros_(self.heads.weight)
        self.to(self.centre.device, self.centre.dtype)

    def forward(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return the growth rate ``[n]`` of states ``[n, *event]`` on the grid steps ``steps``."""
        segments = self.segments[steps]
        hidden = silu(self.entry(flatten((x - self.centre) / self.scale)) + self.shifts(segments))
        heads = self.heads(segments)
        output = (self.hidden(hidden).tanh() * heads[:, 1:]).sum(1) / 4 + heads[:, 0]
        return output * self.units[steps]


class Rate:
    """The growth rate ``shape(x, t) + levels[k]``, with one offset for each grid step ``k``.

    ``shape`` is the user's known rate function or a fitted :class:`RateNetwork`.
    """

    def __init__(self, shape: DriftFunction | RateNetwork, grid: TimeGrid, levels: Tensor) -> None:
        self.shape, self.grid, self.levels = shape, grid, levels

    def __call__(self, x: Tensor, t: Any) -> Tensor:
        step = int(self.grid.step_from(float(t)))
        if isinstance(self.shape, RateNetwork):
            return self.shape(x, torch.full((1,), step, device=x.device)) + self.levels[step]
        return rate_at(self.shape, x, float(t), x.dim() - 1) + self.levels[step]

    def tensors(self) -> dict[str, Tensor]:
        """Return the tensors to save: the per-step offsets, and the network's state if any."""
        network = self.shape.state_dict() if isinstance(self.shape, RateNetwork) else {}
        return {**network, "levels": self.levels}

    @classmethod
    def of(
        cls, tensors: Mapping[str, Tensor], known: DriftFunction | None, grid: TimeGrid
    ) -> "Rate":
        """Rebuild a rate from saved :meth:`tensors`, around the ``known`` rate function if any.

        The rate is ``known``, or else the saved network, plus the saved offset of each grid step.
        """
        if known is not None:
            return cls(known, grid, tensors["levels"])
        with seeded(0):
            network = RateNetwork(tensors)
        network.load_state_dict({k: v for k, v in tensors.items() if k != "levels"})
        return cls(network.requires_grad_(False), grid, tensors["levels"])


@dataclass(frozen=True, eq=False)
class EnsembleRate:
    """The growth rate of an ensemble of Gaussian-mixture bridges, averaged over its members.

    The growth rate of any known population sizes is added to it.
    """

    mixtures: MixtureEnsemble
    growth: Growth
    grid: TimeGrid

    def __call__(self, x: Tensor, t: Any) -> Tensor:
        return self.by_member(x, float(t)).mean(1)

    def with_interval(self, x: Tensor, time: float) -> Tensor:
        """Return the mean growth rate at ``x`` and its 5% and 95% quantiles, as ``[3, n]``.

        The quantiles are those of an equal mixture of one normal per ensemble member, with that
        member's estimate and standard error. They are widened, if need be, to include the mean.
        """
        rates = self.by_member(x, time)
        errors = self.mixtures.growth_errors(x, time)
        levels = (torch.arange(_QUANTILES, device=x.device, dtype=x.dtype) + 0.5) / _QUANTILES
        draws = (rates[..., None] + errors[..., None] * torch.special.ndtri(levels)).flatten(1)
        ranks = [round(level * (draws.shape[1] - 1)) for level in (0.05, 0.95)]
        low, high = draws.sort(1).values[:, ranks].T
        mean = rates.mean(1)
        return torch.stack([mean, low.minimum(mean), high.maximum(mean)])

    def by_member(self, x: Tensor, time: float) -> Tensor:
        """Return each ensemble member's growth rate at the states ``x``, ``[n, members]``.

        It is the member's rate relative to the whole population, plus the population's own rate
        from any known sizes, both over the grid step that leaves ``time``.
        """
        step = int(self.grid.step_from(time))
        before, after = self.growth.log_sizes(self.grid.times[step : step + 2])
        return self.mixtures.growth_rates(x, time) + (after - before) / self.grid.lengths[step]


def with_rate(
    problem: Problem, tensors: Mapping[str, Tensor], mixtures: MixtureEnsemble | None
) -> Problem:
    """Return ``problem`` with its fitted growth rate attached, if it has growth.

    The rate is rebuilt from the saved ``tensors``. If there are none, it is the known rate
    function, or else the closed-form rate of ``mixtures``.
    """
    if (growth := problem.growth) is None:
        return problem
    rate: Rate | EnsembleRate
    if mixtures is not None and growth.known is None and not tensors:
        rate = EnsembleRate(mixtures, growth, problem.grid)
    else:
        tensors = tensors or {"levels": problem.example.new_zeros(problem.grid.num_steps)}
        rate = Rate.of(tensors, growth.known, problem.grid)
    return replace(problem, growth=replace(growth, fitted=rate))
