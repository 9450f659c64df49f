"""The fitted experiment."""

import math
import numbers
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import as_times, require_choice
from pyro_isb.analysis.annotation import annotate
from pyro_isb.analysis.cells import ArmsReading, Cells
from pyro_isb.analysis.expected import Descendants
from pyro_isb.analysis.transitions import KINDS, Flows
from pyro_isb.bridge import Bridge
from pyro_isb.equation.grid import within_span
from pyro_isb.experiments import prediction
from pyro_isb.experiments.borrowing import scale_of
from pyro_isb.experiments.contrast import Side, difference
from pyro_isb.experiments.experiment import at_condition
from pyro_isb.experiments.interpolation import Interpolator, are_numbers
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.storage import bridge_file
from pyro_isb.tables.arms import Design, as_text
from pyro_isb.tables.names import folded
from pyro_isb.tables.roles import Roles


class Bridges(Mapping[Any, Bridge]):
    """The result of fitting an :class:`Experiment`: a :class:`Bridge` for each arm's label.

    Attributes:
        dynamics: The program that takes the condition, if the arms follow one.

    Example:
        >>> list(arms)
        [1.0, 10.0]
        >>> paths = arms[10].sample(500)
    """

    def __init__(self, arms: Mapping[Any, Fitted], dynamics: Callable[[Any], Any] | None) -> None:
        self._fitted, self.dynamics = dict(arms), dynamics
        self._arms = {label: Bridge(fitted) for label, fitted in arms.items()}
        self._predicted: dict[float, Bridge] = {}

    @property
    def posterior(self) -> dict[str, Tensor]:
        """Draws ``[num_draws, ...]`` of what the arms share, by name. Each has its own others."""
        found: dict[str, list[Tensor]] = {}
        for bridge in self.values():
            for name, draws in bridge.posterior.items():
                found.setdefault(name, []).append(draws)
        return {k: v[0] for k, v in found.items() if all(torch.equal(v[0], other) for other in v)}

    def at(self, value: float) -> Bridge:
        """Return the bridge of a numeric condition, which need not have been measured.

        It passes through :meth:`snapshots_at`, with the diffusion, dynamics and memory of the
        nearest arm, and takes about as long to make as one arm. Its results are states, with no
        likelihood and no growth.

        Args:
            value: In the units of the arms' labels.

        Example:
            >>> arms.at(3).sample(100, times=[2.0]).shape
            torch.Size([1, 100, 2])
        """
        if value in self._checked(value):
            return self[value]
        if value not in self._predicted:
            near, times = self._nearest(value), self._times(value)
            program = self.dynamics and at_condition(self.dynamics, value)
            clouds = self._snapshots(value, times)
            self._predicted[value] = Bridge(prediction.fit_through(near, times, clouds, program))
        return self._predicted[value]

    def snapshots_at(self, value: float, *, times: Any) -> Tensor:
        """Predict snapshots ``[num_times, 1000, *event]`` under a numeric condition, with no fit.

        They come from the dynamics and their posterior, if those take the condition. Otherwise the
        arms' quantiles are interpolated. Outside the measured range there is a warning.

        Args:
            value: In the units of the arms' labels.
            times: Within the spans of the arms on both sides of it.

        Example:
            >>> arms.snapshots_at(3, times=[2.0]).shape
            torch.Size([1, 1000, 2])
        """
        self._checked(value)
        known = self._times(value)
        asked = within_span(
            as_times(times, "times"), (known[0], known[-1]), "times", "Stay within it."
        )
        return self._snapshots(value, [known[0], *asked.tolist()])[1:]

    def contrast(
        self,
        data: Any,
        a: Any,
        b: Any,
        *,
        label: str,
        start_time: float | None = None,
        end_time: float | None = None,
        of: str = "descendants",
        memory: Any = None,
        seed: int | None = 0,
        **reading: Unpack[ArmsReading],
    ) -> Any:
        """Return the transitions of the arm ``a`` less those of ``b``, with 90% intervals.

        The long table has ``from``, ``to``, the two shares ``a`` and ``b``, their ``difference``,
        ``low``, ``high``, and the fewest ``replicates`` of the two. If those are 0, the intervals
        cover only the sampling of cells and the memory, and there is a warning.

        Args:
            data: The experiment's rows, read as they were for the fit.
            a: An arm's label, like ``b``.
            label: The column of cell types or the like. The arguments after it are those of
                :meth:`Bridge.transitions`.
            reading: For the reader. For arms that were built by hand, pass ``condition``, and any
                ``replicate`` and ``shared_start``.

        Example:
            >>> table = arms.contrast(adata, 10, 1, label="type")
            >>> bool((table.low <= table.high).all())
            True
        """
        require_choice(of, "of", KINDS)
        random, spans = np.random.default_rng(seed), [self[arm].model.time_span for arm in (a, b)]
        end, sides = min(span[1] for span in spans) if end_time is None else end_time, []
        for arm in (a, b):
            cells = Cells.read(self[arm].fitted, data, label, **self._reading(arm, reading))
            flows = Flows.of(Descendants.of(cells, end, memory, seed), start_time, of)
            sides.append(Side.of(flows, random))
        return difference(sides[0], sides[1], (a, b), random)

    def annotate(
        self,
        adata: Any,
        *,
        label: str | None = None,
        end_time: float | None = None,
        memory: Any = None,
        seed: int | None = 0,
        **reading: Unpack[ArmsReading],
    ) -> None:
        """Write each cell's results under its own arm, as :meth:`Bridge.annotate` does.

        A cell of a start that several arms share gets the mean of theirs.

        Example:
            >>> arms.annotate(adata, label="type")
        """
        arms = [(fitted, self._reading(arm, reading)) for arm, fitted in self._fitted.items()]
        annotate(arms, adata, label, end_time, memory, seed)

    def drivers(
        self,
        data: Any,
        *,
        label: str,
        among: Any = None,
        layer: str | None = None,
        end_time: float | None = None,
        memory: Any = None,
        seed: int | None = 0,
        **reading: Unpack[ArmsReading],
    ) -> Any:
        """Return :meth:`Bridge.drivers` of each arm's own cells, with a column ``condition``.

        Example:
            >>> "condition" in arms.drivers(cells, label="type")
            True
        """
        method = partial(Bridge.drivers, data=data, label=label, among=among, layer=layer)
        return self._by_arm(partial(method, end_time=end_time, memory=memory, seed=seed), reading)

    def trends(
        self,
        data: Any,
        genes: Any,
        *,
        label: str,
        times: Any = None,
        layer: str | None = None,
        end_time: float | None = None,
        memory: Any = None,
        seed: int | None = 0,
        **reading: Unpack[ArmsReading],
    ) -> Any:
        """Return :meth:`Bridge.trends` of each arm's own cells, with a column ``condition``.

        Example:
            >>> table = arms.trends(cells, ["pc1", "pc2"], label="type")
        """
        method = partial(
            Bridge.trends, data=data, genes=genes, label=label, times=times, layer=layer
        )
        return self._by_arm(partial(method, end_time=end_time, memory=memory, seed=seed), reading)

    def summary(self, *, num_samples: int = 2000, seed: int = 0) -> Any:
        """Check every arm as :meth:`Bridge.summary` does, and predict each from the others.

        Example:
            >>> set(arms.summary(num_samples=200).table["condition"]) == {"1", "10"}
            True
        """
        from pyro_isb.experiments import reports  # xarray is slow to import

        interpolator = self._interpolator if self._interpolates else None
        return reports.summarise(self._fitted, interpolator, num_samples, seed)

    def to_arviz(
        self, *, num_samples: int = 1000, times: Any = None, seed: int = 0, path: Path | None = None
    ) -> Any:
        """Export as :meth:`Bridge.to_arviz` does, with a dimension ``condition`` of text labels.

        Example:
            >>> arms.to_arviz(times=[2.0], num_samples=100).posterior["condition"].values.tolist()
            ['1', '10']
        """
        from pyro_isb.experiments import reports

        return reports.to_arviz(
            self._fitted, self.posterior, num_samples=num_samples, times=times, seed=seed, path=path
        )

    def report(
        self,
        path: str | os.PathLike[str],
        data: Any = None,
        *,
        label: str | None = None,
        validation: Any = None,
        end_time: float | None = None,
        layer: str | None = None,
        seed: int = 0,
        **reading: Unpack[ArmsReading],
    ) -> None:
        """Write one page about all the arms, as :meth:`Bridge.report` does, with their contrasts.

        Example:
            >>> arms.report("arms.html")
        """
        from pyro_isb.report.page import write_report  # Matplotlib is slow to import

        readings = {arm: self._reading(arm, reading) for arm in self if label is not None}
        write_report(self, Path(path), data, label, validation, end_time, layer, seed, readings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the arms to one file, atomically. :func:`load` reads it.

        Args:
            path: The file.

        Example:
            >>> arms.save("arms.safetensors")
        """
        bridge_file.save_arms(self._fitted, self.dynamics is not None, Path(path))

    def __getitem__(self, label: Any) -> Bridge:
        return self._arms[self._own_label(label)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._arms)

    def __len__(self) -> int:
        return len(self._arms)

    def __repr__(self) -> str:
        return f"Bridges({list(self)})"

    def _by_arm(self, method: Callable[..., pd.DataFrame], reading: ArmsReading) -> pd.DataFrame:
        """Join the tables that a method of :class:`Bridge` gives for each arm's own rows."""
        tables = []
        for arm, bridge in self.items():
            table = method(bridge, **self._reading(arm, reading))
            tables.append(table.assign(condition=[arm] * len(table)))
        return pd.concat(tables, ignore_index=True)

    def _own_label(self, label: Any) -> Any:
        """Return the label that equals this one, or reads like it, as a file's "True" does."""
        alike = [
            own for own in self if own == label or folded(as_text(own)) == folded(as_text(label))
        ]
        if not alike:
            raise KeyError(f"There is no arm {label!r}; the arms are {list(self)}.")
        return alike[0]

    @property
    def _interpolates(self) -> bool:
        return len(self) > 1 and are_numbers(self) and self.dynamics is None

    @cached_property
    def _interpolator(self) -> Interpolator:
        return self._interpolator_for(prediction.times_of(self._fitted.values()))

    def _interpolator_for(self, times: list[float]) -> Interpolator:
        return Interpolator.tuned(
            {k: prediction.fitted_course(b, times) for k, b in self._fitted.items()}
        )

    def _checked(self, value: Any) -> "Bridges":
        if not are_numbers(self):
            raise ValueError(
                f"at() needs arms whose labels are numbers, such as doses, but these are "
                f"{list(self)}. Pick one with [label], or give `condition` a column of numbers."
            )
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"`value` must be a finite number, not {value!r}.")
        if not min(self) <= value <= max(self):
            how = "The dynamics extrapolate" if self.dynamics else "The nearest arm stands for it"
            warnings.warn(
                f"`value` {value:g} is outside the measured range, {min(self):g} to {max(self):g}. "
                f"{how}, which no data confirm.",
                stacklevel=3,
            )
        return self

    def _nearest(self, value: float) -> Fitted:
        return self._fitted[min(self, key=lambda label: abs(label - value))]

    def _times(self, value: float) -> list[float]:
        """Return the times of data that lie within the spans of the arms on both sides."""
        sides = [k for k in self if k <= value], [k for k in self if k >= value]
        labels = [pick(side) for pick, side in zip((max, min), sides, strict=True) if side]
        starts, ends = zip(*(self[label].model.time_span for label in labels), strict=True)
        return [
            t for t in prediction.times_of(self._fitted.values()) if max(starts) <= t <= min(ends)
        ]

    def _snapshots(self, value: float, times: list[float]) -> Tensor:
        near = self._nearest(value)
        if self.dynamics is not None:
            posterior = prediction.under(near, at_condition(self.dynamics, value))
            return prediction.simulated(near, posterior, times)
        known = set(times) <= set(prediction.times_of(self._fitted.values()))
        interpolator = self._interpolator if known else self._interpolator_for(sorted(set(times)))
        clouds: Any = [interpolator.predict(value, time) for time in times]
        points = torch.stack([cloud.points for cloud in clouds]).to(near.model.example)
        return scale_of(near.model).outward(points.view(len(times), -1, *near.model.event_shape))

    def _reading(self, arm: Any, reading: ArmsReading) -> dict[str, Any]:
        """Return the reader's options, with what tells this arm's rows from the others'."""
        options: dict[str, Any] = dict(reading)
        source = self[arm].model.declaration.source or {}
        design = dict(source.get("design", {}))
        design |= {
            k: options.pop(k) for k in ("condition", "replicate", "shared_start") if k in options
        }
        if "condition" not in design:
            raise ValueError(
                "These arms were built by hand, so pass `condition`: the column that tells which "
                "rows are of which arm."
            )
        design["condition"] = Roles(condition=design["condition"]).conditions
        return options | {"design": asdict(Design(**design)), "arm": self._own_label(arm)}
