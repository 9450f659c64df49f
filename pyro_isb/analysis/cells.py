"""Reading the rows of a table or of AnnData as states and times of a fitted bridge."""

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
    """Reader options for an experiment: those of ``Reading``, and how rows divide into arms."""

    condition: str | Sequence[str]
    shared_start: bool


@dataclass(frozen=True, eq=False)
class Cells:
    """The usable rows of a data set, each with its time and its state under a fitted bridge.

    Attributes:
        index: Each row's position in AnnData, or its entry in a table's own index.
        states: ``[n, *event]`` in the user's units; posterior means if the rows are not states.
        labels: Each row's label, such as its cell type, if one was read.
        options: The reader options that were used.
        columns: The names of the coordinates, or of the genes.
        extras: Other columns by role, such as ``"clone"``; for labelled AnnData also ``"name"``.
        roles: Which columns of the data have those roles.
        colours: The colour of each label.
    """

    fitted: Fitted
    index: pd.Index
    times: Times
    states: Tensor
    labels: pd.Categorical | None
    options: dict[str, Any]
    columns: list[str]
    extras: pd.DataFrame
    roles: Roles
    colours: dict[str, str]

    @classmethod
    def read(cls, fitted: Fitted, data: Any, label: str | None, **options: Any) -> "Cells":
        """Read a table or AnnData with the fit's own reader options, overridden by ``options``.

        ``label`` names the column of labels. Rows that are seen through a likelihood, or that have
        missing values, get the posterior mean of their state. Unusable rows are dropped with a
        warning, and for a fit of one experimental arm only that arm's rows are kept. If the fit
        binned its times, each row moves to the nearest fitted time.
        """
        model = fitted.model
        source = dict(model.declaration.source or {"time": model.time_name})
        binned, exposure = source.pop("binned", False), source.pop("exposure", None)
        design, arm = (options.pop(name, source.pop(name, None)) for name in ("design", "arm"))
        design = design and Design(**design)
        columns = {} if design is None else design.columns
        columns |= {"replicate": options.pop("replicate")} if "replicate" in options else {}
        # Read the likelihood's covariates too, except the exposure, which the instrument reads.
        covariates = {name for item in model.all_snapshots for name in item.rows.covariates}
        roles = Roles(False, label=label, covariates=sorted(covariates - {"exposure"}), **columns)
        likelihood = next((item.likelihood for item in model.observations), None)
        decodes = isinstance(likelihood, Counts)
        instrument = Instrument(likelihood if decodes else None, "free", exposure=exposure)
        if options.get("time", source["time"]) != source["time"]:
            source.pop("choices", None)  # they describe how to parse the fit's time column
        is_frame = isinstance(data, pd.DataFrame)
        if is_frame and "files" in source and key(source["files"]) not in map(key, data.columns):
            del source["files"]  # the frame holds the rows themselves, and is no sample sheet
        options = source | {"places": False} | options  # the bridge unwraps longitudes itself
        course = read_any(data, bins=0, instrument=instrument, roles=roles, **options)
        for note in (note for note in course.notes if note.startswith("Dropped")):
            warnings.warn(f"{note} They get no result.", stacklevel=4)
        times = course.times
        if course.clock.origin and model.time_origin:
            offset = pd.Timestamp(course.clock.origin) - pd.Timestamp(model.time_origin)
            times = times + offset / pd.Timedelta(days=1)
        fit_times = times  # moved to the nearest fitted time, if the fit binned its times
        if binned:
            known = np.unique([*model.time_span, *(item.time for item in model.all_snapshots)])
            fit_times = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
        if design is not None:
            rows = design.rows(replace(course, times=fit_times), arm, model.time_span[0])
            course, times, fit_times = course.of_rows(rows), times[rows], fit_times[rows]
        inside = within_span(
            fit_times if design else times, model.time_span, "time", "Pass only rows within it."
        )
        times = fit_times if binned else inside
        if likelihood is None and course.values.shape[1] != model.event_shape.numel():
            raise ValueError(
                f"The data have {course.values.shape[1]} coordinates, and the bridge has "
                f"{model.event_shape.numel()}. Name the fitted ones with `basis` and `columns`."
            )
        if likelihood is None and not course.values.isna().any(axis=None):
            values = torch.tensor(course.values.to_numpy())
            states = values.to(model.example).view(-1, *model.event_shape)
        else:
            observations = Observations(times, course.values, covariates=course.covariates)
            states = model.space.outward(states_of(fitted, observations))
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
        """Return the time of the data that equals ``time`` up to rounding, or raise if none does.

        ``argument`` is the name of the user's argument, for the error message.
        """
        known = np.unique(self.times)
        closest = known[np.abs(known - as_times(time, argument)[0]).argmin()]
        if abs(closest - float(time)) > 1e-6 * np.ptp(known):
            raise ValueError(
                f"`{argument}` is {time}, but the data have the times {known[:20].tolist()}."
            )
        return float(closest)

    def until(self, end_time: float | None) -> "Cells":
        """Return the cells observed no later than ``end_time``, or all of them for ``None``."""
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
        """Return the positions of the cells that were observed at ``time``."""
        return np.flatnonzero(self.times == time)

    def clouds(self, start: float = -math.inf, end: float = math.inf) -> dict[float, Tensor]:
        """Return the cells' internal states ``[n, *event]`` by time, from ``start`` to ``end``."""
        times = [float(time) for time in np.unique(self.times) if start <= time <= end]
        return {t: self.fitted.model.space.inward(self.states[self.at(t)], t) for t in times}
