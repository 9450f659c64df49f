"""A fit as one file, and back. ``docs/files.md`` describes the format."""

import copy
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from pyro_isb._support import files, parallel
from pyro_isb.errors import FormatError
from pyro_isb.fitted.displacement import Displacement
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.history import History
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.model import marginals
from pyro_isb.model.arguments import as_device
from pyro_isb.model.bridge_model import BridgeModel, declare
from pyro_isb.model.declaration import Declaration
from pyro_isb.model.memory import as_memory
from pyro_isb.model.observations import Observations, default_names
from pyro_isb.model.posterior import GIVEN, Estimate, Posterior
from pyro_isb.nn import MLP, UNet
from pyro_isb.nn.drift import Drift, Drifts
from pyro_isb.storage.codec import Code, UnsavableError, decode, encode
from pyro_isb.storage.population import (
    decode_growth,
    decode_individuals,
    decode_labels,
    encode_growth,
    encode_individuals,
    encode_labels,
)
from pyro_isb.storage.reference import decode_reference, encode_reference

_NETWORKS: dict[str, Any] = {"MLP": MLP, "UNet": UNet}
_PLAIN = ("time_span", "num_steps", "state_names", "time_name", "time_origin")
_STAND_IN_ENTRIES = 2**20


def save(fitted: Fitted, path: Path) -> None:
    """Write to ``path``, atomically. Under ``torchrun`` rank 0 writes, and the others wait."""
    parallel.on_first(_name(fitted), lambda: files.write(path, "bridge", *_encode(fitted)))


def save_arms(arms: Mapping[Any, Fitted], takes_condition: bool, path: Path) -> None:
    """Likewise for all the arms of an experiment."""

    def write() -> None:
        tensors: dict[str, Tensor] = {}
        described = []
        for number, (label, fitted) in enumerate(arms.items()):
            own, content = _encode(fitted)
            tensors |= files.prefixed(f"arm{number}", own)
            described.append({"label": label, "bridge": content})
        files.write(
            path, "bridge", tensors, {"arms": described, "takes_condition": takes_condition}
        )

    parallel.on_first(_name(next(iter(arms.values()))), write)


def _name(fitted: Fitted) -> str:
    """Return a name by which the ranks know that they are saving the same fit."""
    return files.digest((fitted.drifts or fitted.posterior.estimate).tensors())


def _encode(fitted: Fitted) -> tuple[dict[str, Tensor], dict[str, Any]]:
    model, network = fitted.model, None
    tensors = files.prefixed("dynamics", fitted.posterior.estimate.tensors())
    tensors |= files.prefixed("displacement", fitted.displacement.tables)
    if fitted.mixtures is not None:
        tensors |= files.prefixed("mixtures", fitted.mixtures.tensors())
    if fitted.drifts is not None:
        tensors |= fitted.drifts.tensors()
        module = fitted.drifts.forward.network
        arguments = module.config if type(module) in _NETWORKS.values() else None
        network = {"class": type(module).__name__, "arguments": arguments}
    content = {name: getattr(model, name) for name in _PLAIN} | {
        "initial": _encode_end(model, "initial", tensors),
        "terminal": _encode_end(model, "terminal", tensors),
        **encode_reference(fitted, tensors),
        "dynamics": fitted.posterior.name,
        "growth": encode_growth(fitted, tensors),
        "memory": encode(fitted.memory if fitted.has_finite_memory else None, tensors),
        "declared_memory": encode(model.memory, tensors),
        "source": model.declaration.source,
        **encode_labels(model.declaration, tensors),
        "observations": [_encode_observations(item, tensors) for item in model.observations],
        "network": network,
        "history": fitted.history.to_dict(),
        "settings": fitted.settings,
    }
    return tensors, content


def decode_fit(
    content: dict[str, Any], tensors: dict[str, Tensor], code: Code, device: torch.device | str
) -> Fitted:
    """Return the fit that a file of today's format describes."""
    model, memory = (
        _decode_model(content, tensors, code, device),
        decode(content["memory"], tensors),
    )
    tensors = {name: value.to(model.device) for name, value in tensors.items()}
    name, estimate = content["dynamics"], Estimate.of(files.section("dynamics", tensors))
    states = marginals.typical_points(model.problem().terminal, 32)
    program = None if name == GIVEN else code.dynamics
    mixtures = files.section("mixtures", tensors)
    return Fitted(
        model=model,
        posterior=Posterior.of(estimate, name, program, states, model.grid, model.space),
        mixtures=MixtureEnsemble.of(mixtures) if mixtures else None,
        drifts=content["network"]
        and _decode_drifts(content["network"], tensors, model, code.network),
        rate=files.section("rate", tensors),
        memory=as_memory(math.inf) if memory is None else memory,
        displacement=Displacement(files.section("displacement", tensors)),
        history=History.from_dict(content["history"]),
        settings=content["settings"],
    )


