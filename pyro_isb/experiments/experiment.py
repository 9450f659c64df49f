"""An experiment as it is declared: one model for each arm."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

from pyro_isb.equation.dynamics import takes_condition
from pyro_isb.model.bridge_model import BridgeModel, redeclare
from pyro_isb.model.defaults import DEFAULT_BASIS
from pyro_isb.model.keywords import AnnDataOptions, TableOptions
from pyro_isb.model.marginals import is_unlearned
from pyro_isb.model.posterior import program_name
from pyro_isb.tables.arms import Design, as_text
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.sources import read_anndata, read_table, read_with
from pyro_isb.tables.time_course import TimeCourse


class Experiment(Mapping[Any, BridgeModel]):
    """Arms between which no individual moves, such as genotypes, drugs or doses.

    It maps each arm's label to its :class:`BridgeModel`, and :func:`fit` turns it into
    :class:`Bridges`. A program of the dynamics that takes one argument gets the arm's label. The
    constants of declared dynamics and of their likelihoods are shared by name, in one posterior.

    Args:
        arms: A model for each label. Labels are numbers, text, or tuples of those.

    Example:
        >>> start = torch.randn(100, 1)
        >>> vehicle, drug = isb.BridgeModel(start, start), isb.BridgeModel(start, start + 3)
        >>> isb.Experiment({"vehicle": vehicle, "drug": drug})
        Experiment(['vehicle', 'drug'])
    """

    def __init__(self, arms: Mapping[Any, BridgeModel]) -> None:
        if not isinstance(arms, Mapping) or not arms:
            raise TypeError("`arms` must be a dictionary from labels to BridgeModels, with some.")
        self._arms = {plain_label(label): model for label, model in arms.items()}
        if len(set(map(as_text, self._arms))) < len(arms):
            raise ValueError(f"`arms` has labels that read alike, {list(arms)}; rename one.")
        first = next(iter(self._arms))
        for label, model in self._arms.items():
            _check_arm(label, model, first, self._arms[first])
        programs = {
            m.dynamics if takes_condition(m.dynamics) else None for m in self._arms.values()
        }
        self.dynamics = next(iter(programs)) if len(programs) == 1 else None
        self.design: Design | None = None
        for label, model in self._arms.items():
            if takes_condition(model.dynamics):
                program = at_condition(model.dynamics, label)
                self._arms[label] = redeclare(model, dynamics=program, layout=None)

    @classmethod
    def from_table(
        cls,
        table: Any,
        time: str = "time",
        columns: Any = None,
        *,
        condition: str | Sequence[str],
        replicate: str | None = None,
        shared_start: bool = False,
        **options: Unpack[TableOptions],
    ) -> "Experiment":
        """Read an arm for each value of ``condition`` from a data frame or a file.

        Args:
            table: As for :meth:`BridgeModel.from_table`, like ``time`` and ``columns``.
            condition: The column whose values are the arms' labels; several give tuples. A label
                that is seen only at the first time is no arm.
            replicate: A column of replicates, whose differences :meth:`Bridges.contrast` then uses.
            shared_start: Let every arm start from all the rows of the first time. An arm with no
                rows there does so anyway.
            options: For the reader, and for each arm's :class:`BridgeModel`.

        Example:
            >>> isb.Experiment.from_table(cells, time="day", condition="dose")
            Experiment([1.0, 10.0])
        """
        design = Design(Roles(condition=condition).conditions, replicate, shared_start)
        return cls._read(design, read_table, (table, time, columns), options)

    @classmethod
    def from_anndata(
        cls,
        adata: Any,
        time: str = "time",
        basis: str | None = DEFAULT_BASIS,
        *,
        condition: str | Sequence[str],
        replicate: str | None = None,
        shared_start: bool = False,
        **options: Unpack[AnnDataOptions],
    ) -> "Experiment":
        """Like :meth:`from_table`, for AnnData or its file, with columns of ``obs``.

        Example:
            >>> isb.Experiment.from_anndata(adata, time="day", condition="dose")
            Experiment([1.0, 10.0])
        """
        design = Design(Roles(condition=condition).conditions, replicate, shared_start)
        return cls._read(design, read_anndata, (adata, time, basis), options)

    @classmethod
    def _read(cls, design: Design, reader: Any, source: Any, options: Any) -> "Experiment":
        if not design.condition:
            raise ValueError("`condition` is empty; name the column that tells the arms apart.")
        course, options = read_with(reader, source, options | design.columns)
        arms = design.arms(course)
        if course.notes:
            warnings.warn(" ".join(course.notes), stacklevel=3)
        return of_courses(design, arms, lambda arm: arm.to_model(**options))

    def __getitem__(self, label: Any) -> BridgeModel:
        return self._arms[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._arms)

    def __len__(self) -> int:
        return len(self._arms)

    def __repr__(self) -> str:
        return f"Experiment({list(self)})"


def of_courses(
    design: Design, arms: Mapping[Any, TimeCourse], make: Callable[[TimeCourse], BridgeModel]
) -> Experiment:
    """Return the experiment whose models ``make`` builds from each arm's rows."""
    models = {}
    for label, course in arms.items():
        try:
            models[label] = make(course)
        except ValueError as error:
            raise type(error)(f"In the arm {as_text(label)!r}: {error}") from None
    experiment = Experiment(models)
    experiment.design = design
    return experiment


def at_condition(program: Callable[[Any], Any], label: Any) -> Callable[[], Any]:
    """Return the program of no arguments that one arm follows."""
    bound: Any = partial(program, label)
    bound.__name__ = program_name(program)
    return bound


def plain_label(label: Any) -> Any:
    """Return a label as Python's own number, text or tuple, which a file can hold."""
    if isinstance(label, tuple | list):
        return tuple(map(plain_label, label))
    label = label.item() if hasattr(label, "item") else label
    if not isinstance(label, int | float | str) or label != label:
        raise TypeError(f"`arms` has the label {label!r}; use numbers, text, or tuples of those.")
    return label


def _check_arm(label: Any, model: Any, first: Any, other: BridgeModel) -> None:
    if not isinstance(model, BridgeModel):
        raise TypeError(f"The arm {label!r} is a {type(model).__name__}, not a BridgeModel.")
    times = {item.time for item in model.all_snapshots}
    ends = zip(model.time_span, (model.initial, model.terminal), strict=True)
    times |= {time for time, end in ends if end is not None and not is_unlearned(end)}
    if len(times) < 2 and model.dynamics is None:
        raise ValueError(
            f"The arm {label!r} has data at one time, and a bridge needs two. Give it a `terminal` "
            "end or later observations, or drop it."
        )
    if (model.event_shape, model.coordinate_names) != (other.event_shape, other.coordinate_names):
        raise ValueError(
            f"The arms {first!r} and {label!r} have different coordinates, "
            f"{other.coordinate_names[:8]} and {model.coordinate_names[:8]}. Give all arms the "
            "same ones, in the same order."
        )
