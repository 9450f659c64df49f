"""The one Pyro program that draws every constant: of the dynamics, the instrument and the start."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import biject_to

from pyro_isb._support.graph import leaves
from pyro_isb._support.random import seeded
from pyro_isb.likelihoods.constants import PriorError, full_name, is_constant, locate
from pyro_isb.likelihoods.handlers import hide_samples, is_bookkeeping, program_scope
from pyro_isb.model.diffusion import evaluate, time_tensor
from pyro_isb.model.dynamics import (
    Dynamics,
    DynamicsProgram,
    checked_outputs,
    require_program,
    returned,
)
from pyro_isb.model.grid import TimeGrid
from pyro_isb.model.modules import as_if_called, finding_modules
from pyro_isb.model.parameters import Parameters
from pyro_isb.model.snapshot import Snapshot

MOST_CONSTANTS = 256  # each costs two simulations in every step towards the posterior's mode


@dataclass(frozen=True, eq=False)
class Draw:
    """The model at one value of every constant and parameter."""

    dynamics: Dynamics
    values: dict[str, Tensor]  # of the constants and the deterministic sites
    log_prior: Any  # of the unconstrained constants, with any observed sites of the dynamics
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext  # for likelihoods' parameters


class Prior:
    """The program of the dynamics, followed by the constants of the likelihoods.

    Args:
        program: The dynamics, or ``None`` if the model's own drift and diffusion stand.
        snapshots: The observations, whose likelihoods may have constants.
        states: A few states ``[n, *event]``, on which the functions are checked.
        grid: The times at which they are checked.
        start: Turns the declared start into the one to use, given the constants so far. It may
            sample further ones.
        learned: Parameters of the likelihoods that are learned together with the dynamics' own.

    Attributes:
        centres: Each constant at the centre of its prior, in Pyro's unconstrained space.
        widths: The prior's spread there.
        parameters: The dynamics' point parameters, and then ``learned``.
    """

    def __init__(
        self,
        program: DynamicsProgram | None,
        snapshots: Sequence[Snapshot],
        states: Tensor,
        grid: TimeGrid,
        start: Callable[[Any, Mapping[str, Tensor]], Any] | None = None,
        learned: Sequence[Tensor] = (),
    ) -> None:
        if program is not None:
            require_program(program)
        self.program, self.states, self.grid, self.start = program, states, grid, start
        self.snapshots = list({s.name: s for s in snapshots if s.program.constants}.values())
        self._reads_late = True  # whether the functions themselves read constants or parameters
        self._modules: list[Any] = []
        with seeded(0), torch.enable_grad(), finding_modules(self._modules):
            first, second = self._check(), self._check()
        if list(map(id, first[1])) != list(map(id, second[1])):
            raise ValueError(
                "`dynamics` makes new parameters each time that it runs, so they cannot be "
                "learned. Build modules outside the program, or use pyro.param."
            )
        self.centres, self.widths, own = first[0].reals, first[0].widths, first[1]
        self.num_own_parameters = len(own)
        self.parameters = Parameters([*own, *(p for p in learned if all(p is not q for q in own))])
        self._learns_likelihood = bool(learned)
        self._reads_late = self._functions_read()
        if (count := sum(value.numel() for value in self.centres.values())) > MOST_CONSTANTS:
            raise ValueError(
                f"The model samples {count} constants, and a posterior is found for at most "
                f"{MOST_CONSTANTS}. Make the large sites pyro.param or a module."
            )

    def __call__(self) -> tuple[Dynamics, dict[str, Tensor]]:
        """Run as a Pyro program. Return the dynamics, and the value of each constant."""
        return self._run(_Once(), nullcontext)

    def at(self, reals: Mapping[str, Tensor], parameters: Sequence[Tensor] | None = None) -> Draw:
        """Return the model at these unconstrained constants, and by default today's parameters."""
        values = self.parameters.current() if parameters is None else parameters
        scope, density = partial(self.parameters.replaced_by, values), _Density(reals)
        with hide_samples(), density, program_scope(0), scope():
            dynamics = self._run(_Once(), scope)[0]
        draw = Draw(dynamics, density.values, density.log_prior)
        return replace(draw, scope=scope) if self._learns_likelihood else draw

    def _run(self, once: "_Once", scope: Any) -> tuple[Dynamics, dict[str, Tensor]]:
        with once, as_if_called(self._modules):
            dynamics = self._dynamics()
            if self._reads_late:
                with poutine.block(hide_fn=lambda message: message.get("is_observed", False)):
                    self._call_functions(dynamics)
            for snapshot in self.snapshots:
                for k in (0, -1) if once.compares else (0,):
                    row, program = snapshot.rows[k], snapshot.program
                    with _OnlyConstants(program.prefix), program_scope(0):
                        program.likelihood(self.states[k], row.values, **row.covariates)
            if self.start is not None:
                dynamics = replace(dynamics, initial=self.start(dynamics.initial, once.values))
        if self._reads_late:
            parts = {name: getattr(dynamics, name) for name in ("drift", "diffusion", "growth")}
            bound = {
                k: _bound(f, once.values, scope, self._modules)
                for k, f in parts.items()
                if callable(f)
            }
            dynamics = replace(dynamics, **bound)
        return dynamics, once.values

    def _dynamics(self) -> Dynamics:
        if self.program is None:
            return Dynamics()
        dynamics = returned(self.program, self.states[0])
        # A parameter that is returned as it stands has to pass one operation, to be replaced.
        parts = {name: getattr(dynamics, name) for name in ("diffusion", "initial")}
        passed: dict[str, Any] = {k: 1 * v for k, v in parts.items() if isinstance(v, Tensor)}
        return replace(dynamics, **passed)

    def _call_functions(self, dynamics: Dynamics) -> None:
        """Call each function once, since a ``PyroSample`` is drawn only when it is first read."""
        for function in (dynamics.drift, dynamics.growth):
            if function is not None:
                function(self.states, time_tensor(self.grid.span[0]))
        if callable(dynamics.diffusion):
            evaluate(dynamics.diffusion, self.grid.midpoints[0], self.states)

    def _check(self) -> tuple["_Density", list[Tensor]]:
        """Run at the priors' centres, check the result, and find the parameters behind it."""
        density = _Density({}, checks=True)
        with hide_samples(), density, program_scope(0):
            with _Once(compares=True), poutine.block(hide_fn=lambda m: m.get("is_observed", False)):
                outputs = checked_outputs(self._dynamics(), self.states, self.grid)
            density.log_prior = 0.0
            self._run(_Once(compares=True), nullcontext)
        if not math.isfinite(density.log_prior):
            raise PriorError(
                f"The log density of {list(density.reals)}, with any observed sites of `dynamics`, "
                "is not finite at the centre of their priors. Check those sites' arguments."
            )
        return density, leaves(outputs)

    def _functions_read(self) -> bool:
        """Whether the drift, diffusion or growth reads a site or a parameter when it is called."""
        scope = self.parameters.replaced_by(self.parameters.current())
        with seeded(0), hide_samples(), _Density(self.centres), program_scope(0), scope:
            dynamics, before = self._dynamics(), self.parameters.reads
            with _Once() as once, poutine.block(hide_fn=lambda m: m.get("is_observed", False)):
                self._call_functions(dynamics)
        return bool(once.values or self._modules) or self.parameters.reads > before


