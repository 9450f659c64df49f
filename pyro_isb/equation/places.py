"""States that are places on the globe, whose longitude is circular."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

_NEAREST_THE_POLE = 0.05  # the least length of a degree east, in degrees north


@dataclass(frozen=True)
class Places:
    """A model holds longitudes that run on past 180 degrees, so that paths have no seam.

    Attributes:
        east: The position of the longitude among the coordinates.
        north: That of the latitude.
        west: The least longitude that the user writes: -180 or 0. ``None`` if the user takes and
            gives longitudes as the model holds them.
        times: The times of the data.
        centres: At each of them, the model's longitudes lie within 180 degrees of this one.
        aspect: The length of a degree east, in degrees north, at the data's typical latitude.
    """

    east: int
    north: int
    west: float | None
    times: list[float]
    centres: list[float]
    aspect: float

    def unwrap(self, x: Tensor, times: Any) -> Tensor:
        """Return the user's states ``[n, size]``, at one time or one each, as the model's."""
        if self.west is None:
            return x
        return self._from(x, x.new_tensor(np.interp(times, self.times, self.centres)) - 180)

    def wrap(self, x: Tensor) -> Tensor:
        """Return the model's states ``[*batch, size]`` as the user's."""
        return x if self.west is None else self._from(x, self.west)

    def lengths(self, like: Tensor, cloud: Tensor | None = None) -> Tensor:
        """Return the length of a unit of each coordinate, typically or where ``cloud`` is."""
        lengths = torch.ones_like(like)
        lengths[self.east] = self.aspect if cloud is None else aspect_at(cloud[:, self.north].cpu())
        return lengths

    def _from(self, x: Tensor, least: Tensor | float) -> Tensor:
        turns = torch.zeros_like(x)
        turns[..., self.east] = ((x[..., self.east].detach() - least) / 360).floor().nan_to_num()
        return x - 360 * turns


def aspect_at(latitudes: Any) -> float:
    """Return the mean length of a degree east, in degrees north."""
    return max(float(np.nanmean(np.cos(np.radians(np.asarray(latitudes))))), _NEAREST_THE_POLE)
