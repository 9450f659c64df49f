"""The parts of a saved bridge that say how states move without it: its space and its equation."""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from pyro_isb.equation.diffusion import StateDiffusion, StepDiffusion
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.places import Places
from pyro_isb.equation.space import Scale, Space
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model.declaration import Layout
from pyro_isb.storage.codec import Code, decode, encode


def encode_reference(fitted: Fitted, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Describe a fit's layout and equation, adding their tensors to ``tensors``."""
    model, kernel = fitted.model, fitted.problem.reference
    given, dynamics = model.given.diffusion, model.dynamics
    tensors |= {"times": model.times, "spread": model.spread}
    if not kernel.noise_varies:
        tensors["diffusion"] = kernel.diffusions(model.grid)
    return {
        "places": model.places and asdict(model.places),
        "scales": model.space.describe(),
        "transform": model.transform,
        "reference_drift": model.given.drift is not None,
        "given_diffusion": "code" if callable(given) else encode(given, tensors),
        "declared_dynamics": "code" if callable(dynamics) else dynamics,
        "diffusion": None if callable(kernel.diffusion) else encode(kernel.diffusion, tensors),
        "correlation": encode(kernel.correlation, tensors),
    }


def decode_reference(
    content: dict[str, Any], tensors: dict[str, Tensor], code: Code
) -> dict[str, Any]:
    """Invert :func:`encode_reference`, as fields of a ``Declaration``."""
    places = content["places"] and Places(**content["places"])
    space = Space(tuple(Scale(**item) for item in content["scales"]), places)
    grid, spread = TimeGrid(tensors["times"].cpu().numpy()), tensors["spread"]
    given, dynamics = decode(content["given_diffusion"], tensors), content["declared_dynamics"]
    if isinstance(given, str):
        given = code.diffusion or StateDiffusion(Unsaved("diffusion"), spread.dim())

    # The noise is fixed at what the fit used, so that paths need none of the code behind it.
    fixed = {"correlation": decode(content["correlation"], tensors)}
    if content["diffusion"] is not None:
        fixed["diffusion"] = decode(content["diffusion"], tensors)
    elif "diffusion" in tensors:
        fixed["diffusion"] = StepDiffusion(grid, tensors["diffusion"])
    elif given is None:  # it depends on the state, and comes from the dynamics
        fixed["diffusion"] = StateDiffusion(Unsaved("dynamics"), spread.dim())
    return {
        "reference_drift": code.needed("reference_drift") if content["reference_drift"] else None,
        "diffusion": given,
        "dynamics": code.needed("dynamics") if dynamics == "code" else dynamics,
        "transform": content["transform"],
        "places": places,
        "layout": Layout(space, grid, spread, fixed),
    }
