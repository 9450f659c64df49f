"""The parts of a saved bridge that say who goes where: its growth, and its rows' individuals."""

from typing import Any

import torch
from torch import Tensor

from pyro_isb._support import files
from pyro_isb.equation.kernel import DriftFunction
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.growth import Growth, RowRates
from pyro_isb.model.individuals import Individuals
from pyro_isb.nn.rate import Rate
from pyro_isb.storage.codec import decode, encode


def encode_growth(model: BridgeModel, tensors: dict[str, Tensor]) -> Any:
    """Describe a fitted model's growth, adding its tensors to ``tensors``."""
    growth, learned = model.growth, model.learned
    if growth is None:
        return None
    assert isinstance(growth.fitted, Rate)
    tensors |= files.prefixed("rate", growth.fitted.tensors())
    code = None if growth.known is None else "dynamics" if learned and learned.growth else "growth"
    return {
        "code": growth.known.argument if isinstance(growth.known, Unsaved) else code,
        "sizes": growth.sizes and list(growth.sizes.items()),
        "prior": growth.prior and encode(vars(growth.prior), tensors),
    }


def decode_growth(
    described: Any, tensors: dict[str, Tensor], model: BridgeModel, given: DriftFunction | None
) -> Growth:
    """Invert :func:`encode_growth`. ``given`` is the user's own rate."""
    code, known = described["code"], None
    if code is not None:
        known = model.learned.growth if code == "dynamics" and model.learned else given
        known = Unsaved(code) if known is None else known
    saved = {name: value.to(model.device) for name, value in files.section("rate", tensors).items()}
    prior = described["prior"] and RowRates(**decode(described["prior"], tensors))
    sizes = described["sizes"] and dict(described["sizes"])
    return Growth(known, prior, sizes, Rate.of(saved, known, model.grid))


def encode_individuals(individuals: Individuals | None, tensors: dict[str, Tensor]) -> Any:
    """Describe which rows are whose."""
    if individuals is None:
        return None
    arrays = (torch.tensor(part, device="cpu") for part in (individuals.codes, individuals.times))
    return encode([individuals.labels, *arrays], tensors)


def decode_individuals(parts: list[Any] | None) -> Individuals | None:
    """Rebuild them from what :func:`decode` makes of that description."""
    return None if parts is None else Individuals(parts[0], parts[1].numpy(), parts[2].numpy())
