"""Choosing which columns of a table are coordinates."""

import re
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.errors import FormatError
from pyro_isb.tables import cells
from pyro_isb.tables.places import Axes, is_tag_reading
from pyro_isb.tables.text import key, tidy

_IDENTIFIER = re.compile(
    r"|#|unnamed.*|level \d|(.* )?(id|idx|index|identifier|barcode|uuid|no|nr|number)|id .*"
    r"|(cell|row|sample|track|tag|animal|bird|event|subject)(id|num)?"
    r"|individual|replicate|rep|batch|cluster|label|donor|patient|leiden|louvain"
    r"|.* clusters?|.*snn res .*|(leiden|louvain) .*|orig ident"
)
_CLOCK = re.compile(  # a cytometer's, and what it records of each pulse
    r"(acquisition |elapsed |event )?time( ?stamp| [lm]sw| \(?(m?s|sec|min)\)?)?|hdr t"
    r"|event (length|count|#)"
)
_COMPONENT = re.compile(r"(x )?(pca?|harmony) ?\d+")
_QUALITY = re.compile(  # as Seurat, scanpy and scater name them, and pictures made of components
    r"n ?(count|feature|gene|umi)s?( .*)?|(log1p |log10 ?)?(total counts|n ?genes|genesperumi).*"
    r"|(percent|pct|subsets) .*|.*(doublet|mito|ribo).*|(s|g2m) score|cc difference|sum|detected"
    r"|size ?factors?|(x )?(\w*umap|t ?sne) ?\d"
)
_DESIGN = re.compile(
    r"(.* )?(condition|treatment|treated|dose|dosage|genotype|drug|compound|strain|perturbation"
    r"|stimulus|stimulation|stim|cohort|arm|replica|replicate|donor)s?( .*)?"
)
_MOST_ARMS = 50


def is_clock(name: Any) -> bool:
    """Whether a column is named like an instrument's own clock."""
    return bool(_CLOCK.fullmatch(_words(re.sub(r" \(.*\)$", "", str(name)))))


def looks_like_design(column: pd.Series) -> bool:
    """Whether a column is named like a dose or a genotype, and has a few values that repeat."""
    return is_named_like_design(column.name) and 1 < column.nunique() <= min(
        _MOST_ARMS, len(column) / 3
    )


def is_named_like_design(name: Any) -> bool:
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(name)))
    return bool(_DESIGN.fullmatch(words.casefold().strip()))


def note_design(columns: Iterable[pd.Series], notes: list[str]) -> None:
    """Name the columns that would part the rows into arms, which one model pools."""
    if names := [column.name for column in columns if looks_like_design(column)]:
        notes.append(
            f"The columns {names} look like an experiment's design, and one model pools all their "
            "rows. To keep arms apart, read them with Experiment and `condition`."
        )


