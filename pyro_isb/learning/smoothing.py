"""Latent states given the constants' posterior: smoothed paths, random effects and residuals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.batching import over_batch
from pyro_isb._support.memory import STORED_ENTRIES
from pyro_isb.equation.solver import Solver
from pyro_isb.equation.status import solver_status
from pyro_isb.errors import DivergenceError
from pyro_isb.learning.effects import EffectsEvidence
from pyro_isb.learning.populations import PopulationEvidence
from pyro_isb.learning.readings import ReadingsEvidence
from pyro_isb.learning.target import BATCH_ELEMENTS, Target
from pyro_isb.model.prior import Draw

_CLOUD_PARTICLES = 2048  # of a predicted population
_MIN_PARTICLES, _MAX_PARTICLES = 128, 256  # of a bootstrap filter that draws a path


def smoother(evidence: ReadingsEvidence, best: Draw, solver: Solver) -> ReadingsEvidence:
    """Return ``evidence`` set up to draw smoothed paths from all its readings, tuned to ``best``.

    It uses the Kalman smoother if the model seems linear and Gaussian, and otherwise a particle
    smoother. ``best`` is the most probable draw of the constants.
    """
    tuned = replace(evidence, share=1.0)
    with solver_status():  # this Kalman filter is only a probe; the smoother reports for itself
        tuned = tuned if tuned.particles else tuned.adapted(best, solver)
    if tuned.is_exact:
        return tuned
    tuned = tuned.by_particles(best, solver)
    particles = min(max(tuned.particles, _MIN_PARTICLES), _MAX_PARTICLES)
    return tuned.resized(particles // 4 if tuned.guided else particles)


def smoothed_paths(target: Target, vectors: Tensor, best: Tensor) -> Tensor:
    """Draw one smoothed path of a single time series under each draw of the constants.

    ``vectors`` ``[n, D]`` are the unconstrained draws, and ``best`` the most probable one, to which
    the smoother is tuned. The paths are on the problem's time grid: ``[num_times, n, *event]``.
    """
    (evidence,) = target.parts
    assert isinstance(evidence, ReadingsEvidence)
    readings = evidence.readings.including(evidence.problem.grid.times)
    on_grid = replace(evidence, readings=readings, near=None)  # the stencil was for other stages
    evidence = smoother(on_grid, target.at(best), target.solver)
    parts: list[Tensor] = []
    solver = target.solver
    if evidence.particles:
        # Longer steps suffice: unlike the likelihood's error, a path's does not accumulate.
        solver = replace(solver, longest=2 * solver.longest, halvings=0)

    def one(vector: Tensor, stream: Tensor) -> tuple[Tensor]:
        return (evidence.paths(target.at(vector), solver, stream)[:, 0],)

    for some in vectors.split(max(1, STORED_ENTRIES // (evidence.width * len(evidence.readings)))):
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
    """Draw each tracked individual's random effects under each draw ``vectors`` ``[n, D]``.

    ``sets`` are the sets of tracks, in the order of ``target.parts``. The result has two entries:
    ``"effects"`` maps each site's name to ``[n, individuals, ...]``, and ``"effects_noise"`` maps
    each set's name to the standard normal variables behind them, ``[n, labels, size]``.
    """

    def one(part: EffectsEvidence, vector: Tensor) -> tuple[Tensor, ...]:
        draw = target.at(vector)
        assert draw.for_individuals is not None
        noise = part.sample(draw, target.solver)
        effects = draw.for_individuals(noise)[1]
        names[:] = effects
        return noise, *effects.values()

    names: list[str] = []
    noise_by_set, effects_by_set = {}, []
    for part, tracks in zip(target.parts, sets, strict=False):
        if isinstance(part, EffectsEvidence):
            chunk = max(1, BATCH_ELEMENTS // part.width)
            noise, *effects = over_batch(
                partial(one, part), vectors, chunk=chunk, randomness="different"
            )
            by_label = noise.new_zeros(len(noise), len(tracks.labels), noise.shape[2])
            owners = tracks.owners.unique()
            noise_by_set[tracks.readings.name] = by_label.index_copy(1, owners, noise)
            effects_by_set.append(effects)
    joined = [torch.cat(parts, 1) for parts in zip(*effects_by_set, strict=True)]
    return {"effects": dict(zip(names, joined, strict=True)), "effects_noise": noise_by_set}


def residuals(target: Target, best: Tensor) -> dict[str, Tensor]:
    """Return the standardised one-step-ahead residuals under the unconstrained constants ``best``.

    Each set of observations, by name, gets ``[rows, columns]``, with NaN for rows that have none.
    Sets without residuals, such as a population's snapshots, are left out.
    """
    draw = target.at(best)
    by_name = {}
    for item, scores in (
        pair for part in target.parts for pair in part.residuals(draw, target.solver)
    ):
        table = scores.new_full((int(item.row_numbers.max()) + 1, scores.shape[1]), torch.nan)
        by_name[item.name] = table.index_copy(0, item.row_numbers, scores).float()
    return by_name


def predicted_clouds(target: Target, vector: Tensor, indices: Sequence[int]) -> dict[int, Tensor]:
    """Simulate the population under the unconstrained constants ``vector``, with no conditioning.

    Return its particles ``[N, *event]`` by grid index, at ``indices`` and at both ends of the grid.
    Any growth weights are ignored.
    """
    evidence = target.parts[-1]
    assert isinstance(evidence, PopulationEvidence)
    grid = evidence.problem.grid
    wanted = sorted({0, *indices, grid.num_steps})
    clouds = replace(evidence, particles=_CLOUD_PARTICLES, resolution=0.0).clouds(
        target.at(vector), target.solver, grid.times[wanted].tolist()
    )
    return {index: cloud.x[:, 0] for index, cloud in zip(wanted, clouds, strict=True)}
