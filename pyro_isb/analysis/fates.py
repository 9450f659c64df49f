"""What becomes of individuals, and where they came from."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest, require_count
from pyro_isb._support.random import resolve_seed
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.requests import as_states
from pyro_isb.model.posterior import DRAWS

_ENTRIES = 2**18  # of states that move at once
UNLABELLED = "unlabelled"
LEVELS = 12  # of the memory, at which an answer is kept apart to show how it depends on that


def fates(
    fitted: Fitted,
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
        as_states(fitted.model, start, "start"),
        as_states(fitted.model, states, "states"),
    )
    if np.ndim(labels) != 1 or len(labels) != len(known):
        raise ValueError(
            f"`labels` has shape {list(np.shape(labels))}, but there are {len(known)} `states`. "
            "Give one label for each."
        )
    classes = pd.Categorical(labels.cpu().numpy() if isinstance(labels, Tensor) else labels)
    if classes.isna().all():
        raise ValueError("`labels` are all missing; label at least one of the `states`.")
    classes, time = with_unlabelled(classes), fitted.model.time_span[1] if time is None else time
    ends = Ends(time, known, classes)
    counts = ends.descendants_of(fitted, points, start_time, num_samples, memory, seed).sum(1)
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
        self, fitted: Fitted, x: Tensor, time: float, count: int, memory: Any, seed: int | None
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
            fitted, x, time, self.time, self.states, count, memory, seed
        ):
            total = weights.new_zeros(len(weights), LEVELS * size)
            parts.append(total.scatter_add_(1, levels * size + codes[near[..., 0]], weights))
        return torch.cat(parts).view(len(x), LEVELS, size).cpu().numpy()


def descendants(
    fitted: Fitted,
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
        fitted.model.spread,
        resolve_seed(seed),
    )
    space = fitted.model.space
    start, states = space.inward(start, start_time), space.inward(states, time)
    ranks = ((torch.arange(count, device="cpu") + 0.5) * DRAWS / count).long()
    quantiles = fitted.memory_or(memory).sort().values[ranks]
    forward = time >= start_time
    for number, block in enumerate(start.split(max(1, _ENTRIES // (count * spread.numel())))):
        paths, log_weights = fitted.paths(
            count * len(block),
            [time],
            weighted=forward,
            forward=forward,
            start=block.repeat_interleave(count, 0),
            start_time=start_time,
            memory=quantiles.repeat(len(block)),
            seed=seed + number,
        )
        found = nearest(paths[0] / spread, states / spread, neighbours)
        weights = log_weights[0].exp()
        yield found.view(len(block), count, -1), weights.double().view(len(block), count) / count