def _bound(function: Any, values: Mapping[str, Tensor], scope: Any, modules: list[Any]) -> Any:
    """Return ``function``, for which each site that it reads has the value that it had at first."""

    def call(*arguments: Any) -> Any:
        with hide_samples(), _Once(values), program_scope(0), scope(), as_if_called(modules):
            return function(*arguments)

    return call


class _Once(Messenger):
    """Lets the first site of each name through, and gives later ones the same value."""

    def __init__(self, values: Mapping[str, Tensor] | None = None, compares: bool = False) -> None:
        super().__init__()
        self.values, self.compares = dict(values or {}), compares
        self.priors: dict[str, Any] = {}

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

    def _pyro_post_sample(self, message: Any) -> None:
        if not (
            is_bookkeeping(message) or message["is_observed"] or message["name"] in self.values
        ):
            self.values[message["name"]] = message["value"]


def _alike(name: str, prior: Any, message: Any) -> bool:
    """Whether a site's prior has the same shape and the same draws as ``prior``."""
    if prior is message["fn"]:
        return True
    first, second = (torch.stack(locate(name, item)).double() for item in (prior, message["fn"]))
    return first.shape == second.shape and torch.allclose(first, second, 1e-4, 1e-6)


class _OnlyConstants(Messenger):
    """Shows a likelihood's constants to the outer handlers, and hides its other sites."""

    def __init__(self, prefix: str) -> None:
        super().__init__()
        self.prefix = prefix

    def _pyro_sample(self, message: Any) -> None:
        if is_constant(message):
            message["name"] = full_name(message, self.prefix)
        else:
            message["stop"] = True


class _Density(Messenger):
    """Sets each latent site from its unconstrained value in ``reals``, and sums the log density.

    A site that ``reals`` lacks is set to its prior's centre, and its width is recorded.
    """

    def __init__(self, reals: Mapping[str, Tensor], checks: bool = False) -> None:
        super().__init__()
        self.reals, self.checks = dict(reals), checks
        self.values: dict[str, Tensor] = {}
        self.widths: dict[str, Tensor] = {}
        self.log_prior: Any = 0.0

    def _pyro_sample(self, message: Any) -> None:
        name, prior, mask = message["name"], message["fn"], message["mask"]
        if is_bookkeeping(message):
            if message["infer"].get("_deterministic"):
                self.values[name] = message["value"]
            return
        if message["value"] is None:
            if name not in self.reals:
                self.reals[name], self.widths[name] = locate(name, prior)
            transform, mask = biject_to(prior.support), None  # a masked latent keeps its prior
            message["value"] = self.values[name] = transform(self.reals[name])
            volume = transform.log_abs_det_jacobian(self.reals[name], message["value"])
            self.log_prior = self.log_prior + volume.sum()
            if self.checks and prior.log_prob(self.values[name].detach()).requires_grad:
                raise PriorError(
                    f"The prior of {name!r} depends on a pyro.param or a module, which would "
                    "shrink it onto one value. Sample that number too, with a prior of its own."
                )
        log_prob = scale_and_mask(prior.log_prob(message["value"]), message["scale"], mask)
        self.log_prior = self.log_prior + log_prob.sum()
