"""``pyro-isb sample``."""

import sys
from argparse import Namespace

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten
from pyro_isb._support.files import replacing
from pyro_isb.bridge import Bridge
from pyro_isb.cli.likelihoods import as_dynamics
from pyro_isb.storage.saving import load


def run(arguments: Namespace) -> None:
    """Write one row for each path and time."""
    source, out = arguments.bridge, arguments.out
    if out is not None and out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} exists. Pass --overwrite to replace it, or another --out.")
    path, program = source / "bridge.safetensors" if source.is_dir() else source, None
    if arguments.dynamics is not None:
        program = as_dynamics(arguments.dynamics)
    bridge = load(path, dynamics=None if isinstance(program, str) else program)
    model, times, count = bridge.model, bridge.times.tolist(), arguments.num_samples
    if asked := [*(arguments.times or ()), *(arguments.forecast or ())]:
        words = [word for item in asked for word in item.split(",") if word]
        times = [_as_time(word, model.time_origin) for word in words]
    elif arguments.forecast is not None:
        raise ValueError("--forecast needs the times to forecast, such as --forecast 12 15.")
    if arguments.forecast is None:
        paths = flatten(bridge.sample(count, times=times, seed=arguments.seed), 2)
    else:
        paths = flatten(_continued(bridge, count, np.array(times), arguments.seed), 2)
    table = pd.DataFrame(
        paths.transpose(0, 1).flatten(0, 1).numpy(), columns=model.coordinate_names
    )
    table.insert(0, "time", np.tile(times, count), allow_duplicates=True)
    table.insert(0, "path", np.repeat(np.arange(count), len(times)), allow_duplicates=True)
    header = [as_text(str(name)) for name in table.columns]
    if out is None:
        table.to_csv(sys.stdout, header=header, index=False)
        return
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"  # so that Excel reads names
    with replacing(out) as scratch:
        table.to_csv(scratch, header=header, index=False, encoding=encoding)


def _continued(bridge: Bridge, count: int, times: Times, seed: int | None) -> Tensor:
    """Return paths of the bridge that go on past its end as a forecast."""
    end = bridge.model.time_span[1]
    paths = bridge.sample(count, times=[*times.clip(max=end), end], seed=seed)
    if (later := np.flatnonzero(times > end)).size:
        paths[later] = bridge.forecast(times=times[later], start=paths[-1], seed=seed)
    return paths[:-1]


def as_text(name: str) -> str:
    """Keep a spreadsheet from reading a name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _as_time(word: str, origin: str | None) -> float:
    try:
        return float(word)
    except ValueError:
        date = pd.to_datetime(word, format="ISO8601", errors="coerce", utc=True)
    if origin is None or pd.isna(date):
        kinds = "numbers" if origin is None else "numbers or dates such as 2018-08-15"
        raise ValueError(f"--times takes {kinds}, not {word!r}.")
    return (date - pd.Timestamp(origin)) / pd.Timedelta(days=1)
