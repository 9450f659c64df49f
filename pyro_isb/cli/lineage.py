"""What ``pyro-isb fit --label`` writes."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from pyro_isb._support.files import replacing
from pyro_isb.bridge import Bridge
from pyro_isb.cli.output import write_csv

LINEAGE_FILES = ("fates.csv", "transitions.csv", "flows.png")


def write_lineage(bridge: Bridge, arguments: Namespace, folder: Path) -> None:
    """Write each row's fates, and the table and the figure of the flows between the labels."""
    import matplotlib

    matplotlib.use("Agg")
    from pyro_isb import plot
    from pyro_isb.analysis.annotation import all_fates
    from pyro_isb.analysis.cells import Cells, transition_table

    cells = Cells.read(bridge, arguments.table, arguments.label, decimal=arguments.decimal)
    rows = pd.DataFrame({"row": cells.index, "time": cells.times, "label": cells.labels})
    fates = all_fates(cells, arguments.seed or 0).add_prefix("fate_").reset_index(drop=True)
    write_csv(pd.concat([rows, fates], axis=1), folder / "fates.csv")
    flows = transition_table(cells, None, None, "population", arguments.seed or 0)
    shares = flows.div(flows.sum(axis=1), axis=0).rename(columns=str)
    write_csv(shares.reset_index(names="from", allow_duplicates=True), folder / "transitions.csv")
    with replacing(folder / "flows.png") as scratch:
        figure: Any = plot.flows(flows).figure
        figure.savefig(scratch, format="png", dpi=130)
