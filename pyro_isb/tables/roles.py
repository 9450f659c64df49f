"""Columns that say something other than where a row is: whose it is, its growth, its label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables import cells
from pyro_isb.tables.columns import locate
from pyro_isb.tables.text import key

_MOVEBANK_IDS = ("individual-local-identifier", "individual-id", "local-identifier", "track-id")


@dataclass(frozen=True)
class Roles:
    """The readers' ``individual``, ``growth`` and ``sizes``, and a column of labels to keep."""

    individual: str | bool | None = None
    growth: Any = None
    sizes: Any = None
    label: str | None = None

    @property
    def of_labels(self) -> list[str]:
        """The names of the columns whose cells are labels."""
        return [name for name in (self.label,) if isinstance(name, str)]

    def columns(self, names: Sequence[Any], *, movebank: bool, notes: list[str]) -> dict[str, int]:
        """Return the position of the column for each role that has one."""
        wanted = {"individual": self.individual, "label": self.label}
        wanted["growth"] = None if self.growth == "learn" else self.growth
        if self.individual is True or (self.individual is None and movebank and not self.growth):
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
        return {k: locate(names, name, k) for k, name in wanted.items() if isinstance(name, str)}


def read_roles(
    columns: dict[str, pd.Series], decimal: str, index: pd.Index, notes: list[str]
) -> pd.DataFrame:
    """Return the cleaned ``columns`` by role: labels as they are, and the others as numbers."""
    table = pd.DataFrame(index=index)
    for role, column in columns.items():
        if role in ("exposure", "growth"):
            table[role] = cells.to_numbers(column, decimal)
            cells.refuse_bad_cells(column, table[role], "a finite number")
        else:
            table[role] = column
    if "growth" in table and table["growth"].isna().all():
        raise FormatError(f"`growth` names the column {columns['growth'].name!r}, which is empty.")
    if "growth" in table and table["growth"].min() >= 1:
        notes.append(
            f"Every prior rate in {columns['growth'].name!r} is 1 or more. If these are factors of "
            "growth, as moscot's are, pass their logarithm: a rate of 0 means no growth."
        )
    return table
