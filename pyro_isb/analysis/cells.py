"""The rows of a table or of AnnData, placed among a fitted bridge's states."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times, as_times, nearest, require_choice
from pyro_isb._support.random import draw_evenly, seeded
from pyro_isb.analysis.fates import descendants, fates
from pyro_isb.bridge import Bridge
from pyro_isb.likelihoods import Counts
from pyro_isb.model.grid import within_span
from pyro_isb.model.observations import Observations
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.sources import read_any

_ANCHORS, _PATHS = 1000, 48  # cells of one time whose paths are drawn, and paths from each
_MOST_LABELLED = 20_000


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows that can be used, by their place in the data."""

    bridge: Bridge
    index: pd.Index  # positions in AnnData; a table's own index
    times: Times
    states: Tensor
    labels: pd.Categorical | None
    options: dict[str, Any]  # with which they were read

    @classmethod
    def read(cls, bridge: Bridge, data: Any, label: str | None, **options: Any) -> "Cells":
        """Read as the fit's own data were read, but for ``options`` that say otherwise."""
        model = bridge.model
        source = dict(model.source or {"time": model.time_name})
        binned, exposure = source.pop("binned", False), source.pop("exposure", None)
        likelihood = next((item.likelihood for item in model.observations), None)
        decodes = isinstance(likelihood, Counts)
        instrument = Instrument(likelihood if decodes else None, "free", exposure=exposure)
        options = source | {"places": False} | options  # the bridge unwraps longitudes itself
        course = read_any(
            data, bins=0, instrument=instrument, roles=Roles(False, label=label), **options
        )
        for note in (note for note in course.notes if note.startswith("Dropped")):
            warnings.warn(f"{note} They get no result.", stacklevel=4)
        times = course.times
        if course.clock.origin and model.time_origin:
            offset = pd.Timestamp(course.clock.origin) - pd.Timestamp(model.time_origin)
            times = times + offset / pd.Timedelta(days=1)
        times = within_span(times, model.time_span, "time", "Pass only rows within it.")
        if binned:
            known = np.unique([*model.time_span, *(item.time for item in model.all_snapshots)])
            times = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
        if likelihood is None and course.values.shape[1] != model.event_shape.numel():
            raise ValueError(
                f"The data have {course.values.shape[1]} coordinates, and the bridge has "
                f"{model.event_shape.numel()}. Name the fitted ones with `basis` and `columns`."
            )
        if likelihood is None and not course.values.isna().any(axis=None):
            states = (
                torch.tensor(course.values.to_numpy())
                .to(model.example)
                .view(-1, *model.event_shape)
            )
        else:
            covariates = {k: course.extras[k].to_numpy() for k in {"exposure"} & {*course.extras}}
            states = bridge.states_of(Observations(times, course.values, covariates=covariates))
        labels = None if label is None else pd.Categorical(course.extras["label"])
        return cls(bridge, course.values.index, times, states, labels, options)

    def at(self, time: float) -> np.ndarray:
        """Return the positions of one time's rows."""
        return np.flatnonzero(self.times == time)

    def fates(self, start: float, end: float, seed: int | None) -> pd.DataFrame:
        """Return the fates at ``end`` of the rows at ``start``. Of many, some stand for all."""
        assert self.labels is not None
        x, spread, later = self.states[self.at(start)], self.bridge.model.spread, self.at(end)
        if start == end:
            return pd.get_dummies(self.labels[later].remove_unused_categories(), dtype=float)
        with seeded(seed):
            anchors = x if len(x) <= _ANCHORS else x[draw_evenly(x, _ANCHORS)]
            later = later[torch.randperm(len(later), device="cpu")[:_MOST_LABELLED].numpy()]
        known: Any = {"states": self.states[later], "labels": self.labels[later]}
        table = fates(self.bridge, anchors, start, **known, time=end, num_samples=_PATHS, seed=seed)
        if anchors is x:
            return table
        near = nearest(x / spread, anchors / spread, 4).cpu().numpy()
        return pd.DataFrame(table.to_numpy()[near].mean(1), columns=table.columns)

    def offspring(self, start: float, end: float, seed: int | None) -> np.ndarray:
        """Return the expected descendants at ``end`` of each row at ``start``."""
        x = self.states[self.at(start)]
        if self.bridge.model.growth is None:
            return np.ones(len(x))
        blocks = descendants(
            self.bridge, x, start, end, x[:1], max(1, min(16, 2**15 // len(x))), seed
        )
        return torch.cat([weights.sum(1) for _, weights in blocks]).cpu().numpy()


def transitions(
    bridge: Bridge,
    data: Any,
    *,
    label: str,
    start_time: float | None = None,
    end_time: float | None = None,
    of: str = "descendants",
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Return a table from the labels at one time (rows) to those at a later one (columns).

    Args:
        bridge: The fit.
        data: AnnData, a data frame or a path, read as the fit's data were.
        label: The column of labels.
        start_time: A time of the data; by default the first.
        end_time: Likewise; by default the last.
        of: ``"descendants"``: each row sums to one. ``"ancestors"``: each column does.
            ``"population"``: shares of the later population, which sum to one in all.
        seed: Fixes the paths.
        options: For the reader, such as ``time`` and ``basis``.
    """
    require_choice(of, "of", ("descendants", "ancestors", "population"))
    return transition_table(
        Cells.read(bridge, data, label, **options), start_time, end_time, of, seed
    )


def transition_table(
    cells: Cells, start_time: float | None, end_time: float | None, of: str, seed: int | None
) -> pd.DataFrame:
    """Return :func:`transitions` for rows that have been read."""
    assert cells.labels is not None
    known = np.unique(cells.times)
    start = _among(known, known[0] if start_time is None else start_time, "start_time")
    end = _among(known, known[-1] if end_time is None else end_time, "end_time")
    if start >= end:
        raise ValueError(
            "`start_time` must lie before `end_time`; for origins pass of='ancestors'."
        )
    flows = cells.fates(start, end, seed).mul(cells.offspring(start, end, seed), axis=0)
    table = flows.groupby(pd.Series(cells.labels[cells.at(start)]), observed=True).sum()
    table = table.rename_axis(index=f"{start:g}", columns=f"{end:g}")
    if of == "descendants":
        return table.div(table.sum(axis=1), axis=0)
    if of == "ancestors":
        return table.loc[:, table.sum() > 0].pipe(lambda reached: reached / reached.sum())
    return table / table.sum().sum()


def _among(known: Times, time: Any, name: str) -> float:
    found = known[np.abs(known - as_times(time, name)[0]).argmin()]
    if abs(found - float(time)) > 1e-6 * np.ptp(known):
        raise ValueError(f"`{name}` is {time}, but the data have the times {known[:20].tolist()}.")
    return float(found)
