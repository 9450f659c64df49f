"""The default network for vector states."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pyro_isb._support.arrays import flatten
from pyro_isb.nn.base import TimeEmbedding, TwoHeadedNetwork

_NUM_WAVES = 24
_HIGHEST_FREQUENCY = 8.0  # radians per standard deviation


class MLP(TwoHeadedNetwork):
    """A perceptron on the state and its random Fourier features, which resolve thin shapes.

    Args:
        event_shape: The shape of one state.
        width: Units per hidden layer.
        depth: The number of hidden layers.
        knots: Times in (0, 1) at which the drift may jump: the observation times.
        breaks: Where it may jump, if that is more than ``knots``.
    """

    frequencies: Tensor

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
        sizes = torch.logspace(0, math.log10(_HIGHEST_FREQUENCY), _NUM_WAVES)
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
        flat = flatten(x)  # (B, d)
        angles = flat @ self.frequencies
        features = torch.cat([flat, angles.sin(), angles.cos()], 1)
        hidden = silu(torch.addmm(self.time(t), features, self.entry.weight.T))  # (B, width)
        for layer in self.hidden:
            hidden = silu(layer(hidden))
        return self.exit(hidden).reshape(len(x), 2, *x.shape[1:])
