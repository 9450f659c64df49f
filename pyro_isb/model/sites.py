"""The effect handlers under which the programs that draw constants are run."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from pyro.distributions import Delta
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import biject_to

from pyro_isb._support.density import CIRCULAR, innermost, log_density
from pyro_isb._support.private_api import is_deterministic_site
from pyro_isb.likelihoods.constants import PriorError, full_name, is_constant, locate
from pyro_isb.likelihoods.handlers import is_bookkeeping


class Once(Messenger):
    """Lets the first latent site of each name through, and gives later ones the same value.

    That value may come from an outer handler that conditions on it.
    """

    def __init__(self, values: Mapping[str, Tensor] | None = None, compares: bool = False) -> None:
        super().__init__()
        self.values, self.compares = dict(values or {}), compares
        self.priors: dict[str, Any] = {}
        self._pending: set[str] = (
            set()
        )  # the sites that have been let through, and have no value yet

    def _pyro_sample(self, message: Any) -> None:
        if is_bookkeeping(message) or message["is_observed"]:
            return
        name = message["name"]
        if is_constant(message):  # the plates, masks and scales around it are about the rows
            message.update(fn=message["infer"]["prior"], scale=1.0, mask=None, cond_indep_stack=())
        if self.compares and not _alike(name, self.priors.setdefault(name, message["fn"]), message):
            raise PriorError(
                f"The constant {name!r} has two different priors. One name is one constant, and "
                "its prior cannot depend on a state or a row. Give both the same prior, or give "
                "them, or their Observations, different names."
            )
        if name in self.values:
            message["value"], message["stop"] = self.values[name], True
        else:
            self._pending.add(name)

    def _pyro_post_sample(self, message: Any) -> None:
        if message["name"] in self._pending:
            self._pending.remove(message["name"])
            self.values[message["name"]] = message["value"]


def _alike(name: str, prior: Any, message: Any) -> bool:
    """Whether a site's prior has the same shape and the same draws as ``prior``."""
    if prior is message["fn"]:
        return True
    first, second = (torch.stack(locate(name, item)).double() for item in (prior, message["fn"]))
    return first.shape == second.shape and torch.allclose(first, second, 1e-4, 1e-6)


class OnlyConstants(Messenger):
    """Shows a likelihood's constants to the outer handlers, and hides its other sites."""

    def __init__(self, prefix: str) -> None:
        super().__init__()
        self.prefix = prefix

    def _pyro_sample(self, message: Any) -> None:
        if is_constant(message) and not message["is_observed"]:
            message["name"] = full_name(message, self.prefix)
        else:
            message["stop"] = True


def is_reparameterised(message: Any) -> bool:
    """Whether a site is a function of others, as ``poutine.reparam`` leaves it."""
    return isinstance(innermost(message["fn"]), Delta)


class PriorDensity(Messenger):
    """Sets each latent site from its unconstrained value in ``reals``, and sums the log density.

    A site that ``reals`` lacks is set to its prior's centre, and its width is recorded.
    """

    def __init__(self, reals: Mapping[str, Tensor], checks: bool = False) -> None:
        super().__init__()
        self.reals, self.checks = dict(reals), checks
        self.values: dict[str, Tensor] = {}
        self.widths: dict[str, Tensor] = {}
        self.terms: dict[str, Tensor] = {}  # of the log density, by site

    @property
    def log_prior(self) -> Any:
        return sum(self.terms.values(), 0.0)

    def _pyro_sample(self, message: Any) -> None:
        name, prior, mask = message["name"], message["fn"], message["mask"]
        if is_bookkeeping(message):
            if is_deterministic_site(message):
                self.values[name] = message["value"]
            return
        volume: Any = 0.0
        if message["value"] is not None and is_reparameterised(message):
            self.values[name] = message["value"]  # which poutine.reparam has made of other sites
        if message["value"] is None:
            if name not in self.reals:
                self.reals[name], self.widths[name] = locate(name, prior)
            transform, mask = biject_to(prior.support), None  # a masked latent keeps its prior
            message["value"] = self.values[name] = transform(self.reals[name])
            volume = transform.log_abs_det_jacobian(self.reals[name], message["value"]).sum()
            if isinstance(innermost(prior), CIRCULAR):  # whose density repeats without end
                volume = volume + (self.values[name].abs() <= math.pi).all().log()
            if self.checks and prior.log_prob(self.values[name].detach()).requires_grad:
                raise PriorError(
                    f"The prior of {name!r} depends on a pyro.param or a module, which would "
                    "shrink it onto one value. Sample that number too, with a prior of its own."
                )
        log_prob = scale_and_mask(log_density(prior, message["value"]), message["scale"], mask)
        self.terms[name] = log_prob.sum() + volume


class FixedSites(Messenger):
    """Refuses the observed sites of a drift, a diffusion or a growth, and collects derived ones.

    Those functions are called for each step of the solver, so a term in them has no one value.
    """

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Tensor] = {}

    def _pyro_sample(self, message: Any) -> None:
        if is_deterministic_site(message):
            self.values[message["name"]] = message["value"]
        elif message["is_observed"]:
            raise PriorError(
                f"The site {message['name']!r} is a pyro.factor, or is observed, inside a drift, a "
                "diffusion or a growth, which run at every step of the solver. Move it to the "
                "program itself if it concerns constants, or to a likelihood if it concerns states."
            )

    def require_same(self, other: "FixedSites") -> None:
        """Refuse a deterministic site that has another value for other states or times."""
        for name, value in self.values.items():
            if not torch.equal(value, other.values.get(name, value)):
                raise PriorError(
                    f"The pyro.deterministic {name!r} depends on the state or the time, so the "
                    "posterior has no one value of it. Compute it from bridge.sample() instead."
                )
