"""What the user says of how individuals move, and the Pyro program that says it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import biject_to

from pyro_isb._support.random import seeded
from pyro_isb.likelihoods.handlers import hide_samples, is_bookkeeping, program_scope
from pyro_isb.model.kernel import DriftFunction

FAMILIES = ("brownian", "linear", "neural")
_PRIOR_DRAWS = 512
_QUARTILES_APART = 1.349  # standard deviations


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What a program of the dynamics returns. Each part may depend on parameters.

    Args:
        drift: ``f(x, t)`` for a batch of states and one time; zero by default. Where it is NaN,
            as for a fractional power of a negative number, the state only diffuses.
        diffusion: g, as for :class:`BridgeModel`; by default a guess from the data's spread.
        growth: ``r(x, t)``, births less deaths per individual and unit of time.
    """

    drift: DriftFunction | None = None
    diffusion: Any = None
    growth: DriftFunction | None = None


DynamicsProgram = Callable[[], Dynamics]


class Settle(Messenger):
    """Gives each latent site a value, from the real numbers that ``reals`` holds for it.

    A site that ``reals`` lacks gets its prior's median. ``values`` collects what the sites took,
    ``widths`` the prior spreads of the medians' reals, and ``log_prior`` the reals' density.
    """

    def __init__(self, reals: Mapping[str, Tensor] | None = None) -> None:
        super().__init__()
        self.reals = dict(reals or {})
        self.values: dict[str, Tensor] = {}
        self.widths: dict[str, Tensor] = {}
        self.log_prior: Any = 0.0

    def _pyro_sample(self, message: Any) -> None:
        name, prior = message["name"], message["fn"]
        if is_bookkeeping(message):
            if message["infer"].get("_deterministic"):
                self.values[name] = message["value"]
            return
        if message["value"] is None:
            if prior.support.is_discrete:
                raise ValueError(
                    f"The site {name!r} of `dynamics` is discrete, and only continuous constants "
                    "can be learned. Fix it, and compare the fits of its values."
                )
            transform = biject_to(prior.support)
            if name not in self.reals:
                with seeded(0):
                    draws = transform.inv(prior.sample((_PRIOR_DRAWS,))).detach()
                half = torch.cat([draws[:1], draws]).nanquantile(draws.new_tensor([0.25, 0.75]), 0)
                self.reals[name] = half.mean(0)
                self.widths[name] = (half[1] - half[0]) / _QUARTILES_APART
            message["value"] = self.values[name] = transform(self.reals[name])
            volume = transform.log_abs_det_jacobian(self.reals[name], message["value"])
            self.log_prior = self.log_prior + volume.sum()
        self.log_prior = self.log_prior + message["scale"] * prior.log_prob(message["value"]).sum()


def run(program: DynamicsProgram, settle: Settle) -> Dynamics:
    """Run a program on its own, whatever handlers and plates enclose the call."""
    with hide_samples(), settle, program_scope(0):
        return returned(program)


def returned(program: DynamicsProgram) -> Dynamics:
    """Call a program, and raise unless it gives :class:`Dynamics`."""
    dynamics = program()
    if not isinstance(dynamics, Dynamics):
        raise TypeError(
            f"`dynamics` returned a {type(dynamics).__name__}. End the program with "
            "`return isb.Dynamics(drift=..., diffusion=...)`."
        )
    return dynamics


@contextmanager
def holding(parameters: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    """Give parameters other values for the length of a block."""
    before = [parameter.detach().clone() for parameter in parameters]
    assign(parameters, values)
    try:
        yield
    finally:
        assign(parameters, before)


@torch.no_grad()
def assign(parameters: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """Overwrite parameters in place."""
    for parameter, value in zip(parameters, values, strict=True):
        parameter.copy_(value.view_as(parameter))
