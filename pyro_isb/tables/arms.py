"""Parting the rows of an experiment into its arms."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyro_isb.errors import FormatError
from pyro_isb.tables.names import folded
from pyro_isb.tables.time_course import TimeCourse


@dataclass(frozen=True)
class Design:
    """The columns that part the rows into arms and replicates, and whether arms share a start."""

    condition: list[str]
    replicate: str | None = None
    shared_start: bool = False

    @property
    def columns(self) -> dict[str, Any]:
        """The readers' options that find these columns."""
        return {"condition": self.condition, "replicate": self.replicate}

    def arms(self, course: TimeCourse) -> dict[Any, TimeCourse]:
        """Return each arm's rows by its label, and note those that belong to none."""
        labels, first = self._labels(course), course.times == course.times.min()
        found = sorted(set(labels[~first].dropna()))
        if not found:
            raise FormatError(
                f"`condition` {self.condition} has no label after the first time, so no arm has "
                "two times. Name another column."
            )
        if (lost := int(labels[~first].isna().sum())) > 0:
            course.notes.append(f"Dropped {lost} rows after the first time that have no condition.")
        if early := sorted(set(labels[first].dropna()) - set(found)):
            course.notes.append(
                f"The labels {early[:8]} are seen only at the first time, so are no arms."
            )
        start, arms = float(course.times.min()), {}
        course = replace(course, instrument=course.instrument.resolved(course.values.shape[1]))
        for label in found:
            source = course.source | {"design": asdict(self), "arm": label}
            arms[label] = replace(course.of_rows(self.rows(course, label, start)), source=source)
        return arms

    def rows(self, course: TimeCourse, label: Any, start: float) -> NDArray[np.bool_]:
        """Return which rows an arm has. With none of its own at ``start``, it has all of those."""
        codes, labels = pd.factorize(self._labels(course, label := folded(label)))
        own = np.append([folded(item) == label for item in labels], False)[codes].astype(bool)
        first = course.times <= start
        return own | first if self.shared_start or not own[first].any() else own

    def _labels(self, course: TimeCourse, like: Any = None) -> pd.Series:
        """Return the rows' labels. They are text wherever the label ``like`` is."""
        kinds = like if isinstance(like, tuple) else [like] * len(self.condition)
        parts = [
            course.extras["text of " * isinstance(kind, str) + f"condition {k}"].astype(object)
            for k, kind in enumerate(kinds)
        ]
        if len(parts) == 1:
            return parts[0]
        labels = pd.Series(list(zip(*parts, strict=True)), parts[0].index, object)
        return labels.mask(pd.concat(parts, axis=1).isna().any(axis=1))


def as_text(label: Any) -> str:
    """Return an arm's label as a table, a figure or ArviZ shows it."""
    if isinstance(label, tuple):
        return ", ".join(map(as_text, label))
    return f"{label:.12g}" if isinstance(label, float) else str(label)
