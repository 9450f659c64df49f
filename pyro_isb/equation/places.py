"""Geographic states, whose longitude is periodic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MIN_ASPECT = 0.05  # a floor on cos(latitude), which vanishes at the poles


@dataclass(frozen=True)
class Places:
    """Converts between the user's longitudes and unwrapped ones, which are continuous along paths.

    Attributes:
        east: The index of the longitude among the coordinates.
        north: The index of the latitude.
        west: The start of the user's range of longitudes: -180 or 0. ``None`` if the user's
            longitudes are the unwrapped ones.
        times: The times of the data.
        centres: For each of ``times``, the centre of the 360-degree range of unwrapped longitudes.
        aspect: ``cos(latitude)`` averaged over the data: the length of a degree of longitude, in
            degrees of latitude.
    """

    east: int
    north: int
    west: float | None
    times: list[float]
    centres: list[float]
    aspect: float

    def unwrap(self, x: Tensor, times: Any) -> Tensor:
        """Shift the longitudes of states ``[n, d]`` to within 180 degrees of the data's centre.

        The centre is interpolated at ``times``, which is one time or one for each state. If the
        user's longitudes are already continuous along paths (``west`` is ``None``), ``x`` is
        unchanged.
        """
        if self.west is None:
            return x
        return self._wrapped_from(x, x.new_tensor(np.interp(times, self.times, self.centres)) - 180)

    def wrap(self, x: Tensor) -> Tensor:
        """Return states ``[*batch, d]`` with their longitudes wrapped into the user's range."""
        return x if self.west is None else self._wrapped_from(x, self.west)

    def lengths(self, like: Tensor, cloud: Tensor | None = None) -> Tensor:
        """Return the ground distance of one unit of each coordinate, in the shape of ``like``.

        It is one, except for the longitude: there it is the mean ``cos(latitude)`` of the states
        ``cloud`` ``[n, d]``, or by default of the data.
        """
        lengths = torch.ones_like(like)
        lengths[self.east] = self.aspect if cloud is None else aspect_at(cloud[:, self.north].cpu())
        return lengths

    def _wrapped_from(self, x: Tensor, west: Tensor | float) -> Tensor:
        """Return ``x`` with longitudes shifted by whole turns into ``[west, west + 360)``."""
        turns = torch.zeros_like(x)
        turns[..., self.east] = ((x[..., self.east].detach() - west) / 360).floor().nan_to_num()
        return x - 360 * turns


def aspect_at(latitudes: Any) -> float:
    """Return the mean ``cos(latitude)``: a degree of longitude's length, in degrees of latitude.

    ``latitudes`` are in degrees, and NaNs are ignored. The result is at least 0.05.
    """
    return max(float(np.nanmean(np.cos(np.radians(np.asarray(latitudes))))), _MIN_ASPECT)
