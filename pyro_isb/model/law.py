"""A program of the dynamics, checked, with its unknowns listed."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.graph import leaves
from pyro_isb._support.random import seeded
from pyro_isb.model.diffusion import as_diffusion, evaluate, time_tensor
from pyro_isb.model.dynamics import FAMILIES, Dynamics, DynamicsProgram, Settle, run
from pyro_isb.model.grid import TimeGrid
from pyro_isb.model.kernel import Kernel

MOST_CONSTANTS = 256  # each costs two simulations in every step towards the posterior


class Law:
    """A program with its unknowns: latent sites, as real numbers, and parameters.

    Attributes:
        medians: Each site's reals at the prior's median, where learning starts.
        widths: Their spread under the prior.
        parameters: The tensors behind every ``pyro.param`` and module.
    """

    def __init__(self, program: DynamicsProgram, states: Tensor, grid: TimeGrid) -> None:
        _require_program(program)
        self.program, settle = program, Settle()
        with seeded(0), torch.enable_grad():
            self.parameters = leaves(_outputs(run(program, settle), states, grid))
            self.medians, self.widths = settle.reals, settle.widths
            again = leaves(_outputs(self.at(self.medians), states, grid))
        if list(map(id, again)) != list(map(id, self.parameters)):
            raise ValueError(
                "`dynamics` makes new parameters each time that it runs, so they cannot be "
                "learned. Build modules outside the program, or use pyro.param."
            )
        if (count := sum(value.numel() for value in self.medians.values())) > MOST_CONSTANTS:
            raise ValueError(
                f"`dynamics` samples {count} numbers, and a posterior is found for at most "
                f"{MOST_CONSTANTS}. Make the large sites pyro.param or a module."
            )

    def at(self, reals: Mapping[str, Tensor]) -> Dynamics:
        """Return the dynamics for these reals of the sites, and the parameters as they are."""
        return run(self.program, Settle(reals))


def as_kernel(dynamics: Dynamics, default: Kernel) -> Kernel:
    """Return the kernel of ``dynamics``, with the diffusion of ``default`` if it has none."""
    diffusion = default.diffusion if dynamics.diffusion is None else dynamics.diffusion
    return Kernel(dynamics.drift, diffusion, default.example, precise=True)


def _require_program(program: Any) -> None:
    try:
        inspect.signature(getattr(program, "forward", program)).bind()
    except TypeError:
        raise TypeError(
            f"`dynamics` must be {', '.join(map(repr, FAMILIES))}, or a Pyro program of no "
            f"arguments that returns isb.Dynamics(...), not {program!r:.80}."
        ) from None


def _outputs(dynamics: Dynamics, states: Tensor, grid: TimeGrid) -> list[Tensor]:
    """Check each part on some states, and return what it gives."""
    outputs, times = [], [float(time) for time in (*grid.span, grid.times.mean())]
    for name, shape in (("drift", states.shape), ("growth", states.shape[:1])):
        function = getattr(dynamics, name)
        for time in times if function is not None else ():
            outputs.append(checked_call(function, f"The {name} of `dynamics`", states, time, shape))
    if dynamics.diffusion is not None:
        try:
            diffusion = as_diffusion(dynamics.diffusion, grid, states[0])
        except ValueError as error:
            raise ValueError(f"In `dynamics`, {error}") from None
        outputs += [evaluate(diffusion, time, states) for time in times]
    return outputs


def checked_call(function: Any, name: str, x: Tensor, time: float, shape: torch.Size) -> Tensor:
    """Return ``function(x, t)``, or raise unless it has ``shape`` or is the same for all states."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of (x, t), not a {type(function).__name__}.")
    try:
        value = torch.as_tensor(function(x, time_tensor(time)))
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"{name} failed on states of shape {list(x.shape)}: {error}. It must take a batch of "
            "states and one time."
        ) from error
    if value.shape not in (shape, shape[1:], ()):
        raise ValueError(
            f"{name} returned shape {list(value.shape)} for states of shape {list(x.shape)}; it "
            f"must return {list(shape)}."
        )
    return value
