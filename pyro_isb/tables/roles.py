"""Columns that say something other than where a row is: whose it is, its growth, its label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables import cells
from pyro_isb.tables.columns import locate
from pyro_isb.tables.names import as_numbers, unified
from pyro_isb.tables.text import key

_MOVEBANK_IDS = ("individual-local-identifier", "individual-id", "local-identifier", "track-id")


@dataclass(frozen=True)
class Roles:
    """The readers' options that name such columns, and their ``sizes``."""

    individual: str | bool | None = None
    growth: Any = None
    sizes: Any = None
    label: str | None = None
    condition: str | Sequence[str] | None = None
    replicate: str | None = None
    clone: str | None = None
    covariates: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        names = self.covariate_names
        if isinstance(self.covariates, Mapping) or not all(isinstance(name, str) for name in names):
            raise ValueError(
                "A reader's `covariates` are names of columns, such as ['dose', 'weight']. To pass "
                "arrays, build isb.Observations(times, values, covariates=...) yourself."
            )
        if self.clone is not None and self.individual:
            raise ValueError(
                "`clone` and `individual` both say which rows are related. Keep `individual` if "
                "each is seen again, and `clone` if only its relatives are."
            )

    @property
    def conditions(self) -> list[str]:
        """The names of the columns that together tell the arms apart."""
        return [self.condition] if isinstance(self.condition, str) else list(self.condition or ())

    @property
    def covariate_names(self) -> list[str]:
        return (
            [self.covariates] if isinstance(self.covariates, str) else list(self.covariates or ())
        )

    @property
    def of_labels(self) -> list[str]:
        """The names of the columns whose cells are labels."""
        names = self.label, self.replicate, self.clone, *self.conditions
        return [name for name in names if name is not None]

    @property
    def of_text(self) -> list[str]:
        """The names of the columns that have to be read as text: labels, and IDs."""
        return [
            *self.of_labels,
            *([self.individual] if isinstance(self.individual, str) else _MOVEBANK_IDS),
        ]

    @property
    def names(self) -> list[str]:
        """The names of all the columns that have a role."""
        others = (self.individual, None if self.growth == "learn" else self.growth)
        return [
            *self.of_labels,
            *(name for name in others if isinstance(name, str)),
            *self.covariate_names,
        ]

    def columns(self, names: Sequence[Any], *, movebank: bool, notes: list[str]) -> dict[str, int]:
        """Return the position of the column for each role that has one."""
        wanted = {"individual": self.individual, "label": self.label, "replicate": self.replicate}
        wanted |= {f"condition {number}": name for number, name in enumerate(self.conditions)}
        wanted |= {f"covariates {name}": name for name in self.covariate_names}
        wanted["clone"] = self.clone
        wanted["growth"] = None if self.growth == "learn" else self.growth
        if self.individual is True or (
            self.individual is None and movebank and not (self.growth or self.clone)
        ):
            keys = list(map(key, names))
            found = next((names[keys.index(key(n))] for n in _MOVEBANK_IDS if key(n) in keys), None)
            if found is None and self.individual:
                raise FormatError("`individual` must name the column of IDs, or be False.")
            if found is not None:
                wanted["individual"] = found
                notes.append(
                    f"Rows with the same {found!r} are one individual's track; `individual=False` "
                    "turns that off."
                )
        return {k: locate(names, v, k.split()[0]) for k, v in wanted.items() if isinstance(v, str)}


def read_roles(
    columns: dict[str, pd.Series],
    decimal: str,
    index: pd.Index,
    notes: list[str],
    *,
    are_typed: bool = True,
) -> pd.DataFrame:
    """Return the cleaned ``columns`` by role.

    Labels that ``are_typed``, as a data frame's are, stay as they are. Those of a text file become
    numbers if they can, as conditions always do. Each of those also keeps its text.
    """
    table = pd.DataFrame(index=index)
    for role, given in columns.items():
        column = given
        if role in ("exposure", "growth") or role.startswith("covariates"):
            table[role] = cells.to_numbers(column, decimal)
            cells.refuse_bad_cells(column, table[role], "a finite number")
        elif role.startswith("condition"):
            if str(column.dtype) == "float32":  # whose 0.3 was meant as 0.3
                column = column.astype(str).astype(float)
            text = unified(cells.clean(column.astype(object), labels=True), notes, by_case=True)
            numbers = as_numbers(column if column.dtype.kind in "iuf" else text, decimal)
            table[role], table[f"text of {role}"] = text if numbers is None else numbers, text
        else:
            table[role] = labels = unified(column, notes, by_case=role in ("label", "replicate"))
            if not are_typed and (numbers := as_numbers(labels, decimal)) is not None:
                table[role] = numbers.astype(int) if (numbers % 1 == 0).all() else numbers
    if "growth" in table and table["growth"].isna().all():
        raise FormatError(f"`growth` names the column {columns['growth'].name!r}, which is empty.")
    if "growth" in table and table["growth"].min() >= 1:
        notes.append(
            f"Every prior rate in {columns['growth'].name!r} is 1 or more. If these are factors of "
            "growth, as moscot's are, pass their logarithm: a rate of 0 means no growth."
        )
    return table
