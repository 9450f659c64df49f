"""Distances between two sets of samples, in the samples' own units."""

from typing import Any

import torch
from geomloss import SamplesLoss
from torch import Tensor

from pyro_isb._support.arrays import as_array, flatten, require_finite, require_positive
from pyro_isb._support.memory import require_memory
from pyro_isb.transport.divergence import divergence
from pyro_isb.transport.exact import solve

__all__ = ["energy_distance", "sinkhorn_divergence", "wasserstein"]

_HIGHEST_POWER = 100


def wasserstein(x: Any, y: Any, p: float = 2) -> float:
    """Return the exact ``p``-Wasserstein distance between two clouds, in their units.

    Args:
        x: A cloud ``[n, *event]``.
        y: Another, ``[m, *event]``.
        p: The order, up to 100.

    Example:
        >>> round(isb.metrics.wasserstein([[0.0, 0.0]], [[3.0, 4.0]]), 3)
        5.0
    """
    if not 1 <= p <= _HIGHEST_POWER:
        raise ValueError(f"`p` must be at least 1 and at most {_HIGHEST_POWER}, not {p}.")
    return solve(*_as_clouds(x, y), p)[0]


def sinkhorn_divergence(x: Any, y: Any, *, blur: float | None = None) -> float:
    """Return the debiased Sinkhorn divergence as GeomLoss defines it, solved to convergence.

    The cost is ``|x - y|² / 2``, so it tends to half the squared W2 as ``blur`` falls.

    Args:
        x: A cloud ``[n, *event]``.
        y: Another, ``[m, *event]``.
        blur: A length; by default a tenth of the standard deviation of ``y``, or of both if
            that is zero.

    Example:
        >>> round(isb.metrics.sinkhorn_divergence([[0.0, 0.0]], [[3.0, 4.0]]), 1)
        12.5
    """
    x, y = _as_clouds(x, y)
    size = max(len(x), len(y))
    require_memory(32 * size**2, f"The divergence for {size:,} points", "Pass fewer points.")
    centre = y.mean(0)
    unit = float((y - centre).square().mean().sqrt()) or float((x - centre).square().mean().sqrt())
    if unit == 0:
        return 0.0
    blur = 0.1 * unit if blur is None else blur
    require_positive(blur, "blur")
    return blur**2 * divergence((x - centre) / blur, (y - centre) / blur)


def energy_distance(x: Any, y: Any) -> float:
    """Return ``2 E|x - y| - E|x - x'| - E|y - y'|`` between ``[n, *event]`` and ``[m, *event]``.

    The means run over all pairs, as in Székely and Rizzo's (2013) statistic. It is a length, and
    twice what GeomLoss, which computes it, calls the energy loss.

    Args:
        x: A cloud ``[n, *event]``.
        y: Another, ``[m, *event]``.

    Example:
        >>> round(isb.metrics.energy_distance([[0.0, 0.0]], [[3.0, 4.0]]), 1)
        10.0
    """
    x, y = _as_clouds(x, y)
    size = max(len(x), len(y))
    require_memory(48 * size**2, f"The distance for {size:,} points", "Pass fewer points.")
    centre = y.mean(0)
    # GeomLoss puts a floor of 1e-4 under distances, so the points are scaled far above it.
    unit = 1e-4 * float((torch.cat([x, y]) - centre).square().mean().sqrt())
    if unit == 0:
        return 0.0
    loss = SamplesLoss("energy", backend="tensorized")((x - centre) / unit, (y - centre) / unit)
    return max(0.0, 2 * unit * float(loss))


def _as_clouds(x: Any, y: Any) -> tuple[Tensor, Tensor]:
    clouds = []
    for name, value in (("x", x), ("y", y)):
        cloud = torch.from_numpy(as_array(value, name))
        if cloud.dim() == 0 or cloud.numel() == 0:
            raise ValueError(f"`{name}` has shape {list(cloud.shape)}; pass samples [n, *event].")
        require_finite(cloud, name)
        clouds.append(cloud)
    if clouds[0][0].numel() != clouds[1][0].numel():
        raise ValueError(
            f"`x` has shape {list(clouds[0].shape)} and `y` has shape {list(clouds[1].shape)}; "
            "their points must have one shape. For paths, pick one time: paths[k]."
        )
    return flatten(clouds[0]), flatten(clouds[1])
