"""The default network for images."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, pixel_unshuffle, silu

from pyro_isb.nn.base import TimeEmbedding, TwoHeadedNetwork, low_precision


class _Block(nn.Module):
    """A residual block of two convolutions, with a time-dependent scale and shift between them."""

    def __init__(self, channels: int, time_width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.second = nn.Conv2d(channels, channels, 3, padding=1)
        self.modulation = nn.Linear(time_width, 2 * channels)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        scale, shift = self.modulation(time)[:, :, None, None].chunk(2, 1)
        return x + self.second(silu(torch.addcmul(shift, self.first(silu(x)), 1 + scale)))


class UNet(TwoHeadedNetwork):
    """A compact U-Net on 2 x 2 patches, for states ``[height, width]`` or ``[channels, h, w]``.

    Args:
        event_shape: The shape of one state; any height and width will do.
        width: Channels at the finest level. The two coarser levels have twice as many.
        knots: Times in (0, 1) at which the drift may jump: the observation times.
        breaks: All the times at which it may jump, if there are others besides ``knots``.

    Example:
        >>> network = isb.nn.UNet([1, 28, 28], width=16)  # to pass to fit
    """

    def __init__(
        self,
        event_shape: Sequence[int],
        *,
        width: int = 32,
        knots: Sequence[float] = (),
        breaks: Sequence[float] | None = None,
    ) -> None:
        breaks = knots if breaks is None else breaks
        super().__init__(
            event_shape=list(event_shape), width=width, knots=list(knots), breaks=list(breaks)
        )
        channels = math.prod(event_shape[:-2])
        wide = 2 * width
        patches = [math.ceil(size / 2) for size in event_shape[-2:]]
        self.time = TimeEmbedding(wide, knots, breaks)
        self.entry = nn.Conv2d(4 * channels, width, 3, padding=1)
        self.position = nn.Parameter(torch.zeros(width, *patches))
        self.blocks = nn.ModuleList(_Block(size, wide) for size in (width, wide, wide, wide, width))
        self.down = nn.ModuleList(nn.Conv2d(size, wide, 3, 2, 1) for size in (width, wide))
        self.up = nn.ModuleList(nn.Conv2d(wide, size, 1) for size in (wide, width))
        self.exit = nn.Conv2d(width, 8 * channels, 3, padding=1)
        self.passthrough = nn.Linear(wide, 2)  # the gain of a skip from input to output
        for layer in (self.exit, self.passthrough):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        image = pad(x.reshape(len(x), -1, height, width), (0, width % 2, 0, height % 2))
        patches = pixel_unshuffle(image, 2).contiguous(memory_format=torch.channels_last)
        time = silu(self.time(t))
        with low_precision(x):
            hidden = self.entry(patches)
            hidden = self.blocks[0](hidden + self.position.to(hidden), time)
            skips = []
            for level, down in enumerate(self.down):
                skips.append(hidden)
                hidden = self.blocks[1 + level](down(hidden), time)
            for level, up in enumerate(self.up):
                skip = skips.pop()
                hidden = skip + interpolate(up(hidden), skip.shape[-2:])
                hidden = self.blocks[3 + level](hidden, time)
            hidden = self.exit(silu(hidden))
        output = pixel_shuffle(hidden.to(x.dtype), 2)[..., :height, :width]
        gain = self.passthrough(time).reshape(len(x), 2, *(1,) * (x.dim() - 1))
        return output.reshape(len(x), 2, *x.shape[1:]) + gain * x[:, None]
