"""The parts of a saved bridge that say who goes where: its growth, and whose its rows are."""

from typing import Any

import torch
from torch import Tensor

from pyro_isb._support import files
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model.declaration import Declaration
from pyro_isb.model.growth import RowRates
from pyro_isb.model.individuals import Individuals
from pyro_isb.model.labels import RowLabels
from pyro_isb.storage.codec import Code, decode, encode

_LABELS = ("labels", "clones")


def encode_growth(fitted: Fitted, tensors: dict[str, Tensor]) -> Any:
    """Describe a fit's growth, adding its tensors to ``tensors``."""
    growth, declared = fitted.model.growth, fitted.model.declaration.growth
    if growth is None:
        return None
    tensors |= files.prefixed("rate", fitted.rate)
    code = "dynamics" if declared is None else "growth" if callable(declared) else None
    return {
        "code": declared.argument if isinstance(declared, Unsaved) else code,
        "sizes": growth.sizes and list(growth.sizes.items()),
        "prior": growth.prior and encode(vars(growth.prior), tensors),
    }


def decode_growth(described: Any, tensors: dict[str, Tensor], code: Code) -> dict[str, Any]:
    """Invert :func:`encode_growth`, as fields of a ``Declaration``."""
    if described is None:
        return {}
    if described["code"] is None:
        growth = RowRates(**decode(described["prior"], tensors)) if described["prior"] else "learn"
    elif described["code"] == "dynamics" and code.dynamics is not None:
        growth = None  # since the program returns it
    else:
        growth = code.needed(described["code"])
    return {"growth": growth, "sizes": described["sizes"] and dict(described["sizes"])}


def encode_individuals(individuals: Individuals | None, tensors: dict[str, Tensor]) -> Any:
    """Describe which rows are whose."""
    if individuals is None:
        return None
    arrays = (torch.tensor(part, device="cpu") for part in (individuals.codes, individuals.times))
    return encode([individuals.labels, *arrays], tensors)


def decode_individuals(parts: list[Any] | None) -> Individuals | None:
    """Rebuild them from what :func:`decode` makes of that description."""
    return None if parts is None else Individuals(parts[0], parts[1].numpy(), parts[2].numpy())


def encode_labels(declaration: Declaration, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Describe the rows' labels and clones."""
    found = {name: getattr(declaration, name) for name in _LABELS}
    return {name: labels and encode(vars(labels), tensors) for name, labels in found.items()}


def decode_labels(content: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Invert :func:`encode_labels`, as fields of a ``Declaration``."""
    return {k: content[k] and RowLabels(**decode(content[k], tensors)) for k in _LABELS}
