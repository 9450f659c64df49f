"""The posterior of the constants, and the dynamics under each of its draws."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.batching import can_vectorise, over_batch
from pyro_isb._support.files import prefixed, section
from pyro_isb._support.random import seeded
from pyro_isb.equation.dynamics import Dynamics, DynamicsProgram
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import ExponentialRosenbrock, Solver
from pyro_isb.equation.space import Space
from pyro_isb.equation.step_size import choose_solver, slopes
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model.families import Family
from pyro_isb.model.ito import simplified
from pyro_isb.model.prior import Draw, Prior

CHAINS = 4
DRAWS = 1000  # from the posterior, chain after chain
GIVEN = "given"  # the name of dynamics that the model fixes, so that only constants are learned

_STABLE, _MOST_SHORTENING = 1.5, 64  # a step times the stiffness; Runge-Kutta fails from 2.8
_UNDETERMINED = 0.6  # of the prior's spread, which the posterior still has

Tensors = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A posterior as plain tensors, which are saved without code. It is empty for a point mass.

    Attributes:
        mode: The unconstrained constants at the most probable draw.
        reals: Their draws ``[DRAWS, ...]``.
        draws: The same draws as the program sees them, with its deterministic sites.
        narrowing: The posterior's spread over the prior's, for each unconstrained constant.
        parameters: The dynamics' point parameters, by position.
        family: The scales of a ready family.
        instrument: The likelihoods' constants at the most probable draw.
        sampler: How the posterior was found, and how well.
        states: ``visited``, some states that paths reach; and perhaps ``paths`` ``[num_times,
            DRAWS, *event]``, one under each draw. Those are a series' smoothed paths; or, if there
            is ``path_noise`` ``[DRAWS, size]``, new individuals whose effects have that noise.
        effects: Each tracked individual's, ``[DRAWS, individuals, ...]``.
        effects_noise: The standard normal noise behind them, for each set of tracks by name.
        covariates: Those of the dynamics, ``[individuals, ...]``, from which new individuals draw.
        residuals: The one-step residuals ``[rows, width]`` of each series or set of tracks.
    """

    mode: Tensors = field(default_factory=dict)
    reals: Tensors = field(default_factory=dict)
    draws: Tensors = field(default_factory=dict)
    narrowing: Tensors = field(default_factory=dict)
    parameters: Tensors = field(default_factory=dict)
    family: Tensors = field(default_factory=dict)
    instrument: Tensors = field(default_factory=dict)
    sampler: Tensors = field(default_factory=dict)
    states: Tensors = field(default_factory=dict)
    effects: Tensors = field(default_factory=dict)
    effects_noise: Tensors = field(default_factory=dict)
    covariates: Tensors = field(default_factory=dict)
    residuals: Tensors = field(default_factory=dict)

    def tensors(self) -> Tensors:
        """Return everything in one dictionary."""
        return {k: v for part in vars(self).items() for k, v in prefixed(*part).items()}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "Estimate":
        """Invert :meth:`tensors`."""
        return cls(**{name: section(name, tensors) for name in cls.__dataclass_fields__})

    @property
    def is_empty(self) -> bool:
        """Whether nothing was learned."""
        return not any(vars(self).values())

    @property
    def point_values(self) -> list[Tensor]:
        """The parameters' values, in the prior's order."""
        return [self.parameters[str(number)] for number in range(len(self.parameters))]

    @property
    def log_evidence(self) -> float | None:
        """That of all the chains together, if the rows have a density."""
        chains = self.sampler.get("log_evidence")
        return None if chains is None else float(chains.logsumexp(0)) - math.log(len(chains))

    @property
    def undetermined(self) -> list[str]:
        """The constants about which the data add little to the prior."""
        return [
            f"{name}{index if ratios.dim() else ''}"
            for name, ratios in self.narrowing.items()
            for index in (ratios > _UNDETERMINED).nonzero().tolist()
        ]


