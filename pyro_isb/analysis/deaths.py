"""Death as a fate, inferred from how few descendants a cell leaves relative to the population."""

import math

import numpy as np
import pandas as pd

from pyro_isb.fitted.fitted import Fitted

DIES = "dies"

_DEAD, _OUTGROWN = 0.02, 0.2  # relative descendants at which death has the probability 1, and 0
_PATHS = 1024


def death_share(relative_descendants: np.ndarray) -> np.ndarray:
    """Return the probability of the fate "dies", from expected descendants relative to the mean.

    Snapshots show only net growth, so this is a convention. The probability is 1 up to 0.02 of the
    population's mean number of descendants, 0 from 0.2 on, and linear in between.
    """
    return np.interp(relative_descendants, [_DEAD, _OUTGROWN], [1.0, 0.0])


def population_growth(fitted: Fitted, start: float, end: float, seed: int) -> float:
    """Return the factor by which the whole population multiplies between two times."""
    growth = fitted.model.growth
    if growth is None:
        return 1.0
    times = np.array([start, end])
    if growth.known is None:  # a learned rate is normalised to match the population's sizes
        return math.exp(np.diff(growth.log_sizes(times))[0])
    log_weights = fitted.paths(_PATHS, times, weighted=True, seed=seed).log_weights
    return float(log_weights.logsumexp(1).diff().exp())


def table_of_fates(counts: np.ndarray, growth: float, labels: pd.Index) -> pd.DataFrame:
    """Return each row's fate probabilities, with a column "dies" if any row has that fate.

    A row's probability of death comes from :func:`death_share`. The rest is divided among the
    labels in proportion to its descendants.

    Args:
        counts: The expected descendants ``[rows, labels]``.
        growth: The factor by which the whole population multiplies over the same interval.
    """
    totals = counts.sum(1, keepdims=True)
    dying = death_share(totals / growth)
    table = pd.DataFrame((1 - dying) * counts / totals.clip(1e-300), columns=labels)
    if not dying.any():
        return table
    table.columns = labels.astype(object)
    return table.assign(**{DIES: table.get(DIES, 0.0) + dying[:, 0]})
