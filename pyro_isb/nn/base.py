"""What the built-in drift networks share: a time embedding, and one output head per direction."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pyro_isb._support.private_api import HAS_NATIVE_BFLOAT16, HAS_ONEDNN_LINEAR, onednn_linear

_MIN_ONEDNN_ROWS = 128  # smaller batches do not repay the overhead of a call to oneDNN


class TimeEmbedding(nn.Module):
    """A learned embedding ``[B, width]`` of times in [0, 1], which may jump at given times.

    It is a linear map of fixed features that are smooth between consecutive ``knots``, plus a
    learned vector for each interval between ``breaks``.
    """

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
        """Return fixed features ``[B, 14]`` of times ``t``, and the index of each one's interval.

        With the relative position ``u`` in [0, 1] between two observation times, the features are
        ``cos(k π t)`` and ``cos(k π u)`` for ``k = 1, ..., 6``, then ``exp(-12 u)`` and
        ``exp(-12 (1 - u))``. The indices ``[B]`` count the intervals between the times at which the
        embedding may jump.
        """
        segment = torch.bucketize(t, self.knots[1:-1])
        start, end = self.knots[segment], self.knots[segment + 1]
        phase = ((t - start) / (end - start).clamp_min(1e-9)).clamp(0, 1)[:, None]  # (B, 1)
        cosines = [(t[:, None] * self.frequencies).cos(), (phase * self.frequencies).cos()]
        # A bridge's drift changes fastest next to the knots.
        edge_features = [(-12 * phase).exp(), (12 * phase - 12).exp()]
        return torch.cat([*cosines, *edge_features], 1), torch.bucketize(t, self.breaks)

    def from_features(self, features: Tensor, pieces: Tensor) -> Tensor:
        """Return the embedding ``[B, width]``, from the output of :meth:`features`.

        It is a linear map of the times' fixed ``features``, plus a learned vector for each time's
        interval between jumps, which ``pieces`` indexes.
        """
        return torch.addmm(self.segments.index_select(0, pieces), features, self.smooth.weight.T)

    def split(self, breaks: Sequence[float]) -> list[float]:
        """Add times ``breaks`` at which the embedding may jump, and return all such times.

        Each new interval copies the learned vector of the one it was cut from, so no value changes.
        """
        merged = torch.cat([self.breaks, self.breaks.new_tensor(list(breaks))]).unique()
        edges = torch.cat([self.knots[:1], merged, self.knots[-1:]])
        parents = torch.bucketize((edges[1:] + edges[:-1]) / 2, self.breaks)
        self.segments = nn.Parameter(self.segments.detach()[parents])
        self.breaks = merged
        return merged.tolist()


class TwoHeadedNetwork(nn.Module, ABC):
    """A network that outputs both the forward and the backward drift, from shared layers."""

    time: TimeEmbedding

    def __init__(self, **config: Any) -> None:
        super().__init__()
        self.config = config  # enough to build the module again

    @abstractmethod
    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        """Map ``x`` ``[B, *event]`` and ``t`` ``[B]`` to ``[B, 2, *event]``: forward, backward."""

    def allow_jumps(self, breaks: Sequence[float]) -> None:
        """Let further training make the output discontinuous at the times ``breaks`` too."""
        self.config["breaks"] = self.time.split(breaks)


def linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Return ``x @ weight.T + bias`` for rows ``x``, with one bias for all rows or one for each.

    Simulating paths is mostly this product. torch gives it to MKL, which leaves the widest vector
    instructions of AMD's processors unused. Where no gradient is needed, oneDNN takes it instead.
    """
    is_allowed = HAS_ONEDNN_LINEAR and torch.backends.mkldnn.enabled and not torch.is_grad_enabled()
    is_plain = x.is_cpu and x.dtype == torch.float32 and bias.numel() == len(weight)
    if not (is_allowed and is_plain and len(x) >= _MIN_ONEDNN_ROWS):
        return torch.addmm(bias, x, weight.T)
    return onednn_linear(x, weight, bias.flatten())


def low_precision(x: Tensor) -> torch.autocast:
    """Return a context that casts to bfloat16, if ``x`` is float32 on a CPU that supports it."""
    fast = x.device.type == "cpu" and x.dtype == torch.float32 and HAS_NATIVE_BFLOAT16
    return torch.autocast("cpu", dtype=torch.bfloat16, enabled=fast, cache_enabled=False)
