"""Random effects: the sample sites of the dynamics that are drawn once for each individual.

Each effect is a function of standard normal noise that is fixed along the individual's path: the
non-centred parameterisation. So the dynamics program runs once for a whole batch of individuals,
and the same noise serves under every draw of the constants (the global latent variables).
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
"""Each random effect's shape for one individual, by site name, in order of sampling."""


class _EachIndividual(Messenger):
    """A Pyro handler that marks the sample sites and covariates inside it as per-individual."""

    def _pyro_sample(self, message: Any) -> None:
        if not (is_constant(message) or is_bookkeeping(message)):
            message["infer"] = {**message["infer"], "individual": True}

    def _pyro_covariate(self, message: Any) -> None:
        message["infer"] = {"individual": True}


def each_individual() -> Messenger:
    """Return a context in which the dynamics' sample sites are per-individual random effects.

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
    """A Pyro handler that supplies ``lookup(name)`` as the value of each ``covariate(name)``.

    Only calls inside :func:`each_individual` are answered.
    """

    def __init__(self, lookup: Callable[[str], Tensor]) -> None:
        super().__init__()
        self.lookup = lookup

    def _pyro_covariate(self, message: Any) -> None:
        if (message["infer"] or {}).get("individual"):
            message.update(value=self.lookup(message["name"]), done=True, stop=True)


class FindEffects(GivenCovariates):
    """A Pyro handler that discovers the random effects and covariates of a dynamics program.

    The program runs for a batch of ``count`` individuals, each with its effects at the prior
    median.

    Args:
        count: The batch size. A leading dimension of this size is taken to index individuals, so no
            effect should have one of its own.
        column: Returns a covariate's observed values by name. The batch cycles through them.

    Attributes:
        sites: The shape of each effect for one individual.
        covariates: The observed values of each covariate that the program read.
        lengths: The size of each sample site's first dimension, or 0 for a scalar. For an effect,
            it refers to the shape for one individual.
    """

    def __init__(self, count: int, column: Callable[[str], Tensor]) -> None:
        super().__init__(self._cycle_covariate)
        self.count, self.column = count, column
        self.sites: Sites = {}
        self.covariates: dict[str, Tensor] = {}
        self.lengths: dict[str, int] = {}

    def _cycle_covariate(self, name: str) -> Tensor:
        """Record the covariate ``name``, and cycle through its values to fill ``[count, ...]``.

        ``count`` is the number of individuals for which this handler runs the dynamics program.
        """
        values = self.covariates[name] = self.column(name)
        return values[torch.arange(self.count, device=values.device) % len(values)]

    def _pyro_sample(self, message: Any) -> None:
        if not _is_effect(message):
            return
        name = message["name"]
        shape = message["fn"].batch_shape + message["fn"].event_shape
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
    """A Pyro handler that computes the random effects from noise, hidden from outer handlers.

    Args:
        sites: The shape of each effect for one individual.
        derived: The names of the deterministic sites that depend on effects.
        noise: Standard normal, ``[n, size]``. The effects consume its columns in order of sampling.
        covariates: The ``n`` individuals' covariates, by name.

    Attributes:
        values: After a run, the effects and the ``derived`` sites, ``[n, ...]``.
    """

    def __init__(
        self, sites: Sites, derived: Container[str], noise: Tensor, covariates: Mapping[str, Tensor]
    ) -> None:
        super().__init__(covariates.__getitem__)
        self.sites, self.derived, self.noise = sites, derived, noise
        self.next_column = 0
        self.values: dict[str, Tensor] = {}

    def _pyro_sample(self, message: Any) -> None:
        name = message["name"]
        if _is_effect(message):
            size = self.sites[name].numel()
            z = self.noise[:, self.next_column : self.next_column + size]
            self.next_column += size
            _set_from_noise(message, z.reshape(-1, *self.sites[name]))
        elif name not in self.derived:
            return
        self.values[name] = message["value"]
        message["stop"] = True


class EffectsAsSites(GivenCovariates):
    """A Pyro handler that exposes the random effects as sample sites in a plate of individuals.

    It is for a second run of the dynamics program, after its constants have been sampled. So it
    hides observed and deterministic sites from outer handlers, except for those in ``derived``.

    Args:
        sites: The shape of each effect for one individual.
        derived: The names of the deterministic sites that depend on effects.
        plate: The plate of individuals, or ``None`` for one individual with no batch dimension.
        covariates: The individuals' covariates ``[individuals, ...]``, by name.

    Attributes:
        values: After a run, the sampled effects ``[individuals, ...]``.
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
            prior = message["fn"]
            shape = self.sites[message["name"]]
            own_batch = shape[: len(shape) - len(prior.event_shape)]
            prior = prior.expand((self.plate.size, *own_batch))
            message["fn"] = dist.Independent(prior, len(own_batch)) if own_batch else prior
            message["cond_indep_stack"] = (self.plate,)

    def _pyro_post_sample(self, message: Any) -> None:
        if _is_effect(message):
            name = message["name"]
            count = 1 if self.plate is None else self.plate.size
            message["value"] = self.values[name] = message["value"].expand(count, *self.sites[name])


