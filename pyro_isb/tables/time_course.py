"""Rows with times, whatever they were read from, and the model that they make."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import Times, require_count
from pyro_isb.errors import FormatError
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.marginals import Free
from pyro_isb.model.observations import Observations
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.times import Clock, bin_times

_MOST_SHOWN = 50  # columns


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """Coordinates by row, each with a time, and notes on every choice that reading made."""

    times: Times
    values: pd.DataFrame
    clock: Clock
    notes: list[str]
    instrument: Instrument = field(default_factory=Instrument)
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def of(
        cls,
        clock: Clock,
        values: pd.DataFrame,
        bins: int | None,
        notes: list[str],
        instrument: Instrument,
        exposure: pd.Series | None,
    ) -> "TimeCourse":
        """Drop the rows that cannot be used, and bin time stamps."""
        if bins not in (None, 0):
            require_count(bins, "bins", minimum=2)
        times, empty = clock.values.to_numpy(np.float64), values.isna().all(axis=1).to_numpy()
        usable = ~np.isnan(times) & ~empty
        _note_dropped(values, ~usable & ~(np.isnan(times) & empty), "no time or no values", notes)
        instrument.check(values)
        covariates = pd.DataFrame({} if exposure is None else {"exposure": exposure}, values.index)
        unexposed = usable & ~(covariates > 0).all(axis=1).to_numpy()
        _note_dropped(values, unexposed, "no positive exposure", notes)
        usable &= ~unexposed
        times, values = (
            bin_times(times[usable], bins, notes),
            values if usable.all() else values[usable],
        )
        if len(times) == 0 or times.min() == times.max():
            raise FormatError(
                f"A bridge needs rows at two times or more; {clock.name!r} has fewer."
            )
        if instrument.frees_ends:
            return cls(times, values, clock, notes, instrument, covariates[usable])
        incomplete = values.isna().any(axis=1).to_numpy()
        at_ends = [times == times.min(), times == times.max()]
        for name, at_end in zip(("first", "last"), at_ends, strict=True):
            if incomplete[at_end].all():
                gaps = list(values.columns[values[at_end].isna().any()])
                raise FormatError(
                    f"Every row of the {name} time lacks a value (in {gaps}), and an end needs "
                    "complete rows. Leave those columns out with `columns`."
                )
        dropped = incomplete & (at_ends[0] | at_ends[1])
        _note_dropped(values, dropped, "a missing value at the first or last time", notes)
        return cls(times[~dropped], values[~dropped], clock, notes, instrument)

    def describe(self) -> str:
        """Return the times, their counts of rows, and the mean of each coordinate."""
        shown, more = self.values.iloc[:, :_MOST_SHOWN], self.values.shape[1] - _MOST_SHOWN
        groups = shown.groupby(pd.Index(self.times, name=self.clock.name))
        table = groups.mean()
        table.insert(0, "rows", groups.size(), allow_duplicates=True)
        head = f"{len(self.times)} rows, {len(table)} times, columns: {', '.join(shown.columns)}"
        head += f" and {more} more" if more > 0 else ""
        return f"{head}\nMeans by time:\n{table.to_string(float_format='{:.6g}'.format)}"

    def to_model(
        self, *, pooling: Any = None, to_state: Callable[[Any], Any] | None = None, **options: Any
    ) -> BridgeModel:
        """Return the model whose ends are the first and last times."""
        start, end = self.times.min(), self.times.max()
        likelihood, size = self.instrument.resolve(self.values.shape[1])
        ends: list[Any]
        if self.instrument.frees_ends:
            if to_state is not None:
                raise ValueError("`to_state` makes the ends, but they are free; drop it.")
            ends, times, values = [Free(size), Free(size)], self.times, self.values
            same_space = size == self.values.shape[1] and not self.instrument.decodes
        else:
            ends = [self.values[self.times == time].to_numpy() for time in (start, end)]
            ends = ends if to_state is None else [to_state(rows) for rows in ends]
            inner = (start < self.times) & (self.times < end)
            times, values = self.times[inner], self.values[inner]
            same_space = np.shape(ends[0])[1:] == self.values.shape[1:]
        covariates = {str(name): column.to_numpy() for name, column in self.covariates.items()}
        observations = Observations(
            times, values, likelihood=likelihood, pooling=pooling, covariates=covariates
        )
        defaults: dict[str, Any] = {
            "time_span": (start, end),
            "num_steps": int(np.clip(12 * (len(np.unique(self.times)) - 1), 100, 400)),
            "state_names": list(self.values.columns) if same_space else None,
            "time_name": self.clock.name,
            "time_origin": self.clock.origin,
        }
        return BridgeModel(
            ends[0], ends[1], observations if len(times) else (), **defaults | options
        )


def _note_dropped(values: pd.DataFrame, dropped: Any, reason: str, notes: list[str]) -> None:
    if dropped.any():
        first = values.index[dropped][0]
        notes.append(f"Dropped {dropped.sum()} rows with {reason} (the first is row {first}).")
