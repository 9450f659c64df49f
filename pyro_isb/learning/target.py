"""The unnormalised posterior of the constants, and how to make it more exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.batching import obstacle, over_batch
from pyro_isb.equation.solver import Euler, Exponential, Solver
from pyro_isb.equation.step_size import choose_solver
from pyro_isb.learning.evidence import FEWEST_PARTICLES, MANY_STREAMS, STREAMS, Evidence
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.prior import Draw

_PROBES, _CANDIDATES = 16, 8  # draws that choose the number of particles, and the solver's steps
_TOLERANCE = 0.45  # of the simulation's error in the log-likelihood, as it varies between draws
_MOST_WIDTH = 2**12  # beyond which the particles are not doubled
_CHUNK = 2**17  # numbers in one operation on a batch of draws


@dataclass(frozen=True, eq=False)
class Target:
    """The prior times one level of each evidence.

    Attributes:
        point: A whole vector of unknowns. It completes shorter ones with the fitted parameters.
        offsets: By how much a few streams of random numbers err for all draws alike, if that is
            so much that the luckiest stream would otherwise win every comparison.
        excess: The rest of the simulation's error, as a multiple of what is tolerated.
    """

    unknowns: Unknowns
    parts: Sequence[Evidence]
    point: Tensor
    solver: Solver = Euler()  # noqa: RUF009
    offsets: Tensor | None = None
    excess: float = math.inf
    precision: int = 0  # how many times a check has refined the solver's steps
    arm: int | None = None  # the one of an experiment that :meth:`at` gives, if not all

    def __call__(self, vectors: Tensor) -> Tensor:
        """Estimate the log density of vectors ``[..., D]``, each under a random stream."""
        flat = vectors.flatten(0, -2)
        streams = torch.randint(
            MANY_STREAMS if self.offsets is None else STREAMS, flat.shape[:1], device="cpu"
        )
        log_density = self.evaluate(flat, streams, terms=False)[0]
        return (log_density if self.offsets is None else log_density - self.offsets[streams]).view(
            vectors.shape[:-1]
        )

    def evaluate(self, vectors: Tensor, streams: Tensor, *, terms: bool) -> tuple[Tensor, ...]:
        """Return the log densities, which are -inf wherever a run fails, and perhaps the terms."""

        def one(vector: Tensor, stream: Tensor) -> tuple[Tensor, ...]:
            return self._of_one(vector, stream)[: 1 + terms]

        log_density, *rest = over_batch(one, vectors, streams, chunk=max(1, _CHUNK // self.width))
        return log_density.where(
            log_density.isfinite() & (log_density > IMPOSSIBLE / 2), -math.inf
        ), *rest

    def smoothly(self, vectors: Tensor, *, terms: bool = False) -> list[Tensor]:
        """Evaluate ``[..., D]`` under one stream of random numbers, for a smooth surface."""
        flat = vectors.flatten(0, -2)
        found = self.evaluate(
            flat, torch.zeros(len(flat), dtype=torch.long, device="cpu"), terms=terms
        )
        return [part.unflatten(0, vectors.shape[:-1]) for part in found]

    def with_finer_steps(self, best: Tensor) -> "Target":
        """Return the target with a more precise solver, and with no short cuts."""
        parts, solver = [part.in_full() for part in self.parts], self.solver.refined()
        return replace(self, parts=parts, solver=solver, precision=self.precision + 1)

    def with_more_particles(self, best: Tensor) -> "Target | None":
        """Return the target with a larger simulation of each part that is not exact, if any."""
        draw = self.at(best)
        parts = [part.for_checking(draw.of_arm(part.arm), self.solver) for part in self.parts]
        return None if parts == list(self.parts) else replace(self, parts=parts, offsets=None)

    @property
    def is_random(self) -> bool:
        """Whether the log density is estimated by simulation."""
        return any(part.is_random for part in self.parts)

    @property
    def can_grow(self) -> bool:
        """Whether more particles can be afforded."""
        return self.width <= _MOST_WIDTH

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

    def with_solver(self, vectors: Tensor, *, rough: bool = False) -> "Target":
        """Return the target with steps that suit these draws."""
        if self.unknowns.prior.program is None:
            times = np.unique(np.concatenate([part.problem.grid.times for part in self.parts]))
            scale = self.parts[0].problem.spread
            return replace(self, solver=Euler(times=times, scale=scale))
        draws, solvers = list(map(self.at, vectors[:: -(-len(vectors) // _CANDIDATES)])), []
        for arm in {part.arm for part in self.parts}:
            parts = self.of_arm(arm).parts
            candidates, problem = [draw.of_arm(arm).dynamics for draw in draws], parts[0].problem
            states = torch.cat([part.states for part in parts])
            needs_paths = problem.space.has_walls or problem.growth is not None
            may_leap = all(part.may_leap for part in parts) and not (rough or needs_paths)
            arguments = candidates, states, problem.spread, problem.grid
            solvers.append(choose_solver(*arguments, rough=rough, may_leap=may_leap))
        stiff = [item for item in solvers if isinstance(item, Exponential)] or solvers
        solver = replace(
            min(stiff, key=lambda item: item.longest),
            times=np.unique(np.concatenate([item.times for item in solvers])),
            autonomous=all(item.autonomous for item in solvers),
            is_linear=all(item.is_linear for item in solvers),
            is_uniform=all(item.is_uniform for item in solvers),
        )
        for _ in range(self.precision):
            solver = solver.refined()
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
        return replace(self, parts=parts, offsets=None, excess=math.inf).with_solver(vector[None])

    def next_level(self, vectors: Tensor, log_density: Tensor, fresh: bool) -> "Target | None":
        """Return a more exact target, given draws from this one, or ``None`` if this will do.

        The next has more of the data, shorter steps, or more particles. A sampler that is ``fresh``
        has yet to run on this one, so it always gets a target.
        """
        probes = vectors[torch.randperm(len(vectors), device="cpu")[:_PROBES]]
        first = not self.parts[0].share
        solver = self.with_solver(probes, rough=first).solver
        best = self.at(vectors[log_density.argmax()])
        levels = [part.next_level(best.of_arm(part.arm), solver) for part in self.parts]
        target = self
        if any(levels) or self._is_finer(solver):
            parts = [new or old for new, old in zip(levels, self.parts, strict=True)]
            target = replace(self, parts=parts, solver=solver)
            if any(
                new.states is not old.states for new, old in zip(parts, self.parts, strict=True)
            ):
                target = target.with_solver(probes, rough=first)
        elif self.excess <= 1 and not fresh:
            return None
        # These draws are wider than the next level's will be, so they overstate its error.
        tries = 2 if target is self else int(not first)
        offsets, excess = target.errors(probes)
        while excess > 1 and tries and target.can_grow:
            factor, tries = 4 if excess > 3 else 2, tries - 1
            parts = [p.resized(max(FEWEST_PARTICLES, factor * p.particles)) for p in target.parts]
            target = replace(target, parts=parts)
            offsets, excess = target.errors(probes)
        return (
            None
            if target is self and not fresh
            else replace(target, offsets=offsets, excess=excess)
        )

    def _is_finer(self, solver: Solver) -> bool:
        """Whether a solver's steps are clearly shorter, where the parts do not choose their own."""
        longest = min(self.solver.longest, self.parts[0].problem.grid.duration)
        return self.is_random and solver.longest < 0.7 * longest

    def _of_one(self, vector: Tensor, stream: Tensor) -> tuple[Tensor, Tensor]:
        draw = self.at(vector)
        found = [part(draw.of_arm(part.arm), self.solver, stream) for part in self.parts]
        log_density, terms = zip(*found, strict=True)
        return (sum(log_density) + draw.log_prior).cpu(), torch.cat(terms).cpu()

    def errors(self, probes: Tensor) -> tuple[Tensor | None, float]:
        """Return each stream's offset, and the other error as a multiple of what is tolerated.

        An error that is the same for all draws does not move the posterior. Nor does one that is
        small beside the differences between the draws.
        """
        if not self.is_random:
            return None, 0.0
        streams = torch.arange(STREAMS, device="cpu").repeat(len(probes))
        (table,) = self.evaluate(probes.repeat_interleave(STREAMS, 0), streams, terms=False)
        table = table.view(-1, STREAMS)
        possible, table = table.isfinite().any(1), table[table.isfinite().all(1)]
        if len(table) < max(
            2, int(possible.sum()) / 2
        ):  # particles miss readings that others explain
            return None, math.inf if possible.any() else 0.0
        table = table[table.mean(1) >= table.mean(1).median()]  # which this level will keep
        errors = table - table.mean(1, keepdim=True)
        offsets = errors.quantile(0.5, 0)
        tolerated = max(_TOLERANCE, _deviation(table.mean(1)) / 20)
        excess = 1.2 * _deviation(errors - offsets) / tolerated
        return offsets - offsets.mean() if offsets.std() > 1 else None, excess


def _deviation(values: Tensor) -> float:
    """Return a standard deviation that a few wild values do not change."""
    return 1.483 * float((values - values.median()).abs().median())
