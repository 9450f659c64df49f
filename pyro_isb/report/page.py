"""The report as one HTML file, which holds its own figures and makes no request."""

import base64
import os
import platform
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from torch import Tensor

from pyro_isb._support import parallel
from pyro_isb._support.files import replacing
from pyro_isb._version import __version__
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.diagnostics import left_out
from pyro_isb.report.figures import CAPTIONS, Figure
from pyro_isb.report.findings import Findings

_MOST_BYTES = 4_800_000
_MOST_CONSTANTS = 100
_LIBRARIES = ("torch", "pyro-ppl", "numpy", "pandas")


def write_report(
    fit: Bridge | Bridges,
    path: Path,
    data: Any,
    label: str | None,
    validation: pd.DataFrame | None,
    end_time: float | None,
    layer: str | None,
    seed: int,
    readings: Mapping[Any, dict[str, Any]],
) -> None:
    """Do the work of :meth:`Bridge.report`, which describes the arguments."""
    if path.is_dir():
        raise IsADirectoryError(f"`path` {path} is a folder; name a file in it.")
    findings = Findings.of(
        fit, data, label, validation, end_time=end_time, layer=layer, seed=seed, readings=readings
    )
    if isinstance(data, str | os.PathLike):
        findings = replace(findings, source=Path(data).name)
    if parallel.rank() == 0:
        write_page(findings, path)


def write_page(findings: Findings, path: Path, reword: Callable[[str], str] = str) -> None:
    """Write the page atomically, with figures that are scaled down if it would be too large.

    Args:
        reword: Is applied to the summary's messages, such as to name the command's flags.
    """
    scale, page = 1.0, _render(findings, 1.0, reword)
    while len(page) > _MOST_BYTES and scale > 0.2:
        scale *= 0.9 * (_MOST_BYTES / len(page)) ** 0.5
        page = _render(findings, scale, reword)
    with replacing(path) as scratch:
        scratch.write_bytes(page)


def _render(findings: Findings, scale: float, reword: Callable[[str], str]) -> bytes:
    def data_url(figure: Figure) -> str:
        return "data:image/png;base64," + base64.b64encode(figure.png(scale=scale)).decode()

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pyro_isb.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "data_url": data_url, "reword": reword}
    validation, first = findings.validation, findings.arms[0].bridge
    shared = findings.fit.posterior if isinstance(findings.fit, Bridges) else {}
    return (
        environment.get_template("report.html.jinja")
        .render(
            findings=findings,
            captions=CAPTIONS,
            left_out=[] if validation is None else left_out.verdict(validation),
            validation=None if validation is None else _w1_by_method(validation),
            rows_by_time=_rows_by_time,
            constants=_constants,
            growth_by_time=_growth_by_time,
            shared={name: draws for name, draws in shared.items() if name != "memory"},
            seed=first.settings.get("seed"),
            call=_call(first),
            versions=_versions(),
        )
        .encode(errors="backslashreplace")
    )


def _number(value: Any) -> str:
    """Return a number with three significant digits, or whole if it is larger; text as it is."""
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return "–"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _w1_by_method(validation: pd.DataFrame) -> pd.DataFrame:
    table = left_out.with_places(validation).pivot_table("w1", "place", "method", sort=False)
    table = table[list(left_out.METHODS)].rename(columns=left_out.METHODS)
    return table.rename_axis("left-out time").reset_index()


def _rows_by_time(bridge: Bridge) -> dict[float, int]:
    """Return how many rows of data each time has. An end that is a distribution has none."""
    model = bridge.model
    counts = Counter(time for item in model.observations for time in item.times.tolist())
    for time, end in zip(model.time_span, (model.initial, model.terminal), strict=True):
        if time not in counts and isinstance(end, Tensor):
            counts[time] = len(end)
    return dict(sorted(counts.items()))


def _constants(draws: dict[str, Any]) -> pd.DataFrame:
    """Return the median and the 90% interval of each entry of these draws."""
    rows = []
    for name, values in draws.items():
        quantiles = np.quantile(values.double().cpu().numpy(), [0.5, 0.05, 0.95], axis=0)
        for index in np.ndindex(values.shape[1:]):
            entry = f"[{', '.join(map(str, index))}]" if index else ""
            rows.append((name + entry, *quantiles[:, *index]))
    return pd.DataFrame(rows[:_MOST_CONSTANTS], columns=["constant", "median", "5%", "95%"])


def _growth_by_time(bridge: Bridge) -> pd.DataFrame:
    """Return quantiles of the rate of growth over the population, at some times."""
    times = np.linspace(*bridge.model.time_span, 11)[1::2]
    clouds = bridge.fitted.marginals(500, times, seed=0)
    rates = [bridge.fitted.growth(x, times[[k]]).cpu().numpy() for k, x in enumerate(clouds)]
    quantiles = np.quantile(rates, [0.05, 0.5, 0.95], axis=1).T
    table = pd.DataFrame(quantiles, columns=["slowest 5%", "median", "fastest 5%"])
    return table.set_axis(times).reset_index(names=bridge.model.time_name)


def _call(bridge: Bridge) -> str:
    """Return the call of ``fit`` that repeats this one, given its model."""
    given = {"seed": bridge.settings.get("seed")} | bridge.settings.get("given", {})
    return f"isb.fit(model, {', '.join(f'{name}={value}' for name, value in given.items())})"


def _versions() -> dict[str, str]:
    own = {"pyro-isb": __version__, "Python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}
