"""The parts of a saved bridge that say how states move without it: its space and its reference."""

from dataclasses import asdict, replace
from typing import Any

from torch import Tensor

from pyro_isb.equation.diffusion import StateDiffusion, StepDiffusion, as_diffusion
from pyro_isb.equation.dynamics import Dynamics
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.places import Places
from pyro_isb.equation.space import Scale, Space
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.ito import inward_dynamics
from pyro_isb.model.learned import GIVEN
from pyro_isb.storage.codec import decode, encode


def encode_reference(model: BridgeModel, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Describe a fitted model's space and reference, adding their tensors to ``tensors``."""
    kernel, given = model.problem().reference, model.given.diffusion
    if not kernel.noise_varies:
        tensors["diffusion"] = model.step_diffusions()
    return {
        "places": model.places and asdict(model.places),
        "scales": model.space.describe(),
        "transform": model.transform,
        "reference_drift": model.given.drift is not None,
        "given_diffusion": "code" if callable(given) else encode(given, tensors),
        "diffusion": None if callable(kernel.diffusion) else encode(kernel.diffusion, tensors),
        "correlation": encode(kernel.correlation, tensors),
    }


def decode_reference(
    content: dict[str, Any],
    tensors: dict[str, Tensor],
    example: Tensor,
    grid: TimeGrid,
    drift: Any,
    diffusion: Any,
) -> tuple[Dynamics, Kernel]:
    """Invert :func:`encode_reference`, given any of the user's own functions.

    Return the equation that the model was given, and the kernel for internal states.
    """
    places = Places(**content["places"]) if content.get("places") else None
    space = Space(tuple(Scale(**item) for item in content.get("scales", [{}])), places)
    given = decode(content.get("given_diffusion"), tensors)
    if isinstance(given, str):
        unsaved = StateDiffusion(Unsaved("diffusion"), example.dim())
        given = unsaved if diffusion is None else as_diffusion(diffusion, example.dim())
    drift = Unsaved("reference_drift") if drift is None else drift
    learned = content.get("dynamics") not in (None, GIVEN)  # whose drift format 2 recorded too
    equation = Dynamics(drift if content["reference_drift"] and not learned else None, given)
    internal = inward_dynamics(equation, space, example.dim())

    noise = decode(content["diffusion"], tensors)
    if noise is None and "diffusion" in tensors:
        noise = StepDiffusion(grid, tensors["diffusion"].to(example.device))
    elif noise is None:  # it depends on the state
        noise = internal.diffusion or StateDiffusion(Unsaved("dynamics"), example.dim())
    kernel = Kernel(internal.drift, noise, example, space=space)
    correlation = decode(content.get("correlation"), tensors)
    return equation, replace(
        kernel, correlation=None if correlation is None else correlation.to(example)
    )
