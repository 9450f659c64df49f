"""Summing and integrating a likelihood's latents out.

The program runs once for each combination of its finite latents. All entries of a plate take the
same value in one run, and are summed out one by one afterwards, unless they act ``jointly``. Other
latents are drawn from their prior, afresh for each value of the finite ones that they may depend
on. As in Pyro's enumeration, a mask does not touch a latent's own probabilities, and the latents'
scale multiplies the logarithm of the sum.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.density import log_density
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.handlers import Chooser, Site

Run = Callable[[Chooser], dict[str, Any]]

_MOST_COMBINATIONS = 256


def log_evidence(
    run: Run, sites: Mapping[str, Site], batch: torch.Size, draws: int, *, jointly: bool
) -> Tensor:
    """Return the log density of the observed sites, shaped like ``batch``."""
    sums = [_Sum(run, sites, batch, jointly) for _ in range(draws)]
    estimates = [item.total() for item in sums]
    total = estimates[0] if draws == 1 else torch.stack(estimates).logsumexp(0) - math.log(draws)
    scale = sums[0].scale
    return total if scale is None else scale * total


def values_of(fn: Any) -> Tensor:
    """Return ``[count, *event]``: every value that some member of a batch can take."""
    largest = getattr(fn.support, "upper_bound", None)
    if isinstance(largest, Tensor):  # a binomial's count, which may differ by row
        return torch.arange(int(largest.max()) + 1, device=largest.device).to(largest.dtype)
    return fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)


def pick(fn: Any, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values at ``positions``, kept within the support, and which were in it."""
    values = values_of(fn)
    positions = positions.to(values.device)
    value, possible = values[positions.clamp_max(len(values) - 1)], positions < len(values)
    largest = getattr(fn.support, "upper_bound", None)
    if isinstance(largest, Tensor):
        return value.minimum(largest), possible & (value <= largest)
    return value, possible


