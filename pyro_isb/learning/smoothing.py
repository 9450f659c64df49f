"""The states that the readings give under the posterior: paths, effects and one-step residuals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.batching import over_batch
from pyro_isb.equation.solver import Solver
from pyro_isb.errors import DivergenceError
from pyro_isb.learning.effects import EffectsEvidence
from pyro_isb.learning.populations import PopulationEvidence
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.learning.target import Target
from pyro_isb.model.prior import Draw

_HELD = 2**23  # numbers that the smoother keeps, for all the draws of one batch
_CLOUD = 2048
_FEWEST_SMOOTHING, _MOST_SMOOTHING = 128, 256  # particles of a bootstrap filter that draws a path
_AT_ONCE = 2**17  # numbers in one operation on a batch of draws


def smoother(evidence: ReadingsEvidence, best: Draw, solver: Solver) -> ReadingsEvidence:
    """Return what draws paths for these readings: the particle filter, unless that is needless."""
    tuned = replace(evidence, share=1.0)
    tuned = tuned if tuned.particles else tuned.adapted(best, solver)
    if tuned.is_exact:
        return tuned
    tuned = tuned.by_particles(best, solver)
    particles = min(max(tuned.particles, _FEWEST_SMOOTHING), _MOST_SMOOTHING)
    return tuned.resized(particles // 4 if tuned.guided else particles)


def smoothed_paths(target: Target, vectors: Tensor, best: Tensor) -> Tensor:
    """Return ``[num_times, len(vectors), *event]``: a series' path on the grid, under each draw."""
    (evidence,) = target.parts
    assert isinstance(evidence, ReadingsEvidence)
    on_grid = replace(evidence, readings=evidence.readings.including(evidence.problem.grid.times))
    evidence = smoother(on_grid, target.at(best), target.solver)
    parts: list[Tensor] = []
    solver = target.solver
    if (
        evidence.particles
    ):  # a path's error does not add up over the readings, as the likelihood's does
        solver = replace(solver, longest=2 * solver.longest, halvings=0)

    def one(vector: Tensor, stream: Tensor) -> tuple[Tensor]:
        return (evidence.paths(target.at(vector), solver, stream)[:, 0],)

    for some in vectors.split(max(1, _HELD // (evidence.width * len(evidence.readings)))):
        streams = torch.zeros(len(some), dtype=torch.long, device=evidence.states.device)
        parts += over_batch(one, some, streams, randomness="different")
    paths = torch.cat(parts).transpose(0, 1).contiguous()
    if not paths.isfinite().all():
        raise DivergenceError(
            "The dynamics blow up within `time_span` under some draws of the constants. Narrow "
            "their priors, or end the span at the last reading."
        )
    return paths


def effects_of_tracks(target: Target, vectors: Tensor, sets: Sequence[Any]) -> dict[str, Any]:
    """Return the ``effects`` and the ``effects_noise`` of these tracks under each draw."""

    def one(part: EffectsEvidence, vector: Tensor) -> tuple[Tensor, ...]:
        draw = target.at(vector)
        assert draw.for_individuals is not None
        noise = part.sample(draw, target.solver)
        effects = draw.for_individuals(noise)[1]
        names[:] = effects
        return noise, *effects.values()

    names: list[str] = []
    by_set, found = {}, []
    for part, tracks in zip(target.parts, sets, strict=False):
        if isinstance(part, EffectsEvidence):
            chunk = max(1, _AT_ONCE // part.width)
            noise, *effects = over_batch(
                partial(one, part), vectors, chunk=chunk, randomness="different"
            )
            by_label = noise.new_zeros(len(noise), len(tracks.labels), noise.shape[2])
            by_set[tracks.readings.name] = by_label.index_copy(1, tracks.owners.unique(), noise)
            found.append(effects)
    joined = [torch.cat(parts, 1) for parts in zip(*found, strict=True)]
    return {"effects": dict(zip(names, joined, strict=True)), "effects_noise": by_set}


def residuals(target: Target, best: Tensor) -> dict[str, Tensor]:
    """Return the one-step residuals of each set of readings by row, or NaN where there is none."""
    found, draw = {}, target.at(best)
    for item, scores in (
        pair for part in target.parts for pair in part.residuals(draw, target.solver)
    ):
        table = scores.new_full((int(item.row_numbers.max()) + 1, scores.shape[1]), torch.nan)
        found[item.name] = table.index_copy(0, item.row_numbers, scores).float()
    return found


def predicted_clouds(target: Target, vector: Tensor, indices: Sequence[int]) -> dict[int, Tensor]:
    """Return the population's particles under one draw, at both ends and at these grid indices."""
    evidence = target.parts[-1]
    assert isinstance(evidence, PopulationEvidence)
    grid = evidence.problem.grid
    wanted = sorted({0, *indices, grid.num_steps})
    clouds = replace(evidence, particles=_CLOUD).clouds(
        target.at(vector), target.solver, grid.times[wanted].tolist()
    )
    return {index: cloud.x[:, 0] for index, cloud in zip(wanted, clouds, strict=True)}
