"""The statistics by which simulated clouds are compared with snapshots."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten

_ROUNDING = 0.05  # of a cloud's mean variance, which every direction gains
_AXES = 4  # principal ones of a cloud, whose products and shapes are compared


class SummaryStatistics:
    """Functions of a state whose means pin down each cloud: its place, its size and its shape.

    Attributes:
        seen: Their values on each cloud's own points, ``[n, features]``.
        goal: The means of those, ``[clouds, features]``.
    """

    def __init__(self, clouds: Sequence[Tensor], spread: Tensor) -> None:
        flat = [flatten(cloud) for cloud in clouds]
        self.mean = torch.stack([x.mean(0) for x in flat])
        self.scale = torch.stack([x.std(0, correction=0) for x in flat]).maximum(
            spread.flatten() / 50
        )
        z = [((x - m) / s).double() for x, m, s in zip(flat, self.mean, self.scale, strict=True)]
        sizes, axes = torch.linalg.eigh(torch.stack([x.T @ x / len(x) for x in z]))
        rows = sorted(map(len, clouds))[len(clouds) // 2]
        kept = min(_AXES, sizes.shape[1], rows // 40)  # few rows say too little about a shape
        self.axes = (axes / sizes.clamp_min(0.01).sqrt()[:, None]).flip(2)[..., :kept].to(self.mean)
        # Squares along the axes show the correlations, but a lone axis adds nothing to the sizes.
        self.pairs = torch.triu_indices(kept, kept, int(kept == 1), device=spread.device)
        self.seen = [self(x[:, None], slice(k, k + 1))[:, 0].double() for k, x in enumerate(flat)]
        self.goal = torch.stack([values.mean(0) for values in self.seen])

    def __call__(self, x: Tensor, clouds: slice = slice(None)) -> Tensor:
        """Return ``[N, clouds, features]`` for states ``[N, clouds, *event]``."""
        z = (flatten(x, 2) - self.mean[clouds]) / self.scale[clouds]
        turned = (z.transpose(0, 1) @ self.axes[clouds]).transpose(0, 1)
        bounded = turned * (1 + turned.square() / 4).rsqrt()
        products = bounded.index_select(2, self.pairs[0]) * bounded.index_select(2, self.pairs[1])
        return torch.cat([z, (1 + z.square()).sqrt(), products, (1.5 * turned).sin()], 2)


def whitening(cloud: Tensor) -> Tensor:
    """Return a map that gives a flat cloud the size one, and makes it nearly round."""
    centred = (cloud - cloud.mean(0)).double()
    sizes, axes = torch.linalg.eigh(centred.T @ centred / len(cloud))
    sizes = sizes.clamp_min(0) + _ROUNDING * sizes.mean() + 0.0025
    return (axes / (sizes * len(sizes)).sqrt()).to(cloud)
