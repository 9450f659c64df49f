"""A short table about a fit, with warnings that say what to change."""

import html
import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten, require_count
from pyro_isb._support.random import seeded
from pyro_isb.analysis.deaths import death_share
from pyro_isb.diagnostics.advice import advise
from pyro_isb.diagnostics.discrepancy import Discrepancy, measure
from pyro_isb.diagnostics.dynamics import dynamics_notes, memory_notes, moved_alone
from pyro_isb.diagnostics.extent import (
    dwarfing_column,
    piled_values,
    size_notes,
    space_notes,
    stray_paths,
    times_between,
)
from pyro_isb.diagnostics.lineage import check_lineages
from pyro_isb.diagnostics.posterior import misfit, posterior_notes, sampler_faults
from pyro_isb.diagnostics.residuals import Residuals
from pyro_isb.errors import FilterError, LikelihoodError
from pyro_isb.export.predictive import comparable
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model import marginals
from pyro_isb.model.defaults import PLENTIFUL
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.model.windows import in_windows
from pyro_isb.smc.resampler import effective_sample_size, pareto_k

_COLLAPSED = 0.02  # share of the paths
_SERIES_PATHS = 1000
_MISSED = 30  # floors, by which the dynamics alone may miss a snapshot
_COLUMNS = ["time", "data", "rows", "ess", "pareto_k", "log_density", "divergence", "floor"]
_OPTIONAL = ("alone", "residual_sd", "residual_correlation")
_LAYOUT: Any = {
    "index": False,
    "na_rep": "-",
    "float_format": "{:.3g}".format,
    "formatters": {
        "ess": "{:.0f}".format,
        "time": lambda time: "-" if math.isnan(time) else f"{time:g}",
    },
}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What :meth:`Bridge.summary` returns. Print it, or show it in a notebook.

    Attributes:
        table: One row per end and per observed time.
        causes: For each kind of fault that was found, where it was found.
        notes: What was assumed, and what could not be checked.
        advice: For each of those kinds, what it means and what to change.

    Example:
        >>> summary = bridge.summary(num_samples=200)
        >>> len(summary.warnings) == len(summary.causes)
        True
    """

    table: pd.DataFrame
    causes: dict[str, list[str]]
    notes: list[str]
    advice: dict[str, str] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        """One message for each cause. A sound fit has none."""
        return [
            f"{cause.capitalize()}: {'; '.join(places[:5])}{'; ...' * (len(places) > 5)}. "
            + self.advice.get(cause, "")
            for cause, places in self.causes.items()
        ]

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(**_LAYOUT), "", *self._verdicts, *self.notes])

    def _repr_html_(self) -> str:
        verdicts = [f"<p><strong>{html.escape(text)}</strong></p>" for text in self._verdicts]
        notes = [f"<p>{html.escape(text)}</p>" for text in self.notes]
        parts = [self.table.to_html(escape=True, border=0, **_LAYOUT), *verdicts, *notes]
        # Without these classes, a notebook would set a name between dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    @property
    def _verdicts(self) -> list[str]:
        return [f"Warning. {text}" for text in self.warnings] or ["No problems found."]


@torch.no_grad()
def summarise(fitted: Fitted, *, num_samples: int = 2000, seed: int = 0) -> Summary:
    """Do the work of :meth:`Bridge.summary`, which describes the arguments."""
    require_count(num_samples, "num_samples", minimum=100)
    model, problem, is_series = fitted.model, fitted.problem, fitted.posterior.is_series
    windows, checks = in_windows(problem).all_snapshots, list(Residuals.of(fitted))
    # The residuals judge individuals' readings, unless those are enough to be a snapshot too.
    snapshots = [s for s in windows if s.is_large_sample or s.name not in {c.name for c in checks}]

    start, end = model.time_span
    times = [*(item.time for item in snapshots), end]
    both = fitted.marginals(num_samples, [*times, start, *times_between(fitted)], seed=seed)
    paths, between = both.tensor_split([len(times) + 1])
    returned = fitted.marginals(num_samples, [start], forward=False, seed=seed)[0]
    summary = Summary(pd.DataFrame(), {}, [])
    with seeded(seed, 1):
        rows = [_end_row(fitted, "initial", returned, summary)]
        rows += [
            _snapshot_row(fitted, s, x, summary) for s, x in zip(snapshots, paths, strict=False)
        ]
        rows.append(_end_row(fitted, "terminal", paths[-2], summary))
        # A free end of a few tracks is no snapshot: their residuals judge the dynamics instead.
        for number, time in enumerate(times if snapshots or not checks else ()):
            before = max((k for k, t in enumerate(times) if t < time), default=-1)
            x = moved_alone(fitted, paths[before], [*times, start][before], time)
            found = None
            if x is not None and number == len(snapshots):
                found = _measure_states(fitted, x, marginals.typical_points(problem.terminal))
            elif x is not None:
                found = _measure_snapshot(fitted, snapshots[number], x)
            if found is not None:
                rows[1 + number]["alone"] = found.divergence
                repeated = number == len(snapshots) and time in times[:-1]
                if found.far and found.divergence > _MISSED * found.floor and not repeated:
                    place = (
                        f"time {time:g} ({found.divergence / max(found.floor, 1e-300):.3g} floors)"
                    )
                    summary.causes.setdefault("dynamics miss the data", []).append(place)
        rows = rows[1:-1] if is_series else rows  # whose ends are its own paths
        clouds, plentiful = _clouds(fitted, snapshots, paths)
        lineage_faults, lineage_notes = check_lineages(fitted, plentiful, seed)
        rows += [_residuals_row(fitted, check, seed, summary) for check in checks]
    overall = {
        **lineage_faults,
        "stray paths": None if is_series else stray_paths(fitted, clouds, between),
        "one column dwarfs the others": None if is_series else dwarfing_column(fitted, clouds),
    }
    summary.causes.update({cause: [place] for cause, place in overall.items() if place})
    summary.notes.extend(dynamics_notes(fitted) + posterior_notes(fitted) + size_notes(fitted))
    summary.notes.extend(memory_notes(fitted, seed) + lineage_notes + space_notes(fitted))
    if piled := piled_values(fitted):
        summary.causes["values at a limit"] = piled
    if scatter := misfit(fitted):
        summary.causes.setdefault("dynamics miss the data", []).extend(scatter)
    if faults := sampler_faults(fitted):
        summary.causes["posterior not converged"] = faults
    if cut := fitted.settings.get("cut_short"):
        summary.causes["out of time"] = cut
    if fitted.history.stopped.startswith(("diverged", "interrupted")):
        summary.causes["unfinished"] = [fitted.history.stopped.rstrip(".")]
    if len(windows) < len(model.all_snapshots) and snapshots:
        summary.notes.append("Small snapshots at close times were joined.")
    for name, item in zip(model.observation_names, model.observations, strict=True):
        if len(item) and not any(snapshot.name == name for snapshot in windows):
            summary.notes.append(f"{name!r} was not checked: pass its `likelihood` to load().")
    return Summary(
        pd.DataFrame(
            rows, columns=_COLUMNS + [k for k in _OPTIONAL if any(k in row for row in rows)]
        ),
        summary.causes,
        summary.notes,
        {cause: advise(fitted, cause) for cause in summary.causes},
    )


def _clouds(
    fitted: Fitted, snapshots: list[Snapshot], paths: Tensor
) -> tuple[dict[float, Tensor], dict[float, Tensor]]:
    """Return states by time, and those that are plentiful. Paths stand in for other rows."""
    model = fitted.model
    ends = map(marginals.typical_points, (fitted.problem.initial, fitted.problem.terminal))
    clouds = dict(zip(model.time_span, ends, strict=True))
    few: dict[float, Tensor] = {}
    for snapshot, x in zip(snapshots, paths, strict=False):
        states = x[: max(len(snapshot), PLENTIFUL)] if snapshot.states is None else snapshot.states
        (clouds if snapshot.is_large_sample else few)[snapshot.time] = states
    return few | clouds, {time: x for time, x in clouds.items() if len(x) >= PLENTIFUL}


def _end_row(fitted: Fitted, name: str, x: Tensor, summary: Summary) -> dict[str, Any]:
    model = fitted.model
    end = getattr(fitted.problem, name)
    data = marginals.typical_points(end)
    time = model.time_span[name == "terminal"]
    worth = _worth(fitted)
    has_free_end = isinstance(fitted.problem.terminal, marginals.Free) and bool(model.tracks)
    if isinstance(end, marginals.Free) or has_free_end:  # many points stand for few individuals
        sizes = [len(item) for item in in_windows(fitted.problem).all_snapshots]
        worth = min(1.0, max(*sizes, len(fitted.individuals), 1) / len(data))
    reached = _with_descendants(fitted, data) if name == "initial" else data
    if name == "initial" and fitted.mixtures is None and fitted.posterior.paths is None:
        # Reversed Euler steps leave a narrowing cloud wider, by about half of a step's variance.
        deviation = (fitted.problem.step_variances(data)[0] / 2).sqrt()
        reached = reached + deviation * torch.randn_like(reached)
    found = _measure_states(fitted, x, reached, worth)
    if not fitted.posterior.is_series and (fault := found.fault(f"the {name} end", "end missed")):
        summary.causes.setdefault(fault[0], []).append(fault[1])
    rows = len(end) if isinstance(end, Tensor) else len(data)
    return {"time": time, "data": name, "rows": rows} | _distances(found)


def _with_descendants(fitted: Fitted, start: Tensor) -> Tensor:
    """Return the states of the start whose lineages do not die out, so that paths lead back."""
    if fitted.model.growth is None or fitted.model.growth.known is not None:
        return start
    end = [fitted.model.time_span[1]]
    paths = fitted.paths(len(start), end, start=start, weighted=True, seed=0, resolution=1)
    relative = len(start) * paths.log_weights[0].softmax(0)
    return start[torch.from_numpy(death_share(relative.cpu().numpy()) < 1)]


def _snapshot_row(
    fitted: Fitted, snapshot: Snapshot, x: Tensor, summary: Summary
) -> dict[str, Any]:
    row: dict[str, Any] = {"time": snapshot.time, "data": snapshot.name, "rows": len(snapshot)}
    place, snapshot = f"time {snapshot.time:g}", snapshot.thinned(2048)
    row["log_density"] = float(snapshot.log_predictive(x).mean())
    if fitted.posterior.is_series:
        _check_readings(snapshot, x, summary)
        return row
    found = _measure_snapshot(fitted, snapshot, x)
    cause = None
    if found is not None:
        row |= _distances(found)
        cause, place = found.fault(place, "observations out of reach") or (None, place)
    try:
        uniform = x.new_full((len(x),), -math.log(len(x)))
        log_weights = snapshot.pooling.pool(snapshot.log_likelihoods(x), uniform)[0]
        row["ess"] = effective_sample_size(log_weights) if log_weights.max() > -math.inf else 0.0
        row["pareto_k"] = pareto_k(log_weights)
    except FilterError:
        row["ess"], cause = 0.0, cause or "observations out of reach"
    if cause is not None:
        summary.causes.setdefault(cause, []).append(place)
    # In many dimensions even perfect paths have uneven weights, so a direct comparison overrules.
    cleared = snapshot.is_large_sample and found is not None and cause is None
    judged = not cleared and (snapshot.is_large_sample or not fitted.model.tracks)
    if judged and row["ess"] < _COLLAPSED * len(x):
        place = f"time {snapshot.time:g} (ESS {row['ess']:.0f} of {len(x)})"
        summary.causes.setdefault("weights collapsed", []).append(place)
    return row


def _residuals_row(fitted: Fitted, check: Residuals, seed: int, summary: Summary) -> dict[str, Any]:
    """Judge a series or a set of tracks as a whole."""
    if faults := check.faults():
        summary.causes.setdefault("residuals have a pattern", []).extend(faults)
    own = [item for item in fitted.problem.all_snapshots if item.name == check.name]
    if fitted.posterior.is_series and own:
        paths = fitted.marginals(_SERIES_PATHS, [item.time for item in own], seed=seed)
        for item, x in zip(own, paths, strict=True):
            _check_readings(item, x, summary)
    row = {"data": check.name, "rows": len(check.values)}
    return row | {"residual_sd": check.spread, "residual_correlation": check.correlation}


def _check_readings(snapshot: Snapshot, x: Tensor, summary: Summary) -> None:
    """Check a series' readings against those that are drawn at its smoothed paths."""
    try:
        predicted, observed, _ = comparable(snapshot, x)
    except LikelihoodError:  # it cannot draw
        return
    low, high = predicted.amin(0), predicted.amax(0)
    margin = (high - low) / 4
    if ((observed < low - margin) | (observed > high + margin)).any():
        place = f"time {snapshot.time:g} (far beyond all {len(x):,} predictions)"
        summary.causes.setdefault("readings unexplained", []).append(place)


