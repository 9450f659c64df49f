"""A likelihood program, run on batches: its log-density, its draws, its sites in a model."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from pyro_isb._support.batching import over_batch
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.constants import Constants
from pyro_isb.likelihoods.factored import Factored
from pyro_isb.likelihoods.handlers import (
    Broadcast,
    Chooser,
    Expose,
    Site,
    hide_samples,
    is_bookkeeping,
    program_scope,
)
from pyro_isb.likelihoods.latents import log_evidence
from pyro_isb.likelihoods.rows import Rows, Values

Likelihood = Callable[..., Any]

IMPOSSIBLE = -1e30  # stands for a log-likelihood of -inf or NaN
PROGRAM_FAULTS = (RuntimeError, ValueError, TypeError, IndexError, KeyError, AssertionError)


@dataclass(frozen=True)
class Unsaved:
    """Stands for the user's code in a bridge that was loaded without it."""

    argument: str

    def __call__(self, *_: Any, **__: Any) -> Any:
        raise ValueError(f"The file holds no code; pass `{self.argument}` to load().")


def density_sites(trace: Any) -> dict[str, Any]:
    """Return the sample sites of a trace that carry a density."""
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not is_bookkeeping(site)
    }


@dataclass(frozen=True, eq=False)
class Program:
    """A checked likelihood. States and rows come with two batch dimensions, which broadcast.

    Finite latents are summed out exactly. Other latents are drawn from their prior,
    ``latent_draws`` times for each pair of a state and a row, which leaves the density unbiased.
    """

    likelihood: Likelihood
    sites: Mapping[str, Site]
    latent_draws: int
    covariates: frozenset[str]
    jointly: bool = False  # whether the entries of plated latents act together
    constants: Mapping[str, Tensor] = field(default_factory=dict)  # the values that it runs with
    prefix: str = ""  # of the names of a ready likelihood's constants
    outward: Callable[[Tensor], Tensor] | None = None  # from internal states to the user's

    def seen(self, x: Tensor) -> Tensor:
        """Return internal states as the likelihood is to get them."""
        return x if self.outward is None else self.outward(x)

    def given(self, values: Mapping[str, Tensor]) -> "Program":
        """Return the program with other values of its constants."""
        if not self.constants:
            return self
        return replace(self, constants={k: values.get(k, v) for k, v in self.constants.items()})

    def scope(self) -> AbstractContextManager[Any]:
        """Return the context in which the likelihood finds the values of its constants."""
        return Constants(self.constants, self.prefix)

    @property
    def is_random(self) -> bool:
        """Whether the density is an estimate."""
        return any(not site.observed and not site.finite for site in self.sites.values())

    @property
    def latents(self) -> list[str]:
        """The sites that are drawn anew for each row."""
        return [name for name, site in self.sites.items() if not site.observed]

    @property
    def has_fast_path(self) -> bool:
        """Whether the log density is an inner product of the state's and the row's features."""
        return isinstance(self.likelihood, Factored) and self.likelihood.factors(self.covariates)

    def log_prob(self, x: Tensor, rows: Rows, *, relative: bool = False) -> Tensor:
        """Return ``log p(y | x)``, shaped like the broadcast batch.

        With ``relative``, terms that depend on the row alone may be left out.
        """
        crossed = x.shape[1] == 1 == rows.tensors[0].shape[0]
        if isinstance(self.likelihood, Factored) and self.has_fast_path and (crossed or relative):
            with self.scope():
                return self.likelihood.inner_product(self.seen(x), rows, relative=relative)
        return self.traced_log_prob(x, rows)

    def traced_log_prob(self, x: Tensor, rows: Rows) -> Tensor:
        """Return ``log p(y | x)`` by running the program, whatever it is."""
        draws = self.latent_draws if self.is_random else 1
        run = partial(self.trace, x, rows)
        with program_scope(2):
            return log_evidence(run, self.sites, _batch(x, rows), draws, jointly=self.jointly)

    def trace(self, x: Tensor, rows: Rows, choose: Chooser | None = None) -> dict[str, Any]:
        """Run the program, with latents set by ``choose`` or else drawn, and return its sites."""
        handler = Broadcast(self.sites, _batch(x, rows), choose)
        with hide_samples(), poutine.trace() as tracer, handler, self.scope(), program_scope(2):
            self.likelihood(self.seen(x), rows.values, **rows.covariates)
        return density_sites(tracer.trace)

    def draw(self, x: Tensor, rows: Rows) -> Values:
        """Draw one observation for each pair of a state and a row's covariates."""
        handler = Broadcast(self.sites, _batch(x, rows))
        try:
            with hide_samples(), handler, self.scope(), program_scope(2):
                drawn = self.likelihood(self.seen(x), None, **rows.covariates)
        except (*PROGRAM_FAULTS, AttributeError) as error:
            raise LikelihoodError(
                f"The likelihood failed when called with y=None ({error}), so it cannot predict. "
                "Let it draw and return an observation in that case."
            ) from error
        if not isinstance(drawn, Tensor | dict):
            raise LikelihoodError(
                "The likelihood returned nothing when called with y=None, so it cannot predict. "
                "End it with `return pyro.sample(...)`."
            )
        return drawn

    def draw_under(self, constants: Mapping[str, Tensor], x: Tensor, rows: Rows) -> Values:
        """Like :meth:`draw`, with other values of the constants along the first axis of ``x``."""
        if not self.constants or not self.constants.keys() <= constants.keys():
            return self.draw(x, rows)
        like = self.draw(x[:1], rows[:1])
        keys = list(like) if isinstance(like, dict) else None
        found = self._under(
            constants, x, rows, lambda *inputs: Rows(Program.draw(*inputs), {}).tensors
        )
        return found[0] if keys is None else dict(zip(keys, found, strict=True))

    def log_prob_under(self, constants: Mapping[str, Tensor], x: Tensor, rows: Rows) -> Tensor:
        """Likewise for :meth:`log_prob`."""
        if not self.constants or not self.constants.keys() <= constants.keys():
            return self.log_prob(x, rows)
        return self._under(constants, x, rows, lambda *inputs: [Program.log_prob(*inputs)])[0]

    def _under(
        self, constants: Mapping[str, Tensor], x: Tensor, rows: Rows, method: Callable[..., Any]
    ) -> tuple[Tensor, ...]:
        def one(states: Tensor, number: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
            program = self.given(dict(zip(self.constants, values, strict=True)))
            return tuple(part[0] for part in method(program, states[None], rows[number[None]]))

        numbers = torch.arange(len(x), device=x.device) % len(rows)
        values = [constants[name] for name in self.constants]
        return over_batch(one, x, numbers, *values, randomness="different")

    def expose(
        self, x: Tensor, rows: Rows, batch: torch.Size, *, suffix: str, folded: int, predict: bool
    ) -> Any:
        """Run the program in view of the enclosing handlers."""
        outer, inner = Expose(self.sites, batch, suffix, folded), Broadcast(self.sites, batch)
        with outer, inner, self.scope(), program_scope(len(batch)):
            return self.likelihood(
                self.seen(x), None if predict else rows.values, **rows.covariates
            )


def _batch(x: Tensor, rows: Rows) -> torch.Size:
    return torch.Size(map(max, x.shape[:2], rows.tensors[0].shape[:2]))
