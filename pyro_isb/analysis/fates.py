"""What becomes of individuals, and where they came from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest, require_count
from pyro_isb._support.random import resolve_seed, seeded
from pyro_isb.bridge import Bridge, internal
from pyro_isb.model import marginals
from pyro_isb.model.learned import DRAWS
from pyro_isb.model.memory import as_memory
from pyro_isb.smc.requests import as_states
from pyro_isb.warm_start.individuals import smooth_tracks

_ENTRIES = 2**18  # of states that move at once
UNLABELLED = "unlabelled"
LEVELS = 12  # of the memory, at which an answer is kept apart to show how it depends on that


def fates(
    bridge: Bridge,
    start: Any,
    start_time: float,
    *,
    states: Any,
    labels: Any,
    time: float | None = None,
    num_samples: int = 200,
    memory: Any = None,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Do the work of :meth:`Bridge.fates`, which describes the arguments."""
    points, known = (
        as_states(bridge.model, start, "start"),
        as_states(bridge.model, states, "states"),
    )
    if np.ndim(labels) != 1 or len(labels) != len(known):
        raise ValueError(
            f"`labels` has shape {list(np.shape(labels))}, but there are {len(known)} `states`. "
            "Give one label for each."
        )
    classes = pd.Categorical(labels.cpu().numpy() if isinstance(labels, Tensor) else labels)
    if classes.isna().all():
        raise ValueError("`labels` are all missing; label at least one of the `states`.")
    classes, time = with_unlabelled(classes), bridge.model.time_span[1] if time is None else time
    ends = Ends(time, known, classes)
    counts = ends.descendants_of(bridge, points, start_time, num_samples, memory, seed).sum(1)
    index = start.index if isinstance(start, pd.DataFrame) else None
    return pd.DataFrame(counts / counts.sum(1, keepdims=True), index, classes.categories)


def with_unlabelled(labels: pd.Categorical) -> pd.Categorical:
    """Return the labels that occur, with :data:`UNLABELLED` for any that is missing."""
    labels = labels.remove_unused_categories()
    if labels.isna().any() and UNLABELLED not in labels.categories:
        labels = labels.add_categories([UNLABELLED])
    return labels.fillna(UNLABELLED) if labels.isna().any() else labels


@dataclass(frozen=True, eq=False)
class Ends:
    """Labelled states at one time."""

    time: float
    states: Tensor
    labels: pd.Categorical

    def descendants_of(
        self, bridge: Bridge, x: Tensor, time: float, count: int, memory: Any, seed: int | None
    ) -> np.ndarray:
        """Return the expected descendants ``[n, levels, labels]`` of the states ``x`` at ``time``.

        Each of the :data:`LEVELS` has a share of the ``count`` paths, from short memories to long.
        """
        codes = torch.tensor(self.labels.codes, dtype=torch.long, device=x.device)
        size, parts = len(self.labels.categories), []
        levels = (
            torch.arange(require_count(count, "num_samples"), device=x.device) * LEVELS // count
        )
        for near, weights in descendants(
            bridge, x, time, self.time, self.states, count, memory, seed
        ):
            total = weights.new_zeros(len(weights), LEVELS * size)
            parts.append(total.scatter_add_(1, levels * size + codes[near[..., 0]], weights))
        return torch.cat(parts).view(len(x), LEVELS, size).cpu().numpy()


def descendants(
    bridge: Bridge,
    start: Tensor,
    start_time: float,
    time: float,
    states: Tensor,
    count: int,
    memory: Any,
    seed: int | None,
    neighbours: int = 1,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield blocks of the nearest ``states`` ``[n, count, neighbours]`` to each start's paths.

    Each comes with the paths' weights ``[n, count]``, which sum to the expected descendants. Each
    start's paths run through the quantiles of the memory, in increasing order.
    """
    count, spread, seed = (
        require_count(count, "num_samples"),
        bridge.model.spread,
        resolve_seed(seed),
    )
    space, bridge = bridge.model.space, internal(bridge)
    start, states = space.inward(start, start_time), space.inward(states, time)
    draws = bridge.model.memory if memory is None else as_memory(memory)
    ranks = ((torch.arange(count, device="cpu") + 0.5) * DRAWS / count).long()
    quantiles = None if draws is None else draws.sort().values[ranks]
    direction = "backward" if time < start_time else "forward"
    for number, block in enumerate(start.split(max(1, _ENTRIES // (count * spread.numel())))):
        paths, weights = bridge.sample(
            start=block.repeat_interleave(count, 0),
            start_time=start_time,
            times=[time],
            direction=direction,
            weights=True,
            memory=None if quantiles is None else quantiles.repeat(len(block)),
            seed=seed + number,
        )
        found = nearest(paths[0] / spread, states / spread, neighbours)
        weights = weights[0] if direction == "forward" else torch.ones_like(weights[0])
        yield found.view(len(block), count, -1), weights.double().view(len(block), count) / count


@torch.no_grad()
def paths_of(bridge: Bridge, individual: Any, num_samples: int, seed: int | None) -> Tensor:
    """Do the work of :meth:`Bridge.paths_of`, which describes the arguments."""
    problem, count = bridge.model.problem(), require_count(num_samples, "num_samples")
    for tracks in problem.tracks:
        if individual in tracks.labels:
            rows = (tracks.owners == list(tracks.labels).index(individual)).nonzero()[:, 0]
            if len(rows):
                with seeded(seed):
                    clouds = internal(bridge).sample(256, seed=0)[tracks.indices[rows].unique()]
                    population = marginals.draw(clouds.flatten(0, 1), 1024)
                    finer = replace(problem, grid=problem.grid.including(tracks[rows].times))
                    paths = smooth_tracks(finer, tracks[rows], population, count)[:, 0]
                return bridge.model.space.outward(paths[finer.grid.nearest(problem.grid.times)])
    known = [tracks.labels[k] for tracks in problem.tracks for k in tracks.owners.unique()[:8]]
    raise ValueError(
        f"`individual` {individual!r} was not seen at two times. "
        + (f"Some that were: {known}." if known else "Fit with `individuals`, or `individual=`.")
    )