def _measure_snapshot(fitted: Fitted, snapshot: Snapshot, x: Tensor) -> Discrepancy | None:
    if (states := snapshot.states) is not None:
        return _measure_states(fitted, x, states)
    try:
        predicted, observed, _ = comparable(snapshot, x)
    except LikelihoodError:  # it cannot draw, so only its weights can be checked
        return None
    if observed.numel() == 0:
        return None
    if any(site.discrete for site in snapshot.program.sites.values()):
        predicted, observed = predicted.asinh(), observed.asinh()  # or a few large counts decide
    return measure(
        predicted, observed, float(predicted.var(0).mean().sqrt()) or 1.0, _worth(fitted)
    )


def _measure_states(
    fitted: Fitted, x: Tensor, data: Tensor, worth: float | None = None
) -> Discrepancy:
    """Compare states, with narrow columns stretched to the units of the widest."""
    spread = fitted.model.spread
    stretch = spread.max() / spread
    return measure(
        flatten(x * stretch),
        flatten(data * stretch),
        float(spread.max()) / 2,
        worth or _worth(fitted),
    )


def _worth(fitted: Fitted) -> float:
    """Return about what share of the rows of one window of time are different individuals."""
    snapshots, tracks = in_windows(fitted.problem).all_snapshots, fitted.model.tracks
    repeats = sum(max(0, len(t) - len(t.owners.unique()) * len(snapshots)) for t in tracks)
    return 1 - repeats / max(1, sum(map(len, snapshots)))


def _distances(found: Discrepancy) -> dict[str, float]:
    return {"divergence": found.divergence, "floor": found.floor}
