"""The states that the filter finds under the posterior: paths, effects, or predicted clouds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.batching import over_batch
from pyro_isb._support.random import new_seed
from pyro_isb.errors import DivergenceError
from pyro_isb.learning.effects import EffectsEvidence
from pyro_isb.learning.filtering import FilterEvidence
from pyro_isb.learning.target import Target
from pyro_isb.smc.stages import Stage

_HELD = 2**25  # numbers of all the particles, at all times, in one batch
_CLOUD = 2048
_AT_ONCE = 2**16  # numbers in one operation on a batch of draws


def smoothed_paths(target: Target, vectors: Tensor) -> Tensor:
    """Return ``[num_times, len(vectors), *event]``: a path given all readings, under each draw."""
    (evidence,) = target.parts
    assert isinstance(evidence, FilterEvidence)
    grid = evidence.problem.grid
    readings = {int(grid.nearest(s.times[-1])): s.readings for s in evidence.stages}
    edges = [0, *sorted({0, *readings, grid.num_steps})]
    stages = [
        Stage(grid.times[[0, 0] if b == 0 else slice(a, b + 1)], readings.get(b, ()))
        for a, b in pairwise(edges)
    ]
    count = evidence.particles

    def one(
        evidence: FilterEvidence, streams: int, vector: Tensor, stream: Tensor
    ) -> tuple[Tensor]:
        draw = target.at(vector)
        with draw.scope():
            smoother = evidence.filter(draw, target.solver, evidence.noise(stream, streams))
            return (smoother.smooth(evidence.start(draw), stages)[:, 0],)

    parts: list[Tensor] = []
    for some in vectors.split(
        max(1, _HELD // (count * len(grid.times) * evidence.problem.example.numel()))
    ):
        fresh = replace(evidence, seed=new_seed(), by_moments=False)
        streams = torch.arange(len(some), device="cpu")
        parts += over_batch(partial(one, fresh, len(some)), some, streams, randomness="different")
    paths = torch.cat(parts).transpose(0, 1).contiguous()
    if not paths.isfinite().all():
        raise DivergenceError(
            "The dynamics blow up within `time_span` under some draws of the constants. Raise "
            "`num_steps` if they are only stiff, or end the span at the last reading."
        )
    return paths


def effects_of_tracks(target: Target, vectors: Tensor) -> dict[str, Any]:
    """Return the tracked individuals' ``effects`` and their ``effects_noise``, under each draw."""

    def one(part: EffectsEvidence, vector: Tensor) -> tuple[Tensor, ...]:
        draw = target.at(vector)
        assert draw.for_individuals is not None
        noise = part.sample(draw, target.solver)
        effects = draw.for_individuals(noise)[1]
        names[:] = effects
        return noise, *effects.values()

    names: list[str] = []
    by_set, found = {}, []
    for part in (part for part in target.parts if isinstance(part, EffectsEvidence)):
        tracks, chunk = part.given_effects.tracks, max(1, _AT_ONCE // part.width)
        noise, *effects = over_batch(
            partial(one, part), vectors, chunk=chunk, randomness="different"
        )
        by_label = noise.new_zeros(len(noise), len(tracks.labels), noise.shape[2])
        by_set[tracks.readings.name] = by_label.index_copy(1, tracks.owners.unique(), noise)
        found.append(effects)
    joined = [torch.cat(parts, 1) for parts in zip(*found, strict=True)]
    return {"effects": dict(zip(names, joined, strict=True)), "effects_noise": by_set}


def predicted_clouds(target: Target, vector: Tensor, indices: Sequence[int]) -> dict[int, Tensor]:
    """Return the filter's particles under one draw, at both ends and at these grid indices."""
    evidence = target.parts[-1]
    assert isinstance(evidence, FilterEvidence)
    grid = evidence.problem.grid
    readings = {int(grid.nearest(s.times[-1])): s.readings for s in evidence.stages}
    edges = [0, *sorted({0, *indices, *(k for k in readings if readings[k]), grid.num_steps})]
    stages = [
        Stage(grid.times[np.array(pair)], readings.get(pair[1], ())) for pair in pairwise(edges)
    ]
    large = replace(
        evidence, stages=stages, particles=_CLOUD, share=1.0, by_moments=True, blocks=None
    )
    filtered = large.run(target.at(vector), target.solver)
    return {index: stage.particles[:, 0] for index, stage in zip(edges[1:], filtered, strict=True)}
