"""A likelihood program, run on batches: its log-density, its draws, its sites in a model."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.handlers import (
    Broadcast,
    Expose,
    Site,
    hide_samples,
    is_bookkeeping,
    program_scope,
)

Likelihood = Callable[..., Any]
Values = Tensor | dict[str, Tensor]

PROGRAM_FAULTS = (RuntimeError, ValueError, TypeError, IndexError, KeyError, AssertionError)


@dataclass(frozen=True)
class Unsaved:
    """Stands for the user's code in a bridge that was loaded without it."""

    argument: str

    def __call__(self, *_: Any, **__: Any) -> Any:
        raise ValueError(f"The file holds no code; pass `{self.argument}` to load().")


def map_values(function: Callable[[Tensor], Tensor], values: Values) -> Values:
    """Apply ``function`` to a tensor, or to each tensor of a dictionary."""
    if isinstance(values, dict):
        return {key: function(value) for key, value in values.items()}
    return function(values)


@dataclass(frozen=True, eq=False)
class Rows:
    """Observed values and their covariates, with the same leading dimensions."""

    values: Values
    covariates: dict[str, Tensor]

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """Concatenate rows of one kind."""

        def cat(items: list[Any]) -> Any:
            if isinstance(items[0], Tensor):
                return torch.cat(items)
            return {key: cat([item[key] for item in items]) for key in items[0]}

        return cls(cat([part.values for part in parts]), cat([part.covariates for part in parts]))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        covariates = {key: function(value) for key, value in self.covariates.items()}
        return Rows(map_values(function, self.values), covariates)

    def __getitem__(self, index: Any) -> "Rows":
        return self.map(lambda value: value[index])

    def __len__(self) -> int:
        return len(self.tensors[0])

    @property
    def tensors(self) -> list[Tensor]:
        return list(self.values.values()) if isinstance(self.values, dict) else [self.values]

    @property
    def width(self) -> int:
        """The count of numbers in one observation."""
        return sum(math.prod(value.shape[1:]) for value in self.tensors)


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

    @property
    def is_random(self) -> bool:
        """Whether the density is an estimate."""
        return any(not site.observed and site.support is None for site in self.sites.values())

    def log_prob(self, x: Tensor, rows: Rows) -> Tensor:
        """Return ``log p(y | x)``, shaped like the broadcast batch."""
        with program_scope(2):
            if not self.is_random:
                return self._log_prob_once(x, rows)
            draws = [self._log_prob_once(x, rows) for _ in range(self.latent_draws)]
        return torch.stack(draws).logsumexp(0) - math.log(self.latent_draws)

    def trace(self, x: Tensor, rows: Rows, fixed: Mapping[str, Tensor]) -> dict[str, Any]:
        """Run the program with some latents ``fixed``, and return its sites."""
        handler = Broadcast(self.sites, _batch(x, rows), fixed)
        with hide_samples(), poutine.trace() as tracer, handler, program_scope(2):
            self.likelihood(x, rows.values, **rows.covariates)
        return density_sites(tracer.trace)

    def draw(self, x: Tensor, rows: Rows) -> Values:
        """Draw one observation for each pair of a state and a row's covariates."""
        try:
            with hide_samples(), Broadcast(self.sites, _batch(x, rows), {}), program_scope(2):
                drawn = self.likelihood(x, None, **rows.covariates)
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

    def expose(
        self, x: Tensor, rows: Rows, batch: torch.Size, *, suffix: str, folded: int, predict: bool
    ) -> Any:
        """Run the program in view of the enclosing handlers."""
        outer, inner = Expose(self.sites, batch, suffix, folded), Broadcast(self.sites, batch, {})
        with outer, inner, program_scope(len(batch)):
            return self.likelihood(x, None if predict else rows.values, **rows.covariates)

    def _log_prob_once(self, x: Tensor, rows: Rows) -> Tensor:
        supports = {
            name: [value.to(x.device).expand(1, 1, *site.shape, *value.shape) for value in values]
            for name, site in self.sites.items()
            if (values := site.support) is not None
        }
        drawn: dict[str, Tensor] = {}
        runs = []
        for combination in itertools.product(*supports.values()):
            sites = self.trace(x, rows, drawn | dict(zip(supports, combination, strict=True)))
            drawn = {name: site["value"] for name, site in sites.items() if not site["is_observed"]}
            runs.append(
                {
                    name: self._site_log_prob(name, site, _batch(x, rows))
                    for name, site in sites.items()
                    if site["is_observed"] or name in supports
                }
            )
        terms = self._sum_out(runs) if supports else list(runs[0].values())
        totals = [flatten(term, 2).sum(-1) if term.dim() > 2 else term for term in terms]
        return sum(totals[1:], totals[0])

    def _site_log_prob(self, name: str, site: Any, batch: torch.Size) -> Tensor:
        log_prob = scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])
        expected = batch + self.sites[name].shape
        try:
            return log_prob.expand(expected)
        except RuntimeError:
            raise LikelihoodError(
                f"Site {name!r} has a log-probability of shape {list(log_prob.shape)} for "
                f"{batch[0]} states and {batch[1]} observations, not {list(expected)}."
            ) from None

    def _sum_out(self, runs: list[dict[str, Tensor]]) -> list[Tensor]:
        """Sum the finite latents out of one run per combination, innermost plates first."""
        sizes = {
            name: len(site.support) for name, site in self.sites.items() if site.support is not None
        }
        terms = [
            (torch.stack([run[name] for run in runs]), self.sites[name].plates) for name in runs[0]
        ]
        terms = [(term.unflatten(0, tuple(sizes.values())), plates) for term, plates in terms]
        for name in sorted(sizes, key=lambda name: -len(self.sites[name].plates)):
            site, axis = self.sites[name], list(sizes).index(name)
            inside = [_sum_to(t, len(sizes) + 2, site.shape) for t, p in terms if p >= site.plates]
            terms = [(t.narrow(axis, 0, 1), p) for t, p in terms if not p >= site.plates]
            terms.append((sum(inside[1:], inside[0]).logsumexp(axis, keepdim=True), site.plates))
        return [term[(0,) * len(sizes)] for term, _ in terms]


def _batch(x: Tensor, rows: Rows) -> torch.Size:
    return torch.Size(map(max, x.shape[:2], rows.tensors[0].shape[:2]))


def _sum_to(term: Tensor, lead: int, shape: torch.Size) -> Tensor:
    """Sum the plate dimensions, which follow the first ``lead``, down to ``shape``."""
    padding = (1,) * (term.dim() - lead - len(shape))
    summed = term.sum_to_size(*term.shape[:lead], *padding, *shape)
    return summed.reshape(*term.shape[:lead], *shape)
