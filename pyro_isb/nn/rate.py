"""A fitted rate of growth, in the user's units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction
from pyro_isb.model.growth import rate_at
from pyro_isb.model.problem import Problem

_WIDTH = 64


class RateNetwork(nn.Module):
    """A function of the state for each segment, on shared features of the standardised state."""

    centre: Tensor  # (*event)
    scale: Tensor
    segments: Tensor  # (K,) of each step
    units: Tensor  # (K,) one over the length of the step's segment

    def __init__(self, tables: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name in ("centre", "scale", "segments", "units"):
            self.register_buffer(name, tables[name].clone())
        count = int(self.segments.max()) + 1
        with torch.device("cpu"):
            self.entry, self.hidden = (
                nn.Linear(self.centre.numel(), _WIDTH),
                nn.Linear(_WIDTH, _WIDTH),
            )
            self.shifts, self.heads = nn.Embedding(count, _WIDTH), nn.Embedding(count, _WIDTH + 1)
        nn.init.zeros_(self.heads.weight)
        self.to(self.centre.device, self.centre.dtype)

    def forward(self, x: Tensor, steps: Tensor) -> Tensor:
        segments = self.segments[steps]
        hidden = silu(self.entry(flatten((x - self.centre) / self.scale)) + self.shifts(segments))
        heads = self.heads(segments)
        output = (self.hidden(hidden).tanh() * heads[:, 1:]).sum(1) / 4 + heads[:, 0]
        return output * self.units[steps]


class Rate:
    """A known function or a network, plus a level for each step of the grid."""

    def __init__(self, shape: DriftFunction | RateNetwork, grid: TimeGrid, levels: Tensor) -> None:
        self.shape, self.grid, self.levels = shape, grid, levels

    def __call__(self, x: Tensor, t: Any) -> Tensor:
        step = int(self.grid.step_from(float(t)))
        if isinstance(self.shape, RateNetwork):
            return self.shape(x, torch.full((1,), step, device=x.device)) + self.levels[step]
        return rate_at(self.shape, x, float(t), x.dim() - 1) + self.levels[step]

    def tensors(self) -> dict[str, Tensor]:
        """Return all but a known function."""
        network = self.shape.state_dict() if isinstance(self.shape, RateNetwork) else {}
        return {**network, "levels": self.levels}

    @classmethod
    def of(
        cls, tensors: Mapping[str, Tensor], known: DriftFunction | None, grid: TimeGrid
    ) -> "Rate":
        """Invert :meth:`tensors`."""
        if known is not None:
            return cls(known, grid, tensors["levels"])
        with seeded(0):
            network = RateNetwork(tensors)
        network.load_state_dict({k: v for k, v in tensors.items() if k != "levels"})
        return cls(network.requires_grad_(False), grid, tensors["levels"])


def with_rate(problem: Problem, tensors: Mapping[str, Tensor]) -> Problem:
    """Return the problem whose growth, if it has any, is the rate with these tensors."""
    if (growth := problem.growth) is None:
        return problem
    tensors = tensors or {"levels": problem.example.new_zeros(problem.grid.num_steps)}
    return replace(
        problem, growth=replace(growth, fitted=Rate.of(tensors, growth.known, problem.grid))
    )
