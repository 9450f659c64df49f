"""``pyro-isb sample``."""

import sys
from argparse import Namespace

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import flatten
from pyro_isb._support.files import replacing
from pyro_isb.storage.saving import load


def run(arguments: Namespace) -> None:
    """Write one row for each path and time."""
    source, out = arguments.bridge, arguments.out
    if out is not None and out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} exists. Pass --overwrite to replace it, or another --out.")
    bridge = load(source / "bridge.safetensors" if source.is_dir() else source)
    model, times = bridge.model, bridge.times.tolist()
    if arguments.times is not None:
        words = [word for item in arguments.times for word in item.split(",") if word]
        times = [_as_time(word, model.time_origin) for word in words]
    count = arguments.num_samples
    paths = flatten(bridge.sample(count, times=times, seed=arguments.seed), 2)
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
