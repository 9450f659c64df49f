"""Saving a bridge to one file, and loading it. ``docs/files.md`` describes the format."""

import copy
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from pyro_isb._support import files, parallel
from pyro_isb._support.random import seeded
from pyro_isb.bridge import Bridge
from pyro_isb.equation.dynamics import DynamicsProgram
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction
from pyro_isb.errors import FormatError
from pyro_isb.experiments.bridges import Bridges
from pyro_isb.experiments.experiment import at_condition, plain_label
from pyro_isb.history import History
from pyro_isb.likelihoods.program import Likelihood, Unsaved
from pyro_isb.model import derived, marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.ito import inward_rate
from pyro_isb.model.learned import Estimate, Learned
from pyro_isb.model.observations import Observations, default_names
from pyro_isb.nn import MLP, UNet
from pyro_isb.nn.drift import Drift
from pyro_isb.storage.codec import UnsavableError, decode, encode
from pyro_isb.storage.population import (
    decode_growth,
    decode_individuals,
    encode_growth,
    encode_individuals,
)
from pyro_isb.storage.reference import decode_reference, encode_reference

_NETWORKS: dict[str, Any] = {"MLP": MLP, "UNet": UNet}
_PLAIN = ("time_span", "num_steps", "state_names", "time_name", "time_origin")
_STAND_IN_ENTRIES = 2**20


def save(fitted: Bridge | Bridges, path: str | os.PathLike[str]) -> None:
    """Write to ``path``, atomically. Under ``torchrun`` rank 0 writes, and the others wait."""
    first = fitted if isinstance(fitted, Bridge) else next(iter(fitted.values()))
    name = files.digest(first.forward_drift.state_dict())
    parallel.on_first(name, lambda: files.write(Path(path), "bridge", *_encode_all(fitted)))


def _encode_all(fitted: Bridge | Bridges) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if isinstance(fitted, Bridge):
        return _encode(fitted)
    tensors: dict[str, Tensor] = {}
    arms = []
    for number, (label, bridge) in enumerate(fitted.items()):
        own, content = _encode(bridge)
        tensors |= files.prefixed(f"arm{number}", own)
        arms.append({"label": label, "bridge": content})
    return tensors, {"arms": arms, "takes_condition": fitted.dynamics is not None}


def _encode(bridge: Bridge) -> tuple[dict[str, Tensor], dict[str, Any]]:
    model = bridge.model
    tensors = {"times": model.times, "spread": model.spread}
    for direction, drift in (
        ("forward", bridge.forward_drift),
        ("backward", bridge.backward_drift),
    ):
        tensors |= files.prefixed(direction, drift.state_dict())
    network, learned = bridge.forward_drift.network, model.learned
    if learned is not None:
        tensors |= files.prefixed("dynamics", learned.estimate.tensors())
    content = {name: getattr(model, name) for name in _PLAIN} | {
        "initial": _encode_end(model, "initial", tensors),
        "terminal": _encode_end(model, "terminal", tensors),
        **encode_reference(model, tensors),
        "dynamics": None if learned is None else learned.name,
        "growth": encode_growth(model, tensors),
        "memory": encode(model.memory, tensors),
        "source": model.source,
        "reference_is_open": model.reference_is_open,
        "observations": [_encode_observations(item, tensors) for item in model.observations],
        "network": {
            "class": type(network).__name__,
            "arguments": network.config if type(network) in _NETWORKS.values() else None,
        },
        "history": bridge.history.to_dict(),
        "settings": bridge.settings,
    }
    return tensors, content


