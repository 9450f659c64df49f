"""What ``pyro-isb fit --label`` writes."""

from argparse import Namespace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb._support.files import replacing
from pyro_isb.bridge import Bridge
from pyro_isb.cli.output import write_csv
from pyro_isb.tables.time_course import TimeCourse

LINEAGE_FILES = ("fates.csv", "transitions.csv", "flows.png")


def check_labels(course: TimeCourse) -> None:
    """Refuse, before the fit, labels from which no fates could be found."""
    if course.extras["label"][course.times == course.times.max()].isna().all():
        raise ValueError(
            "`label` is missing in every row of the last time, so nothing tells what cells become. "
            "Label some of them, or drop it."
        )


def write_lineage(bridge: Bridge, arguments: Namespace, folder: Path) -> None:
    """Write each row's fates, and the table and the figure of the flows between the labels."""
    import matplotlib

    matplotlib.use("Agg")
    from pyro_isb import plot
    from pyro_isb.analysis.annotation import all_fates
    from pyro_isb.analysis.cells import Cells
    from pyro_isb.analysis.transitions import Flows

    cells = Cells.read(bridge, arguments.table, arguments.label, decimal=arguments.decimal)
    assert cells.labels is not None
    rows, seed = (
        {"row": cells.index, "time": cells.times, "label": cells.labels},
        arguments.seed or 0,
    )
    rows |= {} if cells.names is None else {"cell": cells.names.to_numpy()}
    fates = all_fates(cells, None, seed)[0].add_prefix("fate_").reset_index(drop=True)
    write_csv(pd.concat([pd.DataFrame(rows), fates], axis=1), folder / "fates.csv")
    shares = Flows.between(cells, None, None, None, seed).table("descendants").rename(columns=str)
    write_csv(shares.reset_index(names="from", allow_duplicates=True), folder / "transitions.csv")
    times = np.union1d(cells.times[~cells.labels.isna()], cells.times.min())
    flows = [
        Flows.between(cells, *pair, None, seed).table("population") for pair in pairwise(times)
    ]
    with replacing(folder / "flows.png") as scratch:
        figure: Any = plot.flows(flows).figure
        figure.savefig(scratch, format="png", dpi=130)