def _encode_end(model: BridgeModel, name: str, tensors: dict[str, Tensor]) -> Any:
    end = getattr(model, name)
    if isinstance(end, marginals.Free):
        return {"free": encode(end.points, tensors)}
    try:
        return encode(end, tensors)
    except UnsavableError as error:
        count = max(2048, _STAND_IN_ENTRIES // model.event_shape.numel())
        warnings.warn(
            f"`{name}` uses {error}, which cannot be saved without its code, so {count:,} draws "
            "stand in for it. For identical paths after loading, pass `start` to sample().",
            stacklevel=4,
        )
        return encode(marginals.typical_points(end, count), tensors)


def _decode_end(described: Any, tensors: dict[str, Tensor]) -> Any:
    if "free" in described:
        points = decode(described["free"], tensors)
        return marginals.Free(*points.shape[1:], points=points)
    return decode(described, tensors)


def _encode_observations(observations: Observations, tensors: dict[str, Tensor]) -> dict[str, Any]:
    described = {"individuals": encode_individuals(observations.individuals, tensors)}
    for name in ("times", "values", "covariates", "name", "latent_draws", "columns"):
        described[name] = encode(getattr(observations, name), tensors)
    for name in ("likelihood", "pooling"):
        try:
            described[name] = encode(getattr(observations, name), tensors)
        except UnsavableError:
            described[name] = "user code"
    return described


def _decode_observations(
    described: dict[str, Any], tensors: dict[str, Tensor], given: Any, name: str
) -> Observations:
    arguments = {key: decode(value, tensors) for key, value in described.items()}
    columns = arguments.pop("columns")
    arguments["individuals"] = decode_individuals(arguments["individuals"])
    if arguments["pooling"] == "user code":
        warnings.warn(
            f"The pooling rule of {name!r} was your own; using the default.", stacklevel=4
        )
        arguments["pooling"] = None
    if arguments["likelihood"] == "user code":
        program = given.get(name) if isinstance(given, Mapping) else given
        arguments["likelihood"] = Unsaved("likelihood") if program is None else program
    observations = Observations(**arguments)
    observations.columns = None if columns is None else tuple(columns)
    return observations


def _decode_model(
    content: dict[str, Any], tensors: dict[str, Tensor], code: Code, device: torch.device | str
) -> BridgeModel:
    described, device = content["observations"], as_device(device)
    names = default_names([item["name"] for item in described])
    plain: Any = {key: content[key] for key in _PLAIN} | {"time_span": tuple(content["time_span"])}
    declaration = Declaration(
        _decode_end(content["initial"], tensors),
        _decode_end(content["terminal"], tensors),
        [
            _decode_observations(item, tensors, code.likelihood, name)
            for item, name in zip(described, names, strict=True)
        ],
        memory=decode(content["declared_memory"], tensors),
        source=content["source"],
        device=device,
        **plain,
        **decode_labels(content, tensors),
        **decode_reference(content, {k: v.to(device) for k, v in tensors.items()}, code),
        **decode_growth(content["growth"], tensors, code),
    )
    return declare(declaration)


def _decode_drifts(
    described: dict[str, Any],
    tensors: dict[str, Tensor],
    model: BridgeModel,
    network: nn.Module | None,
) -> Drifts:
    if described["arguments"] is not None:
        network = _built(described, files.section("forward.network", tensors), model.example)
    elif network is None:
        raise ValueError(
            f"This bridge was fitted with your own {described['class']}. Pass a module like it: "
            "load(path, network=...)."
        )
    pair = (
        Drift(copy.deepcopy(network).to(model.device), model.grid, model.example, forward)
        for forward in (True, False)
    )
    drifts = Drifts(*(drift.eval().requires_grad_(False) for drift in pair))
    try:
        drifts.restore(tensors)
    except RuntimeError as error:
        raise ValueError(f"`network` is not like the saved {described['class']}: {error}") from None
    return drifts


def _built(described: dict[str, Any], weights: dict[str, Tensor], example: Tensor) -> nn.Module:
    """Return the network that is described, unless its shapes are not those of the saved weights.

    One that would be far larger than those is refused before any memory is taken for it.
    """
    build, arguments = _NETWORKS[described["class"]], described["arguments"]
    with suppress(KeyError, RuntimeError, TypeError, ValueError), torch.device("cpu"):
        width, depth = arguments["width"], arguments.get("depth", 2)
        least = width + max(depth - 1, 0) * width**2  # weights, of either kind of network
        could_fit = width > 0 and least <= sum(map(Tensor.numel, weights.values()))
        if could_fit and math.prod(arguments["event_shape"]) == example.numel():
            network: nn.Module = build(**arguments).float()
            if all(weights[k].shape == v.shape for k, v in network.named_parameters()):
                return network
    raise FormatError(
        f"The file is damaged: its tensors do not fit its {described['class']} of "
        f"{arguments!r:.200}. Copy or save it again."
    )
