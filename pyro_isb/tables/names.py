"""Labels, barcodes and IDs. They are text, and become numbers only where no two would merge."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.tables import cells

_EXACT = 2**53  # up to which a float holds every whole number


def folded(label: Any) -> Any:
    """Return text in a form that is the same for all the ways to encode what looks alike."""
    if isinstance(label, tuple | list):
        return tuple(map(folded, label))
    if not isinstance(label, str):
        return label
    return unicodedata.normalize("NFC", label).replace("\u03bc", "\xb5")


def unified(column: pd.Series, notes: list[str], *, by_case: bool) -> pd.Series:
    """Spell alike the labels that differ in encoding, and note any that differ ``by_case``."""
    if not cells.is_text(column):
        return column
    labels = pd.Series(np.asarray(column.dropna().unique(), object))
    forms = labels.map(folded)
    distinct = forms.drop_duplicates().astype(str)
    if by_case and len(alike := distinct[distinct.str.casefold().duplicated(keep=False)]):
        notes.append(
            f"The labels {sorted(alike)[:6]} in {column.name!r} differ only in case, and were kept "
            "apart. Spell them alike if they are one."
        )
    if not (is_repeated := forms.duplicated(keep=False)).any():
        return column
    return column.astype(object).replace(
        dict(zip(labels[is_repeated], forms[is_repeated], strict=True))
    )


def as_numbers(column: pd.Series, decimal: str) -> pd.Series | None:
    """Return cleaned labels as floats, if all are numbers and they stay as many.

    Only a whole number may be spelled in two ways, as ``1`` and ``1.0``.
    """
    numbers = cells.to_numbers(column, decimal)
    if numbers.count() < column.count() or not cells.is_text(column):
        return None if numbers.count() < column.count() else numbers
    spellings = (
        pd.Series(column.dropna().unique())
        .astype(str)
        .str.replace(rf"[{decimal}]0+$", "", regex=True)
    )
    is_exact = not (numbers.abs() >= _EXACT).any()
    return numbers if is_exact and spellings.nunique() == numbers.nunique() else None