def locate(names: Sequence[Any], wanted: Any, argument: str) -> int:
    """Return the position of a column: by its exact name, or else ignoring case and spaces."""
    for form in (tidy, key):
        found = [position for position, name in enumerate(names) if form(name) == form(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise FormatError(f"{len(found)} columns are called {wanted!r}; rename all but one.")
    shown = [str(name) for name in names[:30]]
    raise FormatError(f"`{argument}` names {wanted!r}, but the columns are {shown}.")


def positions_of(names: Sequence[str], columns: Sequence[Any]) -> list[int]:
    """Return the positions that names, whole numbers or a mask stand for."""
    if all(isinstance(item, bool | np.bool_) for item in columns):
        if len(columns) != len(names) or not any(columns):
            raise ValueError(
                f"`columns` is a mask of {len(columns)} with {sum(columns)} true, for the "
                f"{len(names)} columns of `basis`. Give one entry for each, and keep some."
            )
        return np.flatnonzero(columns).tolist()
    exact = {name: k for k, name in enumerate(names)} if len(set(names)) == len(names) else {}
    positions = [
        int(k)
        if isinstance(k, Integral)
        else exact[k]
        if k in exact
        else locate(names, k, "columns")
        for k in columns
    ]
    if not all(0 <= position < len(names) for position in positions):
        raise ValueError(f"`columns` holds a position outside the {len(names)} of `basis`.")
    return positions


def coordinates(
    columns: list[pd.Series],
    wanted: Sequence[Any] | None,
    decimal: str,
    notes: list[str],
    *,
    axes: Axes | None = None,
    taken: Collection[int] = (),
    genes: bool = False,
) -> pd.DataFrame:
    """Return the coordinates among cleaned ``columns``, and note every column that is left out.

    In a tracking tool's export the ``axes`` are the default; beside other axes, only a tag's
    readings are left out. Positions that are ``taken`` for another role count only if asked for.
    Among ``genes``, a column of zeros is kept. Beside genes or principal components, measures of
    quality are left out.
    """
    names = [column.name for column in columns]
    positions = None if wanted is None else [locate(names, name, "columns") for name in wanted]
    chosen, left_out, why = {}, [], "not asked for"
    if wanted is None and axes is not None and axes.exported:
        positions, why = [axes.east, axes.north], "not the location"
    is_embedding = genes or sum(bool(_COMPONENT.fullmatch(_words(name))) for name in names) > 1
    location = (axes.east, axes.north) if axes is not None and positions is None else ()
    for position, column in enumerate(columns):
        if position in taken and position not in (positions or ()):
            continue
        if positions is not None and position not in positions:
            reason = why
        elif location and position not in location and is_tag_reading(column.name):
            reason = "a tag's reading"
        elif positions is None and is_clock(column.name):
            reason = "a clock"
        elif positions is None and is_embedding and _QUALITY.fullmatch(_words(column.name)):
            reason = "a measure of quality, or a picture"
        else:
            numbers = cells.to_numbers(column, decimal)
            named = positions is not None or position in location
            reason = "" if named else _reason_to_leave_out(column, numbers)
            reason = "" if genes and reason == "constant" and not numbers.any() else reason
        if not reason:
            cells.refuse_bad_cells(column, numbers, "a finite number")
            chosen[position] = numbers
        elif column.name or column.notna().any():
            left_out.append(f"{column.name or '(no name)'!r} ({reason})")
    if left_out:
        notes.append(f"Left out the columns {', '.join(left_out)}; `columns` chooses others.")
    if not chosen:
        raise FormatError(
            f"No column of numbers is left to be a coordinate. {' '.join(notes[-1:])}"
        )
    table = pd.concat([chosen[position] for position in positions or chosen], axis=1)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise FormatError(f"Two coordinates are called {twice!r}; rename one, or drop it.")
    if location and (more := [names[k] for k in chosen if k not in location]):
        notes.append(f"Beside the location, {more} are coordinates too; `columns` chooses others.")
    whole = [name for name in table if _is_whole(table[name])]
    if positions is None and 0 < len(whole) < table.shape[1]:
        notes.append(
            f"The columns {whole} hold only whole numbers and were taken as coordinates. If they "
            "are labels, leave them out with `columns`."
        )
    return table


def _reason_to_leave_out(column: pd.Series, numbers: pd.Series) -> str:
    present = numbers.dropna()
    words = _words(re.sub(r"(?<=[a-z])(?=I[Dd]$)", " ", str(column.name)))
    if column.isna().all():
        return "empty"
    if len(present) <= column.count() / 2:
        return "not numbers"
    others = column[column.notna() & numbers.isna()].astype(str)
    if (
        len(others) > 1
        and others.str.fullmatch("[A-Z]").all()
        and present.isin(range(-9, 10)).all()
    ):
        return "codes"
    if not column.name or (_is_whole(present) and _IDENTIFIER.fullmatch(words)):
        return "an index or ID"
    if looks_like_design(column):
        return "part of the design"
    consecutive = present.is_unique and np.ptp(present.to_numpy()) == len(present) - 1
    if len(present) >= 5 and _is_whole(present) and consecutive:
        return "a row counter"
    if present.nunique() == 1 and len(present) == column.count():
        return "constant"
    return ""


def _words(name: Any) -> str:
    return re.sub(r"[\s_.-]+", " ", str(name).casefold()).strip()


def _is_whole(numbers: pd.Series) -> bool:
    return bool((numbers.dropna() % 1 == 0).all())
