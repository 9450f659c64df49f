"""Checking that rows which are given to a fit are in the coordinates that it was fitted in."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.defaults import PLENTIFUL

_ROWS, _TIMES = 128, 3  # that are compared
_MIRRORED = 0.25  # new cells of a symmetric cloud come twice as near when signs are ignored
_FAR = 3.0  # times the distance between the fit's own neighbours


def warn_of_other_coordinates(model: BridgeModel, clouds: Mapping[float, Tensor]) -> None:
    """Warn if these internal states, by time, are unlike the model's own rows of those times.

    That is so if they lie far from those rows, or if they match them only once signs are ignored,
    as after a new PCA. Any subset of the rows passes, and so do new rows of the same population.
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
    signed, unsigned, usual = (torch.cat(parts).median() for parts in zip(*distances, strict=True))
    if signed > _FAR * usual.clamp_min(0.1) or unsigned < _MIRRORED * (signed - usual / 10):
        warnings.warn(
            "These rows do not look like the fit's coordinates: they lie apart from its own rows "
            "of the same times, or have other signs. If the PCA was computed again, project the "
            "cells on the fit's components, or fit them anew.",
            stacklevel=5,
        )


def _distances(x: Tensor, cloud: Tensor, rank: int = 1) -> Tensor:
    """Return the distance from some of ``x`` to their nearest neighbours of this rank."""
    x = x[:: -(-len(x) // _ROWS)]
    return (x - cloud[nearest(x, cloud, rank)[:, -1]]).norm(dim=1)