def _is_effect(message: Any) -> bool:
    """Whether a Pyro message is a random site inside :func:`each_individual`."""
    return bool(message["infer"].get("individual")) and not is_bookkeeping(message)


def _set_from_noise(message: Any, z: Tensor) -> None:
    """Set a sample site's value from standard normal ``z``, and hide it from outer handlers.

    The value is ``F⁻¹(Φ(z))`` for a univariate prior with the distribution function F.
    """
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
    """Return dynamics in which each state of a batch moves under its own individual's effects.

    With N individuals, row i of the states passed to the drift, diffusion or growth belongs to
    individual ``i mod N``, so the batch can hold several particles for each.

    Args:
        run: Runs the dynamics program for the individuals with given rows ``[n, size]`` of
            ``noise``.
        noise: ``[*batch, size]``, which determines the effects of the N individuals in ``batch``.
        like: One state, for its shape.
    """
    flat = noise.flatten(0, -2)
    cache: dict[tuple[int, bool], Dynamics] = {}

    def for_batch(count: int) -> Dynamics:
        if (key := (count, torch.is_grad_enabled())) not in cache:
            cache[key] = run(flat.repeat(-(-count // len(flat)), 1)[:count])
        return cache[key]

    def batched(name: str) -> Any:
        if getattr(dynamics, name) is None:
            return None
        return lambda x, t: getattr(for_batch(len(x)), name)(x, t)

    dynamics = for_batch(len(flat))
    g, start = dynamics.diffusion, dynamics.initial
    if isinstance(g, StateDiffusion) or (isinstance(g, Tensor) and g.dim() > like.dim()):
        g = StateDiffusion(lambda x, t: evaluate(for_batch(len(x)).diffusion, t, x), like.dim())
    if isinstance(start, Tensor) and start.dim() > like.dim():
        start = start.reshape(*noise.shape[:-1], *like.shape)
    dynamics = replace(
        dynamics, drift=batched("drift"), growth=batched("growth"), diffusion=g, initial=start
    )
    return IndividualDynamics(**vars(dynamics))


def require_usable(dynamics: Dynamics, constants: Mapping[str, Tensor], count: int) -> None:
    """Raise if a part of the dynamics that all individuals must share depends on their effects.

    These parts are the discontinuity times ``breaks``, the noise ``correlation``, an initial
    distribution, and the priors of the ``constants``. The arguments come from a run for ``count``
    individuals, so that such a dependence shows as a batch dimension.
    """
    start, factor = dynamics.initial, dynamics.correlation
    is_shared = {
        "`breaks`": len(dynamics.breaks) != count,
        "`correlation`": factor is None or factor.dim() <= 2,
        "distribution as `initial`": isinstance(start, Tensor | None) or not start.batch_shape,
    }
    is_shared |= {f"prior of {k!r}": v.shape[:1] != (count,) for k, v in constants.items()}
    for name in (name for name, holds in is_shared.items() if not holds):
        raise ValueError(
            f"In `dynamics`, the {name} depends on a site or a covariate in each_individual(), "
            "which only the drift, the diffusion and a state as `initial` may. Draw what differs "
            "between individuals in each_individual() too, and pass the draw."
        )
