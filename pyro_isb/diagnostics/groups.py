"""Groups of rows with empty space between them, and whether paths give each its share."""

import torch
from torch import Tensor

from pyro_isb._support.arrays import nearest
from pyro_isb._support.random import draw_evenly

_MOST_CELLS, _ROWS_PER_CELL, _FEWEST_ROWS, _ROUNDS = 16, 10, 3, 10
_APART = 3.0  # the sum of two cells' standard deviations; halves of an even cloud are 1.7 apart
_TOLERATED, _STANDARD_ERRORS = 0.06, 2.5


def misplaced_share(paths: Tensor, data: Tensor, least_gap: float, rows: float) -> float | None:
    """Return the share of the paths that would have to change groups, unless it is small.

    The data are worth so many independent ``rows``.
    """
    centres, group_of = _groups(data, least_gap)
    found, wanted = (
        group_of[nearest(cloud, centres)[:, 0]].bincount(minlength=len(centres)) / len(cloud)
        for cloud in (paths, data)
    )
    errors = (wanted * (1 - wanted) * (1 / len(paths) + 1 / rows)).sqrt()
    typical, widest = float(errors.sum()) / 2, float(errors.max())
    share = float((found - wanted).abs().sum()) / 2
    return share if share > max(_TOLERATED, typical + (_STANDARD_ERRORS - 1) * widest) else None


def _groups(data: Tensor, least_gap: float) -> tuple[Tensor, Tensor]:
    """Cut the data into cells by k-means, and return their centres and groups: those that touch.

    Half of the rows place the cells, and the others measure them, or any cell would look tight.
    """
    placing, data = data[::2], data[1::2]
    centres = placing[draw_evenly(placing, max(2, min(_MOST_CELLS, len(data) // _ROWS_PER_CELL)))]
    for _ in range(_ROUNDS):
        centres = _members(nearest(placing, centres)[:, 0].unique(return_inverse=True)[1]) @ placing
    counts = nearest(data, centres)[:, 0].bincount(minlength=len(centres))
    centres = centres[counts >= _FEWEST_ROWS]
    cell_of = nearest(data, centres)[:, 0]
    heights = (data - centres[cell_of]) @ (centres - centres.mean(0)).T  # (rows, cells)
    along = heights - heights.gather(1, cell_of[:, None])  # towards each other cell
    distances = torch.cdist(centres, centres)
    widths = (_members(cell_of) @ along.square()).sqrt() / distances.clamp_min(least_gap)
    linked = (distances <= (_APART * (widths + widths.T)).clamp_min(least_gap)).to(data)
    return centres, (torch.linalg.matrix_power(linked, len(centres)) > 0).long().argmax(1)


def _members(cell_of: Tensor) -> Tensor:
    """Return the matrix ``[cells, rows]`` that averages over each cell."""
    members = torch.nn.functional.one_hot(cell_of).T.double()
    return members / members.sum(1, keepdim=True)
