"""Individual effects: the sites of the dynamics that are drawn once for each individual.

Each is a function of standard normal noise, which an individual keeps for life: the non-centred
parameterisation. So a program is run for a whole batch of individuals at once, and the same noise
serves under every draw of the constants.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_isb._support.density import innermost
from pyro_isb._support.quantiles import from_normal
from pyro_isb.equation.diffusion import StateDiffusion, evaluate
from pyro_isb.equation.dynamics import Dynamics, IndividualDynamics
from pyro_isb.likelihoods.constants import PriorError, is_constant
from pyro_isb.likelihoods.handlers import is_bookkeeping

Sites = dict[str, torch.Size]
"""The shape of each effect for one individual, in the program's order."""


class _EachIndividual(Messenger):
    def _pyro_sample(self, message: Any) -> None:
        if not (is_constant(message) or is_bookkeeping(message)):
            message["infer"] = {**message["infer"], "individual": True}

    def _pyro_covariate(self, message: Any) -> None:
        message["infer"] = {"individual": True}


def each_individual() -> Messenger:
    """Return a context, for the dynamics, whose sites are drawn once for each individual.

    Such a site has a value for each of the states ``[n, *event]`` that the drift gets, so its
    shape is ``[n, ...]``. With tracks, ``Bridge.effects`` has its posterior for each individual.

    Example:
        >>> def decay():
        ...     typical = pyro.sample("typical", dist.Normal(0.0, 1.0))
        ...     with isb.each_individual():
        ...         rate = pyro.sample("rate", dist.LogNormal(typical, 0.3))
        ...     return isb.Dynamics(lambda x, t: -rate.unsqueeze(-1) * x, diffusion=0.1)
        >>> model = isb.BridgeModel(torch.randn(50, 1), torch.randn(50, 1), dynamics=decay)
    """
    return _EachIndividual()


class GivenCovariates(Messenger):
    """Answers :func:`covariate`, inside :func:`each_individual`, with ``lookup(name)``."""

    def __init__(self, lookup: Callable[[str], Tensor]) -> None:
        super().__init__()
        self.lookup = lookup

    def _pyro_covariate(self, message: Any) -> None:
        if (message["infer"] or {}).get("individual"):
            message.update(value=self.lookup(message["name"]), done=True, stop=True)


class FindEffects(GivenCovariates):
    """Runs a program for ``count`` median individuals, and records what it draws for each.

    Args:
        column: Returns the observed values of a covariate, which the individuals take in turn.

    Attributes:
        sites: The effects. The result is right unless one of them has ``count`` entries of its own.
        covariates: The observed values of each covariate that was asked for.
        lengths: The first dimension of each site.
    """

    def __init__(self, count: int, column: Callable[[str], Tensor]) -> None:
        super().__init__(self._in_turn)
        self.count, self.column = count, column
        self.sites: Sites = {}
        self.covariates: dict[str, Tensor] = {}
        self.lengths: dict[str, int] = {}

    def _in_turn(self, name: str) -> Tensor:
        values = self.covariates[name] = self.column(name)
        return values[torch.arange(self.count, device=values.device) % len(values)]

    def _pyro_sample(self, message: Any) -> None:
        if not _is_effect(message):
            return
        name, shape = message["name"], message["fn"].batch_shape + message["fn"].event_shape
        if message["is_observed"]:
            raise PriorError(
                f"The site {name!r} is observed inside each_individual(). Pass what is known of an "
                "individual as a covariate, or as Observations with `individuals`."
            )
        # A prior that depends on an earlier effect has a dimension for the individuals already.
        self.sites[name] = shape[1:] if shape[:1] == (self.count,) else shape
        _set_from_noise(message, torch.zeros(self.count, *self.sites[name], device="cpu"))

    def _pyro_post_sample(self, message: Any) -> None:
        shape = self.sites.get(message["name"], getattr(message["value"], "shape", ()))
        self.lengths[message["name"]] = shape[0] if shape else 0


class EffectsFromNoise(GivenCovariates):
    """Sets the effects from standard normal ``noise`` ``[n, size]``, hidden from outer handlers.

    ``values`` collects the effects, and the deterministic sites that are named in ``derived``.
    """

    def __init__(
        self, sites: Sites, derived: Container[str], noise: Tensor, covariates: Mapping[str, Tensor]
    ) -> None:
        super().__init__(covariates.__getitem__)
        self.sites, self.derived, self.noise, self.used = sites, derived, noise, 0
        self.values: dict[str, Tensor] = {}

    def _pyro_sample(self, message: Any) -> None:
        name = message["name"]
        if _is_effect(message):
            size = self.sites[name].numel()
            z = self.noise[:, self.used : self.used + size]
            self.used += size
            _set_from_noise(message, z.reshape(-1, *self.sites[name]))
        elif name not in self.derived:
            return
        self.values[name], message["stop"] = message["value"], True


