"""What becomes of individuals, and where they came from."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest, require_count
from pyro_isb._support.random import resolve_seed, seeded
from pyro_isb.bridge import Bridge, internal
from pyro_isb.model import marginals
from pyro_isb.smc.requests import as_states
from pyro_isb.warm_start.individuals import smooth_tracks

_ENTRIES = 2**18  # of states that move at once


def fates(
    bridge: Bridge,
    start: Any,
    start_time: float,
    *,
    states: Any,
    labels: Any,
    time: float | None = None,
    num_samples: int = 200,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Return, for each start, the share of its descendants that end nearest to each label.

    Args:
        bridge: The fit.
        start: States ``[n, *event]``.
        start_time: When they hold.
        states: Labelled states ``[m, *event]``, as a rule the rows of ``time``.
        labels: One for each of those. A state with a missing label takes no part.
        time: When to look; by default the last time. An earlier one gives the ancestors.
        num_samples: Paths from each start.
        seed: Fixes the paths.
    """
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
    classes = classes.remove_unused_categories()
    if classes.categories.empty:
        raise ValueError("`labels` are all missing; label at least one of the `states`.")
    codes = torch.tensor(classes.codes, dtype=torch.long, device=known.device)
    known, codes = known[codes >= 0], codes[codes >= 0]
    time = bridge.model.time_span[1] if time is None else time
    shares = []
    for found, weights in descendants(bridge, points, start_time, time, known, num_samples, seed):
        total = weights.new_zeros(len(weights), len(classes.categories))
        total.scatter_add_(1, codes[found[..., 0]], weights)
        shares.append(total / total.sum(1, keepdim=True))
    index = start.index if isinstance(start, pd.DataFrame) else None
    return pd.DataFrame(torch.cat(shares).cpu().numpy(), index, classes.categories)


def descendants(
    bridge: Bridge,
    start: Tensor,
    start_time: float,
    time: float,
    states: Tensor,
    count: int,
    seed: int | None,
    neighbours: int = 1,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield blocks of the nearest ``states`` ``[n, count, neighbours]`` to each start's paths.

    Each comes with the paths' weights ``[n, count]``, which sum to the expected descendants.
    """
    count, spread, seed = (
        require_count(count, "num_samples"),
        bridge.model.spread,
        resolve_seed(seed),
    )
    space, bridge = bridge.model.space, internal(bridge)
    start, states = space.inward(start, start_time), space.inward(states, time)
    direction = "backward" if time < start_time else "forward"
    for number, block in enumerate(start.split(max(1, _ENTRIES // (count * spread.numel())))):
        paths, weights = bridge.sample(
            start=block.repeat_interleave(count, 0),
            start_time=start_time,
            times=[time],
            direction=direction,
            weights=True,
            seed=seed + number,
        )
        found = nearest(paths[0] / spread, states / spread, neighbours)
        weights = weights[0] if direction == "forward" else torch.ones_like(weights[0])
        yield found.view(len(block), count, -1), weights.double().view(len(block), count) / count


@torch.no_grad()
def paths_of(bridge: Bridge, individual: Any, num_samples: int, seed: int | None) -> Tensor:
    """Draw paths ``[num_times, num_samples, *event]`` of a tracked individual, on the grid.

    They are the dynamics' paths given that individual's own readings, each under its own draw of
    the constants.
    """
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