class _Sum:
    """One estimate of the density, in units of the latents' scale."""

    def __init__(
        self, run: Run, sites: Mapping[str, Site], batch: torch.Size, jointly: bool
    ) -> None:
        self.run, self.sites, self.batch, self.jointly = run, sites, batch, jointly
        self.counts = {name: 1 for name, site in sites.items() if site.finite}  # seen so far
        self.drawn: dict[tuple[Any, ...], Tensor] = {}
        self.scale: Any = None

    def total(self) -> Tensor:
        runs: dict[tuple[int, ...], dict[str, Tensor]] = {}
        while True:  # until no run has shown a larger support
            counts = dict(self.counts)
            combinations = list(itertools.product(*map(range, self._sizes())))
            for combination in combinations:
                if combination not in runs:
                    runs[combination] = self._terms(dict(zip(counts, combination, strict=True)))
            if counts == self.counts:
                break
            if self.jointly:  # where the numbering of combinations depends on the counts
                runs.clear()
                self.drawn.clear()
        terms = self._sum_out([runs[item] for item in combinations])
        totals = [flatten(term, 2).sum(-1) if term.dim() > 2 else term for term in terms]
        return sum(totals[1:], totals[0])

    def _sizes(self) -> list[int]:
        """Return how many runs each finite latent takes."""
        sizes = [count ** self._shape(name).numel() for name, count in self.counts.items()]
        if math.prod(sizes) > _MOST_COMBINATIONS:
            why = ", since entries of a plate act together" if self.jointly else ""
            raise LikelihoodError(
                f"The discrete sites {list(self.counts)} have over {_MOST_COMBINATIONS} "
                f"combinations to sum over{why}. Use MixtureSameFamily, or the distribution of "
                "their sum."
            )
        return sizes

    def _shape(self, name: str) -> torch.Size:
        return self.sites[name].shape if self.jointly else torch.Size()

    def _plates(self, name: str) -> frozenset[str]:
        return frozenset() if self.jointly else self.sites[name].plates

    def _terms(self, combination: dict[str, int]) -> dict[str, Tensor]:
        """Run once, and return the log-probabilities of the observed and the finite sites."""
        counts, keys = dict(self.counts), {}
        possible: dict[str, Tensor] = {}

        def choose(message: Any) -> None:
            name, fn = message["name"], message["fn"]
            if name not in combination:
                parents = [k for k in possible if self._plates(k) <= self._plates(name)]
                keys[name] = (name, *(combination[parent] for parent in parents))
                message["value"] = self.drawn.get(keys[name])
                return
            self.counts[name] = max(self.counts[name], len(values_of(fn)))
            shape, base = self._shape(name), counts[name]
            digits = [combination[name] // base**k % base for k in range(shape.numel())]
            positions = torch.tensor(digits, device="cpu").reshape(shape)
            message["value"], possible[name] = pick(
                fn, positions.expand(1, 1, *self.sites[name].shape)
            )

        trace = self.run(choose)
        self.drawn |= {key: trace[name]["value"] for name, key in keys.items()}
        self._read_scale(trace)
        terms = {}
        for name, site in trace.items():
            if name not in keys:
                log_prob = log_density(site["fn"], site["value"])
                if name in possible:
                    log_prob = log_prob.masked_fill(~possible[name], -math.inf)
                else:
                    scale = self._relative_scale(site["scale"], len(self.sites[name].shape))
                    log_prob = scale_and_mask(log_prob, scale, site["mask"])
                terms[name] = self._expanded(name, log_prob)
        return terms

    def _read_scale(self, trace: dict[str, Any]) -> None:
        """Find the one scale of all the latents: a number, or one for each state and row."""
        scales = {name: site["scale"] for name, site in trace.items() if not site["is_observed"]}
        if all(not isinstance(scale, Tensor) and scale == 1 for scale in scales.values()):
            return
        like = trace[next(iter(scales))]["value"]
        columns = [
            flatten(self._expanded(name, torch.as_tensor(scale, device=like.device)), 2)
            for name, scale in scales.items()
        ]
        joined = torch.cat(columns, -1)
        if (joined != joined[..., :1]).any():
            raise LikelihoodError(
                f"The latent sites {list(scales)} are under different values of poutine.scale, "
                "which gives their sum no meaning. Put them all under one scale."
            )
        self.scale = joined[..., 0]

    def _relative_scale(self, scale: Any, rank: int) -> Any:
        if self.scale is None:
            return scale
        return scale / self.scale.reshape(*self.batch, *(1,) * rank).clamp_min(1e-30)

    def _expanded(self, name: str, log_prob: Tensor) -> Tensor:
        expected = self.batch + self.sites[name].shape
        try:
            return log_prob.expand(expected)
        except RuntimeError:
            raise ValueError(
                f"Site {name!r} has a log-probability of shape {list(log_prob.shape)} for "
                f"{self.batch[0]} states and {self.batch[1]} observations, not {list(expected)}."
            ) from None

    def _sum_out(self, runs: list[dict[str, Tensor]]) -> list[Tensor]:
        """Sum the finite latents out of one run per combination, innermost plates first."""
        names, sizes = list(self.counts), self._sizes()
        if not names:
            return list(runs[0].values())
        terms = [
            (torch.stack([run[name] for run in runs]).unflatten(0, sizes), self._plates(name))
            for name in runs[0]
        ]
        for name in sorted(names, key=lambda name: -len(self._plates(name))):
            plates, axis = self._plates(name), names.index(name)
            shape = self.sites[name].shape if plates else torch.Size()
            inside = [_sum_to(term, len(names) + 2, shape) for term, p in terms if p >= plates]
            terms = [(term.narrow(axis, 0, 1), p) for term, p in terms if not p >= plates]
            joined = sum(inside[1:], inside[0])
            ruled_out = joined.detach().amax(axis, keepdim=True) == -math.inf  # has no gradient
            total = joined.masked_fill(ruled_out, 0).logsumexp(axis, keepdim=True)
            terms.append((total.masked_fill(ruled_out, -math.inf), plates))
        return [term[(0,) * len(names)] for term, _ in terms]


def _sum_to(term: Tensor, lead: int, shape: torch.Size) -> Tensor:
    """Sum the plate dimensions, which follow the first ``lead``, down to ``shape``."""
    extra = term.dim() - lead - len(shape)
    term = term.reshape(*term.shape[:lead], *(1,) * -extra, *term.shape[lead:])
    summed = term.sum_to_size(*term.shape[:lead], *(1,) * extra, *shape)
    return summed.reshape(*term.shape[:lead], *shape)
