"""The default network for vector states."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pyro_isb._support.arrays import flatten
from pyro_isb.nn.base import TimeEmbedding, TwoHeadedNetwork, linear

_NUM_FREQUENCIES = 24
_HIGHEST_FREQUENCY = 8.0  # radians per standard deviation
_TYPICAL_SAMPLE_SIZE = 1000  # n; frequencies above n^(1/d) would only memorise the points


class MLP(TwoHeadedNetwork):
    """A multilayer perceptron for the drift, on the state and its random Fourier features.

    Args:
        event_shape: The shape of one state.
        width: Units per hidden layer.
        depth: The number of hidden layers.
        knots: Times in (0, 1) at which the drift may jump: the observation times.
        breaks: All the times at which it may jump, if there are others besides ``knots``.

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
        directions = nn.functional.normalize(torch.randn(size, _NUM_FREQUENCIES), dim=0)
        highest = min(_HIGHEST_FREQUENCY, _TYPICAL_SAMPLE_SIZE ** (1 / size))
        magnitudes = highest * torch.logspace(-math.log10(_HIGHEST_FREQUENCY), 0, _NUM_FREQUENCIES)
        self.register_buffer("frequencies", directions * magnitudes)
        self.time = TimeEmbedding(width, knots, breaks)
        self.entry = nn.Linear(size + 2 * _NUM_FREQUENCIES, width, bias=False)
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
        """Return the parameter-free inputs, which training precomputes for many batches at once.

        They are the state with its Fourier features ``(x, sin(x W), cos(x W))``, the time features,
        and the index of each time's interval between the times at which the drift may jump.
        """
        flat = flatten(x)  # (B, d)
        angles = flat @ self.frequencies
        return torch.cat([flat, angles.sin(), angles.cos()], 1), *self.time.features(t)

    def from_features(
        self, state_features: Tensor, time_features: Tensor, segments: Tensor
    ) -> Tensor:
        """Run the layers on :meth:`features`, for forward and backward outputs ``[B, 2, *event]``.

        ``segments`` indexes each time's interval between the times at which the drift may jump.
        """
        in_place = not torch.is_grad_enabled()
        time = self.time.from_features(time_features, segments)
        hidden = silu(linear(state_features, self.entry.weight, time), in_place)  # (B, width)
        for layer in self.hidden:
            hidden = silu(linear(hidden, layer.weight, layer.bias), in_place)
        output = linear(hidden, self.exit.weight, self.exit.bias)
        return output.view(len(hidden), 2, *self.config["event_shape"])
