"""The rows of a table or of AnnData, placed among a fitted bridge's states."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times, as_times
from pyro_isb.analysis.coordinates import warn_of_other_coordinates
from pyro_isb.analysis.observed import states_of
from pyro_isb.equation.grid import within_span
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.likelihoods import Counts
from pyro_isb.model.observations import Observations
from pyro_isb.tables.arms import Design
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.sources import read_any
from pyro_isb.tables.text import key


class Reading(TypedDict, total=False):
    """Options of the readers, which override those with which a fit's own data were read."""

    time: str | Sequence[str]
    basis: str | None
    columns: Any
    files: str
    replicate: str
    decimal: str
    encoding: str
    sheet: str
    compensate: bool
    dayfirst: bool
    time_format: str
    time_values: Mapping[Any, float]


class ArmsReading(Reading, total=False):
    """The same, with the columns that tell an experiment's arms apart."""

    condition: str | Sequence[str]
    shared_start: bool


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows that can be used, by their place in the data."""

    fitted: Fitted
    index: pd.Index  # positions in AnnData; a table's own index
    times: Times
    states: Tensor
    labels: pd.Categorical | None
    options: dict[str, Any]  # with which they were read
    columns: list[str]  # the names of the coordinates, or of the genes
    extras: pd.DataFrame  # by role; for labelled AnnData also each cell's "name"
    roles: Roles
    colours: dict[str, str]  # of the labels

    @classmethod
    def read(cls, fitted: Fitted, data: Any, label: str | None, **options: Any) -> "Cells":
        """Read as the fit's own data were read, but for ``options`` that say otherwise."""
        model = fitted.model
        source = dict(model.declaration.source or {"time": model.time_name})
        binned, exposure = source.pop("binned", False), source.pop("exposure", None)
        design, arm = (options.pop(name, source.pop(name, None)) for name in ("design", "arm"))
        design = design and Design(**design)
        columns = {} if design is None else design.columns
        columns |= {"replicate": options.pop("replicate")} if "replicate" in options else {}
        # The likelihood's covariates are read again, but for an exposure, which has its own rules.
        taken = {name for item in model.all_snapshots for name in item.rows.covariates}
        roles = Roles(False, label=label, covariates=sorted(taken - {"exposure"}), **columns)
        likelihood = next((item.likelihood for item in model.observations), None)
        decodes = isinstance(likelihood, Counts)
        instrument = Instrument(likelihood if decodes else None, "free", exposure=exposure)
        if options.get("time", source["time"]) != source["time"]:
            source.pop("choices", None)  # which were made for another column
        is_frame = isinstance(data, pd.DataFrame)
        if is_frame and "files" in source and key(source["files"]) not in map(key, data.columns):
            del source["files"]  # the rows themselves, in place of a sample sheet
        options = source | {"places": False} | options  # the bridge unwraps longitudes itself
        course = read_any(data, bins=0, instrument=instrument, roles=roles, **options)
        for note in (note for note in course.notes if note.startswith("Dropped")):
            warnings.warn(f"{note} They get no result.", stacklevel=4)
        times = course.times
        if course.clock.origin and model.time_origin:
            offset = pd.Timestamp(course.clock.origin) - pd.Timestamp(model.time_origin)
            times = times + offset / pd.Timedelta(days=1)
        placed = times  # where the fit had the rows
        if binned:
            known = np.unique([*model.time_span, *(item.time for item in model.all_snapshots)])
            placed = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
        if design is not None:
            rows = design.rows(replace(course, times=placed), arm, model.time_span[0])
            course, times, placed = course.of_rows(rows), times[rows], placed[rows]
        inside = within_span(
            placed if design else times, model.time_span, "time", "Pass only rows within it."
        )
        times = placed if binned else inside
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
            states = model.space.outward(
                states_of(fitted, Observations(times, course.values, covariates=course.covariates))
            )
        labels = None if label is None else pd.Categorical(course.extras["label"])
        cells = cls(
            fitted,
            course.values.index,
            times,
            states,
            labels,
            options,
            list(course.values.columns),
            course.extras,
            roles,
            course.colours,
        )
        if likelihood is None and model.places is None:
            warn_of_other_coordinates(model, cells.clouds())
        return cells

    def own_time(self, time: Any, argument: str) -> float:
        """Return the time of the data that an ``argument`` names, or raise if there is none."""
        known = np.unique(self.times)
        closest = known[np.abs(known - as_times(time, argument)[0]).argmin()]
        if abs(closest - float(time)) > 1e-6 * np.ptp(known):
            raise ValueError(
                f"`{argument}` is {time}, but the data have the times {known[:20].tolist()}."
            )
        return float(closest)

    def until(self, end_time: float | None) -> "Cells":
        """Return the rows up to one of the data's times; by default all."""
        if end_time is None:
            return self
        rows = np.flatnonzero(self.times <= self.own_time(end_time, "end_time"))
        return replace(
            self,
            index=self.index[rows],
            times=self.times[rows],
            states=self.states[rows],
            labels=None if self.labels is None else self.labels[rows],
            extras=self.extras.iloc[rows],
        )

    def coloured(self, table: pd.DataFrame) -> pd.DataFrame:
        """Attach the labels' colours to a table of results, from which the plots take them."""
        table.attrs["colours"] = self.colours
        return table

    def at(self, time: float) -> np.ndarray:
        """Return the positions of one time's rows."""
        return np.flatnonzero(self.times == time)

    def clouds(self, start: float = -math.inf, end: float = math.inf) -> dict[float, Tensor]:
        """Return the internal states of each time from ``start`` to ``end``."""
        times = [float(time) for time in np.unique(self.times) if start <= time <= end]
        return {t: self.fitted.model.space.inward(self.states[self.at(t)], t) for t in times}
