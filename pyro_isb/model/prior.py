"""The one Pyro program that draws every constant: of the dynamics, the instrument and the start."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.poutine.indep_messenger import CondIndepStackFrame
from torch import Tensor

from pyro_isb._support.graph import leaves
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import StateDiffusion, evaluate, time_tensor
from pyro_isb.equation.dynamics import (
    Dynamics,
    DynamicsProgram,
    checked_outputs,
    require_program,
    returned,
)
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.space import Space
from pyro_isb.likelihoods.constants import PriorError
from pyro_isb.likelihoods.handlers import hide_samples, is_bookkeeping, program_scope
from pyro_isb.model.covariates import Covariates
from pyro_isb.model.effects import (
    EffectsAsSites,
    EffectsFromNoise,
    FindEffects,
    GivenCovariates,
    Sites,
    individually,
    require_usable,
)
from pyro_isb.model.families import Family
from pyro_isb.model.ito import inward_dynamics
from pyro_isb.model.modules import as_if_called, bayesian_modules
from pyro_isb.model.parameters import Parameters
from pyro_isb.model.sites import FixedSites, Once, OnlyConstants, PriorDensity
from pyro_isb.model.snapshot import Snapshot

MOST_CONSTANTS = 256  # each costs two simulations in every step towards the posterior's mode
_TRIES = 200
_PROBED = 37  # individuals in the run that checks a program, or the next count that no site has
_TYPICAL = 64  # individuals, who stand in until a draw is given its own


@dataclass(frozen=True, eq=False)
class Draw:
    """The model at one value of every constant and parameter, for internal states."""

    dynamics: Dynamics
    values: dict[str, Tensor]  # of the constants and the deterministic sites
    terms: Mapping[str, Tensor]  # of the log prior, by site
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext  # for likelihoods' parameters
    # The dynamics and the effects of the individuals with some standard normal noise [n, size]
    for_individuals: Callable[[Tensor], tuple[Dynamics, dict[str, Tensor]]] | None = None
    num_effects: int = 0  # that size, which includes one number for any covariates
    arms: Sequence["Draw"] = ()  # of an experiment, each with the dynamics of its own condition

    @property
    def log_prior(self) -> Any:
        """That of the unconstrained constants, with any observed sites of the dynamics."""
        return sum(self.terms.values(), 0.0)

    def of_arm(self, number: int) -> "Draw":
        """Return the draw as one arm of an experiment has it; outside an experiment, itself."""
        return self.arms[number] if self.arms else self

    def given(self, noise: Tensor, like: Tensor) -> "Draw":
        """Return the draw for the individuals whose effects have this noise."""
        if (run := self.for_individuals) is None:
            return self
        own = individually(lambda rows: run(rows)[0], noise, like)
        shared = not (isinstance(own.initial, Tensor) and own.initial.dim() > like.dim())
        return replace(
            self, dynamics=replace(own, initial=self.dynamics.initial) if shared else own
        )

    def knowing(self, known: Tensor) -> "Draw":
        """Return the draw for individuals whose last columns of noise are ``known`` ``[n, size]``.

        Its own noise lacks those columns, and has these individuals in order, any number of times.
        """
        if (run := self.for_individuals) is None or not known.shape[1]:
            return self

        def completed(noise: Tensor) -> tuple[Dynamics, dict[str, Tensor]]:
            rows = torch.arange(len(noise), device=known.device) % len(known)
            return run(torch.cat([noise, known[rows].to(noise)], 1))

        return replace(
            self, for_individuals=completed, num_effects=self.num_effects - known.shape[1]
        )


class Sampled(NamedTuple):
    """One run of a :class:`Prior` as a Pyro program.

    Attributes:
        start: The ``initial`` of the dynamics, in the user's units.
        dynamics_of: Returns the internal dynamics of the individuals with these numbers, in order.
    """

    constants: dict[str, Tensor]
    start: Any
    dynamics_of: Callable[[Tensor], Dynamics]


class Prior:
    """The program of the dynamics, followed by the constants of the likelihoods.

    Args:
        program: The dynamics, or ``None`` if the model's own drift and diffusion stand.
        snapshots: The observations, whose likelihoods may have constants.
        states: A few internal states ``[n, *event]``, on which the functions are checked.
        grid: The times at which they are checked.
        space: The map to the user's states, for which the program is written.
        column: Returns the observed individuals' values of a covariate that the program asks for.
        start: Turns the declared start into the one to use, given the constants so far. It may
            sample further ones.
        learned: Parameters of the likelihoods that are learned together with the dynamics' own.

    Attributes:
        centres: Each constant at the centre of its prior, in Pyro's unconstrained space.
        widths: The prior's spread there.
        parameters: The dynamics' point parameters, and then ``learned``.
        effects: The sites that are drawn for each individual, which are no constants.
        covariates: Those that the program asks for.
    """

    def __init__(
        self,
        program: DynamicsProgram | None,
        snapshots: Sequence[Snapshot],
        states: Tensor,
        grid: TimeGrid,
        space: Space,
        column: Callable[[str], Tensor],
        start: Callable[[Any, Mapping[str, Tensor]], Any] | None = None,
        learned: Sequence[Tensor] = (),
    ) -> None:
        if program is not None:
            require_program(program)
        self.program, self.states, self.grid, self.start = program, states, grid, start
        self.space = Space() if isinstance(program, Family) else space.seamless
        self.effects: Sites = {}
        self.covariates = Covariates({})
        self._derived: set[str] = set()  # the deterministic sites that depend on effects
        self.snapshots = list({s.name: s for s in snapshots if s.program.constants}.values())
        self._reads_late = True  # whether the functions themselves read constants or parameters
        self._modules = bayesian_modules(program)
        with seeded(0), torch.enable_grad():
            count = self._unused_length(column)
            first, second = self._check(count, column), self._check(count, column)
        if list(map(id, first[1])) != list(map(id, second[1])):
            raise ValueError(
                "`dynamics` makes new parameters each time that it runs, so they cannot be "
                "learned. Build modules outside the program, or use pyro.param."
            )
        # A prior of plain numbers is on the CPU, but its draws have to meet the states.
        self.centres = {name: value.to(states.device) for name, value in first[0].reals.items()}
        self.widths = {name: value.to(states.device) for name, value in first[0].widths.items()}
        own = first[1]
        self.num_own_parameters = len(own)
        self.parameters = Parameters([*own, *(p for p in learned if all(p is not q for q in own))])
        self._learns_likelihood = bool(learned)
        self._reads_late = self._functions_read()
        self.centres = self._possible_constants()
        if (count := sum(value.numel() for value in self.centres.values())) > MOST_CONSTANTS:
            raise ValueError(
                f"The model samples {count} constants, and a posterior is found for at most "
                f"{MOST_CONSTANTS}. Make the large sites pyro.param or a module."
            )

    @property
    def num_effects(self) -> int:
        """The size of the standard normal noise behind one individual's effects and covariates."""
        return sum(shape.numel() for shape in self.effects.values()) + bool(self.covariates)

    @property
    def individual_sites(self) -> list[str]:
        """The names of the effects, and of the deterministic sites that depend on them."""
        return [*self.effects, *sorted(self._derived)]

    def sample_constants(self) -> tuple[Dynamics, dict[str, Tensor]]:
        """Run the constants as Pyro sites. Return the median individual's dynamics, and them."""
        once = Once()
        return self._sample_constants(once), once.values

    def sample(
        self, plate: CondIndepStackFrame | None, covariates: Callable[[], Mapping[str, Tensor]]
    ) -> Sampled:
        """Run as a Pyro program: first the constants, and then the individuals' effects.

        Args:
            plate: That of the individuals, or ``None`` for a single one.
            covariates: Returns theirs, ``[individuals, ...]``.
        """
        declared, constants = self.sample_constants()
        if not self.num_effects:
            shared = self._internal(replace(declared, initial=None), constants, nullcontext)
            return Sampled(constants, declared.initial, lambda _: shared)
        known = covariates()
        effects = EffectsAsSites(self.effects, self._derived, plate, known)
        with Once(constants), effects, as_if_called(self._modules):
            start = self._dynamics().initial

        def rerun(numbers: Tensor) -> Dynamics:
            own = {name: value[numbers[:, 0]] for name, value in effects.values.items()}
            lookup = GivenCovariates(lambda name: known[name][numbers[:, 0]])
            with hide_samples(), Once(constants | own), lookup, program_scope(0):
                with as_if_called(self._modules):
                    dynamics = self._dynamics()
                return self._internal(replace(dynamics, initial=None), constants, nullcontext)

        return Sampled(
            constants, start, lambda who: individually(rerun, who[:, None], self.states[0])
        )

    def at(self, reals: Mapping[str, Tensor], parameters: Sequence[Tensor] | None = None) -> Draw:
        """Return the model at these unconstrained constants, and by default today's parameters."""
        values = self.parameters.current() if parameters is None else parameters
        scope, density = partial(self.parameters.replaced_by, values), PriorDensity(reals)
        with hide_samples(), density, program_scope(0), scope():
            dynamics, constants = self._run(Once(), scope)
        draw = Draw(dynamics, density.values, density.terms)
        draw = replace(draw, scope=scope) if self._learns_likelihood else draw
        if not self.num_effects:
            return draw
        run = partial(self._for_individuals, constants, scope)
        draw = replace(draw, for_individuals=run, num_effects=self.num_effects)
        typical, start = draw.given(self._typical, self.states[0]).dynamics, dynamics.initial
        start = start.reshape(self.states.shape[1:]) if isinstance(start, Tensor) else start
        return replace(draw, dynamics=replace(typical, initial=start))

    def of_arm(
        self, number: int, reals: Mapping[str, Tensor], parameters: Sequence[Tensor] = ()
    ) -> tuple["Prior", dict[str, Tensor], list[Tensor]]:
        """Return one arm's prior, and its share of these values. A lone model has them all."""
        return self, dict(reals), list(parameters)

    def _run(self, once: Once, scope: Any) -> tuple[Dynamics, dict[str, Tensor]]:
        """Return the median individual's internal dynamics and start, and the constants."""
        dynamics = self._internal(self._sample_constants(once), once.values, scope)
        if self.start is not None:
            with once, as_if_called(self._modules):
                dynamics = replace(dynamics, initial=self.start(dynamics.initial, once.values))
        return dynamics, once.values

    def _sample_constants(self, once: Once) -> Dynamics:
        """Sample the dynamics' constants and the likelihoods'. Return the dynamics as declared."""
        with once, as_if_called(self._modules):
            with self._median_individual():
                dynamics = self._dynamics()
            if self._reads_late:
                with _unobserved():
                    self._call_functions(dynamics)
            for snapshot in self.snapshots:
                for k in (0, -1) if once.compares else (0,):
                    row, program = snapshot.rows[k], snapshot.program
                    with OnlyConstants(program.prefix), program_scope(0):
                        program.likelihood(
                            program.seen(self.states[k]), row.values, **row.covariates
                        )
        return dynamics

    def _for_individuals(
        self, constants: Mapping[str, Tensor], scope: Any, noise: Tensor
    ) -> tuple[Dynamics, dict[str, Tensor]]:
        effects = self._effects_from(noise)
        with hide_samples(), Once(constants), effects, program_scope(0), scope():
            with as_if_called(self._modules):
                dynamics = self._dynamics()
            return self._internal(dynamics, constants, scope), effects.values

    def _effects_from(self, noise: Tensor) -> EffectsFromNoise:
        covariates = self.covariates.at(noise[:, -1])
        return EffectsFromNoise(self.effects, self._derived, noise, covariates)

    def _internal(
        self, dynamics: Dynamics, constants: Mapping[str, Tensor], scope: Any
    ) -> Dynamics:
        """Return the dynamics for internal states, whose functions keep these constants."""
        if self._reads_late:
            parts = {name: getattr(dynamics, name) for name in ("drift", "diffusion", "growth")}
            bound = {
                name: _bound(part, constants, scope, self._modules)
                for name, part in parts.items()
                if callable(part)
            }
            dynamics = replace(dynamics, **bound)
        return inward_dynamics(dynamics, self.space, self.states.dim() - 1)

    def _median_individual(self) -> Any:
        return self._effects_from(self._typical[:1]) if self.num_effects else nullcontext()

    @cached_property
    def _typical(self) -> Tensor:
        with seeded(0):
            noise = self.states.new_empty(_TYPICAL, self.num_effects).normal_()
        return torch.cat([0 * noise[:1], noise[1:]])

    def _dynamics(self) -> Dynamics:
        if self.program is None:
            return Dynamics()
        dynamics = returned(self.program, self.states[0])
        # A parameter that is returned as it stands has to pass one operation, to be replaced.
        parts = {name: getattr(dynamics, name) for name in ("diffusion", "initial", "correlation")}
        passed: dict[str, Any] = {k: 1 * v for k, v in parts.items() if isinstance(v, Tensor)}
        return replace(dynamics, **passed)

    def _call_functions(self, dynamics: Dynamics, end: int = 0) -> None:
        """Call each function once, since a ``PyroSample`` is drawn only when it is first read.

        The call is at the first or the last ``end`` of the span, each with states of its own.
        """
        x = self.space.outward((self.states[:1] if self.num_effects else self.states) + end / 7)
        for function in (dynamics.drift, dynamics.growth):
            if function is not None:
                function(x, time_tensor(self.grid.span[end]))
        if callable(dynamics.diffusion):
            evaluate(dynamics.diffusion, self.grid.midpoints[end], x)

    def _unused_length(self, column: Callable[[str], Tensor]) -> int:
        """Return a number of individuals that cannot be mistaken for a dimension of one of them."""
        single = FindEffects(1, column)
        with hide_samples(), PriorDensity({}), program_scope(0), Once(), _unobserved(), single:
            breaks = self._dynamics().breaks
        used = {len(breaks), *single.lengths.values(), *self.states.shape[1:]}
        return next(count for count in itertools.count(_PROBED) if count not in used)

    def _check(
        self, count: int, column: Callable[[str], Tensor]
    ) -> tuple[PriorDensity, list[Tensor]]:
        """Run at the priors' centres, check the result, and find the parameters behind it.

        The effects and the covariates are found too, from a run for ``count`` individuals.
        """
        density, individuals = PriorDensity({}, checks=True), FindEffects(count, column)
        with hide_samples(), density, program_scope(0):
            with Once(compares=True), _unobserved(), individuals:
                dynamics, x = self._dynamics(), self.space.outward(self.states)
                self.effects, self.covariates = (
                    individuals.sites,
                    Covariates(individuals.covariates),
                )
                if self.num_effects:
                    require_usable(dynamics, density.reals, count)
                    self._derived = {k for k, n in individuals.lengths.items() if n == count}
                    x = x[torch.arange(count, device=x.device) % len(x)]
                outputs = checked_outputs(dynamics, x, self.grid, individually=self.num_effects > 0)
            self._run(Once(compares=True), nullcontext)
        return density, leaves(outputs)

    def _possible_constants(self) -> dict[str, Tensor]:
        """Return the priors' centres; or a point near them, if an observed site rules those out."""
        with seeded(0):
            for spread in torch.linspace(0, 4, _TRIES, device="cpu").tolist():
                reals = {
                    k: v + spread * self.widths[k] * torch.randn_like(v)
                    for k, v in self.centres.items()
                }
                if math.isfinite(self.at(reals).log_prior):
                    return reals
        raise PriorError(
            f"The log density of {list(self.centres)}, with any observed sites of `dynamics`, is "
            "not finite at the centre of their priors, nor around it. Check those sites' arguments."
        )

    def _functions_read(self) -> bool:
        """Whether the drift, diffusion or growth reads a site or a parameter when it is called."""
        scope = self.parameters.replaced_by(self.parameters.current())
        with seeded(0), hide_samples(), PriorDensity(self.centres), program_scope(0), scope:
            with self._median_individual():
                dynamics, before = self._dynamics(), self.parameters.reads
            with Once() as once, _unobserved():
                first, second = FixedSites(), FixedSites()
                for sites, order in ((first, 0), (second, -1)):
                    with sites:
                        self._call_functions(dynamics, order)
        first.require_same(second)
        return bool(once.values or self._modules or first.values) or self.parameters.reads > before


def _unobserved() -> Any:
    """Return a handler that hides observed sites, which would count twice in a second run."""
    return poutine.block(hide_fn=lambda m: m.get("is_observed", False) and not is_bookkeeping(m))


def _bound(function: Any, values: Mapping[str, Tensor], scope: Any, modules: list[Any]) -> Any:
    """Return ``function``, for which each site that it reads has the value that it had at first."""

    if isinstance(function, StateDiffusion):
        return replace(function, function=_bound(function.function, values, scope, modules))

    def call(*arguments: Any) -> Any:
        with hide_samples(), Once(values), program_scope(0), scope(), as_if_called(modules):
            return function(*arguments)

    return call
