"""All that a report says about a fit, worked out once for the page and for the command's files."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb import plot
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.genes import Ancestry
from pyro_isb.analysis.own_rows import own_cells
from pyro_isb.analysis.transitions import Flows
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.diagnostics.left_out import require_validation
from pyro_isb.diagnostics.summary import Summary
from pyro_isb.experiments.contrast import Side, difference
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.report import figures
from pyro_isb.report.figures import Figure
from pyro_isb.report.lineage import Lineage
from pyro_isb.tables.arms import as_text


@dataclass(frozen=True, eq=False)
class Arm:
    """One bridge of a report. It has a ``name`` if it is one of an experiment's."""

    name: str | None
    bridge: Bridge
    lineage: Lineage | None

    @cached_property
    def without_genes(self) -> str | None:
        """Why there are no drivers, unless there are."""
        if self.lineage is None or self.lineage.data is None:
            return "The report was given no data."
        try:
            _ = self.lineage.genes
        except ValueError as error:
            return str(error)
        return None

    @cached_property
    def figures(self) -> dict[str, Figure]:
        drawn = list(figures.of_bridge(self.bridge))
        if self.lineage is not None:
            drawn += figures.of_lineage(self.bridge, self.lineage, has_genes=not self.without_genes)
        return {figure.name: figure for figure in drawn}


@dataclass(frozen=True, eq=False)
class Findings:
    """A fit or an experiment, with its checks and its results.

    Attributes:
        source: The name of the data's file, if it is known.
        read: The reader's notes.
        command: The shell command that repeats the fit, if it came from one.
    """

    fit: Bridge | Bridges
    arms: list[Arm]
    summary: Summary
    validation: pd.DataFrame | None = None
    source: str | None = None
    read: Sequence[str] = field(default_factory=list)
    command: str | None = None

    @classmethod
    def of(
        cls,
        fit: Bridge | Bridges,
        data: Any,
        label: str | None,
        validation: pd.DataFrame | None,
        *,
        end_time: float | None,
        layer: str | None,
        seed: int,
        readings: Mapping[Any, dict[str, Any]],
        summary: Summary | None = None,
    ) -> "Findings":
        """Check the arguments of :meth:`Bridge.report`, and read the cells.

        Args:
            readings: The reader's options for each arm's label; for one bridge, for ``None``.
        """
        if data is None and label is not None:
            raise ValueError("`label` names a column of `data`; pass the data too, or drop it.")
        if validation is not None:
            require_validation(validation, "validation")
        arms = []
        for key, bridge in fit.items() if isinstance(fit, Bridges) else [(None, fit)]:
            lineage = None
            if label is not None:
                rows, cells = Ancestry.read(bridge.fitted, data, label, readings[key])
                lineage = Lineage(Descendants.of(cells, end_time, None, seed), rows, layer)
            elif _has_own_labels(bridge):
                lineage = Lineage(Descendants.of(own_cells(bridge.fitted), end_time, None, seed))
            arms.append(Arm(None if key is None else as_text(key), bridge, lineage))
        return cls(fit, arms, summary or fit.summary(), validation)

    @cached_property
    def contrasts(self) -> pd.DataFrame | None:
        """The transitions of each later arm less those of the first, if there are labels."""
        first, *others = self.arms
        if not others or first.lineage is None:
            return None
        tables = []
        for other in others:
            assert other.lineage is not None
            pair = [other.lineage.descendants, first.lineage.descendants]
            end, random = min(item.end for item in pair), np.random.default_rng(pair[0].seed)
            pair = [d if d.end == end else Descendants.of(d.cells, end, None, d.seed) for d in pair]
            a, b = (Side.of(Flows.of(item, None, "descendants"), random) for item in pair)
            table = difference(a, b, (other.name, first.name), random)
            tables.append(table.assign(condition=other.name, against=first.name))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """Those that belong to no single arm."""
        drawn = list(figures.of_experiment(self.fit)) if isinstance(self.fit, Bridges) else []
        if self.validation is not None:
            drawn.append(Figure("validation", lambda: plot.validation(self.validation)))
        return {figure.name: figure for figure in drawn}


def _has_own_labels(bridge: Bridge) -> bool:
    """Whether the model's own rows can be placed, and have labels at the last time."""
    model = bridge.model
    if model.declaration.labels is None or any(
        isinstance(item.likelihood, Unsaved) for item in model.observations
    ):
        return False
    with warnings.catch_warnings(action="ignore"):
        cells = own_cells(bridge.fitted)
    return cells.labels is not None and not cells.labels[cells.at(cells.times.max())].isna().all()
