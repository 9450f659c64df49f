"""Simulating a model's observations from its generative program."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import biject_to

from pyro_isb._support.arrays import as_tensor, broadcasts_to
from pyro_isb._support.private_api import handler_stack, is_deterministic_site
from pyro_isb._support.random import seeded
from pyro_isb.errors import DivergenceError, LikelihoodError
from pyro_isb.likelihoods.handlers import is_bookkeeping, program_scope
from pyro_isb.likelihoods.rows import Values
from pyro_isb.model.generative import Generative
from pyro_isb.model.observations import Observations

if TYPE_CHECKING:
    from pyro_isb.model.bridge_model import BridgeModel


class _Constants(Messenger):
    """Fixes the latent sites named in ``given``, and records the value of every latent site.

    A given value of the wrong shape, or outside its prior's support, raises ``ValueError``.

    Attributes:
        values: The value of each latent and each deterministic site.
        reals: The value of each latent site in Pyro's unconstrained space.
        observed: The names of the observed sites, including factors.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__()
        self.given = given
        self.values: dict[str, Tensor] = {}
        self.reals: dict[str, Tensor] = {}
        self.observed: list[str] = []

    def _pyro_sample(self, message: Any) -> None:
        name, prior = message["name"], message["fn"]
        if name not in self.given or message["is_observed"]:
            return
        like = prior.sample()
        value = as_tensor(self.given[name], f"constants[{name!r}]")
        if not broadcasts_to(value.shape, like.shape):
            raise ValueError(
                f"`constants[{name!r}]` has shape {list(value.shape)}, but its prior draws "
                f"{list(like.shape)}. Give one value of that shape."
            )
        message["value"] = value = value.to(like).expand_as(like)
        if not (prior.support.check(value).all() and value.isfinite().all()):
            raise ValueError(
                f"`constants[{name!r}]` is {value.tolist()!r:.60}, outside the support of its "
                f"prior, {prior.support}. Give a value within it, or change the prior."
            )

    def _pyro_post_sample(self, message: Any) -> None:
        name, value = message["name"], message["value"]
        if is_deterministic_site(message):
            self.values[name] = value
        elif message["is_observed"]:
            self.observed += [] if isinstance(message["fn"], Delta) else [name]
        elif not is_bookkeeping(message):
            self.values[name] = value
            self.reals[name] = biject_to(message["fn"].support).inv(value).nan_to_num(0, 20, -20)


@torch.no_grad()
def simulate_rows(
    model: "BridgeModel", constants: Mapping[str, Any], seed: int | None
) -> tuple[list[Observations], dict[str, Tensor]]:
    """Simulate the model's observations at their existing times.

    Args:
        constants: Values for some of the global latents. The rest are drawn from their priors.

    Returns:
        Copies of the model's ``Observations`` with simulated values; and the true values by name:
        the constants, the individuals' random effects, and the latent ``"states"``.
    """
    if not isinstance(constants, Mapping):
        raise TypeError(
            f"`constants` must map names to values, not be a {type(constants).__name__}."
        )
    known = [] if model.prior is None else list(model.prior.centres)
    if unknown := sorted(constants.keys() - set(known), key=str):
        raise ValueError(
            f"`constants` has {unknown}, but the model's constants are {known}. Effects are drawn "
            "anew for each individual; fix the constants of their prior instead."
        )
    with seeded(seed), handler_stack([]):
        drawn = _Constants(constants)
        if model.prior is not None:
            with drawn, program_scope(0):
                model.prior.sample_constants()
        if drawn.observed and constants.keys() < set(known):
            raise ValueError(
                f"simulate() cannot draw from a prior with the observed sites {drawn.observed}. "
                f"Pass all of {known} in `constants`, for example as draws from NUTS."
            )
        program = Generative(model, drawn.reals)  # chooses solver steps for these constants
        fixed = {name: drawn.values[name] for name in drawn.reals}
        with poutine.trace() as tracer, poutine.condition(data=fixed), program_scope(0):
            states, rows = program.run(predict=True)

    effects = [] if model.prior is None else model.prior.individual_sites
    sites: Any = tracer.trace.nodes
    truth = drawn.values | {name: sites[name]["value"] for name in effects}
    if "states" in truth:
        raise ValueError(
            "simulate() keeps the name 'states' for the true states; rename that site."
        )
    observations = list(map(copy.copy, model.observations))
    for name, item in zip(model.observation_names, observations, strict=True):
        item.values = _merge_simulated(item.values, rows[name], name, program.kept_rows(name))
    return observations, truth | {"states": states}


def _merge_simulated(old: Values, new: Any, name: str, kept: Tensor) -> Any:
    """Return the simulated values ``new`` with the structure, shape and dtype of ``old``.

    Entries that are NaN in ``old`` stay NaN, and the rows with the indices ``kept`` keep their old
    values. ``name`` identifies the observations in error messages.
    """
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        return {key: _merge_simulated(old[key], new[key], name, kept) for key in old}
    if not (isinstance(old, Tensor) and isinstance(new, Tensor) and old.numel() == new.numel()):
        raise LikelihoodError(
            f"The likelihood of {name!r} does not return an observation like those it was given, "
            "so it cannot simulate. Let it draw one when y=None, and end with `return "
            "pyro.sample(...)`."
        )
    is_kept = old.isnan().index_fill(0, kept.to(old.device), True)
    new = old.where(is_kept, new.to(old).reshape(old.shape))
    if not (new.isfinite() | is_kept).all():
        raise DivergenceError(
            f"The simulated rows of {name!r} are not finite, since the dynamics blow up under "
            "these constants. Narrow their priors, or pass `constants`."
        )
    return new
