"""Notes on columns that a fit on their own scale serves badly: heavy tails, and limits."""

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import Times
from pyro_isb.model.limits import find_limits

_FEWEST_ROWS, _MOST_ROWS, _MOST_COLUMNS = 100, 20_000, 100
_LOPSIDED = 8.0  # the upper tail over the lower one; a log-normal has that from a log sd of one


def scale_notes(values: pd.DataFrame, times: Times, *, has_scale: bool) -> list[str]:
    """Return the notes. ``has_scale`` says that the user has chosen a transform or a support."""
    step = max(1, len(values) // _MOST_ROWS)
    table, notes = values.iloc[::step, :_MOST_COLUMNS], []
    x = table.to_numpy(np.float64)
    for limit in find_limits([x[times[::step] == time] for time in np.unique(times[::step])])[:3]:
        notes.append(
            f"{limit.share:.0%} of {table.columns[limit.column]!r} is exactly {limit.value:g}. If "
            f"that is a limit of detection, pass likelihood=Gaussian(scale, {limit.side}=LIMIT) "
            'and ends="free".'
        )
    if has_scale or len(x) < _FEWEST_ROWS:
        return notes
    lowest, low, middle, high, highest = table.quantile([0.01, 0.1, 0.5, 0.9, 0.99]).to_numpy()
    heavy = (highest - middle > _LOPSIDED * (middle - lowest)) & (middle > lowest)
    heavy &= highest - high > _LOPSIDED * (low - lowest)
    if heavy.any():
        least = values.min().min()
        choice = "log" if least > 0 else "log1p" if least == 0 else "asinh:COFACTOR"
        notes.append(
            f"The columns {list(table.columns[heavy])[:8]} have heavy tails, so a few large values "
            f"decide the fit and the plots. `transform` fits on another scale, such as {choice!r}."
        )
    return notes
