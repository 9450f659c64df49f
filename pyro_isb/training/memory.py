"""What tracked individuals say about the memory, and how well a bridge foretells them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows, seeded
from pyro_isb.bridge import Bridge, internal, remembering
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.smc.resampler import systematic_indices
from pyro_isb.training.scoring import FEWEST_TO_SPLIT

_LAGS = 6  # into which the span is cut, unless the readings lie further apart
_MOST_MOVES, _PATHS, _LEVELS = 600, 24, 7  # moves that are scored; paths for each; memories tried


@dataclass(frozen=True, eq=False)
class Increments:
    """Pairs of readings of the same individuals, as internal states, by their two grid times."""

    groups: list[tuple[float, float, Tensor, Tensor]]

    @classmethod
    def of(cls, model: BridgeModel) -> "Increments":
        """Return some of the moves of the tracks whose rows are states."""
        grid, groups = model.grid, []
        for tracks in (item.spaced(0.99 * grid.duration / _LAGS) for item in model.tracks):
            rows, x = (tracks.owners.diff() == 0).nonzero()[:, 0], tracks.readings.rows.tensors[0]
            rows = rows[
                draw_rows(len(rows), min(len(rows), _MOST_MOVES * tracks.are_states), x.device)
            ]
            rows = rows[tracks.indices[rows] < tracks.indices[rows + 1]]
            spans = torch.stack([tracks.indices[rows], tracks.indices[rows + 1]], 1)
            for span in spans.unique(dim=0) if len(spans) else ():
                own = rows[(spans == span).all(1)]
                groups.append((*grid.times[span.tolist()].tolist(), x[own], x[own + 1]))
        return cls(groups)  # type: ignore[arg-type]

    def log_densities(self, bridge: Bridge, memories: Tensor) -> Tensor:
        """Return the moves' total under each memory, by Gaussians fitted to simulated paths."""
        total, bridge = torch.zeros_like(memories), internal(bridge)
        for number, (start, end, first, last) in enumerate(self.groups):
            count = _PATHS * len(first)
            paths = bridge.sample(
                count * len(memories),
                start=first,
                start_time=start,
                times=[end],
                memory=memories.repeat_interleave(count),
                seed=number,
            )
            ends = flatten(paths[0]).double().view(len(memories), _PATHS, len(first), -1)
            variance = ends.var(1) + (1e-3 * bridge.model.spread.flatten()) ** 2
            squares = (flatten(last) - ends.mean(1)).square() / variance
            # Student's t allows for the few paths, and keeps one wild move from deciding.
            terms = variance.log() + _PATHS * (squares / (_PATHS + 1)).log1p()
            total -= terms.sum((1, 2)).cpu() / 2
        return total


def has_many_individuals(model: BridgeModel) -> bool:
    """Whether the snapshots show a population, rather than the few individuals that are tracked.

    A bridge through a few individuals learns their routes by heart. It then foretells their own
    tracks well, and no others.
    """
    tracked = sum(len(item.owners.unique()) for item in model.tracks)
    rows = sum(map(len, model.all_snapshots)) - sum(len(item.row_numbers) for item in model.tracks)
    return tracked + rows / max(1, len(model.all_snapshots)) >= FEWEST_TO_SPLIT


def narrowed(bridge: Bridge, moves: Increments) -> tuple[Bridge, float]:
    """Return the bridge whose memory is the posterior given the moves, and their log evidence."""
    draws = bridge.model.memory
    if draws is None or len(draws.unique()) == 1:
        only = torch.tensor([math.inf]).double() if draws is None else draws[:1]
        return bridge, float(moves.log_densities(bridge, only))
    from scipy.interpolate import Akima1DInterpolator

    logs = draws.log()
    levels = torch.linspace(float(logs.min()), float(logs.max()), _LEVELS, device="cpu").double()
    curve = Akima1DInterpolator(levels, moves.log_densities(bridge, levels.exp()), method="makima")
    log_weights = torch.from_numpy(curve(np.clip(logs.numpy(), *levels[[0, -1]].tolist())))
    with seeded(0):
        rows = systematic_indices(log_weights, len(draws))[torch.randperm(len(draws), device="cpu")]
    return remembering(bridge, draws[rows]), float(log_weights.logsumexp(0)) - math.log(len(draws))
