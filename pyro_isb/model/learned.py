"""What a fit has learned about the constants and the dynamics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_isb._support.batching import can_vectorise, over_batch
from pyro_isb._support.files import prefixed, section
from pyro_isb._support.random import seeded
from pyro_isb.equation.dynamics import DynamicsProgram
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import Solver
from pyro_isb.equation.space import Space
from pyro_isb.equation.step_size import choose_solver, slopes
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
    """A posterior, as plain tensors, so that it is saved without any code.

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
            are ``path_numbers`` ``[DRAWS, size]``, new individuals with those effects.
        effects: Each tracked individual's, ``[DRAWS, individuals, ...]``.
        numbers: The standard normal numbers behind them, for each set of tracks by name.
    """

    mode: Tensors
    reals: Tensors
    draws: Tensors
    narrowing: Tensors
    parameters: Tensors
    family: Tensors = field(default_factory=dict)
    instrument: Tensors = field(default_factory=dict)
    sampler: Tensors = field(default_factory=dict)
    states: Tensors = field(default_factory=dict)
    effects: Tensors = field(default_factory=dict)
    numbers: Tensors = field(default_factory=dict)

    def tensors(self) -> Tensors:
        """Return everything in one dictionary."""
        tensors = {k: v for part in vars(self).items() for k, v in prefixed(*part).items()}
        return tensors | {"learned": torch.ones((), device="cpu")}  # so that it is never empty

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "Estimate":
        """Invert :meth:`tensors`."""
        return cls(**{name: section(name, tensors) for name in cls.__dataclass_fields__})

    @property
    def point_values(self) -> list[Tensor]:
        """The parameters' values, in the prior's order."""
        return [self.parameters[str(number)] for number in range(len(self.parameters))]

    @property
    def undetermined(self) -> list[str]:
        """The constants about which the data add little to the prior."""
        return [
            f"{name}{index if ratios.dim() else ''}"
            for name, ratios in self.narrowing.items()
            for index in (ratios > _UNDETERMINED).nonzero().tolist()
        ]


@dataclass(frozen=True, eq=False)
class Learned:
    """An estimate with its prior, which a bridge that was loaded without its code lacks."""

    name: str  # of a ready family or of the program, or GIVEN
    estimate: Estimate
    prior: Prior | None

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        name: str,
        program: DynamicsProgram | None,
        states: Tensor,
        grid: TimeGrid,
        space: Space,
    ) -> "Learned":
        """Join an estimate to its program, whose parameters take the fitted values."""
        if estimate.family:
            with seeded(0):
                program = family = Family(estimate.family)
            name = family.name
        elif name == GIVEN:
            program = None
        elif program is None:
            return cls(name, estimate, None)
        prior = Prior(program, (), estimate.states.get("visited", states), grid, space)
        sites = {
            key: value
            for key, value in estimate.mode.items()
            if key in prior.centres or key not in estimate.instrument
        }
        wanted = [sites, estimate.parameters]
        found = [prior.centres, {str(k): value for k, value in enumerate(prior.parameters.tensors)}]
        if [_shapes(part) for part in wanted] != [_shapes(part) for part in found]:
            raise ValueError(
                f"`dynamics` has the sites {_shapes(found[0])} and {len(found[1])} parameters, "
                f"unlike the program that was fitted ({_shapes(wanted[0])} and "
                f"{len(wanted[1])}). Pass that program."
            )
        prior.parameters.assign(estimate.point_values)
        return cls(name, estimate, prior)

    @property
    def program(self) -> DynamicsProgram | None:
        return None if self.prior is None else self.prior.program

    @property
    def paths(self) -> Tensor | None:
        """The paths that the fit keeps, if any: one under each draw."""
        return self.estimate.states.get("paths")

    @property
    def path_numbers(self) -> Tensor | None:
        """The numbers behind those paths' effects, unless they are of a series."""
        return self.estimate.states.get("path_numbers")

    @property
    def is_series(self) -> bool:
        """Whether the paths are the smoothed ones of a series."""
        return self.paths is not None and self.path_numbers is None

    @property
    def has_effects(self) -> bool:
        """Whether the dynamics draw anything for each individual."""
        return self.path_numbers is not None and self.path_numbers.numel() > 0

    @property
    def has_diffusion(self) -> bool:
        """Whether the program gives one, as far as can be told."""
        return self.program is None or self.best.dynamics.diffusion is not None

    @property
    def growth(self) -> DriftFunction | None:
        """The program's rate at the most probable draw."""
        return None if self.prior is None else self.best.dynamics.growth

    @cached_property
    def best(self) -> Draw:
        """The model at the most probable draw."""
        return self.at(self.estimate.mode)

    @torch.no_grad()
    def at(self, reals: Mapping[str, Tensor]) -> Draw:
        """Return the model at these unconstrained constants, with the fitted parameters."""
        if self.prior is None:
            raise ValueError(
                f"The file holds no code; load it with your program {self.name!r} as `dynamics`."
            )
        return self.prior.at(reals, self.estimate.point_values)

    def kernel(self, default: Kernel, spread: Tensor, grid: TimeGrid) -> Kernel:
        """Return the kernel at the most probable draw, with steps that suit the grid's span."""
        if self.name == GIVEN:
            return default
        dynamics = self.best.dynamics
        assert self.prior is not None
        states = self.prior.states
        kernel = dynamics.kernel(default, choose_solver([dynamics], states, spread, grid))
        return simplified(kernel, states, grid)

    def stable_for(self, solver: Solver, draws: Tensor, numbers: Tensor, spread: Tensor) -> Solver:
        """Shorten the steps for the stiffest individual, given each draw's ``numbers``."""
        assert self.prior is not None
        few, time = self.prior.states[:: -(-len(self.prior.states) // 4)], self.prior.grid.span[0]

        def stiffness(draw: Draw, own: Tensor) -> tuple[Tensor]:
            drift = draw.given(own, few[0]).dynamics.drift or (lambda x, t: x * 0)
            states = few.repeat_interleave(len(own), 0) + 0 * own.sum()
            return (slopes(drift, states, spread, time).max(),)

        rate = float(self.over_draws(stiffness, draws, numbers)[0].max())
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

        def velocity(draw: Draw) -> tuple[Tensor]:
            assert self.prior is not None
            x, drift = self.prior.states + 0 * draw.log_prior, draw.dynamics.drift
            return (x if drift is None else x + drift(x, x.new_tensor(self.prior.grid.span[0])),)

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
