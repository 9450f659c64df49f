"""An invented bird migration, in degrees and days."""

from typing import Unpack

import torch

from pyro_isb._support.random import seeded
from pyro_isb.datasets.problem import assemble
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.keywords import ProblemOptions

_BREEDING = [[9.0, 61.0], [17.0, 64.0], [26.0, 62.0]]
_WINTERING = [[-6.0, 37.0], [9.0, 35.0], [22.0, 38.0]]
_SIGHTINGS = [
    (15.0, 4.0, 55.0),
    (15.0, 29.0, 55.0),
    (30.0, -3.0, 48.0),
    (30.0, 30.0, 47.0),
    (45.0, 8.0, 41.0),
]


def flyway(
    num_samples: int = 3000, *, seed: int = 0, **options: Unpack[ProblemOptions]
) -> BridgeModel:
    """Three breeding and three wintering areas, and five sightings off the straight route.

    Args:
        num_samples: Points that stand for an end.
        seed: Fixes the data.
        options: As for :func:`shifted_gaussians`.

    Example:
        >>> isb.datasets.flyway(500).event_shape
        torch.Size([2])
    """
    with seeded(seed):
        ends = [
            torch.tensor(areas)[torch.arange(num_samples) % 3]
            + torch.tensor([1.5, 1.0]) * torch.randn(num_samples, 2)
            for areas in (_BREEDING, _WINTERING)
        ]
    sightings = torch.tensor(_SIGHTINGS)
    defaults: ProblemOptions = {
        "time_span": (0, 60),
        "state_names": ("longitude", "latitude"),
        "time_name": "day",
    }
    return assemble(ends[0], ends[1], sightings[:, 0], sightings[:, 1:], **defaults | options)