def load(
    path: str | os.PathLike[str],
    *,
    network: nn.Module | None = None,
    likelihood: Likelihood | Mapping[str, Likelihood] | None = None,
    reference_drift: DriftFunction | None = None,
    diffusion: Callable[..., Any] | None = None,
    dynamics: Callable[..., Any] | None = None,
    growth: DriftFunction | None = None,
    device: torch.device | str = "cpu",
) -> Any:
    """Read a saved :class:`Bridge` or :class:`Bridges`. No code in the file is ever run.

    Args:
        path: The file.
        network: A module like the one passed to ``fit``, if that was your own.
        likelihood: Your own likelihood, or several by name. Only diagnostics need it.
        reference_drift: Your reference drift. Only fitting ``bridge.model`` again needs it.
        diffusion: Your ``g(x, t)``. Paths need it, as their noise depends on the state.
        dynamics: Your program of the dynamics, whose parameters get their fitted values. Forecasts,
            their check in the summary, and fitting again need it. So do paths, if its noise depends
            on the state.
        growth: Your own rate of growth. Whatever weighs paths needs it.
        device: Where to put the tensors.

    Example:
        >>> bridge.save("bridge.safetensors")
        >>> isb.load("bridge.safetensors").state_names
        ('pc1', 'pc2')
    """
    tensors, content = files.read(Path(path), "bridge")

    def decoded(content: Any, tensors: dict[str, Tensor], program: Any) -> Bridge:
        model = _decode_model(content, tensors, likelihood, (reference_drift, diffusion), device)
        if content.get("dynamics") is not None:
            model = _with_dynamics(model, content["dynamics"], tensors, program)
        if content.get("growth") is not None:
            rate = inward_rate(growth, model.space)
            model = derived.growing(model, decode_growth(content["growth"], tensors, model, rate))
        model.source, model.memory = content.get("source"), decode(content.get("memory"), tensors)
        forward, backward = (
            _decode_drift(content["network"], tensors, model, direction, network)
            for direction in ("forward", "backward")
        )
        history = History.from_dict(content["history"])
        return Bridge(model, forward, backward, history, content["settings"])

    try:
        with seeded(0):
            if "arms" not in content:
                return decoded(content, tensors, dynamics)
            arms, conditional = {}, content["takes_condition"]
            for number, arm in enumerate(content["arms"]):
                label, own = plain_label(arm["label"]), files.section(f"arm{number}", tensors)
                program = at_condition(dynamics, label) if conditional and dynamics else dynamics
                arms[label] = decoded(arm["bridge"], own, program)
            return Bridges(arms, (dynamics or Unsaved("dynamics")) if conditional else None)
    except KeyError as error:
        raise FormatError(f"{path} is damaged: it lacks {error}. Copy or save it again.") from None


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
    arguments["individuals"] = decode_individuals(arguments.get("individuals"))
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
    content: dict[str, Any], tensors: dict[str, Tensor], likelihood: Any, code: Any, device: Any
) -> BridgeModel:
    ends = [_decode_end(content[name], tensors) for name in ("initial", "terminal")]
    model = BridgeModel(ends[0], ends[1], device=device, **{key: content[key] for key in _PLAIN})
    model.reference_is_open = content.get("reference_is_open", content["settings"]["smooth_mean"])
    model.transform, grid = content.get("transform"), TimeGrid(tensors["times"].numpy())
    model.given, reference = decode_reference(content, tensors, model.example, grid, *code)
    described = content["observations"]
    names = default_names([item["name"] for item in described])
    observations = [
        _decode_observations(item, tensors, likelihood, name)
        for item, name in zip(described, names, strict=True)
    ]
    return derived.restored(model, grid, tensors["spread"].to(device), reference, observations)


def _with_dynamics(
    model: BridgeModel, name: str, tensors: dict[str, Tensor], program: DynamicsProgram | None
) -> BridgeModel:
    saved = {k: v.to(model.device) for k, v in files.section("dynamics", tensors).items()}
    problem = model.problem()
    states = marginals.typical_points(problem.terminal, 32)
    learned = Learned.of(Estimate.of(saved), name, program, states, model.grid, model.space)
    kernel = replace(problem.reference, drift=Unsaved("dynamics"))
    if learned.prior is not None:
        kernel = learned.kernel(problem.reference, model.spread, model.grid)
    return derived.governed(derived.moving(model, kernel, kernel.opposed()), learned)


def _decode_drift(
    described: dict[str, Any],
    tensors: dict[str, Tensor],
    model: BridgeModel,
    direction: str,
    network: nn.Module | None,
) -> Drift:
    if described["arguments"] is not None:
        network = _built(described, files.section(f"{direction}.network", tensors))
    elif network is None:
        raise ValueError(
            f"This bridge was fitted with your own {described['class']}. Pass a module like it: "
            "load(path, network=...)."
        )
    network = copy.deepcopy(network).to(model.device)
    drift = Drift(network, model.grid, model.example, direction == "forward")
    try:
        drift.restore(files.section(direction, tensors))
    except RuntimeError as error:
        raise ValueError(f"`network` is not like the saved {described['class']}: {error}") from None
    return drift.eval().requires_grad_(False)


def _built(described: dict[str, Any], weights: dict[str, Tensor]) -> nn.Module:
    """Return the network that is described, once its shapes are known to be the saved ones."""
    build, arguments = _NETWORKS[described["class"]], described["arguments"]
    shapes = None
    with suppress(RuntimeError, TypeError, ValueError), torch.device("meta"):  # allocates nothing
        if arguments.get("depth", 0) <= len(weights):
            shapes = {name: value.shape for name, value in build(**arguments).named_parameters()}
    if shapes is None or any(k not in weights or weights[k].shape != v for k, v in shapes.items()):
        raise FormatError(
            f"The file is damaged: its tensors do not fit its {described['class']} of "
            f"{arguments!r:.200}. Copy or save it again."
        )
    with torch.device("cpu"):
        network: nn.Module = build(**arguments).float()
    return network
