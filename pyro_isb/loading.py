"""``load``: the public way to read a saved bridge."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from pyro_isb._support import files
from pyro_isb._support.random import seeded
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.equation.kernel import DriftFunction
from pyro_isb.errors import FormatError
from pyro_isb.experiments.experiment import at_condition, plain_label
from pyro_isb.likelihoods.program import Likelihood
from pyro_isb.storage import migrations
from pyro_isb.storage.bridge_file import decode_fit
from pyro_isb.storage.codec import Code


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
            on the state. A fit that stores its paths (a series, effects or no noise) also needs it
            for ``drift``, for paths from a ``start``, and between grid times, where paths are
            otherwise straight lines, with a warning.
        growth: Your own rate of growth. Whatever weighs paths needs it.
        device: Where to put the tensors.

    Example:
        >>> bridge.save("bridge.safetensors")
        >>> isb.load("bridge.safetensors").state_names
        ('pc1', 'pc2')
    """
    tensors, content = migrations.read(Path(path), "bridge")
    code = Code(network, likelihood, reference_drift, diffusion, dynamics, growth)
    try:
        with seeded(0):
            if "arms" not in content:
                return Bridge(decode_fit(content, tensors, code, device))
            arms, takes_condition = {}, content["takes_condition"]
            for number, arm in enumerate(content["arms"]):
                label, own = plain_label(arm["label"]), files.section(f"arm{number}", tensors)
                program = (
                    at_condition(dynamics, label) if takes_condition and dynamics else dynamics
                )
                arms[label] = decode_fit(
                    arm["bridge"], own, replace(code, dynamics=program), device
                )
            return Bridges(arms, code.needed("dynamics") if takes_condition else None)
    except KeyError as error:
        raise FormatError(f"{path} is damaged: it lacks {error}. Copy or save it again.") from None
