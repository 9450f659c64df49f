"""Constants: numbers that have a prior, and are drawn once for the whole model."""

from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution, biject_to

from pyro_isb._support.density import innermost
from pyro_isb._support.quantiles import NORMAL_IQR
from pyro_isb._support.random import seeded

_DRAWS = 512


class PriorError(ValueError):
    """A constant's prior cannot be used; the message names the constant."""


def constant(name: str, prior: Any) -> Tensor:
    """Sample a number that is the same for every row, time and individual.

    Use it in a likelihood, where a plain ``pyro.sample`` is drawn anew for each row, or in the
    dynamics. One name is one constant, wherever it is asked for. ``fit`` finds the joint posterior
    of all constants, and ``Bridge.posterior`` holds its draws.

    Args:
        name: The name of the ``pyro.sample`` site.
        prior: A continuous distribution. It may depend on other constants, but not on the state.

    Returns:
        One value, in the prior's shape.

    Example:
        >>> def instrument(x, y=None):
        ...     noise = isb.constant("noise", dist.LogNormal(-1.0, 1.0))
        ...     return pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=y)
        >>> instrument(torch.zeros(2)).shape
        torch.Size([2])
    """
    return sample_constant(name, prior, prefixed=False)


def sample_constant(name: str, prior: Any, *, prefixed: bool) -> Tensor:
    """Like :func:`constant`; a ``prefixed`` name begins with that of its ``Observations``."""
    if not isinstance(name, str) or not isinstance(prior, Distribution):
        raise PriorError(
            f"The constant {name!r:.40} needs a name and a distribution, such as "
            f"constant('noise', dist.LogNormal(0.0, 1.0)); its prior is {prior!r:.60}."
        )
    if prior.batch_shape or not callable(prior):  # one of torch's own is not a Pyro distribution
        prior = dist.Independent(prior, len(prior.batch_shape))
    notes: Any = {"prior": prior, "prefix": "" if prefixed else None}
    return pyro.sample(name, prior, infer=notes)


def is_constant(message: Any) -> bool:
    """Whether a Pyro message comes from :func:`constant`."""
    return message["type"] == "sample" and "prior" in message["infer"]


def full_name(message: Any, prefix: str) -> str:
    """Return the name of a constant that is asked for by ``Observations`` with this prefix."""
    return message["name"] if message["infer"]["prefix"] is None else prefix + message["name"]


class Constants(Messenger):
    """Gives a likelihood's constants their values, and hides them from all outer handlers.

    A constant that ``values`` lacks stands at the centre of its prior. ``used`` collects them all.
    """

    def __init__(self, values: Mapping[str, Tensor], prefix: str) -> None:
        super().__init__()
        self.values, self.prefix = values, prefix
        self.used: dict[str, Tensor] = {}

    def _pyro_sample(self, message: Any) -> None:
        if not is_constant(message):
            return
        message["stop"] = True
        if message["is_observed"]:  # the user has conditioned the likelihood on a value
            return
        name, prior = full_name(message, self.prefix), message["infer"]["prior"]
        if name in self.values:
            self.used[name] = self.values[name]
        elif name not in self.used:
            centre = locate(name, prior)[0]
            self.used[name] = biject_to(prior.support)(centre)
        message["value"] = self.used[name]


def locate(name: str, prior: Any) -> tuple[Tensor, Tensor]:
    """Return a prior's centre and width in Pyro's unconstrained space, or refuse it by name."""
    kind = type(innermost(prior)).__name__
    try:
        if prior.support.is_discrete:
            raise PriorError(
                f"The constant {name!r} is discrete ({kind}), and only continuous constants can "
                "be learned. Fix it, and compare the `log_evidence` of its values."
            )
        with seeded(0):
            draws = biject_to(prior.support).inv(prior.sample((_DRAWS,))).detach()
    except NotImplementedError:
        raise PriorError(
            f"The prior of {name!r} ({kind}) cannot be drawn from, or has no continuous support. "
            "Give a proper prior, such as a wide Normal or LogNormal."
        ) from None
    low, high = torch.cat([draws[:1], draws]).nanquantile(draws.new_tensor([0.25, 0.75]), 0)
    width = (high - low) / NORMAL_IQR
    if not (width.isfinite() & (width > 0)).all():
        raise PriorError(
            f"The prior of {name!r} ({kind}) cannot be used: most of its draws are one value, or "
            "too extreme for floating point. For a known value write a plain number; for a vague "
            "prior of a positive one, write a wide LogNormal."
        )
    return (low + high) / 2, width
