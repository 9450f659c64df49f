"""The unnormalised posterior density of the constants, and its refinements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.batching import obstacle, over_batch
from pyro_isb._support.random import new_seed
from pyro_isb.equation.solver import Euler, ExponentialRosenbrock, Solver
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.learning.evidence import STREAMS, Evidence, Method
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.posterior import CHAINS
from pyro_isb.model.prior import Draw

_SOLVER_DRAWS = 8  # posterior draws on which the solver's step is chosen
_PARTICLE_SOLVER_DRAWS = 24  # the same for a particle estimate, which meets more varied states
_ROWS_AT_FULL_STEP = 100  # above this many rows, a particle estimate takes shorter steps
BATCH_ELEMENTS = 2**17  # tensor elements in one operation on a batch of draws


@dataclass(frozen=True, eq=False)
class Target:
    """The constants' unnormalised log posterior: the log prior plus estimated log-likelihoods.

    Attributes:
        unknowns: The map from a flat, unconstrained vector to the constants and parameters.
        parts: One estimator of the log-likelihood for each set of rows, at its current level.
        point: A full vector of unknowns. Vectors of constants alone get their parameters from it.
        solver: How the dynamics are discretised.
        arm: The arm of an experiment whose dynamics :meth:`at` returns; ``None`` for all of them.
        has_final_steps: Whether a particle filter's steps were chosen on draws given all the data.
    """

    unknowns: Unknowns
    parts: Sequence[Evidence]
    point: Tensor
    solver: Solver = Euler()  # noqa: RUF009
    arm: int | None = None
    has_final_steps: bool = False

    def __call__(self, vectors: Tensor, chains: Tensor | None = None) -> Tensor:
        """Estimate the log density at ``vectors``, which are ``[CHAINS, n, D]`` or ``[n, D]``.

        ``chains`` ``[n]`` assigns each flat vector to a chain, by default the first. Chain ``c``
        picks at random among the fixed sets of random numbers ``c, c + CHAINS, ...``, so no two
        chains share a simulation.
        """
        flat = vectors.flatten(0, -2)
        if chains is None:
            chains = torch.arange(len(flat), device="cpu") // vectors.shape[-2]
        streams = chains + CHAINS * torch.randint(STREAMS // CHAINS, chains.shape, device="cpu")
        return self.evaluate(flat, streams, terms=False)[0].view(vectors.shape[:-1])

    def evaluate(self, vectors: Tensor, streams: Tensor, *, terms: bool) -> tuple[Tensor, ...]:
        """Return the log posterior densities of ``vectors`` ``[n, D]``.

        ``streams`` ``[n]`` index the fixed set of random numbers that each simulation uses. A
        failed simulation gives -inf. With ``terms``, the log-likelihood's summands are returned
        too.
        """

        def one(vector: Tensor, stream: Tensor) -> tuple[Tensor, ...]:
            return self._of_one(vector, stream)[: 1 + terms]

        batches = max(1, round(len(vectors) / self.batch_size))
        chunk = math.ceil(len(vectors) / batches)
        log_density, *rest = over_batch(one, vectors, streams, chunk=chunk)
        is_possible = log_density.isfinite() & (log_density > IMPOSSIBLE / 2)
        return log_density.where(is_possible, -math.inf), *rest

    def with_common_random_numbers(self, vectors: Tensor, *, terms: bool = False) -> list[Tensor]:
        """Evaluate the log posterior at ``vectors`` ``[..., D]``, all with the same random numbers.

        Return a list of the log densities and, with ``terms``, of the log-likelihood's summands.
        """
        flat = vectors.flatten(0, -2)
        streams = torch.zeros(len(flat), dtype=torch.long, device="cpu")
        results = self.evaluate(flat, streams, terms=terms)
        return [part.unflatten(0, vectors.shape[:-1]) for part in results]

    def by_particles(self, vectors: Tensor, best: Tensor) -> "Target | None":
        """Return the target with particle estimates for its approximate likelihoods, or ``None``.

        ``None`` means that no likelihood has a more general estimator. The particles are tuned to
        the most probable draw ``best``, and the solver to the posterior draws ``vectors``. That
        solver has half the step length, and never assumes that the drift is linear. A particle
        estimate that replaces summary statistics begins on a subset of the rows.
        """
        draw, solver = self.at(best), self.solver
        if isinstance(solver, ExponentialRosenbrock):
            solver = self.with_solver(vectors, for_particles=True).solver
        solver = solver.refined()
        parts = [part.by_particles(draw.of_arm(part.arm), solver) for part in self.parts]
        return None if parts == list(self.parts) else replace(self, parts=parts, solver=solver)

    def with_finer_steps(self) -> "Target":
        """Return the target with half the solver's step length.

        Under a synthetic likelihood a linear drift keeps its exact steps, whose random numbers the
        calibration depends on. They are computed at a higher precision instead.
        """
        if self._methods == {Method.SURROGATE} and _steps_exactly(self.solver):
            return replace(self, solver=replace(self.solver, precision=self.solver.precision + 1))
        solver = self.solver.refined()
        return replace(self, parts=[part.for_solver(solver) for part in self.parts], solver=solver)

    def with_more_particles(self, factor: int) -> "Target":
        """Return the target with ``factor`` times the particles, reseeded, in each biased part."""
        return replace(self, parts=[part.with_less_bias(factor) for part in self.parts])

    def reseeded(self) -> "Target":
        """Return the target with new random numbers in each particle filter."""
        parts = [
            replace(part, seed=new_seed()) if part.method is Method.FILTER else part
            for part in self.parts
        ]
        return replace(self, parts=parts) if self.is_noisy else self

    def with_less_noise(self, factor: int) -> "Target":
        """Return the target with ``factor`` times the particles in each particle filter."""
        return replace(self, parts=[part.with_less_noise(factor) for part in self.parts])

    @property
    def method(self) -> Method:
        """The method that governs the error of the whole log density, among those of its parts.

        A filter's noise comes first, and then the bias of shared particles. A lattice counts as
        shared particles unless every part is on one.
        """
        methods = self._methods
        if len(methods) > 1 and Method.LATTICE in methods:
            methods.add(Method.SHARED)
        order = Method.FILTER, Method.SHARED, Method.LATTICE, Method.SURROGATE, Method.DETERMINISTIC
        return next(method for method in order if method in methods)

    @property
    def is_random(self) -> bool:
        """Whether the log density is estimated by simulation."""
        return self.method is not Method.DETERMINISTIC

    @property
    def is_noisy(self) -> bool:
        """Whether any likelihood is a particle filter's estimate, which varies between calls."""
        return self.method is Method.FILTER

    @property
    def has_particles(self) -> bool:
        """Whether particles or a lattice estimate any rows' own likelihood, and not a surrogate."""
        return self.method not in (Method.DETERMINISTIC, Method.SURROGATE)

    @property
    def differs_by_chain(self) -> bool:
        """Whether all draws of a chain share a simulation, and so most of its Monte Carlo error."""
        return bool(self._methods - {Method.DETERMINISTIC, Method.FILTER})

    @property
    def _methods(self) -> set[Method]:
        return {part.method for part in self.parts}

    @property
    def share(self) -> float:
        """The smallest fraction of its rows that any of the likelihood estimators now uses."""
        return min(part.share for part in self.parts)

    @property
    def batch_size(self) -> int:
        """About how many draws are simulated in one vectorised batch."""
        return max(1, BATCH_ELEMENTS // self.width)

    @property
    def can_grow(self) -> bool:
        """Whether every likelihood estimator is still under its limit on the particle count."""
        return all(part.can_grow for part in self.parts)

    def at(self, vector: Tensor) -> Draw:
        """Return the dynamics, the constants and the log prior at an unconstrained vector."""
        draw = self.unknowns.at(vector, self.point)
        return draw if self.arm is None else draw.of_arm(self.arm)

    def of_arm(self, number: int) -> "Target":
        """Return the target restricted to the data and the dynamics of one arm of an experiment."""
        return replace(self, parts=[part for part in self.parts if part.arm == number], arm=number)

    @property
    def width(self) -> int:
        """The approximate number of tensor elements in one operation of one draw's simulation."""
        return max(part.width for part in self.parts)

    def obstacle(self) -> str | None:
        """Return the line of the user's program that ``torch.func.vmap`` cannot run, if any."""
        vectors = self.point[: self.unknowns.sampled].expand(2, -1)
        return obstacle(self._of_one, vectors, torch.arange(2, device="cpu"))

    def with_solver(
        self, vectors: Tensor, *, rough: bool = False, for_particles: bool = False
    ) -> "Target":
        """Return the target with a solver whose steps suit the draws ``vectors``, in every arm.

        A particle estimate's step ``h`` also shrinks as ``rows^(-1/4)``, so that its bias falls
        with the posterior's width. A two-dimensional lattice is exempt: its cost goes as
        ``1 / h²``, and the final comparison with shorter steps shows whether they are needed.
        Without a program for the dynamics, the solver is Euler's on the time grid.

        Args:
            vectors: Draws ``[n, D]``, of which a few are probed.
            rough: Accept coarse steps, as the draws are still far from the posterior.
            for_particles: Choose steps for a particle estimate, even if no likelihood is one yet.
        """
        if self.unknowns.prior.program is None:
            times = np.unique(np.concatenate([part.problem.grid.times for part in self.parts]))
            scale = self.parts[0].problem.spread
            return replace(self, solver=Euler(times=times, scale=scale))
        for_particles |= self.has_particles
        count = _PARTICLE_SOLVER_DRAWS if for_particles else _SOLVER_DRAWS
        draws = [self.at(vector) for vector in vectors[:: math.ceil(len(vectors) / count)]]
        solvers = []
        for arm in {part.arm for part in self.parts}:
            parts = self.of_arm(arm).parts
            problem = parts[0].problem
            candidates = [draw.of_arm(arm).dynamics for draw in draws]
            states = torch.cat([part.states for part in parts])
            needs_paths = problem.space.has_walls or problem.growth is not None
            allows_exact_step = all(part.allows_exact_step for part in parts) and not (
                rough or needs_paths
            )
            arguments = candidates, states, problem.spread, problem.grid
            solvers.append(
                choose_solver(
                    *arguments,
                    rough=rough,
                    allows_exact_step=allows_exact_step,
                    for_particles=for_particles,
                    for_clouds=for_particles or self.is_random,
                )
            )
        stiff = [item for item in solvers if isinstance(item, ExponentialRosenbrock)] or solvers
        solver = replace(
            min(stiff, key=lambda item: item.longest),
            times=np.unique(np.concatenate([item.times for item in solvers])),
            autonomous=all(item.autonomous for item in solvers),
            is_linear=all(item.is_linear for item in solvers),
            is_uniform=all(item.is_uniform for item in solvers),
        )
        if self.has_particles:  # the bias, O(h²), has to fall as the posterior's width, rows^(-1/2)
            is_planar = self.method is Method.LATTICE and self.parts[0].problem.example.numel() > 1
            rows = 0 if is_planar else sum(part.share * part.rows for part in self.parts)
            solver = replace(
                solver, longest=solver.longest / max(1.0, rows / _ROWS_AT_FULL_STEP) ** 0.25
            )
        parts = [p.for_solver(solver) if p.method is Method.LATTICE else p for p in self.parts]
        return replace(self, parts=parts, solver=solver)

    def adapted(self, vector: Tensor, *, whole: bool) -> "Target | None":
        """Return the next target in the data tempering, tuned to the single draw ``vector``.

        Each likelihood estimator takes four times the rows, or all of them with ``whole``. A
        synthetic likelihood is recalibrated instead. The result is ``None`` if no estimator changes
        and the draw needs no shorter solver steps.
        """
        draw, solver = self.at(vector), self.with_solver(vector[None]).solver
        levels = [
            (p.last_level if whole and p.share < 1 else p.next_level)(draw.of_arm(p.arm), solver)
            for p in self.parts
        ]
        if not any(levels) and not self._is_finer(solver):
            return None
        parts = [new or old for new, old in zip(levels, self.parts, strict=True)]
        return replace(self, parts=parts).with_solver(vector[None])

    def next_level(self, vectors: Tensor, best: Tensor) -> "Target | None":
        """Return the next target in the data tempering, or ``None`` if this one is final.

        It has four times the rows, recalibrated likelihood estimators, or shorter solver steps.

        Args:
            vectors: Draws from this target, for which the solver's steps are chosen.
            best: The most probable draw, to which the estimators are tuned.
        """
        probes = vectors[torch.randperm(len(vectors), device="cpu")[:_PARTICLE_SOLVER_DRAWS]]
        is_first = not self.parts[0].share
        solver, draw = self.with_solver(probes, rough=is_first).solver, self.at(best)
        levels = [part.next_level(draw.of_arm(part.arm), solver) for part in self.parts]
        if self.is_noisy and not any(levels):
            return None if self.has_final_steps else self._with_final_steps(probes, best)
        if not (any(levels) or self._is_finer(solver)):
            return None
        parts = [new or old for new, old in zip(levels, self.parts, strict=True)]
        target = replace(self, parts=parts, solver=solver)
        has_moved = any(
            new.states is not old.states for new, old in zip(parts, self.parts, strict=True)
        )
        if not (has_moved or target.is_random):
            return target
        # The draws are too dispersed for new rows, so a particle estimate first takes coarse steps,
        # unless one exact step serves.
        is_rough = is_first or (any(levels) and self.has_particles and not _steps_exactly(solver))
        return target.with_solver(probes, rough=is_rough)

    def _with_final_steps(self, vectors: Tensor, best: Tensor) -> "Target | None":
        """Return the target with shorter steps if the draws ``vectors`` need them, or ``None``.

        The states at which the equation is probed are simulated anew under ``best``. The earlier
        ones came from a draw that had seen a quarter of the data, and may visit too narrow a range.
        """
        draw = self.at(best)
        states = (part.adapted(draw.of_arm(part.arm), self.solver).states for part in self.parts)
        parts = [replace(part, states=x) for part, x in zip(self.parts, states, strict=True)]
        finer = replace(self, parts=parts, has_final_steps=True).with_solver(vectors)
        return finer if self._is_finer(finer.solver) else None

    def _is_finer(self, solver: Solver) -> bool:
        """Whether ``solver`` would shorten a simulated likelihood's steps by 30% or more."""
        longest = min(self.solver.longest, self.parts[0].problem.grid.duration)
        return self.is_random and solver.longest < 0.7 * longest

    def _of_one(self, vector: Tensor, stream: Tensor) -> tuple[Tensor, Tensor]:
        """Return one vector's log posterior, and its per-observation log-likelihoods or residuals.

        ``stream`` is the index of the fixed set of random numbers that the simulations use.
        """
        draw = self.at(vector)
        stream = stream.to(self.parts[0].states.device)
        results = [part(draw.of_arm(part.arm), self.solver, stream) for part in self.parts]
        log_density, terms = zip(*results, strict=True)
        return (sum(log_density) + draw.log_prior).cpu(), torch.cat(terms).cpu()


def _steps_exactly(solver: Solver) -> bool:
    """Whether the solver discretises a linear SDE exactly, by its matrix exponential."""
    return isinstance(solver, ExponentialRosenbrock) and solver.is_linear
