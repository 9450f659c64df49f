"""The half of beside_moscot.py that runs where moscot and CellRank are installed."""

import io
import json
import pickle
import runpy
import sys
import time
from pathlib import Path

import anndata
import numpy as np


def moscot(adata, folder):
    from moscot.problems.time import TemporalProblem

    plans = {}
    for name, options in (("moscot", {}), ("moscot, `tau_a=0.95`", {"tau_a": 0.95})):
        problem = TemporalProblem(adata).prepare("time", joint_attr="X_pca")
        solutions = problem.solve(epsilon=0.001, **options).solutions
        plans[name] = [
            np.asarray(solutions[key].transport_matrix).tolist() for key in sorted(solutions)
        ]
    return plans


def timing(adata, folder):
    """Time the fit and one table of transitions, with JAX's compilation and without the imports."""
    from moscot.problems.time import TemporalProblem

    adata.obs["type"] = adata.obs["type"].astype("category")
    began = time.perf_counter()
    problem = TemporalProblem(adata).prepare("time", joint_attr="X_pca").solve(epsilon=0.001)
    times = sorted(adata.obs.time.unique())
    problem.cell_transition(times[0], times[-1], "type", "type", forward=True, key_added=None)
    return {"moscot": time.perf_counter() - began}


class KeysAlone(pickle.Unpickler):
    """Reads the couplings' keys with their own class, without importing pyro_isb."""

    def find_class(self, module, name):
        source = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py")
        return runpy.run_path(str(source))[name]


def cellrank(adata, folder):
    """Return, by cell type, the correlation of its fate probability with ours before the end."""
    import cellrank as cr

    keys = KeysAlone(io.BytesIO((folder / "keys.pickle").read_bytes())).load()
    couplings = {k: anndata.read_h5ad(folder / f"coupling {n}.h5ad") for n, k in enumerate(keys)}
    kernel = cr.kernels.RealTimeKernel(adata, "time_info", couplings)
    estimator = cr.estimators.GPCCA(kernel.compute_transition_matrix())
    last, types = (adata.obs.time_info == "D10").to_numpy(), adata.obs.state_info
    estimator.set_terminal_states(types.where(last).cat.remove_unused_categories())
    estimator.compute_fate_probabilities(use_petsc=False, solver="direct", show_progress_bar=False)
    theirs = estimator.fate_probabilities
    found = {
        name: float(
            np.corrcoef(theirs[name].X.ravel()[~last], adata.obs[f"fate_{name}"][~last])[0, 1]
        )
        for name in ("Monocyte", "Neutrophil", "Baso")
    }
    adata.obs["early"] = ((types == "undiff") & ~last).astype(str).astype("category")
    order = estimator.compute_lineage_drivers(
        "Neutrophil", cluster_key="early", clusters="True"
    ).index
    found |= {
        f"CellRank's rank of {gene}": list(order).index(gene) + 1 for gene in adata.uns["genes"]
    }
    return found | {"scVelo's streamlines": scvelo_streamlines(adata)}


def scvelo_streamlines(adata):
    """Return how many segments scVelo draws from the velocities that annotate() wrote."""
    import scvelo

    ax = scvelo.pl.velocity_embedding_stream(adata, basis="umap", color="state_info", show=False)
    return sum(len(item.get_segments()) for item in ax.collections if hasattr(item, "get_segments"))


if __name__ == "__main__":
    task = {"moscot": moscot, "timing": timing, "cellrank": cellrank}[sys.argv[1]]
    folder = Path(sys.argv[2])
    result = task(anndata.read_h5ad(folder / "cells.h5ad"), folder)
    (folder / "result.json").write_text(json.dumps(result))
