"""The unnormalised posterior of the constants, and how to make it more exact."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.batching import obstacle, over_batch
from pyro_isb._support.random import new_seed
from pyro_isb.equation.solver import Euler, ExponentialRosenbrock, Solver
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.learning.evidence import STREAMS, Evidence
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.posterior import CHAINS
from pyro_isb.model.prior import Draw

_CANDIDATES = {False: 8, True: 24}  # draws that choose the solver's steps; more for particles
_ROWS_AT_FULL_STEP = 100
_CHUNK = 2**17  # numbers in one operation on a batch of draws


@dataclass(frozen=True, eq=False)
class Target:
    """The prior times one level of each evidence.

    Attributes:
        point: A whole vector of unknowns. It completes shorter ones with the fitted parameters.
        corrections: Functions of the vectors and their chains, which the log density adds.
    """

    unknowns: Unknowns
    parts: Sequence[Evidence]
    point: Tensor
    solver: Solver = Euler()  # noqa: RUF009
    arm: int | None = None  # the one of an experiment that :meth:`at` gives, if not all
    corrections: tuple[Callable[[Tensor, Tensor], Tensor], ...] = ()

    def __call__(self, vectors: Tensor, chains: Tensor | None = None) -> Tensor:
        """Estimate the log density of vectors ``[CHAINS, n, D]``, or ``[n, D]`` of some ``chains``.

        Each takes a random stream whose remainder by ``CHAINS`` is its chain; by default the first.
        """
        flat = vectors.flatten(0, -2)
        if chains is None:
            chains = torch.arange(len(flat), device="cpu") // vectors.shape[-2]
        streams = chains + CHAINS * torch.randint(STREAMS // CHAINS, chains.shape, device="cpu")
        log_density = self.evaluate(flat, streams, terms=False)[0]
        log_density = sum((correct(flat, chains) for correct in self.corrections), log_density)
        return log_density.view(vectors.shape[:-1])

    def evaluate(self, vectors: Tensor, streams: Tensor, *, terms: bool) -> tuple[Tensor, ...]:
        """Return the log densities, which are -inf wherever a run fails, and perhaps the terms."""

        def one(vector: Tensor, stream: Tensor) -> tuple[Tensor, ...]:
            return self._of_one(vector, stream)[: 1 + terms]

        log_density, *rest = over_batch(one, vectors, streams, chunk=self.batch_size)
        return log_density.where(
            log_density.isfinite() & (log_density > IMPOSSIBLE / 2), -math.inf
        ), *rest

    def with_common_random_numbers(self, vectors: Tensor, *, terms: bool = False) -> list[Tensor]:
        """Evaluate ``[..., D]`` under one stream of random numbers, for a smooth surface."""
        flat = vectors.flatten(0, -2)
        found = self.evaluate(
            flat, torch.zeros(len(flat), dtype=torch.long, device="cpu"), terms=terms
        )
        return [part.unflatten(0, vectors.shape[:-1]) for part in found]

    def by_particles(self, vectors: Tensor, best: Tensor) -> "Target | None":
        """Return the target under the particle estimate, or ``None`` if it is so already.

        It is tuned to some draws of the posterior, and to the ``best``. Its solver has half the
        steps' length, and takes no short cut for a linear equation. In place of a synthetic
        likelihood it has only a share of the rows as yet.
        """
        draw, solver = self.at(best), self.solver
        if isinstance(solver, ExponentialRosenbrock):
            solver = self.with_solver(vectors, for_particles=True).solver
        solver = solver.refined()
        parts = [part.by_particles(draw.of_arm(part.arm), solver) for part in self.parts]
        return None if parts == list(self.parts) else replace(self, parts=parts, solver=solver)

    def with_finer_steps(self) -> "Target":
        """Return the target with a more precise solver.

        A synthetic likelihood is calibrated to its random numbers, so its exact steps stay whole.
        """
        is_synthetic = all(part.is_synthetic for part in self.parts)
        if (
            is_synthetic
            and isinstance(self.solver, ExponentialRosenbrock)
            and self.solver.is_linear
        ):
            return replace(self, solver=replace(self.solver, precision=self.solver.precision + 1))
        solver = self.solver.refined()
        return replace(self, parts=[part.for_solver(solver) for part in self.parts], solver=solver)

    def with_more_particles(self, factor: int) -> "Target":
        """Return the target with so many times the particles, wherever too few would bias it."""
        parts = [part.with_less_bias(factor) for part in self.parts]
        return replace(self, parts=parts, corrections=())

    def reseeded(self) -> "Target":
        """Return the target with new random numbers in each unbiased estimate."""
        parts = [replace(p, seed=new_seed()) if p.is_noisy else p for p in self.parts]
        return replace(self, parts=parts) if self.is_noisy else self

    def with_less_noise(self, factor: int) -> "Target":
        """Return the target with so many times the particles in each unbiased estimate."""
        return replace(self, parts=[part.with_less_noise(factor) for part in self.parts])

    @property
    def is_random(self) -> bool:
        """Whether the log density is estimated by simulation."""
        return any(part.is_random for part in self.parts)

    @property
    def is_noisy(self) -> bool:
        """Whether two estimates of one draw's log density differ."""
        return any(part.is_noisy for part in self.parts)

    @property
    def differs_by_chain(self) -> bool:
        """Whether each chain has a simulation of its own, whose error is mostly a constant."""
        return any(part.is_random and not part.is_noisy for part in self.parts)

    @property
    def share(self) -> float:
        """The share of the data that is in use."""
        return min(part.share for part in self.parts)

    @property
    def batch_size(self) -> int:
        """How many draws are simulated at once."""
        return max(1, _CHUNK // self.width)

    @property
    def can_grow(self) -> bool:
        """Whether more particles can be afforded."""
        return all(part.can_grow for part in self.parts)

    def at(self, vector: Tensor) -> Draw:
        draw = self.unknowns.at(vector, self.point)
        return draw if self.arm is None else draw.of_arm(self.arm)

    def of_arm(self, number: int) -> "Target":
        """Return what one arm of an experiment needs to find its states: its data and dynamics."""
        return replace(self, parts=[part for part in self.parts if part.arm == number], arm=number)

    @property
    def width(self) -> int:
        """About how many numbers one operation of a simulation works on."""
        return max(part.width for part in self.parts)

    @cached_property
    def obstacle(self) -> str | None:
        """The line that keeps a batch of draws from running at once, if there is one."""
        vectors = self.point[: self.unknowns.sampled].expand(2, -1)
        return obstacle(self._of_one, vectors, torch.arange(2, device="cpu"))

    def with_solver(
        self, vectors: Tensor, *, rough: bool = False, for_particles: bool = False
    ) -> "Target":
        """Return the target with steps that suit these draws."""
        if self.unknowns.prior.program is None:
            times = np.unique(np.concatenate([part.problem.grid.times for part in self.parts]))
            scale = self.parts[0].problem.spread
            return replace(self, solver=Euler(times=times, scale=scale))
        for_particles |= self.has_particles
        draws, solvers = (
            list(map(self.at, vectors[:: -(-len(vectors) // _CANDIDATES[for_particles])])),
            [],
        )
        for arm in {part.arm for part in self.parts}:
            parts = self.of_arm(arm).parts
            candidates, problem = [draw.of_arm(arm).dynamics for draw in draws], parts[0].problem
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
        if self.has_particles:  # whose bias, of order two, has to fall as the posterior narrows
            rows = sum(part.share * part.rows for part in self.parts)
            solver = replace(
                solver, longest=solver.longest / max(1.0, rows / _ROWS_AT_FULL_STEP) ** 0.25
            )
        return replace(self, solver=solver)

    def adapted(self, vector: Tensor, *, whole: bool) -> "Target | None":
        """Return the next level for Newton's method, or the last if ``whole``; tuned to one draw.

        There is none if all the data are in use, and this level was tuned to as good a draw.
        """
        draw, solver = self.at(vector), self.with_solver(vector[None]).solver
        levels = [
            (p.last_level if whole and p.share < 1 else p.next_level)(draw.of_arm(p.arm), solver)
            for p in self.parts
        ]
        if not any(levels) and not self._is_finer(solver):
            return None
        parts = [(new or old).differentiable() for new, old in zip(levels, self.parts, strict=True)]
        return replace(self, parts=parts).with_solver(vector[None])

    def next_level(self, vectors: Tensor, best: Tensor) -> "Target | None":
        """Return the target with more of the data, or with the shorter steps that its draws need.

        Args:
            vectors: Draws from this target.
            best: The most probable one.
        """
        probes = vectors[torch.randperm(len(vectors), device="cpu")[: _CANDIDATES[True]]]
        is_first = not self.parts[0].share
        solver, draw = self.with_solver(probes, rough=is_first).solver, self.at(best)
        levels = [part.next_level(draw.of_arm(part.arm), solver) for part in self.parts]
        if not (any(levels) or self._is_finer(solver)):
            return None
        parts = [new or old for new, old in zip(levels, self.parts, strict=True)]
        target = replace(self, parts=parts, solver=solver)
        has_moved = any(
            new.states is not old.states for new, old in zip(parts, self.parts, strict=True)
        )
        if not (has_moved or target.is_random):
            return target
        # Particles first adapt to new rows under rough steps, chosen for draws that are too wide.
        return target.with_solver(probes, rough=is_first or (any(levels) and self.has_particles))

    @property
    def has_particles(self) -> bool:
        """Whether a part is the particle estimate of its rows' own likelihood."""
        return any(part.is_random and not part.is_synthetic for part in self.parts)

    @property
    def has_shared_particles(self) -> bool:
        """Whether such an estimate is biased, since all the rows share its particles."""
        return self.has_particles and self.differs_by_chain and not self.is_noisy

    def _is_finer(self, solver: Solver) -> bool:
        """Whether a solver's steps are clearly shorter, where the parts do not choose their own."""
        longest = min(self.solver.longest, self.parts[0].problem.grid.duration)
        return self.is_random and solver.longest < 0.7 * longest

    def _of_one(self, vector: Tensor, stream: Tensor) -> tuple[Tensor, Tensor]:
        draw = self.at(vector)
        stream = stream.to(self.parts[0].states.device)
        found = [part(draw.of_arm(part.arm), self.solver, stream) for part in self.parts]
        log_density, terms = zip(*found, strict=True)
        return (sum(log_density) + draw.log_prior).cpu(), torch.cat(terms).cpu()
