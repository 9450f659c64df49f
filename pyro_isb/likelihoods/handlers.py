"""Effect handlers that run a program written for one state on whole batches of states."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import Distribution

from pyro_isb._support.private_api import (
    is_deterministic_site,
    plate_dims_released,
    validates_arguments,
)
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.missing import leave_out_missing

batch_rank: ContextVar[int | None] = ContextVar("batch_rank", default=None)
"""How many leading dimensions of the state are a batch, while a likelihood runs."""


@dataclass(frozen=True)
class Site:
    """What one sample site looks like for one state and one observation."""

    shape: torch.Size  # of its log-probability: the program's own plates
    plates: frozenset[str]
    observed: bool
    discrete: bool  # whether it observes counts or categories
    finite: bool  # whether it is a latent whose values can be listed


Chooser = Callable[[Any], None]
"""Is given the message of each latent site, and may set its value."""


def is_bookkeeping(message: Any) -> bool:
    """Whether a sample message comes from a plate or ``pyro.deterministic``, and has no density."""
    return site_is_subsample(message) or is_deterministic_site(message)


def hide_samples() -> Messenger:
    """Return a handler that keeps sample sites, but not parameters, from outer handlers."""
    return poutine.block(hide_fn=lambda message: message["type"] != "param")


class Copies(Messenger):
    """Draw ``count`` copies of each site, as a plate would, but with no name or dimension to claim.

    So it cannot collide with the caller's plates, or with itself.
    """

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def _pyro_sample(self, message: Any) -> None:
        if not is_bookkeeping(message) and message["fn"].batch_shape[-1:] in ((), (1,)):
            message["fn"] = message["fn"].expand((*message["fn"].batch_shape[:-1], self.count))


@contextmanager
def program_scope(rank: int) -> Iterator[None]:
    """Let a likelihood run as if alone, on states with ``rank`` batch dimensions.

    Its own plates count dimensions from -1, whatever plates enclose it. Torch's argument checks
    are off: they would reject NaN, and make an error of a state outside a moving support.
    ``log_density`` gives such a state no density instead.
    """
    validating = validates_arguments()
    token = batch_rank.set(rank)
    Distribution.set_default_validate_args(False)
    try:
        with plate_dims_released():
            yield
    finally:
        Distribution.set_default_validate_args(validating)
        batch_rank.reset(token)


class Broadcast(Messenger):
    """Give each latent one draw per entry of ``batch``, and mask NaN out of observed values."""

    def __init__(
        self, sites: Mapping[str, Site], batch: torch.Size, choose: Chooser | None = None
    ) -> None:
        super().__init__()
        self.sites, self.batch, self.choose = sites, batch, choose

    def _pyro_sample(self, message: Any) -> None:
        if is_bookkeeping(message):
            return
        name, fn = message["name"], message["fn"]
        if message["is_observed"]:
            message["fn"], message["value"] = leave_out_missing(name, fn, message["value"])
        elif name in self.sites:
            message["fn"] = fn.expand(self.batch + self.sites[name].shape)
            if self.choose is not None:
                self.choose(message)
        if name not in self.sites and (message["is_observed"] or self.choose is not None):
            raise LikelihoodError(
                f"Site {name!r} appears only in some runs of the likelihood. Run the same sites "
                "every time, and switch them with a mask."
            )


class Expose(Messenger):
    """Present a likelihood's sites to outer handlers, under names that end in ``suffix``.

    The program's own plates, and the last ``folded`` batch dimensions, become event dimensions,
    so that any outer plate can stand to their left.
    """

    def __init__(
        self, sites: Mapping[str, Site], batch: torch.Size, suffix: str, folded: int
    ) -> None:
        super().__init__()
        self.sites, self.batch, self.suffix, self.folded = sites, batch, suffix, folded

    def _pyro_sample(self, message: Any) -> None:
        if site_is_subsample(message):
            message["stop"] = True
            return
        name = message["name"]
        message["name"], message["cond_indep_stack"] = name + self.suffix, ()
        if is_bookkeeping(message) or name not in self.sites:
            return
        fn, shape = message["fn"], self.sites[name].shape
        if message["mask"] is not None:
            fn, message["mask"] = dist.MaskedDistribution(fn, message["mask"]), None
        fn = fn.expand(torch.broadcast_shapes(fn.batch_shape, self.batch + shape))
        rank = len(shape) + self.folded
        message["fn"] = dist.Independent(fn, rank) if rank else fn
