"""The Pyro program that samples all the constants: of the dynamics, likelihoods and initial state.

A *constant* is a global latent site. An *effect* is a latent site that each individual draws, as a
function of standard normal noise. A *parameter* is a ``pyro.param`` or a module's weight, and gets
a point estimate. *Internal* states are the user's states after ``Space.inward``.
"""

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

MAX_CONSTANTS = 256  # each costs two simulations in every step towards the posterior's mode
_FEASIBILITY_TRIES = 200  # points tried in the search for constants with a finite log prior
_PROBE_INDIVIDUALS = 37  # in the run that checks a program; raised if a site has this size
_DEFAULT_INDIVIDUALS = 64  # whose effects a draw uses until `Draw.given` selects others


@dataclass(frozen=True, eq=False)
class Draw:
    """The model evaluated at one value of every constant (global latent) and parameter.

    Attributes:
        dynamics: The drift, diffusion, growth and initial state, in internal coordinates.
        values: The values of the constants and of the deterministic sites, by name.
        terms: Each site's term of the log prior density.
        scope: Returns a context in which the likelihoods see this draw's parameter values.
        for_individuals: Maps standard normal noise ``[n, num_effects]`` to the dynamics and random
            effects of ``n`` individuals. It is ``None`` if individuals do not differ.
        num_effects: The size of one individual's noise; its last entry selects any covariates.
        arms: In an experiment, the draw of each arm, with the dynamics of that arm's condition.
    """

    dynamics: Dynamics
    values: dict[str, Tensor]
    terms: Mapping[str, Tensor]
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext
    for_individuals: Callable[[Tensor], tuple[Dynamics, dict[str, Tensor]]] | None = None
    num_effects: int = 0
    arms: Sequence["Draw"] = ()

    @property
    def log_prior(self) -> Any:
        """The log prior density of the unconstrained constants, plus any ``pyro.factor`` terms.

        It includes the log Jacobians, and the observed sites of the dynamics' program.
        """
        return sum(self.terms.values(), 0.0)

    def of_arm(self, number: int) -> "Draw":
        """Return the draw for arm ``number`` of an experiment, or ``self`` if there are no arms."""
        return self.arms[number] if self.arms else self

    def given(self, noise: Tensor, like: Tensor) -> "Draw":
        """Return this draw with the dynamics of the individuals whose effects come from ``noise``.

        Args:
            noise: The standard normal noise ``[*batch, num_effects]`` behind the random effects.
            like: One state ``[*event]``, for its shape.
        """
        if (run := self.for_individuals) is None:
            return self
        dynamics = individually(lambda rows: run(rows)[0], noise, like)
        start_varies = isinstance(dynamics.initial, Tensor) and dynamics.initial.dim() > like.dim()
        if not start_varies:
            dynamics = replace(dynamics, initial=self.dynamics.initial)
        return replace(self, dynamics=dynamics)

    def with_known_noise(self, known: Tensor) -> "Draw":
        """Return this draw with the last columns of the random effects' noise fixed to ``known``.

        ``known`` is ``[n, size]``, with a row per individual. The result takes noise with ``size``
        fewer columns, and appends ``known[i % n]`` to its row ``i``.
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
    """The result of running a :class:`Prior` as a Pyro program.

    Attributes:
        constants: The sampled global latents, by site name.
        start: The initial state or distribution that the program declares, in the user's units.
        dynamics_of: Maps the indices ``[n]`` of individuals to their dynamics, in internal
            coordinates and in that order.
    """

    constants: dict[str, Tensor]
    start: Any
    dynamics_of: Callable[[Tensor], Dynamics]


class Prior:
    """The prior over all constants (global latents): the dynamics', then the likelihoods'.

    It runs as a Pyro program (:meth:`sample`), or is evaluated at given values (:meth:`at`).
    Construction runs the user's program to validate it, and to find its sites and parameters.

    Args:
        program: The program of the dynamics, or ``None`` if the model has a fixed drift and
            diffusion.
        snapshots: The observations, whose likelihoods may have constants.
        states: A few internal states ``[n, *event]``, at which the drift, diffusion and growth are
            checked.
        grid: The times at which those functions are checked.
        space: The map from internal states to the user's, for which the program is written.
        column: Returns the observed individuals' values of a covariate, given its name.
        start: Maps the declared initial state and the constants to the initial state to use. It may
            sample further constants.
        learned: Parameters of the likelihoods that are learned together with the dynamics' own.

    Attributes:
        centres: The centre of each constant's prior, in Pyro's unconstrained space.
        widths: The scale of each constant's prior in that space.
        parameters: The dynamics' point parameters, followed by ``learned``.
        effects: The shape of each random effect: a site that is drawn once per individual.
        covariates: The observed values of the covariates that the program asks for.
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
        self._reads_when_called = True  # whether calling the drift etc. reads sites or parameters
        self._modules = bayesian_modules(program)
        with seeded(0), torch.enable_grad():
            count = self._unused_length(column)
            density, own = self._check(count, column)
            _, own_on_rerun = self._check(count, column)
        if list(map(id, own)) != list(map(id, own_on_rerun)):
            raise ValueError(
                "`dynamics` makes new parameters each time that it runs, so they cannot be "
                "learned. Build modules outside the program, or use pyro.param."
            )
        # A prior of plain numbers is on the CPU, but its draws have to meet the states.
        self.centres = {name: value.to(states.device) for name, value in density.reals.items()}
        self.widths = {name: value.to(states.device) for name, value in density.widths.items()}
        self.num_own_parameters = len(own)
        self.parameters = Parameters([*own, *(p for p in learned if all(p is not q for q in own))])
        self._learns_likelihood = bool(learned)
        self._reads_when_called = self._functions_read()
        self.centres = self._feasible_constants()
        if (count := sum(value.numel() for value in self.centres.values())) > MAX_CONSTANTS:
            raise ValueError(
                f"The model samples {count} constants, and a posterior is found for at most "
                f"{MAX_CONSTANTS}. Make the large sites pyro.param or a module."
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
        """Sample the constants (global latents) of the dynamics and likelihoods as Pyro sites.

        Returns:
            The dynamics, in the user's units, of the median individual (whose random effects have
            zero noise); and the constants' values by name.
        """
        once = Once()
        return self._sample_constants(once), once.values

    def sample(
        self, plate: CondIndepStackFrame | None, covariates: Callable[[], Mapping[str, Tensor]]
    ) -> Sampled:
        """Run as a Pyro program: sample the constants, and then the individuals' random effects.

        Args:
            plate: The plate of the individuals, or ``None`` for a single individual.
            covariates: Returns the individuals' covariates ``[individuals, ...]`` by name.
        """
        declared, constants = self.sample_constants()
        if not self.num_effects:
            shared = self._internal(replace(declared, initial=None), constants, nullcontext)
            return Sampled(constants, declared.initial, lambda _: shared)
        columns = covariates()
        effects = EffectsAsSites(self.effects, self._derived, plate, columns)
        with Once(constants), effects, as_if_called(self._modules):
            start = self._dynamics().initial

        def rerun(indices: Tensor) -> Dynamics:
            selected = {name: value[indices[:, 0]] for name, value in effects.values.items()}
            lookup = GivenCovariates(lambda name: columns[name][indices[:, 0]])
            with hide_samples(), Once(constants | selected), lookup, program_scope(0):
                with as_if_called(self._modules):
                    dynamics = self._dynamics()
                return self._internal(replace(dynamics, initial=None), constants, nullcontext)

        return Sampled(
            constants, start, lambda indices: individually(rerun, indices[:, None], self.states[0])
        )

    def at(self, reals: Mapping[str, Tensor], parameters: Sequence[Tensor] | None = None) -> Draw:
        """Return the dynamics and the log prior at the unconstrained constants ``reals``.

        ``parameters`` defaults to the parameters' current values. With random effects, the dynamics
        are those of a fixed sample of individuals, until :meth:`Draw.given` selects others.
        """
        values = self.parameters.current() if parameters is None else parameters
        scope = partial(self.parameters.replaced_by, values)
        density = PriorDensity(reals)
        with hide_samples(), density, program_scope(0), scope():
            dynamics, constants = self._run(Once(), scope)
        draw = Draw(dynamics, density.values, density.terms)
        draw = replace(draw, scope=scope) if self._learns_likelihood else draw
        if not self.num_effects:
            return draw
        run = partial(self._for_individuals, constants, scope)
        draw = replace(draw, for_individuals=run, num_effects=self.num_effects)
        typical = draw.given(self._default_noise, self.states[0]).dynamics
        start = dynamics.initial
        start = start.reshape(self.states.shape[1:]) if isinstance(start, Tensor) else start
        return replace(draw, dynamics=replace(typical, initial=start))

    def of_arm(
        self, number: int, reals: Mapping[str, Tensor], parameters: Sequence[Tensor] = ()
    ) -> tuple["Prior", dict[str, Tensor], list[Tensor]]:
        """Return the prior of an experiment's arm ``number``, with its constants and parameters.

        A single model is its own only arm, and keeps all of ``reals`` and ``parameters``.
        """
        return self, dict(reals), list(parameters)

    def _run(self, once: Once, scope: Any) -> tuple[Dynamics, dict[str, Tensor]]:
        """Sample every constant, including the initial state's, under the handler ``once``.

        Constants are global latents, and ``once`` samples each name once and replays it afterwards.
        The median individual is the one whose random effects have zero noise.

        Returns:
            The median individual's dynamics in internal coordinates, whose functions see the
            parameter values that ``scope()`` substitutes; and the constants by name.
        """
        dynamics = self._internal(self._sample_constants(once), once.values, scope)
        if self.start is not None:
            with once, as_if_called(self._modules):
                dynamics = replace(dynamics, initial=self.start(dynamics.initial, once.values))
        return dynamics, once.values

    def _sample_constants(self, once: Once) -> Dynamics:
        """Sample the constants of the dynamics and the likelihoods, recording them in ``once``.

        Constants are global latents, and the handler ``once`` samples each name only once. The
        median individual is the one whose random effects have zero noise.

        Returns:
            The median individual's dynamics, in the user's units.
        """
        with once, as_if_called(self._modules):
            with self._median_individual():
                dynamics = self._dynamics()
            if self._reads_when_called:
                with _hide_observed():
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
        """Return the internal dynamics and the random effects of ``n`` individuals.

        Args:
            constants: The values at which the global latents are held.
            scope: Returns a context that substitutes the parameters' values.
            noise: The standard normal noise ``[n, num_effects]`` behind the effects.
        """
        effects = self._effects_from(noise)
        with hide_samples(), Once(constants), effects, program_scope(0), scope():
            with as_if_called(self._modules):
                dynamics = self._dynamics()
            return self._internal(dynamics, constants, scope), effects.values

    def _effects_from(self, noise: Tensor) -> EffectsFromNoise:
        """Return a Pyro handler that computes individuals' random effects from standard normals.

        ``noise`` is ``[n, num_effects]``, with a row per individual. If the dynamics read
        covariates, its last column selects the observed individual whose covariates are supplied.
        """
        covariates = self.covariates.at(noise[:, -1])
        return EffectsFromNoise(self.effects, self._derived, noise, covariates)

    def _internal(
        self, dynamics: Dynamics, constants: Mapping[str, Tensor], scope: Any
    ) -> Dynamics:
        """Transform the user's dynamics to internal coordinates, by Itô's formula.

        A drift, diffusion or growth that reads sites or parameters when it is called is first bound
        to ``constants``, and to the parameter values that ``scope()`` substitutes.
        """
        if self._reads_when_called:
            parts = {name: getattr(dynamics, name) for name in ("drift", "diffusion", "growth")}
            bound = {
                name: _bound(part, constants, scope, self._modules)
                for name, part in parts.items()
                if callable(part)
            }
            dynamics = replace(dynamics, **bound)
        return inward_dynamics(dynamics, self.space, self.states.dim() - 1)

    def _median_individual(self) -> Any:
        """Return a context that sets each random effect to its median, by giving it zero noise."""
        return self._effects_from(self._default_noise[:1]) if self.num_effects else nullcontext()

    @cached_property
    def _default_noise(self) -> Tensor:
        """Fixed standard normals ``[64, num_effects]`` behind 64 individuals' random effects.

        Row 0 is zero, which gives the median individual.
        """
        with seeded(0):
            noise = self.states.new_empty(_DEFAULT_INDIVIDUALS, self.num_effects).normal_()
        return torch.cat([0 * noise[:1], noise[1:]])

    def _dynamics(self) -> Dynamics:
        """Run the user's program under the current handlers, and return its ``Dynamics``.

        They are empty if the model has no dynamics program.
        """
        if self.program is None:
            return Dynamics()
        dynamics = returned(self.program, self.states[0])
        # Parameters are substituted inside torch operations, so multiply any bare one by 1.
        parts = {name: getattr(dynamics, name) for name in ("diffusion", "initial", "correlation")}
        passed: dict[str, Any] = {k: 1 * v for k, v in parts.items() if isinstance(v, Tensor)}
        return replace(dynamics, **passed)

    def _call_functions(self, dynamics: Dynamics, end: int = 0) -> None:
        """Call the drift, growth and diffusion once, to trigger the sites that they read.

        A ``PyroSample`` is drawn only when it is first read. ``end`` is 0 for a call at the start
        of the time span, or -1 for a call at its end and on shifted states.
        """
        x = self.space.outward((self.states[:1] if self.num_effects else self.states) + end / 7)
        for function in (dynamics.drift, dynamics.growth):
            if function is not None:
                function(x, time_tensor(self.grid.span[end]))
        if callable(dynamics.diffusion):
            evaluate(dynamics.diffusion, self.grid.midpoints[end], x)

    def _unused_length(self, column: Callable[[str], Tensor]) -> int:
        """Return a batch size of individuals that cannot be mistaken for another dimension.

        It is the first integer from 37 that is not a dimension of the state, the leading dimension
        of a site in a run for one individual, or the number of the dynamics' discontinuity times.
        ``column`` returns a covariate's observed values, given its name.
        """
        single = FindEffects(1, column)
        with hide_samples(), PriorDensity({}), program_scope(0), Once(), _hide_observed(), single:
            breaks = self._dynamics().breaks
        used = {len(breaks), *single.lengths.values(), *self.states.shape[1:]}
        return next(count for count in itertools.count(_PROBE_INDIVIDUALS) if count not in used)

    def _check(
        self, count: int, column: Callable[[str], Tensor]
    ) -> tuple[PriorDensity, list[Tensor]]:
        """Validate the program at the priors' centres, and record its effects and covariates.

        Args:
            count: How many individuals to run it for, from :meth:`_unused_length`.
            column: Returns a covariate's observed values, given its name.

        Returns:
            The handler that holds each constant's prior centre and scale; and the parameters, which
            are the autograd leaves of the dynamics' outputs.
        """
        density = PriorDensity({}, checks=True)
        individuals = FindEffects(count, column)
        with hide_samples(), density, program_scope(0):
            with Once(compares=True), _hide_observed(), individuals:
                dynamics = self._dynamics()
                x = self.space.outward(self.states)
                self.effects = individuals.sites
                self.covariates = Covariates(individuals.covariates)
                if self.num_effects:
                    require_usable(dynamics, density.reals, count)
                    self._derived = {k for k, n in individuals.lengths.items() if n == count}
                    x = x[torch.arange(count, device=x.device) % len(x)]
                outputs = checked_outputs(dynamics, x, self.grid, individually=self.num_effects > 0)
            self._run(Once(compares=True), nullcontext)
        return density, leaves(outputs)

    def _feasible_constants(self) -> dict[str, Tensor]:
        """Return unconstrained constants with a finite log prior: the priors' centres if possible.

        An observed site or a factor may exclude the centres. Then random points around them are
        tried, with a standard deviation that grows to four prior scales.
        """
        with seeded(0):
            for spread in torch.linspace(0, 4, _FEASIBILITY_TRIES, device="cpu").tolist():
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
        """Whether the drift, diffusion or growth reads a site or a parameter when it is called.

        Raise ``PriorError`` if one of them has an observed site, or a deterministic site that
        depends on the state or the time.
        """
        scope = self.parameters.replaced_by(self.parameters.current())
        with seeded(0), hide_samples(), PriorDensity(self.centres), program_scope(0), scope:
            with self._median_individual():
                dynamics = self._dynamics()
                reads_before = self.parameters.reads
            with Once() as once, _hide_observed():
                first, second = FixedSites(), FixedSites()
                for sites, end in ((first, 0), (second, -1)):
                    with sites:
                        self._call_functions(dynamics, end)
        first.require_same(second)
        reads_sites = bool(once.values or self._modules or first.values)
        return reads_sites or self.parameters.reads > reads_before


def _hide_observed() -> Any:
    """Return a handler that hides observed sites, so that a repeated run adds no second term."""
    return poutine.block(hide_fn=lambda m: m.get("is_observed", False) and not is_bookkeeping(m))


def _bound(function: Any, values: Mapping[str, Tensor], scope: Any, modules: list[Any]) -> Any:
    """Wrap ``function`` so that its sample sites take fixed ``values``, unseen by outer handlers.

    Args:
        scope: Returns a context that substitutes the parameters' values during each call.
        modules: The ``PyroModule`` objects whose ``PyroSample`` attributes it may read.
    """
    if isinstance(function, StateDiffusion):
        return replace(function, function=_bound(function.function, values, scope, modules))

    def call(*arguments: Any) -> Any:
        with hide_samples(), Once(values), program_scope(0), scope(), as_if_called(modules):
            return function(*arguments)

    return call
