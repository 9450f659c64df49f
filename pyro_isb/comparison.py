"""Comparing fits by the density that they give to held-out observations."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.analysis.observed import as_fitted
from pyro_isb.bridge import Bridge
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model.observations import Observations


@torch.no_grad()
def compare(
    bridges: Mapping[str, Bridge],
    held_out: Observations,
    *,
    groups: Any = None,
    num_samples: int = 4000,
    seed: int = 0,
) -> pd.DataFrame:
    """Rank bridges by their expected log predictive density on rows that none was fitted to.

    Each bridge scores ``held_out`` through the likelihood that it was fitted with: the one of the
    same ``name``, if it has several. All must be normalised densities of the same values.

    Args:
        bridges: The fits, by name.
        held_out: The new rows. Its own likelihood serves only for a bridge without observations.
        groups: One label per row, if rows are not independent: the individual, say.
        num_samples: Paths that stand for each marginal.
        seed: Fixes the paths.

    Returns:
        The best first: ``elpd`` (summed over rows) with its standard error ``se``, and
        ``difference`` from the best with the standard error of the paired differences.

    Example:
        >>> other = isb.fit(isb.BridgeModel.from_anndata(adata, "day", diffusion=1.0), seed=0)
        >>> isb.compare({"default": bridge, "noisier": other}, readings).shape[0]
        2
    """
    if not isinstance(bridges, Mapping) or not bridges:
        raise TypeError("`bridges` must be a dictionary from names to fitted bridges.")
    if not isinstance(held_out, Observations):
        raise TypeError("`held_out` must be Observations(times, values).")
    if groups is None and held_out.is_series:
        raise ValueError("Readings of one individual are not independent; pass `groups`.")
    labels = np.arange(len(held_out)) if groups is None else np.asarray(groups)
    if labels.shape != (len(held_out),) or len(np.unique(labels)) < 2:
        raise ValueError(
            f"A standard error needs two independent `groups` of `held_out`'s {len(held_out)} rows."
        )
    scored = {
        name: _pointwise(item.fitted, held_out, num_samples, seed) for name, item in bridges.items()
    }
    if len({discrete for _, discrete in scored.values()}) > 1:
        raise ValueError(
            "`bridges` mixes probabilities of counts with densities of real values, which cannot "
            "be compared. Compare like with like."
        )
    units = (
        pd.DataFrame({name: values for name, (values, _) in scored.items()}).groupby(labels).sum()
    )
    differences = units.sub(units[units.sum().idxmax()], axis=0)
    root = math.sqrt(len(units))
    table = {
        "elpd": units.sum(),
        "se": root * units.std(),
        "difference": differences.sum(),
        "difference_se": root * differences.std(),
    }
    return pd.DataFrame(table).sort_values("elpd", ascending=False)


def _pointwise(fitted: Fitted, held_out: Observations, count: int, seed: int) -> tuple[Any, bool]:
    """Return each row's log predictive density, and whether it is a probability of counts."""
    snapshots = as_fitted(fitted, held_out, "held_out")
    paths = fitted.marginals(count, [item.time for item in snapshots], seed=seed)
    densities = np.zeros(len(held_out))
    with seeded(seed, 1):
        for item, x in zip(snapshots, paths, strict=True):
            found = item.log_predictive(x)
            if item.holds_states:  # so that it is a density in the user's units
                found -= flatten(fitted.model.space.slope(item.rows.tensors[0]).log()).nansum(1)
            densities[item.row_numbers.cpu().numpy()] = found.cpu().numpy()
    if not np.isfinite(densities).all():
        raise ValueError(
            f"Row {int(np.isfinite(densities).argmin())} of `held_out` is impossible under one of "
            "the bridges, whose elpd is therefore -inf. Drop that bridge, or that row."
        )
    return densities, any(site.discrete for site in snapshots[0].program.sites.values())
