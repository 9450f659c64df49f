"""Effect handlers for the programs that sample a model's constants (its global latents)."""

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
    """Samples each latent site once, and replays that value at later sites of the same name.

    Only the first site of a name reaches the outer handlers, which may condition it.

    Args:
        values: Values by site name, which are replayed from the start.
        compares: Whether to raise ``PriorError`` if one name appears with two different priors.
    """

    def __init__(self, values: Mapping[str, Tensor] | None = None, compares: bool = False) -> None:
        super().__init__()
        self.values = dict(values or {})
        self.compares = compares
        self.priors: dict[str, Any] = {}
        self._pending: set[str] = set()  # sites passed to outer handlers, with no value yet

    def _pyro_sample(self, message: Any) -> None:
        if is_bookkeeping(message) or message["is_observed"]:
            return
        name = message["name"]
        if is_constant(message):  # a global latent ignores the rows' plates, masks and scales
            message.update(fn=message["infer"]["prior"], scale=1.0, mask=None, cond_indep_stack=())
        prior = message["fn"]
        if self.compares and not _priors_agree(name, self.priors.setdefault(name, prior), prior):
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


def _priors_agree(name: str, prior: Any, other: Any) -> bool:
    """Whether two priors of the site ``name`` have the same shape, centre and scale."""
    if prior is other:
        return True
    first, second = (torch.stack(locate(name, item)).double() for item in (prior, other))
    return first.shape == second.shape and torch.allclose(first, second, 1e-4, 1e-6)


class OnlyConstants(Messenger):
    """Hides a likelihood's sites from outer handlers, except its ``isb.constant`` latents.

    Those are passed on under their full names, for which ``prefix`` identifies the observations.
    """

    def __init__(self, prefix: str) -> None:
        super().__init__()
        self.prefix = prefix

    def _pyro_sample(self, message: Any) -> None:
        if is_constant(message) and not message["is_observed"]:
            message["name"] = full_name(message, self.prefix)
        else:
            message["stop"] = True


def is_reparameterised(message: Any) -> bool:
    """Whether a site's distribution is a ``Delta``, as ``poutine.reparam`` leaves it."""
    return isinstance(innermost(message["fn"]), Delta)


class PriorDensity(Messenger):
    """Sets each latent site from its unconstrained value, and records the log density by site.

    With ``T = biject_to(support)``, a site takes the value ``T(u)`` and contributes
    ``log p(T(u)) + log |det T'(u)|``. An observed site contributes its log-likelihood.

    Args:
        reals: The unconstrained values ``u`` by name. A site that is missing is set to its prior's
            centre, and the prior's scale is recorded in ``widths``.
        checks: Whether to raise ``PriorError`` if a prior depends on a learnable parameter.
    """

    def __init__(self, reals: Mapping[str, Tensor], checks: bool = False) -> None:
        super().__init__()
        self.reals = dict(reals)
        self.checks = checks
        self.values: dict[str, Tensor] = {}
        self.widths: dict[str, Tensor] = {}
        self.terms: dict[str, Tensor] = {}  # each site's term of the log density

    def _pyro_sample(self, message: Any) -> None:
        name, prior, mask = message["name"], message["fn"], message["mask"]
        if is_bookkeeping(message):
            if is_deterministic_site(message):
                self.values[name] = message["value"]
            return
        log_jacobian: Any = 0.0
        if message["value"] is not None and is_reparameterised(message):
            self.values[name] = message["value"]  # a function of auxiliary sites
        if message["value"] is None:
            if name not in self.reals:
                self.reals[name], self.widths[name] = locate(name, prior)
            mask = None  # a masked latent keeps its prior
            transform = biject_to(prior.support)
            message["value"] = self.values[name] = transform(self.reals[name])
            log_jacobian = transform.log_abs_det_jacobian(self.reals[name], message["value"]).sum()
            if isinstance(innermost(prior), CIRCULAR):  # periodic, so restrict it to [-π, π]
                log_jacobian = log_jacobian + (self.values[name].abs() <= math.pi).all().log()
            if self.checks and prior.log_prob(self.values[name].detach()).requires_grad:
                raise PriorError(
                    f"The prior of {name!r} depends on a pyro.param or a module, which would "
                    "shrink it onto one value. Sample that number too, with a prior of its own."
                )
        log_prob = scale_and_mask(log_density(prior, message["value"]), message["scale"], mask)
        self.terms[name] = log_prob.sum() + log_jacobian


class FixedSites(Messenger):
    """Rejects observed sites inside a drift, diffusion or growth, and records deterministic ones.

    These functions run at every solver step, so an observed site would count many times over.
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
        """Raise ``PriorError`` if a deterministic site differs from its value in the ``other`` run.

        The two runs are at different states and times, on which such a site must not depend.
        """
        for name, value in self.values.items():
            if not torch.equal(value, other.values.get(name, value)):
                raise PriorError(
                    f"The pyro.deterministic {name!r} depends on the state or the time, so the "
                    "posterior has no one value of it. Compute it from bridge.sample() instead."
                )