@dataclass(frozen=True, eq=False)
class Posterior:
    """An estimate with the program that it is of. By default nothing was learned: a point mass.

    Attributes:
        name: That of a ready family or of the user's program; or ``GIVEN``, if the model's own
            drift and diffusion stand.
        prior: Runs the program. Given dynamics have none, nor has a file loaded without its code.
    """

    name: str = GIVEN
    estimate: Estimate = field(default_factory=Estimate)
    prior: Prior | None = None

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        name: str,
        program: DynamicsProgram | None,
        states: Tensor,
        grid: TimeGrid,
        space: Space,
    ) -> "Posterior":
        """Join an estimate to its program, whose parameters take the fitted values.

        The program is checked on the states that the fit visited, or else on ``states``.
        """
        if estimate.family:
            with seeded(0):
                program = family = Family(estimate.family)
            name = family.name
        if program is None:
            return cls(name, estimate)

        def column(covariate: str) -> Tensor:
            if covariate not in estimate.covariates:
                raise ValueError(
                    f"`dynamics` asks for the covariate {covariate!r}, unlike the program that was "
                    "fitted. Pass that program."
                )
            return estimate.covariates[covariate]

        prior = Prior(program, (), estimate.states.get("visited", states), grid, space, column)
        sites = {
            key: value
            for key, value in estimate.mode.items()
            if key in prior.centres or key not in estimate.instrument
        }
        wanted = [sites | estimate.covariates, estimate.parameters]
        found = [
            {**prior.centres, **prior.covariates.columns},
            {str(k): value for k, value in enumerate(prior.parameters.tensors)},
        ]
        if [_shapes(part) for part in wanted] != [_shapes(part) for part in found]:
            raise ValueError(
                f"`dynamics` has the sites {_shapes(found[0])} and {len(found[1])} parameters, "
                f"unlike the program that was fitted ({_shapes(wanted[0])} and "
                f"{len(wanted[1])}). Pass that program."
            )
        prior.parameters.assign(estimate.point_values)
        return cls(name, estimate, prior)

    def __reduce__(self) -> tuple[Any, ...]:
        if (prior := self.prior) is None:
            return Posterior, (self.name, self.estimate)
        arguments = prior.program, prior.states, prior.grid, prior.space
        return Posterior.of, (self.estimate, self.name, *arguments)

    @property
    def program(self) -> DynamicsProgram | None:
        return None if self.prior is None else self.prior.program

    @property
    def lacks_code(self) -> bool:
        """Whether it was loaded without the program that was fitted."""
        return self.prior is None and self.name != GIVEN

    @property
    def paths(self) -> Tensor | None:
        """The paths that the fit has stored, if any: one under each draw."""
        return self.estimate.states.get("paths")

    @property
    def path_noise(self) -> Tensor | None:
        """The noise behind the effects of those paths, unless they are of a series."""
        return self.estimate.states.get("path_noise")

    @property
    def is_series(self) -> bool:
        """Whether the stored paths are the smoothed ones of a series."""
        return self.paths is not None and self.path_noise is None

    @property
    def has_effects(self) -> bool:
        """Whether the dynamics draw anything for each individual."""
        return self.path_noise is not None and self.path_noise.numel() > 0

    @cached_property
    def best(self) -> Draw:
        """The model at the most probable draw. Without the code, its dynamics are empty."""
        return Draw(Dynamics(), {}, {}) if self.prior is None else self.at(self.estimate.mode)

    @torch.no_grad()
    def at(self, reals: Mapping[str, Tensor]) -> Draw:
        """Return the model at these unconstrained constants, with the fitted parameters."""
        if self.lacks_code:
            raise ValueError(
                f"The file holds no code; load it with your program {self.name!r} as `dynamics`."
            )
        return self.best if self.prior is None else self.prior.at(reals, self.estimate.point_values)

    def kernel(self, default: Kernel, spread: Tensor, grid: TimeGrid) -> Kernel:
        """Return the kernel at the most probable draw, with steps that suit the grid's span."""
        if self.prior is None:
            return replace(default, drift=Unsaved("dynamics")) if self.lacks_code else default
        dynamics, states = self.best.dynamics, self.prior.states
        kernel = dynamics.kernel(default, choose_solver([dynamics], states, spread, grid))
        return simplified(kernel, states, grid)

    def stable_for(self, solver: Solver, draws: Tensor, noise: Tensor, spread: Tensor) -> Solver:
        """Shorten the steps for the stiffest individual, given the effects' noise by draw."""
        if isinstance(solver, ExponentialRosenbrock):
            return solver

        def stiffness(draw: Draw, own: Tensor) -> tuple[Tensor]:
            assert self.prior is not None
            few = self.prior.states[:: -(-len(self.prior.states) // 4)]
            drift = draw.given(own, few[0]).dynamics.drift or (lambda x, t: x * 0)
            states = few.repeat_interleave(len(own), 0) + 0 * own.sum()
            return (slopes(drift, states, spread, self.prior.grid.span[0]).max(),)

        rate = float(self.over_draws(stiffness, draws, noise)[0].max())
        stable = max(_STABLE / (rate + 1e-30), solver.longest / _MOST_SHORTENING)
        return replace(solver, longest=min(solver.longest, stable))

    def over_draws(
        self,
        function: Callable[..., tuple[Tensor, ...]],
        draws: Tensor,
        *inputs: Tensor,
        chunk: int | None = None,
    ) -> tuple[Tensor, ...]:
        """Return ``function(draw, *entries)`` for the draws at these positions, in one batch."""
        one, values = self._of_one_draw(function, draws)
        return over_batch(one, *values, *inputs, chunk=chunk, randomness="different")

    @cached_property
    def vectorises(self) -> bool:
        """Whether the dynamics can run under many draws at once, which is far faster."""
        if (prior := self.prior) is None:
            return True

        def velocity(draw: Draw) -> tuple[Tensor]:
            x, drift = prior.states + 0 * draw.log_prior, draw.dynamics.drift
            return (x if drift is None else x + drift(x, x.new_tensor(prior.grid.span[0])),)

        one, values = self._of_one_draw(velocity, torch.arange(2, device="cpu"))
        return can_vectorise(one, *values)

    def _of_one_draw(self, function: Callable[..., tuple[Tensor, ...]], draws: Tensor) -> tuple:
        estimate = self.estimate
        names = [*estimate.reals, *estimate.instrument]
        values = [*estimate.reals.values(), *(estimate.draws[k] for k in estimate.instrument)]

        def one(_: Tensor, *entries: Tensor) -> tuple[Tensor, ...]:
            pairs, count = list(zip(names, entries, strict=False)), len(estimate.reals)
            draw = self.at(dict(pairs[:count]))
            draw = replace(draw, values=draw.values | dict(pairs[count:]))
            return function(draw, *entries[len(names) :])

        return one, [draws, *(value[draws] for value in values)]


def posterior_indices(count: int, seed: int) -> Tensor:
    """Return the draw from the posterior that goes with each of ``count`` samples.

    Samples run through the chains in order, so that a result keeps their structure.
    """
    with seeded(seed, 5):
        ranks = torch.arange(count, dtype=torch.float64, device="cpu") + torch.rand(
            (), device="cpu"
        )
    return (ranks * DRAWS / count).long().clamp_max(DRAWS - 1)


def program_name(program: object) -> str:
    """Return what to call a program in settings and summaries."""
    return GIVEN if program is None else getattr(program, "__name__", type(program).__name__)


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, list[int]]:
    return {name: list(tensors[name].shape) for name in sorted(tensors)}
