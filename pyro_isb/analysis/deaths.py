"""Death as a fate: how few descendants a cell leaves, relative to the whole population."""

import math

import numpy as np
import pandas as pd

from pyro_isb.fitted.fitted import Fitted

DIES = "dies"

_DEAD, _OUTGROWN = 0.02, 0.2  # relative descendants, at and below one all die; above the other none
_PATHS = 1024


def death_share(relative_descendants: np.ndarray) -> np.ndarray:
    """Return the share of the fate "dies", given expected descendants over the population's mean.

    Snapshots show only net growth. A lineage that keeps a fifth of its share of the population
    counts as outgrown, and one that keeps a fiftieth as dead. The share is linear in between.
    """
    return np.interp(relative_descendants, [_DEAD, _OUTGROWN], [1.0, 0.0])


def population_growth(fitted: Fitted, start: float, end: float, seed: int) -> float:
    """Return the factor by which the whole population multiplies between two times."""
    growth, times = fitted.model.growth, np.array([start, end])
    if growth is None:
        return 1.0
    if growth.known is None:  # a learned rate is levelled to the sizes
        return math.exp(np.diff(growth.log_sizes(times))[0])
    log_weights = fitted.paths(_PATHS, times, weighted=True, seed=seed).log_weights
    return float(log_weights.logsumexp(1).diff().exp())


def table_of_fates(counts: np.ndarray, growth: float, labels: pd.Index) -> pd.DataFrame:
    """Return each row's fates, which sum to one, with a column "dies" if any row has that fate.

    Args:
        counts: The expected descendants ``[rows, labels]``.
        growth: The population's, over the same time.
    """
    totals = counts.sum(1, keepdims=True)
    dying = death_share(totals / growth)
    table = pd.DataFrame((1 - dying) * counts / totals.clip(1e-300), columns=labels)
    if not dying.any():
        return table
    table.columns = labels.astype(object)
    return table.assign(**{DIES: table.get(DIES, 0.0) + dying[:, 0]})