class EffectsAsSites(GivenCovariates):
    """Shows the outer handlers the effects and the ``derived`` sites, and no other site.

    Args:
        plate: That of the individuals. With none there is one individual, and no dimension for it.

    Attributes:
        values: The effects ``[individuals, ...]``.
    """

    def __init__(
        self,
        sites: Sites,
        derived: Container[str],
        plate: CondIndepStackFrame | None,
        covariates: Mapping[str, Tensor],
    ) -> None:
        super().__init__(covariates.__getitem__)
        self.sites, self.derived, self.plate = sites, derived, plate
        self.values: dict[str, Tensor] = {}

    def _pyro_sample(self, message: Any) -> None:
        if not _is_effect(message):
            is_shown = message["name"] in self.derived
            message["stop"] = not is_shown and (is_bookkeeping(message) or message["is_observed"])
        elif self.plate is not None:
            prior, shape = message["fn"], self.sites[message["name"]]
            own_batch = shape[: len(shape) - len(prior.event_shape)]
            prior = prior.expand((self.plate.size, *own_batch))
            message["fn"] = dist.Independent(prior, len(own_batch)) if own_batch else prior
            message["cond_indep_stack"] = (self.plate,)

    def _pyro_post_sample(self, message: Any) -> None:
        if _is_effect(message):
            name, count = message["name"], 1 if self.plate is None else self.plate.size
            message["value"] = self.values[name] = message["value"].expand(count, *self.sites[name])


def _is_effect(message: Any) -> bool:
    return bool(message["infer"].get("individual")) and not is_bookkeeping(message)


def _set_from_noise(message: Any, z: Tensor) -> None:
    """Give an effect the value that has the same quantile as the standard normal ``z``."""
    try:
        message.update(value=from_normal(message["fn"], z), stop=True)
    except NotImplementedError:
        raise PriorError(
            f"The effect {message['name']!r} cannot be drawn from a "
            f"{type(innermost(message['fn'])).__name__}, which is discrete, or of vectors, or has "
            "no known mean. Give it a common continuous distribution of single numbers, a mixture, "
            "or a MultivariateNormal."
        ) from None


def individually(run: Callable[[Tensor], Dynamics], noise: Tensor, like: Tensor) -> Dynamics:
    """Return the dynamics of individuals with this ``noise`` ``[*batch, size]``.

    Its functions take those individuals' states in order, as many times over as there are
    particles. ``run`` gives the program's dynamics for rows of that noise, and ``like`` is a state.
    """
    flat, runs = noise.flatten(0, -2), {}

    def of(count: int) -> Dynamics:
        if (key := (count, torch.is_grad_enabled())) not in runs:
            runs[key] = run(flat.repeat(-(-count // len(flat)), 1)[:count])
        return runs[key]

    def part(name: str) -> Any:
        if getattr(own, name) is None:
            return None
        return lambda x, t: getattr(of(len(x)), name)(x, t)

    own = of(len(flat))
    g, start = own.diffusion, own.initial
    if isinstance(g, StateDiffusion) or (isinstance(g, Tensor) and g.dim() > like.dim()):
        g = StateDiffusion(lambda x, t: evaluate(of(len(x)).diffusion, t, x), like.dim())
    if isinstance(start, Tensor) and start.dim() > like.dim():
        start = start.reshape(*noise.shape[:-1], *like.shape)
    own = replace(own, drift=part("drift"), growth=part("growth"), diffusion=g, initial=start)
    return IndividualDynamics(**vars(own))


def require_usable(dynamics: Dynamics, constants: Mapping[str, Tensor], count: int) -> None:
    """Refuse the parts of a run for ``count`` individuals that cannot differ between them."""
    start, factor = dynamics.initial, dynamics.correlation
    shared = {
        "`breaks`": len(dynamics.breaks) != count,
        "`correlation`": factor is None or factor.dim() <= 2,
        "distribution as `initial`": isinstance(start, Tensor | None) or not start.batch_shape,
    }
    shared |= {f"prior of {k!r}": v.shape[:1] != (count,) for k, v in constants.items()}
    for name in (name for name, holds in shared.items() if not holds):
        raise ValueError(
            f"In `dynamics`, the {name} depends on a site or a covariate in each_individual(), "
            "which only the drift, the diffusion and a state as `initial` may. Draw what differs "
            "between individuals in each_individual() too, and pass the draw."
        )
