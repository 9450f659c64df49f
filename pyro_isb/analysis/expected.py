"""Every cell's expected descendants at the last time, at a cost that is linear in the snapshots.

A few cells each get paths of their own. Many share a fixed number of whole paths. Each of those
shows the fate of the states that it passes at all later times, and a small network learns it.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from pyro_isb._support.arrays import flatten, nearest
from pyro_isb._support.optimiser import Optimiser
from pyro_isb._support.random import draw_columns, draw_rows, resolve_seed, seeded
from pyro_isb.analysis.cells import PATHS, Cells
from pyro_isb.analysis.fates import Ends
from pyro_isb.model.posterior import DRAWS

MEMORIES = 4  # ranges of the memory, from short to long, for which the answers are kept apart

_SHARED_PATHS = 2**14
_WIDTH, _STEPS, _BATCH, _RATE = 64, 1200, 512, 0.01
_BLOCK = 2**14


def all_fates(cells: Cells, memory: Any, seed: int | None) -> tuple[pd.DataFrame, np.ndarray]:
    """Return every row's fates among the labels of the last time, and its expected descendants."""
    found, labels = expected_descendants(cells, memory, seed)
    counts = found.mean(1, dtype=float)
    total = counts.sum(1, keepdims=True)
    return pd.DataFrame(counts / total, cells.index, labels), total[:, 0]


def expected_descendants(
    cells: Cells, memory: Any, seed: int | None
) -> tuple[np.ndarray, pd.Index]:
    """Return ``[cells, MEMORIES, labels]``, and the labels of the last time."""
    times, seed = np.unique(cells.times), resolve_seed(seed)
    ends = cells.ends(times[-1], seed)
    found = np.zeros((len(cells.times), MEMORIES, len(ends.labels.categories)), np.float32)
    spans = (times[-1] - cells.times).sum() / cells.fitted.model.grid.duration
    is_shared = PATHS * spans > 2 * _SHARED_PATHS
    for time in times[-1:] if is_shared else times:
        own = cells.descendants(time, times[-1], memory, seed)[0]
        found[cells.at(time)] = MEMORIES * own.reshape(len(own), MEMORIES, -1, own.shape[2]).sum(2)
    if is_shared:
        clouds = cells.clouds(end=times[-2])
        with seeded(seed):
            network = _Network(list(clouds.values()), found.shape[2])
            network.learn(*_shared_paths(cells, clouds, ends, memory, seed))
        for number, (time, cloud) in enumerate(clouds.items()):
            blocks = [network.descendants(x, number).cpu().numpy() for x in cloud.split(_BLOCK)]
            found[cells.at(time)] = np.concatenate(blocks)
    return found, ends.labels.categories


def _shared_paths(
    cells: Cells, clouds: dict[float, Tensor], ends: Ends, memory: Any, seed: int
) -> list[Tensor]:
    """Return states on paths; the numbers of their times and memories; their fates and descendants.

    Half of the paths set out from the first cloud, and the others from all the clouds alike.
    """
    fitted, times, parts = cells.fitted, [*clouds, ends.time], []
    model, memories = fitted.model, fitted.memory_or(memory).sort().values
    last = model.space.inward(ends.states, ends.time) / model.spread
    codes = torch.tensor(ends.labels.codes, dtype=torch.long, device=last.device)
    for number, cloud in enumerate(clouds.values()):
        count = _SHARED_PATHS // 2 * (number == 0) + _SHARED_PATHS // len(clouds)
        ranks = draw_rows(DRAWS, count, memories.device)
        x, log_weights = fitted.paths(
            count,
            times[number:],
            weighted=True,
            start=cloud[draw_rows(len(cloud), count, cloud.device)],
            start_time=times[number],
            memory=memories[ranks],
            seed=seed + number,
        )
        fates, ranges = codes[nearest(x[-1] / model.spread, last)[:, 0]], ranks * MEMORIES // DRAWS
        for later, (states, grown) in enumerate(zip(x[:-1], log_weights, strict=False), number):
            to_come = (log_weights[-1] - grown).exp()
            parts.append((states, torch.full_like(fates, later), ranges.to(fates), fates, to_come))
    return [torch.cat(column) for column in zip(*parts, strict=True)]


class _Network(nn.Module):
    """Gives the log of the expected descendants of each label, for the states of any cloud."""

    def __init__(self, clouds: list[Tensor], labels: int) -> None:
        super().__init__()
        flat = [flatten(cloud[:_BLOCK]) for cloud in clouds]
        self.centres = torch.stack([x.mean(0) for x in flat])
        self.scales = (
            torch.stack([x.std(0, correction=0).max() for x in [*flat, torch.cat(flat)]]) + 1e-12
        )
        sizes = 2 * self.centres.shape[1] + 1, _WIDTH, _WIDTH, MEMORIES * labels
        first, second, third = (nn.Linear(*pair) for pair in pairwise(sizes))
        self.layers = nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), third).to(self.centres)

    def forward(self, x: Tensor, clouds: Tensor) -> Tensor:
        within = (flatten(x) - self.centres[clouds]) / self.scales[clouds, None]
        overall = (flatten(x) - self.centres.mean(0)) / self.scales[-1]
        clock = 4 * clouds[:, None] / len(self.centres) - 2
        return self.layers(torch.cat([within, overall, clock.to(x)], 1)).unflatten(
            1, (MEMORIES, -1)
        )

    def learn(
        self, x: Tensor, clouds: Tensor, ranges: Tensor, fates: Tensor, weights: Tensor
    ) -> None:
        """Do Poisson regression, whose optimum is the expectation whatever the weights are."""
        optimiser = Optimiser(self.parameters(), _RATE, _STEPS)
        chances, every = (
            1 / clouds.bincount()[clouds].double(),
            torch.arange(_BATCH, device=x.device),
        )
        for rows in draw_columns(chances[None], _STEPS * _BATCH).view(_STEPS, _BATCH):
            with torch.enable_grad():
                logs = self(x[rows], clouds[rows])[every, ranges[rows]]
                optimiser.step(
                    (logs.exp().sum(1) - weights[rows] * logs[every, fates[rows]]).mean()
                )

    @torch.no_grad()
    def descendants(self, x: Tensor, cloud: int) -> Tensor:
        return self(x, torch.full((len(x),), cloud, device=x.device)).clamp(-60, 60).exp()
