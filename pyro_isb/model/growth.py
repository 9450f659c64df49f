"""Population growth: the net rate of births less deaths, as it is declared and as it is fitted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times, as_array, as_times, require_choice, require_positive
from pyro_isb._support.random import seeded
from pyro_isb.equation.diffusion import time_tensor
from pyro_isb.equation.dynamics import checked_call
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import DriftFunction
from pyro_isb.equation.solver import INSET, Step
from pyro_isb.likelihoods.program import Unsaved


@dataclass(frozen=True, eq=False)
class RowRates:
    """Prior estimates of the growth rate, one for each row of a table.

    Attributes:
        initial: For the samples of the initial marginal.
        observed: For the rows of the model's single :class:`Observations`.
    """

    initial: Tensor
    observed: Tensor


@dataclass(frozen=True, eq=False)
class Growth:
    """A model's net growth rate ``r(x, t)``, which gives a path the weight ``exp ∫ r dt``.

    Attributes:
        known: The rate, if it is declared, or ``None`` if it is to be learned from the snapshots.
        prior: Per-row prior estimates of a rate that is learned.
        sizes: The population's size at two or more times.
        fitted: The rate that a fit has learned, or has shifted to match ``sizes``.
    """

    known: DriftFunction | None = None
    prior: RowRates | None = None
    sizes: Mapping[float, float] | None = None
    fitted: DriftFunction | None = None

    @property
    def rate(self) -> DriftFunction | None:
        """The growth rate ``r(x, t)``: the fitted one if any, or else the declared, or ``None``."""
        return self.known if self.fitted is None else self.fitted

    def log_sizes(self, times: Times) -> Times:
        """Return the log population size at ``times``, interpolated linearly from ``sizes``.

        It is constant outside the given times, and zero if there are no ``sizes``.
        """
        given = sorted((self.sizes or {0.0: 1.0}).items())
        return np.interp(times, [time for time, _ in given], np.log([size for _, size in given]))

    def log_ratio(self, start: float, end: float) -> float:
        """Return the log ratio of the declared population sizes, ``log(size(end) / size(start))``.

        Log sizes are interpolated linearly. The result is NaN unless ``start < end``, and both lie
        within the times at which sizes are declared.
        """
        if not self.sizes or not min(self.sizes) <= start < end <= max(self.sizes):
            return math.nan
        return float(np.diff(self.log_sizes(np.array([start, end])))[0])


def rate_at(rate: DriftFunction, x: Tensor, time: Any, rank: int) -> Tensor:
    """Evaluate a growth rate at ``time`` on states ``[*batch, *event]``, giving ``[*batch]``.

    ``rank`` is the number of event dimensions.
    """
    batch = x.shape[: x.dim() - rank]
    value = rate(x.reshape(-1, *x.shape[len(batch) :]), time_tensor(time))
    value = torch.as_tensor(value, dtype=x.dtype, device=x.device)
    return value.expand(batch.numel()).reshape(batch)


def log_growth(
    rate: DriftFunction, path: Sequence[Tensor], steps: Sequence[Step], rank: int
) -> Tensor:
    """Return the log-weights ``∫ r(x_t, t) dt`` of a batch of paths, by the trapezium rule.

    The rate is evaluated just inside each step, in case it jumps at the step's boundary.

    Args:
        path: The states ``[*batch, *event]`` before the first of the ``steps``, and after each.
        rank: The number of event dimensions.
    """
    total: Any = 0.0
    for step, before, after in zip(steps, path, path[1:], strict=False):
        first = rate_at(rate, before, step.time_at(INSET), rank)
        last = rate_at(rate, after, step.time_at(1 - INSET), rank)
        dt = torch.as_tensor(step.length, device=first.device).to(first)
        total = total + dt * (first + last) / 2
    return total


def as_growth(
    growth: Any,
    sizes: Any,
    of_dynamics: Any,
    states: Tensor,
    grid: TimeGrid,
    times: Sequence[float],
) -> Growth | None:
    """Validate a model's ``growth`` and ``sizes`` arguments; return ``None`` if it has no growth.

    Args:
        of_dynamics: The growth rate that the dynamics program returns, if any.
        states: Example states ``[n, *event]``, on which a given rate is checked.
        times: The times that have data, to which the keys of ``sizes`` must correspond.
    """
    if growth is not None and of_dynamics is not None:
        raise ValueError("`growth` is given, and `dynamics` returns a growth too. Drop one.")
    if growth is None and of_dynamics is None:
        if sizes is not None:
            raise ValueError("`sizes` needs `growth`: pass growth='learn' too, or drop `sizes`.")
        return None
    sizes = None if sizes is None else _as_sizes(sizes, grid, times)
    if isinstance(growth, RowRates):
        return Growth(prior=growth, sizes=sizes)
    if isinstance(growth, str):
        require_choice(growth, "growth", ("learn",))
        return Growth(sizes=sizes)
    if growth is not None and not isinstance(growth, Unsaved):
        with seeded(0), torch.no_grad():
            value = checked_call(growth, "`growth`", states, grid.span[0], states.shape[:1])
        if not value.isfinite().all():
            raise ValueError("`growth` is not finite at the ends; it must be.")
    return Growth(of_dynamics if growth is None else growth, sizes=sizes)


def _as_sizes(sizes: Any, grid: TimeGrid, times: Sequence[float]) -> dict[float, float]:
    """Validate a mapping from time to population size, and snap its keys to the data ``times``.

    Raise unless it has two or more positive sizes, each at one of ``times`` up to rounding error.
    """
    if not hasattr(sizes, "items"):
        raise TypeError(
            f"`sizes` must map times to population sizes, such as {{0: 100, 2: 400}}, not "
            f"{sizes!r:.40}. Only from_table and from_anndata take 'rows'."
        )
    pairs = list(sizes.items())
    data_times = np.array(times)
    if len(pairs) < 2:
        raise ValueError("`sizes` needs two times or more, since only their ratios count.")
    values = as_array([size for _, size in pairs], "sizes")
    require_positive(values, "sizes")
    by_time = {}
    for time, size in zip(as_times([time for time, _ in pairs], "sizes"), values, strict=True):
        nearest = data_times[np.abs(data_times - time).argmin()]
        if abs(nearest - time) > 1e-6 * grid.duration:
            raise ValueError(
                f"`sizes` has the time {time:g}, at which there are no data; the nearest is "
                f"{nearest:g}. Give sizes at the ends and the observed times only."
            )
        by_time[float(nearest)] = float(size)
    return by_time
