"""From a table or AnnData to a model, in one call."""

import inspect
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Integral
from typing import Any

import pandas as pd

from pyro_isb._support.arrays import require_choice
from pyro_isb._support.memory import require_memory
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.defaults import DEFAULT_BASIS
from pyro_isb.tables import cells
from pyro_isb.tables.annotated import is_anndata, opened
from pyro_isb.tables.basis import BYTES_PER_VALUE, chosen_basis, read_basis
from pyro_isb.tables.clones import clones_of_matrix
from pyro_isb.tables.columns import coordinates, is_named_like_design, locate, note_design
from pyro_isb.tables.files import read_frame
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.palette import palette
from pyro_isb.tables.places import Axes, flagged_rows, from_geometry, undeployed_rows
from pyro_isb.tables.roles import Roles, read_roles
from pyro_isb.tables.sample_sheet import SampleSheet
from pyro_isb.tables.text import key, tidy
from pyro_isb.tables.time_course import TimeCourse
from pyro_isb.tables.times import Spelling, date_beside, joined, read_times

_PLAIN, _NO_ROLES = Instrument(), Roles()


def read_table(
    table: Any,
    time: str | Sequence[str] = "time",
    columns: Any = None,
    *,
    files: str | None = None,
    basis: str | None = DEFAULT_BASIS,
    bins: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    places: bool = True,
    compensate: bool = True,
    instrument: Instrument = _PLAIN,
    roles: Roles = _NO_ROLES,
    tracking: bool = True,
    **spelled: Any,
) -> TimeCourse:
    """Read a data frame, a dictionary of columns, or a file. ``spelled`` is a :class:`Spelling`.

    With ``files`` the table is a sample sheet, and ``basis`` is for any AnnData that it names.
    Without ``tracking``, places are plain numbers, and an export's IDs and flags are ignored.
    """
    notes: list[str] = []
    spelling, parts = Spelling(**spelled), _as_list(time, "time") or ["time"]
    source: dict[str, Any] = {"encoding": encoding, "sheet": sheet, "decimal": decimal}
    source |= {} if compensate else {"compensate": False}
    columns = _as_list(columns)
    of_sheet: list[str] = []
    beside: dict[str, pd.Series] = {}
    if decimal is not None:
        require_choice(decimal, "decimal", (".", ","))
    if files is None:
        frame, delimiter = read_frame(
            table, parts[0], encoding, sheet, notes, texts=roles.of_text, compensate=compensate
        )
    else:
        samples = SampleSheet(
            files, parts, columns, roles, instrument, basis, encoding, decimal, compensate
        )
        frame, of_sheet, beside = samples.read(table, sheet, spelling, notes)
        source |= {"files": files, "basis": samples.basis}
        delimiter, columns = None, samples.columns
        instrument = replace(instrument, exposure=True) if "exposure" in beside else instrument
    require_memory(BYTES_PER_VALUE * frame.size, "The table", "Keep fewer rows or `columns`.")
    if tracking and (flagged := flagged_rows(frame, notes)).any():
        frame = frame[~flagged]
    is_named = isinstance(roles.individual, str)
    if tracking and not is_named and (undeployed := undeployed_rows(frame, notes)).any():
        frame = frame[~undeployed]
    stamps, others = _split_off_times(frame, parts, roles.of_labels, notes)
    measured = [column for column in others if key(column.name) not in map(key, roles.of_text)]
    doses = [column for column in others if key(column.name) in map(key, roles.conditions)]
    shown = decimal or cells.find_decimal([cells.clean(stamps[0]), *measured], delimiter)
    shown = shown or cells.find_decimal(doses, delimiter)
    mark = shown or "."
    clock = read_times(joined(stamps), spelling, mark, notes)
    others += [cells.to_numbers(column, ".") for column in from_geometry(others)]
    names = [column.name for column in others]
    axes = None if instrument.decodes or not (tracking or places) else Axes.among(names)
    exported = axes is not None and axes.exported
    found = _role_columns(names, instrument, roles, notes, movebank=exported and tracking)
    extras = read_roles(
        {role: others[k] for role, k in found.items()},
        mark,
        frame.index,
        notes,
        are_typed=delimiter is None and files is None,
    )
    extras = extras.assign(**beside)
    if not roles.conditions:
        note_design((item for k, item in enumerate(others) if k not in found.values()), notes)
    values = coordinates(
        others,
        columns,
        mark,
        notes,
        axes=axes if places or exported else None,
        taken=[*found.values(), *(k for k, name in enumerate(names) if name in of_sheet)],
        genes=instrument.decodes,
    )
    if instrument.exposure is True and "exposure" not in extras:
        extras["exposure"] = values.sum(axis=1)
    source |= {"time": time if len(stamps) == len(parts) else [str(item.name) for item in stamps]}
    source |= vars(spelling) | ({} if files else {"decimal": shown})
    course = TimeCourse.of(clock, values, extras, bins, notes, instrument, roles, source)
    if not tracking:
        return course
    if axes is not None:
        again = partial(read_table, table, columns=columns, bins=bins, roles=roles)
        course = replace(course, read_again=partial(again, **source))
    return course.on_the_globe() if places else course


