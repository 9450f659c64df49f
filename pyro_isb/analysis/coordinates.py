"""Checking that new rows are in the same coordinates as the data to which a bridge was fitted."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.defaults import PLENTIFUL

_ROWS, _TIMES = 128, 3  # at most this many rows, of this many snapshots, are compared
# Signs count as flipped if ignoring them shrinks the distances to this fraction. For new cells of a
# symmetric cloud, it only halves them.
_MIRRORED = 0.25
_FAR = 3.0  # in multiples of the nearest-neighbour distance within the fit's own rows


def warn_of_other_coordinates(model: BridgeModel, clouds: Mapping[float, Tensor]) -> None:
    """Warn if ``clouds``, internal states by time, seem not to be in the model's coordinates.

    The test compares median nearest-neighbour distances to the model's own rows of the same times.
    It warns if the states lie far from those rows, or if they match them only once signs are
    ignored, as after a new PCA. Any subset of the rows passes, and so do new rows of the same
    population.
    """
    own = {item.time: item.states for item in model.all_snapshots}
    own |= dict(zip(model.time_span, model.ends, strict=True))
    pairs = [
        (x / model.spread, known / model.spread)
        for time, x in clouds.items()
        if isinstance(known := own.get(time), Tensor) and min(len(x), len(known)) >= PLENTIFUL
    ]
    if not pairs or model.example.dim() != 1:
        return
    distances = [
        [_distances(x, known), _distances(x.abs(), known.abs()), _distances(known, known, 2)]
        for x, known in pairs[:: -(-len(pairs) // _TIMES)]
    ]
    signed, unsigned, baseline = (
        torch.cat(parts).median() for parts in zip(*distances, strict=True)
    )
    if signed > _FAR * baseline.clamp_min(0.1) or unsigned < _MIRRORED * (signed - baseline / 10):
        warnings.warn(
            "These rows do not look like the fit's coordinates: they lie apart from its own rows "
            "of the same times, or have other signs. If the PCA was computed again, project the "
            "cells on the fit's components, or fit them anew.",
            stacklevel=5,
        )


def _distances(x: Tensor, cloud: Tensor, rank: int = 1) -> Tensor:
    """Return each distance from a subsample of ``x`` to its ``rank``-th neighbour in ``cloud``."""
    x = x[:: -(-len(x) // _ROWS)]
    return (x - cloud[nearest(x, cloud, rank)[:, -1]]).norm(dim=1)
