"""What ``pyro-isb fit --label`` writes about genes and embeddings."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_isb.analysis.drivers import chosen_cells, table_of_drivers
from pyro_isb.analysis.expression import expression
from pyro_isb.analysis.genes import Ancestry
from pyro_isb.analysis.trends import table_of_trends
from pyro_isb.bridge import Bridge
from pyro_isb.cli.output import write_csv, write_figure
from pyro_isb.tables.annotated import is_anndata, opened

GENE_FILES = ("drivers.csv", "drivers.png", "trends.csv", "trends.png", "streams.png")

_FATES, _GENES, _TIMES = 4, 3, 41  # the largest fates that are drawn; the top genes of each


def write_genes(bridge: Bridge, ancestry: Ancestry, folder: Path) -> None:
    """Write the drivers and the top ones' trends, and streamlines if there is an embedding."""
    from pyro_isb import plot

    data, cells = ancestry.data, ancestry.cells
    if is_anndata(data):
        with opened(data) as view:
            bases = [name for name in ("umap", "tsne") if f"X_{name}" in view.obsm]
        for basis in bases[:1]:
            figure = plot.streams(bridge, data, basis=basis, label=cells.roles.label)
            write_figure(figure, folder / "streams.png")
    try:
        drivers, trends = _tables(ancestry)
    except ValueError as error:
        print(f"pyro-isb: note: there is no drivers.csv. {error}", file=sys.stderr)
        return
    write_csv(drivers, folder / "drivers.csv")
    write_csv(trends, folder / "trends.csv")
    shown = drivers[drivers["fate"].isin(trends["fate"])]
    write_figure(plot.drivers(shown), folder / "drivers.png")
    write_figure(plot.trends(trends), folder / "trends.png")


def _tables(ancestry: Ancestry) -> tuple[pd.DataFrame, pd.DataFrame]:
    cells = ancestry.cells
    with expression(ancestry.data, cells, None) as genes:
        drivers = table_of_drivers(ancestry, genes, chosen_cells(cells, genes, None))
        if drivers.empty:
            raise ValueError("No gene varies together with a fate.")
        sizes = pd.Series(ancestry.variants[0][cells.at(cells.times.max())].sum(0), ancestry.fates)
        largest = sizes[drivers["fate"].unique()].nlargest(_FATES).index
        top = drivers[drivers["fate"].isin(largest)].groupby("fate", observed=True).head(_GENES)
        names = list(top["gene"].unique())
        values = pd.DataFrame(genes.dense(genes.positions(names)), columns=names)
    times = np.union1d(np.linspace(cells.times.min(), cells.times.max(), _TIMES), cells.times)
    trends = table_of_trends(ancestry, values, times)
    return drivers, trends[trends["fate"].isin(largest)]
