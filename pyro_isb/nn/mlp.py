"""The default network for vector states."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pyro_isb._support.arrays import flatten
from pyro_isb.nn.base import TimeEmbedding, TwoHeadedNetwork, linear

_NUM_WAVES = 24
_HIGHEST_FREQUENCY = 8.0  # radians per standard deviation
_POINTS = 1000  # no wave is much finer than the gaps between so many, which it would only memorise


class MLP(TwoHeadedNetwork):
    """A perceptron on the state and its random Fourier features, which resolve thin shapes.

    Args:
        event_shape: The shape of one state.
        width: Units per hidden layer.
        depth: The number of hidden layers.
        knots: Times in (0, 1) at which the drift may jump: the observation times.
        breaks: Where it may jump, if that is more than ``knots``.

    Example:
        >>> bridge = isb.fit(model, network=isb.nn.MLP([2], width=64), seed=0)
    """

    frequencies: Tensor
    hidden: Any  # a ModuleList of linear layers

    def __init__(
        self,
        event_shape: Sequence[int],
        *,
        width: int = 128,
        depth: int = 3,
        knots: Sequence[float] = (),
        breaks: Sequence[float] | None = None,
    ) -> None:
        breaks = knots if breaks is None else breaks
        super().__init__(
            event_shape=list(event_shape),
            width=width,
            depth=depth,
            knots=list(knots),
            breaks=list(breaks),
        )
        size = math.prod(event_shape)
        directions = nn.functional.normalize(torch.randn(size, _NUM_WAVES), dim=0)
        highest = min(_HIGHEST_FREQUENCY, _POINTS ** (1 / size))
        sizes = highest * torch.logspace(-math.log10(_HIGHEST_FREQUENCY), 0, _NUM_WAVES)
        self.register_buffer("frequencies", directions * sizes)
        self.time = TimeEmbedding(width, knots, breaks)
        self.entry = nn.Linear(size + 2 * _NUM_WAVES, width, bias=False)
        with torch.no_grad():
            self.entry.weight[:, :size].normal_(0, size**-0.5)
            self.entry.weight[:, size:].mul_(0.5)
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(depth - 1))
        self.exit = nn.Linear(width, 2 * size)
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return self.from_features(*self.features(x, t))

    def features(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return all that has no parameters, which training computes for many batches at once."""
        flat = flatten(x)  # (B, d)
        angles = flat @ self.frequencies
        return torch.cat([flat, angles.sin(), angles.cos()], 1), *self.time.features(t)

    def from_features(self, of_states: Tensor, of_times: Tensor, segments: Tensor) -> Tensor:
        """Finish :meth:`forward`."""
        in_place = not torch.is_grad_enabled()
        time = self.time.from_features(of_times, segments)
        hidden = silu(linear(of_states, self.entry.weight, time), in_place)  # (B, width)
        for layer in self.hidden:
            hidden = silu(linear(hidden, layer.weight, layer.bias), in_place)
        output = linear(hidden, self.exit.weight, self.exit.bias)
        return output.view(len(hidden), 2, *self.config["event_shape"])
