"""The posterior of the model's constants (its global latents), and the dynamics under each draw."""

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
DRAWS = 1000  # posterior draws in all, stored chain after chain
GIVEN = "given"  # the name of dynamics that the model fixes, so that only constants are learned

_STABILITY_LIMIT = 1.5  # on step size × spectral radius; Runge-Kutta is unstable from 2.8
_MAX_STEP_REDUCTION = 64  # the largest factor by which steps are shortened for stability
_UNDETERMINED_RATIO = 0.6  # posterior scale / prior scale, above which a constant is undetermined

Tensors = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Estimate:
    """Posterior draws and diagnostics as dictionaries of tensors, which can be saved without code.

    A *constant* is a global latent site. An *effect* is a latent site that each individual draws,
    as a function of standard normal noise. Every field is empty if nothing was inferred.

    Attributes:
        mode: The unconstrained constants at the most probable draw.
        reals: The draws ``[DRAWS, ...]`` of the unconstrained constants.
        draws: The same draws in constrained space, and the program's deterministic sites.
        narrowing: The ratio of posterior to prior scale, for each unconstrained constant.
        parameters: The point estimates of the dynamics' parameters, keyed by position.
        family: The scales that define a built-in family of dynamics, if one was fitted.
        instrument: The likelihoods' constants at the most probable draw.
        sampler: The sampler's diagnostics, such as ``r_hat``, ``ess`` and ``log_evidence``.
        states: ``visited``, some states that paths reach; and perhaps ``paths`` ``[num_times,
            DRAWS, *event]``, one under each draw. The paths are the smoothed paths of a series or,
            if there is ``path_noise`` ``[DRAWS, size]``, of new individuals with that effect noise.
        effects: The effects of the tracked individuals, ``[DRAWS, individuals, ...]``.
        effects_noise: The standard normal noise behind ``effects``, for each set of tracks by name.
        covariates: The observed covariates of the dynamics, ``[individuals, ...]``, which new
            individuals resample.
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
        """Return all the tensors in one flat dictionary, each key prefixed with its field name."""
        return {k: v for part in vars(self).items() for k, v in prefixed(*part).items()}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "Estimate":
        """Rebuild an estimate from the flat dictionary that :meth:`tensors` returns."""
        return cls(**{name: section(name, tensors) for name in cls.__dataclass_fields__})

    @property
    def is_empty(self) -> bool:
        """Whether every field is empty, because no constant or parameter was inferred."""
        return not any(vars(self).values())

    @property
    def point_values(self) -> list[Tensor]:
        """The point estimates of the dynamics' parameters, ordered as in ``Prior.parameters``."""
        return [self.parameters[str(number)] for number in range(len(self.parameters))]

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, ``log mean_c Z_c`` over the chains' estimates ``Z_c``.

        It is ``None`` if the fit's objective was not a likelihood of the observations.
        """
        chains = self.sampler.get("log_evidence")
        return None if chains is None else float(chains.logsumexp(0)) - math.log(len(chains))

    @property
    def undetermined(self) -> list[str]:
        """The names of the constants whose posterior scale exceeds 0.6 of their prior scale.

        Both scales are taken in the unconstrained space. An entry of an array is listed with its
        index, as in ``rate[2]``.
        """
        return [
            f"{name}{index if ratios.dim() else ''}"
            for name, ratios in self.narrowing.items()
            for index in (ratios > _UNDETERMINED_RATIO).nonzero().tolist()
        ]


@dataclass(frozen=True, eq=False)
class Posterior:
    """Posterior draws together with the Pyro program that turns each draw into dynamics.

    The default instance stands for fixed dynamics with nothing inferred: a point mass.

    Attributes:
        name: The name of the built-in family or of the user's program; or ``GIVEN``, if the model's
            own drift and diffusion are used.
        estimate: The draws and diagnostics.
        prior: Runs the program at given constants. It is ``None`` if there is no program: for
            ``GIVEN`` dynamics, or for a file that was loaded without its code.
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
        """Attach a program to an estimate, and overwrite its parameters with the fitted values.

        If the estimate is of a built-in family, that family replaces ``program`` and ``name``. The
        program is checked on the states that the fit visited, or on ``states`` if none are stored.

        Raises:
            ValueError: If the program's sites, covariates or parameters differ from those fitted.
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
        fitted_sites = _shapes(sites | estimate.covariates)
        program_sites = _shapes({**prior.centres, **prior.covariates.columns})
        parameters = {str(k): value for k, value in enumerate(prior.parameters.tensors)}
        if fitted_sites != program_sites or _shapes(estimate.parameters) != _shapes(parameters):
            raise ValueError(
                f"`dynamics` has the sites {program_sites} and {len(parameters)} parameters, "
                f"unlike the program that was fitted ({fitted_sites} and "
                f"{len(estimate.parameters)}). Pass that program."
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
        """The Pyro program of the dynamics, or ``None`` if there is none."""
        return None if self.prior is None else self.prior.program

    @property
    def lacks_code(self) -> bool:
        """Whether the posterior was loaded from a file without the program that was fitted."""
        return self.prior is None and self.name != GIVEN

    @property
    def paths(self) -> Tensor | None:
        """The stored paths ``[num_times, DRAWS, *event]``, one per posterior draw, or ``None``."""
        return self.estimate.states.get("paths")

    @property
    def path_noise(self) -> Tensor | None:
        """The standard normal noise ``[DRAWS, size]`` behind each stored path's random effects.

        It is ``None`` if no paths are stored, or if they are the smoothed paths of a series.
        """
        return self.estimate.states.get("path_noise")

    @property
    def is_series(self) -> bool:
        """Whether the stored paths are smoothing draws of a single individual's time series."""
        return self.paths is not None and self.path_noise is None

    @property
    def has_effects(self) -> bool:
        """Whether the dynamics have per-individual random effects or covariates."""
        return self.path_noise is not None and self.path_noise.numel() > 0

    @cached_property
    def best(self) -> Draw:
        """The model at the most probable draw. Without a program, its ``Dynamics`` are empty."""
        return Draw(Dynamics(), {}, {}) if self.prior is None else self.at(self.estimate.mode)

    @torch.no_grad()
    def at(self, reals: Mapping[str, Tensor]) -> Draw:
        """Return the model at the unconstrained constants ``reals``, with the fitted parameters.

        Constants are the global latents. The result has the dynamics, the sites' values and the log
        prior. Raise if the posterior was loaded without its program's code.
        """
        if self.lacks_code:
            raise ValueError(
                f"The file holds no code; load it with your program {self.name!r} as `dynamics`."
            )
        return self.best if self.prior is None else self.prior.at(reals, self.estimate.point_values)

    def kernel(self, default: Kernel, spread: Tensor, grid: TimeGrid) -> Kernel:
        """Return the transition kernel of the dynamics at the most probable draw.

        Args:
            default: Supplies the diffusion if the program declares none, or everything if there is
                no program. If the program's code was not loaded, the drift raises when called.
            spread: The states' scale ``[*event]``, for choosing the solver and its step size.
            grid: The times over which the solver has to be accurate.
        """
        if self.prior is None:
            return replace(default, drift=Unsaved("dynamics")) if self.lacks_code else default
        dynamics = self.best.dynamics
        states = self.prior.states
        kernel = dynamics.kernel(default, choose_solver([dynamics], states, spread, grid))
        return simplified(kernel, states, grid)

    def stable_for(self, solver: Solver, draws: Tensor, noise: Tensor, spread: Tensor) -> Solver:
        """Return ``solver`` with steps short enough to be stable for the stiffest individual.

        The longest step ``h`` becomes ``min(h, max(1.5 / rate, h / 64))``, where ``rate`` is the
        largest spectral radius of the drift's Jacobian over draws, individuals and a few states.
        An exponential solver is stable at any step, and is returned unchanged.

        Args:
            draws: Indices ``[n]`` of posterior draws.
            noise: The noise ``[n, individuals, size]`` behind the random effects under each draw.
            spread: The states' scale ``[*event]``, for the finite differences.
        """
        if isinstance(solver, ExponentialRosenbrock):
            return solver

        def stiffness(draw: Draw, effect_noise: Tensor) -> tuple[Tensor]:
            assert self.prior is not None
            probes = self.prior.states[:: math.ceil(len(self.prior.states) / 4)]
            drift = draw.given(effect_noise, probes[0]).dynamics.drift or (lambda x, t: x * 0)
            # Adding zero gives the states the batch dimension of the enclosing vmap.
            states = probes.repeat_interleave(len(effect_noise), 0) + 0 * effect_noise.sum()
            return (slopes(drift, states, spread, self.prior.grid.span[0]).max(),)

        rate = float(self.over_draws(stiffness, draws, noise)[0].max())
        stable_step = max(_STABILITY_LIMIT / (rate + 1e-30), solver.longest / _MAX_STEP_REDUCTION)
        return replace(solver, longest=min(solver.longest, stable_step))

    def over_draws(
        self,
        function: Callable[..., tuple[Tensor, ...]],
        draws: Tensor,
        *inputs: Tensor,
        chunk: int | None = None,
    ) -> tuple[Tensor, ...]:
        """Map ``function`` over posterior draws, by ``vmap`` if possible, and stack its outputs.

        Args:
            function: Takes a :class:`Draw` and one entry of each of ``inputs``.
            draws: Indices ``[n]`` of posterior draws.
            inputs: Tensors ``[n, ...]``, with one entry per draw.
            chunk: How many draws to evaluate at once; by default all.
        """
        one, values = self._as_batched_call(function, draws)
        return over_batch(one, *values, *inputs, chunk=chunk, randomness="different")

    @cached_property
    def vectorises(self) -> bool:
        """Whether ``vmap`` can evaluate the drift over posterior draws, so no loop is needed."""
        if (prior := self.prior) is None:
            return True

        def velocity(draw: Draw) -> tuple[Tensor]:
            x = prior.states + 0 * draw.log_prior  # batched over the draws
            drift = draw.dynamics.drift
            return (x if drift is None else x + drift(x, x.new_tensor(prior.grid.span[0])),)

        one, values = self._as_batched_call(velocity, torch.arange(2, device="cpu"))
        return can_vectorise(one, *values)

    def _as_batched_call(self, function: Callable[..., tuple[Tensor, ...]], draws: Tensor) -> tuple:
        """Turn ``function(draw, *entries)`` into a function of tensors alone, for ``vmap``.

        Returns:
            The new function, and its leading arguments ``[n, ...]``: the indices ``draws``, and
            each constant's values at those indices. The caller appends any further inputs.
        """
        estimate = self.estimate
        names = [*estimate.reals, *estimate.instrument]
        values = [*estimate.reals.values(), *(estimate.draws[k] for k in estimate.instrument)]

        def one(_: Tensor, *entries: Tensor) -> tuple[Tensor, ...]:
            pairs = list(zip(names, entries, strict=False))
            count = len(estimate.reals)
            draw = self.at(dict(pairs[:count]))
            draw = replace(draw, values=draw.values | dict(pairs[count:]))
            return function(draw, *entries[len(names) :])

        return one, [draws, *(value[draws] for value in values)]


def posterior_indices(count: int, seed: int) -> Tensor:
    """Return the index ``[count]`` of the posterior draw to use for each of ``count`` samples.

    This is systematic sampling: sample ``i`` gets ``floor((i + u) DRAWS / count)``, for a single
    uniform ``u``. The indices are in order, so the samples keep the division into chains.
    """
    with seeded(seed, 5):
        u = torch.rand((), device="cpu")
    ranks = torch.arange(count, dtype=torch.float64, device="cpu") + u
    return (ranks * DRAWS / count).long().clamp_max(DRAWS - 1)


def program_name(program: object) -> str:
    """Return what to call a program in settings and summaries.

    That is its ``__name__``, or else its class's name; for ``None`` it is ``"given"``.
    """
    return GIVEN if program is None else getattr(program, "__name__", type(program).__name__)


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, list[int]]:
    return {name: list(tensors[name].shape) for name in sorted(tensors)}
