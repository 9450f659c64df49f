"""Assigning a model's observed rows to individuals, for its generative Pyro program."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb.model.observations import Observations
from pyro_isb.model.readings import Readings
from pyro_isb.model.snapshot import Snapshot, aligned_rows

if TYPE_CHECKING:
    from pyro_isb.model.bridge_model import BridgeModel


@dataclass(frozen=True, eq=False)
class Cohort:
    """A batch of individuals whose paths are simulated together, with their observed rows.

    It holds either all the individuals of one :class:`Observations`, or the single individual of a
    time series.

    Attributes:
        readings: The rows by stage, where stage ``k`` is each individual's ``k``-th observed time.
        members: The individuals' indices in the model's plate of all individuals.
        is_given: ``[stages, individuals]``: true where an exactly observed state is the fixed
            starting point of a path, and so is neither sampled nor scored.
    """

    readings: Readings
    members: Tensor
    is_given: NDArray[np.bool_]

    @property
    def holds_states(self) -> bool:
        """Whether the rows are exact observations of the state, with no likelihood."""
        return self.readings.sets[0].holds_states


def find_cohorts(model: "BridgeModel", *, starts_at_rows: bool) -> list[Cohort]:
    """Assign every observed row of ``model`` to an individual, and batch them into cohorts.

    A cohort holds the individuals of one :class:`Observations`, or the one of a time series.
    Tracked individuals are numbered first, in the order of ``Bridge.individuals``. Then each
    untracked row is an individual, and last comes the individual of any time series. A track of
    exactly observed states starts from its own first row.

    Args:
        starts_at_rows: Whether an untracked, exactly observed state at the initial time is also the
            starting point of its path, instead of a draw from the initial distribution.
    """
    start = model.time_span[0]
    is_series = model.is_series
    tracked = {tracks.readings.name: tracks for tracks in model.tracks}
    next_tracked = 0
    next_anonymous = sum(len(t.owners.unique()) for t in model.tracks)
    cohorts, series = [], []
    for name, item in zip(model.observation_names, model.observations, strict=True):
        rows = _rows_of(model, name, item)
        numbers = rows.row_numbers.cpu().numpy()
        times = item.times.numpy() if item.individuals is None else item.individuals.times
        times = times[numbers].clip(*model.time_span)
        if is_series or rows.pooling.one_individual:
            series.append((rows, times, np.zeros(len(rows), int)))
            continue
        labels = tracked[name].owners.unique().cpu().numpy() if name in tracked else np.empty(0)
        codes = (
            np.full(len(rows), -1) if item.individuals is None else item.individuals.codes[numbers]
        )
        in_track = np.isin(codes, labels)
        owners = np.where(
            in_track,
            next_tracked + labels.searchsorted(codes),
            next_anonymous + (~in_track).cumsum() - 1,
        )
        next_tracked += len(labels)
        next_anonymous += (~in_track).sum()
        readings = Readings.of([rows], [times], [owners], start)
        is_given = np.zeros(readings.times[1:].shape, bool)
        if rows.holds_states:
            is_tracked = np.arange(readings.individuals) < len(labels)
            is_given[0] = is_tracked | ((readings.times[1] == start) & starts_at_rows)
            readings.times[0] = np.where(is_given[0], readings.times[1], start)
        members = torch.as_tensor(np.unique(owners), device=model.device)
        cohorts.append(Cohort(readings, members, is_given))
    if series:
        sets, all_times, all_owners = zip(*series, strict=True)
        readings = Readings.of(sets, all_times, all_owners, start)
        members = torch.tensor([next_anonymous], device=model.device)
        cohorts.append(Cohort(readings, members, np.zeros((len(readings), 1), bool)))
    return cohorts


def _rows_of(model: "BridgeModel", name: str, item: Observations) -> Snapshot:
    """Return the rows of ``item``, whose name is ``name``, as one snapshot in the user's order.

    If the observations have no likelihood, rows that are entirely NaN are left out.
    """
    snapshots = [snapshot for snapshot in model.all_snapshots if snapshot.name == name]
    if not snapshots:
        raise ValueError(
            f"generative() and simulate() need a value in the `observations` {name!r}, and their "
            "likelihood. For rows that are still to be simulated, give placeholders, not NaN."
        )
    if snapshots[0].holds_states:
        joined = Snapshot.join(snapshots)
        return joined[joined.row_numbers.argsort()]
    numbers = torch.arange(len(item), device=model.device)
    return replace(snapshots[0], rows=aligned_rows(item, name, model.states), row_numbers=numbers)