def _split_off_times(
    frame: pd.DataFrame, parts: list[Any], labels: Collection[str], notes: list[str]
) -> tuple[list[pd.Series], list[pd.Series]]:
    """Return the columns that make up the time, as they stand, and all others, cleaned."""
    raw = [frame.iloc[:, k].rename(tidy(name)) for k, name in enumerate(frame.columns)]
    taken = [locate(list(frame.columns), name, "time") for name in parts]
    stamps = [raw[k] for k in taken]
    others = [column for k, column in enumerate(raw) if k not in taken]
    others = [cells.clean(item, labels=key(item.name) in map(key, labels)) for item in others]
    if len(stamps) == 1 and (beside := date_beside(stamps[0], others, notes)) is not None:
        stamps.insert(0, others.pop(beside))
    return stamps, others


def _role_columns(
    names: list[Any], instrument: Instrument, roles: Roles, notes: list[str], *, movebank: bool
) -> dict[str, int]:
    found = roles.columns(names, movebank=movebank, notes=notes)
    if isinstance(instrument.exposure, str):
        found["exposure"] = locate(names, instrument.exposure, "exposure")
    return found


def read_anndata(
    adata: Any,
    time: str | Sequence[str] = "time",
    basis: str | None = DEFAULT_BASIS,
    *,
    files: str | None = None,
    columns: Any = None,
    bins: int | None = None,
    compensate: bool = True,
    instrument: Instrument = _PLAIN,
    roles: Roles = _NO_ROLES,
    **spelled: Any,
) -> TimeCourse:
    """Read ``adata.obs[time]`` and ``adata.obsm[basis]``; ``"X"`` or a layer gives the genes."""
    if files is not None:
        shared: Any = {"bins": bins, "instrument": instrument, "roles": roles} | spelled
        return read_table(
            adata, time, columns, files=files, basis=basis, compensate=compensate, **shared
        )
    notes: list[str] = []
    spelling, parts = Spelling(**spelled), _as_list(time, "time") or ["time"]
    with opened(adata) as view:
        stamps = [view.column(locate(view.columns, name, "time")) for name in parts]
        clock = read_times(joined(stamps), spelling, ".", notes)
        basis = chosen_basis(view, basis, instrument.decodes, notes)
        values, totals = read_basis(view, basis, _as_list(columns), instrument.decodes, notes)
        names = view.cells() if roles.label is not None else None
        in_matrix = roles.clone in list(view.obsm) and roles.clone not in view.columns
        in_columns = replace(roles, clone=None) if in_matrix else roles
        positions = _role_columns(view.columns, instrument, in_columns, notes, movebank=False)
        found = {role: view.column(position) for role, position in positions.items()}
        colours = {}
        if "label" in found:
            colours = palette(found["label"], view.colours(str(found["label"].name)))
        if in_matrix:
            name = str(roles.clone)
            found["clone"] = clones_of_matrix(view.matrix("obsm", name), name, notes)
        others = [k for k in range(len(view.columns)) if k not in positions.values()]
        if not roles.conditions:
            note_design(
                (view.column(k) for k in others if is_named_like_design(view.columns[k])), notes
            )
    found = {
        role: column
        if role == "label"
        else cells.clean(column, labels=column.name in roles.of_labels)
        for role, column in found.items()
    }
    extras = read_roles(found, ".", values.index, notes)
    if names is not None:
        extras["name"] = names
    if instrument.exposure is True or (instrument.exposure is None and instrument.decodes):
        extras["exposure"] = totals
        notes.append("Each cell's total count is its exposure; exposure=False turns that off.")
    source = {"time": time, "basis": basis, **vars(spelling)}
    course = TimeCourse.of(clock, values, extras, bins, notes, instrument, roles, source)
    return replace(course, colours=course.colours | colours)


def read_any(data: Any, **options: Any) -> TimeCourse:
    """Read AnnData or a table, whichever it is, with the options that apply to it."""
    if not is_anndata(data):
        return read_table(data, **options)
    for name in ("decimal", "encoding", "sheet", "places", "files"):
        options.pop(name, None)
    return read_anndata(data, **options)


def build(reader: Callable[..., TimeCourse], *source: Any, **options: Any) -> BridgeModel:
    """Read with the options that ``reader`` takes, warn of its notes, and pass on the others."""
    if options.keys() & {"condition", "replicate", "shared_start"}:
        raise ValueError("`condition` and `replicate` make arms; read them with isb.Experiment.")
    course, options = read_with(reader, source, options)
    if course.notes:
        warnings.warn(" ".join(course.notes), stacklevel=3)
    return course.to_model(**options)


def read_with(
    reader: Callable[..., TimeCourse], source: Sequence[Any], options: dict[str, Any]
) -> tuple[TimeCourse, dict[str, Any]]:
    """Read with the options that ``reader`` takes, and return the others too."""
    for name, kind in (("instrument", Instrument), ("roles", Roles)):
        named = options.keys() & {item.name for item in fields(kind)}
        options[name] = kind(**{argument: options.pop(argument) for argument in named})
    own = options.keys() & {*inspect.signature(reader).parameters, *vars(Spelling())}
    known = {*own, *inspect.signature(BridgeModel).parameters, "pooling", "to_state"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(
            f'The reader has no options {unknown}; "Tables and AnnData" in the manual lists them.'
        )
    course = reader(*source, **{name: options.pop(name) for name in own})
    course.note_scale(options)
    return course, options


def _as_list(columns: Any, argument: str = "columns") -> list[Any] | None:
    if columns is None:
        return None
    columns = [columns] if isinstance(columns, str | Integral) else list(columns)
    if not columns:
        raise ValueError(f"`{argument}` is empty; name at least one column.")
    return columns
