"""Rows with times, whatever they were read from, and the model that they make."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from pyro_isb._support.arrays import Times, require_choice, require_count
from pyro_isb.equation.places import Places
from pyro_isb.errors import FormatError
from pyro_isb.model.arguments import as_declaration
from pyro_isb.model.bridge_model import BridgeModel, declare
from pyro_isb.model.defaults import MANY_COLUMNS, many_columns_note
from pyro_isb.model.growth import RowRates
from pyro_isb.model.individuals import Individuals
from pyro_isb.model.labels import RowLabels
from pyro_isb.model.marginals import Free
from pyro_isb.model.observations import Observations
from pyro_isb.pooling import Population
from pyro_isb.tables.clones import why_useless
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.palette import palette
from pyro_isb.tables.places import find_places
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.scale import scale_notes
from pyro_isb.tables.times import Clock, bin_times

_MOST_SHOWN = 50  # columns


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """Coordinates by row, each with a time, and notes on every choice that reading made."""

    times: Times
    values: pd.DataFrame
    extras: pd.DataFrame  # by role, and each row's own time as "exact"
    clock: Clock
    notes: list[str]
    instrument: Instrument
    roles: Roles
    source: dict[str, Any]  # the options that read the same columns again
    places: Places | None = None  # if the values are longitudes and latitudes
    read_again: Callable[..., "TimeCourse"] | None = None  # a table of places, with other options
    colours: dict[str, str] = field(default_factory=dict)  # of the labels

    @classmethod
    def of(
        cls,
        clock: Clock,
        values: pd.DataFrame,
        extras: pd.DataFrame,
        bins: int | None,
        notes: list[str],
        instrument: Instrument,
        roles: Roles,
        source: dict[str, Any],
    ) -> "TimeCourse":
        """Drop the rows that cannot be used, and bin time stamps."""
        if bins not in (None, 0):
            require_count(bins, "bins", minimum=2)
        times, empty = clock.values.to_numpy(np.float64), values.isna().all(axis=1).to_numpy()
        extras, usable = extras.assign(exact=times), ~np.isnan(times) & ~empty
        _note_dropped(values, ~usable & ~(np.isnan(times) & empty), "no time or no values", notes)
        instrument.check(values)
        if "exposure" in extras:
            unexposed = usable & ~(extras["exposure"] > 0).to_numpy()
            _note_dropped(values, unexposed, "no positive exposure", notes)
            usable &= ~unexposed
        times = times.copy()
        times[usable] = bin_times(times[usable], bins, notes)
        if not usable.any():
            raise FormatError(f"No row has both a time in {clock.name!r} and values; check them.")
        for name in roles.covariate_names:
            if (is_missing := usable & extras[f"covariates {name}"].isna().to_numpy()).any():
                raise FormatError(
                    f"The column {name!r} of `covariates` is missing in {is_missing.sum()} rows "
                    f"(the first is row {values.index[is_missing][0]}). Fill it in, or drop those "
                    "rows."
                )
        if not instrument.frees_ends:
            usable &= ~_incomplete_ends(values, np.where(usable, times, np.nan), notes)
            if values.shape[1] >= MANY_COLUMNS:
                notes.append(many_columns_note(values.shape[1]))
        if "clone" in extras and (why := why_useless(extras["clone"][usable], times[usable])):
            notes.append(f"`clone` changes nothing, since {why}.")
        labels = source["time_values"]
        source = source | {
            "time_values": labels
            and {str(k): t if t is None else float(t) for k, t in labels.items()},
            "choices": clock.choices,
            "columns": list(map(str, values.columns)),
            "exposure": instrument.exposure,
            "binned": not np.array_equal(times[usable], extras["exact"][usable]),
        }
        values = values if usable.all() else values[usable]
        course = cls(times[usable], values, extras[usable], clock, notes, instrument, roles, source)
        return replace(course, colours=palette(extras["label"])) if "label" in extras else course

    def note_scale(self, options: Mapping[str, Any]) -> None:
        """Note heavy tails and limits of detection, given the ``options`` of the model to come."""
        if self.instrument.likelihood is None and self.places is None:
            has_scale = any(options.get(name) is not None for name in ("transform", "support"))
            self.notes.extend(scale_notes(self.values, self.times, has_scale=has_scale))

    def of_rows(self, rows: NDArray[np.bool_]) -> "TimeCourse":
        """Return the course of some of the rows."""
        parts = {name: getattr(self, name)[rows] for name in ("times", "values", "extras")}
        return replace(self, read_again=None, **parts)

    @property
    def covariates(self) -> dict[str, NDArray[Any]]:
        """The rows' covariates by name, with any exposure."""
        roles = {name: f"covariates {name}" for name in self.roles.covariate_names}
        roles |= {"exposure": "exposure"} if "exposure" in self.extras else {}
        return {name: self.extras[role].to_numpy() for name, role in roles.items()}

    def on_the_globe(self) -> "TimeCourse":
        """Return this course with circular longitudes, if it has longitudes and latitudes."""
        return replace(self, places=find_places(self.values, self.times, self.notes))

    @property
    def seamless(self) -> pd.DataFrame:
        """The values, with longitudes that run on past the date line."""
        if self.places is None:
            return self.values
        unwrapped = self.places.unwrap(torch.tensor(self.values.to_numpy()), self.times)
        return pd.DataFrame(unwrapped.numpy(), self.values.index, self.values.columns)

    def describe(self) -> str:
        """Return the times, their counts of rows, and the mean of each coordinate."""
        shown, more = self.seamless.iloc[:, :_MOST_SHOWN], self.values.shape[1] - _MOST_SHOWN
        groups = shown.groupby(pd.Index(self.times, name=self.clock.name))
        table = groups.mean()
        if self.places is not None and more <= 0:
            table[:] = self.places.wrap(torch.tensor(table.to_numpy())).numpy()
        table.insert(0, "rows", groups.size(), allow_duplicates=True)
        head = f"{len(self.times)} rows, {len(table)} times, columns: {', '.join(shown.columns)}"
        head += f" and {more} more" if more > 0 else ""
        return f"{head}\nMeans by time:\n{table.to_string(float_format='{:.6g}'.format)}"

    def to_model(
        self, *, pooling: Any = None, to_state: Callable[[Any], Any] | None = None, **options: Any
    ) -> BridgeModel:
        """Return the model whose ends are the first and last times."""
        start, end, values = self.times.min(), self.times.max(), self.seamless
        if start == end:
            raise FormatError(
                f"A bridge needs rows at two times or more; {self.clock.name!r} has fewer."
            )
        likelihood, size = self.instrument.resolve(self.values.shape[1])
        ends: list[Any]
        individuals, rows = self._individuals(pooling), np.ones(len(self.times), bool)
        if self.instrument.frees_ends:
            if to_state is not None:
                raise ValueError("`to_state` makes the ends, but they are free; drop it.")
            ends = [Free(size), Free(size)]
            same_space = size == self.values.shape[1] and not self.instrument.decodes
        else:
            ends = [values[self.times == time].to_numpy() for time in (start, end)]
            ends = ends if to_state is None else [to_state(rows) for rows in ends]
            rows = rows if individuals else (start < self.times) & (self.times < end)
            if self.roles.covariates and not individuals:  # an end would lose its rows' covariates
                ends[1], rows = Free(*np.shape(ends[0])[1:]), start < self.times
            same_space = np.shape(ends[0])[1:] == self.values.shape[1:]
        observations = Observations(
            self.times[rows],
            values if rows.all() else values[rows],
            likelihood=likelihood,
            pooling=pooling,
            covariates={name: column[rows] for name, column in self.covariates.items()},
            individuals=individuals,
        )
        defaults: dict[str, Any] = {
            "time_span": (start, end),
            "num_steps": int(np.clip(12 * (len(np.unique(self.times)) - 1), 100, 400)),
            "state_names": list(self.values.columns) if same_space else None,
            "time_name": self.clock.name,
            "time_origin": self.clock.origin,
        }
        defaults |= self._growth(rows)
        declared = as_declaration(
            ends[0], ends[1], observations if rows.any() else (), **defaults | options
        )
        is_on_globe = same_space and to_state is None
        may_differ = self.read_again is not None or self.instrument.ends == "free"
        table = self, {"pooling": pooling, "to_state": to_state, **options}
        return declare(
            replace(
                declared,
                places=self.places if is_on_globe else None,
                source=self.source,
                labels=self._labels("label", rows),
                clones=self._labels("clone", rows),
                table=table if may_differ else None,
            )
        )

    def _labels(self, role: str, observed: NDArray[np.bool_]) -> RowLabels | None:
        """Return the rows' labels or clones, if there are any of use."""
        if role not in self.extras or (
            role == "clone" and why_useless(self.extras[role], self.times)
        ):
            return None
        codes, names = pd.factorize(self.extras[role].astype("string"))
        first, last = (
            (self.times == time) & (not self.instrument.frees_ends)
            for time in (self.times.min(), self.times.max())
        )
        if self.roles.covariates and "individual" not in self.extras:
            last = last & ~observed
        parts = (
            torch.tensor(codes[rows], dtype=torch.int32, device="cpu")
            for rows in (first, observed, last)
        )
        initial, between, terminal = parts
        colours = self.colours if role == "label" else {}
        return RowLabels(list(map(str, names)), initial, between, terminal, colours)

    def _growth(self, observed: NDArray[np.bool_]) -> dict[str, Any]:
        """Return the model's ``growth`` and ``sizes``. A missing prior rate is the mean."""
        growth, sizes = self.roles.growth, self.roles.sizes
        if "growth" in self.extras:
            rates = self.extras["growth"].fillna(self.extras["growth"].mean()).to_numpy()
            growth = RowRates(
                *(torch.tensor(rates[k]) for k in (self.times == self.times.min(), observed))
            )
        if isinstance(sizes, str):
            require_choice(sizes, "sizes", ("rows",))
            sizes = dict(zip(*np.unique(self.times, return_counts=True), strict=True))
        return {"growth": growth, "sizes": sizes}

    def _individuals(self, pooling: Any) -> Individuals | None:
        """Return the rows' individuals. IDs that were not asked for give way, and never refuse."""
        asked = bool(self.roles.individual)
        if "individual" not in self.extras or not (asked or pooling in (None, Population())):
            return None
        labels = self.extras["individual"]
        if not asked:
            labels = labels.mask(self.extras.duplicated(["individual", "exact"]))
        individuals = Individuals.of(labels, self.extras["exact"].to_numpy(), "individual")
        if self.instrument.likelihood is None:
            values = torch.tensor(self.values.to_numpy())
            individuals.require_one_place([values], "individual", self.values.index)
        return individuals


def _incomplete_ends(values: pd.DataFrame, times: Times, notes: list[str]) -> NDArray[np.bool_]:
    """Return the rows of the first and last times that lack a value."""
    incomplete = values.isna().any(axis=1).to_numpy()
    at_ends = [times == np.nanmin(times), times == np.nanmax(times)]
    for name, at_end in zip(("first", "last"), at_ends, strict=True):
        if incomplete[at_end].all():
            gaps = list(values.columns[values[at_end].isna().any()])
            raise FormatError(
                f"Every row of the {name} time lacks a value (in {gaps}), and an end needs "
                "complete rows. Leave those columns out with `columns`."
            )
    dropped = incomplete & (at_ends[0] | at_ends[1])
    _note_dropped(values, dropped, "a missing value at the first or last time", notes)
    return dropped


def _note_dropped(values: pd.DataFrame, dropped: Any, reason: str, notes: list[str]) -> None:
    if dropped.any():
        first = values.index[dropped][0]
        notes.append(f"Dropped {dropped.sum()} rows with {reason} (the first is row {first}).")
