"""What ``pyro-isb fit --label`` writes."""

from argparse import Namespace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.cli.genes import GENE_FILES, write_genes
from pyro_isb.cli.output import write_csv, write_figure
from pyro_isb.tables.arms import as_text
from pyro_isb.tables.time_course import TimeCourse

LINEAGE_FILES = ("fates.csv", "transitions.csv", "flows.png", "contrasts.csv", *GENE_FILES)


def check_labels(course: TimeCourse) -> None:
    """Refuse, before the fit, labels from which no fates could be found."""
    if course.extras["label"][course.times == course.times.max()].isna().all():
        raise ValueError(
            "`label` is missing in every row of the last time, so nothing tells what cells become. "
            "Label some of them, or drop it."
        )


def write_lineage(bridge: Bridge, arguments: Namespace, folder: Path) -> None:
    """Write each row's fates, and the table and the figure of the flows between the labels."""
    from pyro_isb import plot
    from pyro_isb.analysis.cells import Cells
    from pyro_isb.analysis.genes import Ancestry
    from pyro_isb.analysis.transitions import Flows

    cells = Cells.read(bridge.fitted, arguments.table, arguments.label)
    assert cells.labels is not None
    rows, seed = (
        {"row": cells.index, "time": cells.times, "label": cells.labels},
        arguments.seed or 0,
    )
    for role, name in {"row": "row", "name": "cell", "file": "file"}.items():
        rows |= {name: cells.extras[role].to_numpy()} if role in cells.extras else {}
    ancestry = Ancestry.of(arguments.table, cells, None, seed)
    counts = pd.DataFrame(ancestry.variants[0], columns=ancestry.fates).add_prefix("fate_")
    fates = counts.div(counts.sum(axis=1), axis=0)
    write_csv(pd.concat([pd.DataFrame(rows), fates], axis=1), folder / "fates.csv")
    shares = Flows.between(cells, None, None, None, seed).table("descendants").rename(columns=str)
    write_csv(shares.reset_index(names="from", allow_duplicates=True), folder / "transitions.csv")
    times = np.union1d(cells.times[~cells.labels.isna()], cells.times.min())
    flows = [
        Flows.between(cells, *pair, None, seed).table("population") for pair in pairwise(times)
    ]
    write_figure(plot.flows(flows), folder / "flows.png")
    write_genes(bridge, ancestry, folder)


def write_contrasts(arms: Bridges, arguments: Namespace, folder: Path) -> None:
    """Write the transitions of each later arm less those of the first."""
    first, *others = arms
    options = {"label": arguments.label, "seed": arguments.seed or 0}
    tables = [
        arms.contrast(arguments.table, other, first, **options).assign(
            condition=as_text(other), against=as_text(first)
        )
        for other in others
    ]
    write_csv(pd.concat(tables), folder / "contrasts.csv")
