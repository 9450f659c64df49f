"""``pyro-isb sample``."""

from argparse import Namespace

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten
from pyro_isb._support.random import resolve_seed
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.cli.likelihoods import as_dynamics
from pyro_isb.cli.output import write_csv
from pyro_isb.experiments.interpolation import are_numbers
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.loading import load
from pyro_isb.tables.arms import as_text


def run(arguments: Namespace) -> None:
    """Write one row for each path and time."""
    source, out = arguments.bridge, arguments.out
    if out is not None and out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} exists. Pass --overwrite to replace it, or another --out.")
    path, program = source / "bridge.safetensors" if source.is_dir() else source, None
    if arguments.dynamics is not None:
        program = as_dynamics(arguments.dynamics)
    fitted = load(path, dynamics=None if isinstance(program, str) else program)
    if isinstance(fitted, Bridge):
        if arguments.condition is not None:
            raise ValueError(f"--condition picks an arm, but {path} holds one bridge; drop it.")
        write_csv(_paths(fitted, arguments), out)
    elif arguments.condition is not None:
        write_csv(_paths(_arm(fitted, arguments.condition), arguments), out)
    else:
        tables = [_paths(bridge, arguments) for bridge in fitted.values()]
        for label, table in zip(fitted, tables, strict=True):
            table.insert(0, "condition", as_text(label), allow_duplicates=True)
        write_csv(pd.concat(tables), out)


def _arm(arms: Bridges, words: list[str]) -> Bridge:
    """Return the arm that ``--condition`` names, or the bridge of a number between the arms."""
    named, wanted = {as_text(label): bridge for label, bridge in arms.items()}, ", ".join(words)
    if wanted in named:
        return named[wanted]
    if not are_numbers(arms) or pd.isna(value := pd.to_numeric(wanted, errors="coerce")):
        raise ValueError(f"--condition is {wanted!r}, but the arms are {list(named)}.")
    return arms.at(float(value))


def _paths(bridge: Bridge, arguments: Namespace) -> pd.DataFrame:
    model, times, count = bridge.model, bridge.times.tolist(), arguments.num_samples
    seed = resolve_seed(arguments.seed)
    if asked := [*(arguments.times or ()), *(arguments.forecast or ())]:
        words = [word for item in asked for word in item.split(",") if word]
        times = [_as_time(word, model.time_origin) for word in words]
    elif arguments.forecast is not None:
        raise ValueError("--forecast needs the times to forecast, such as --forecast 12 15.")
    if arguments.forecast is None:
        paths = flatten(bridge.sample(count, times=times, seed=seed), 2)
    else:
        paths = flatten(_continued(bridge, count, np.array(times), seed), 2)
    table = pd.DataFrame(
        paths.transpose(0, 1).flatten(0, 1).numpy(), columns=model.coordinate_names
    )
    table.insert(0, "time", np.tile(times, count), allow_duplicates=True)
    table.insert(0, "path", np.repeat(np.arange(count), len(times)), allow_duplicates=True)
    if (
        model.growth is not None
        and not isinstance(model.growth.known, Unsaved)
        and arguments.forecast is None
    ):
        weights = bridge.sample(count, times=times, weights=True, seed=seed)[1]
        table.insert(
            table.shape[1], "descendants", weights.T.flatten().numpy(), allow_duplicates=True
        )
    if model.time_origin is not None:
        dates = pd.Timestamp(model.time_origin) + pd.to_timedelta(times, "D").round("ms")
        spelled = np.tile([date.isoformat() for date in dates], count)
        table.insert(table.shape[1], "date", spelled, allow_duplicates=True)
    return table


def _continued(bridge: Bridge, count: int, times: Times, seed: int | None) -> Tensor:
    """Return paths of the bridge that go on past its end as a forecast."""
    end = bridge.model.time_span[1]
    paths: Tensor = bridge.sample(count, times=[*times.clip(max=end), end], seed=seed)
    if (later := np.flatnonzero(times > end)).size:
        # Paths that the fit stores go on by themselves, under their own draws.
        start = paths[-1] if bridge.fitted.posterior.paths is None else None
        paths[later] = bridge.forecast(count, times=times[later], start=start, seed=seed)
    return paths[:-1]


def _as_time(word: str, origin: str | None) -> float:
    try:
        return float(word)
    except ValueError:
        date = pd.to_datetime(word, format="ISO8601", errors="coerce", utc=True)
    if origin is None or pd.isna(date):
        kinds = "numbers" if origin is None else "numbers or dates such as 2018-08-15"
        raise ValueError(f"--times takes {kinds}, not {word!r}.")
    return (date - pd.to_datetime(origin, utc=True)) / pd.Timedelta(days=1)
