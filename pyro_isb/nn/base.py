"""What the built-in networks share: two heads, and features of time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pyro_isb._support.private_api import HAS_NATIVE_BFLOAT16, HAS_ONEDNN_LINEAR, onednn_linear

_FEWEST_ROWS = 128  # that repay the cost of a call to oneDNN


class TimeEmbedding(nn.Module):
    """Features of a time in [0, 1]: smooth within a segment, and free to jump at its knots."""

    knots: Tensor
    breaks: Tensor
    frequencies: Tensor

    def __init__(self, width: int, knots: Sequence[float], breaks: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer(
            "knots", torch.tensor([0.0, *map(float, knots), 1.0]), persistent=False
        )
        self.register_buffer("breaks", torch.tensor(list(map(float, breaks))), persistent=False)
        self.register_buffer("frequencies", math.pi * torch.arange(1.0, 7.0), persistent=False)
        self.smooth = nn.Linear(2 * len(self.frequencies) + 2, width, bias=False)
        self.segments = nn.Parameter(0.3 * torch.randn(len(breaks) + 1, width))

    def forward(self, t: Tensor) -> Tensor:
        return self.from_features(*self.features(t))

    def features(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return the smooth features, and which of the pieces between breaks each time is in."""
        segment = torch.bucketize(t, self.knots[1:-1])
        start, end = self.knots[segment], self.knots[segment + 1]
        phase = ((t - start) / (end - start).clamp_min(1e-9)).clamp(0, 1)[:, None]  # (B, 1)
        waves = [(t[:, None] * self.frequencies).cos(), (phase * self.frequencies).cos()]
        nearness = [(-12 * phase).exp(), (12 * phase - 12).exp()]  # drifts change fastest there
        return torch.cat([*waves, *nearness], 1), torch.bucketize(t, self.breaks)

    def from_features(self, features: Tensor, pieces: Tensor) -> Tensor:
        """Finish :meth:`forward`."""
        return torch.addmm(self.segments.index_select(0, pieces), features, self.smooth.weight.T)

    def split(self, breaks: Sequence[float]) -> list[float]:
        """Allow jumps at ``breaks`` too, leaving the function as it is; return all the breaks."""
        merged = torch.cat([self.breaks, self.breaks.new_tensor(list(breaks))]).unique()
        edges = torch.cat([self.knots[:1], merged, self.knots[-1:]])
        parents = torch.bucketize((edges[1:] + edges[:-1]) / 2, self.breaks)
        self.segments, self.breaks = nn.Parameter(self.segments.detach()[parents]), merged
        return merged.tolist()


class TwoHeadedNetwork(nn.Module, ABC):
    """A network with one output per direction, so that the warm start trains both at once."""

    time: TimeEmbedding

    def __init__(self, **config: Any) -> None:
        super().__init__()
        self.config = config  # enough to build the module again

    @abstractmethod
    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        """Map ``x`` ``[B, *event]`` and ``t`` ``[B]`` to ``[B, 2, *event]``: forward, backward."""

    def allow_jumps(self, breaks: Sequence[float]) -> None:
        """Let the output jump at more times."""
        self.config["breaks"] = self.time.split(breaks)


def linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Return ``x @ weight.T + bias`` for rows ``x``, with one bias for all rows or one for each.

    Simulating paths is mostly this product. torch gives it to MKL, which leaves the widest vector
    instructions of AMD's processors unused. Where no gradient is needed, oneDNN takes it instead.
    """
    is_allowed = HAS_ONEDNN_LINEAR and torch.backends.mkldnn.enabled and not torch.is_grad_enabled()
    is_plain = x.is_cpu and x.dtype == torch.float32 and bias.numel() == len(weight)
    if not (is_allowed and is_plain and len(x) >= _FEWEST_ROWS):
        return torch.addmm(bias, x, weight.T)
    return onednn_linear(x, weight, bias.flatten())


def low_precision(x: Tensor) -> torch.autocast:
    """Return a context that computes in bfloat16, on processors that do so natively."""
    fast = x.device.type == "cpu" and x.dtype == torch.float32 and HAS_NATIVE_BFLOAT16
    return torch.autocast("cpu", dtype=torch.bfloat16, enabled=fast, cache_enabled=False)
