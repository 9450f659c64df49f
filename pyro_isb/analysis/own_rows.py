"""The rows to which a model was fitted, as ``Cells`` with their stored labels and clones."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_isb._support.random import seeded
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.observed import states_of
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model.labels import RowLabels
from pyro_isb.model.observations import Observations
from pyro_isb.tables.roles import Roles

_MAX_ROWS = 20_000  # rows that belong to a clone are kept first


def own_cells(fitted: Fitted) -> Cells:
    """Return the rows to which the model was fitted, as ``Cells``.

    They are its initial samples, the rows of ``model.observations[0]``, and its terminal samples.
    The model must have stored labels or clones. Observations with a likelihood or a missing value
    are replaced by states that the fit infers. At most 20,000 rows are kept, with priority for
    those in a clone. ``extras["clone"]`` has each row's clone index, or -1.
    """
    model, declared = fitted.model, fitted.model.declaration
    known = declared.labels or declared.clones
    assert known is not None
    sizes = [len(end) for end in (known.initial, known.observed, known.terminal)]
    labels, clones = (_codes(item, sum(sizes)) for item in (declared.labels, declared.clones))
    order = np.lexsort((np.random.default_rng(0).random(len(clones)), clones < 0))
    kept = np.sort(order[:_MAX_ROWS])
    times, states = [], []
    # The rows come in three parts: the initial end (0), the observations, and the terminal end (1).
    for end, start, size in zip((0, None, 1), np.cumsum([0, *sizes]), sizes, strict=False):
        rows = kept[(start <= kept) & (kept < start + size)] - start
        if not len(rows):
            continue
        if end is not None:
            times.append(np.full(len(rows), model.time_span[end]))
            states.append((model.initial, model.terminal)[end][rows])
            continue
        item = model.observations[0]
        assert isinstance(item.values, torch.Tensor)
        times.append(item.times.numpy()[rows])
        states.append(item.values[rows].to(model.example))
        if item.likelihood is not None or states[-1].isnan().any():
            covariates = {name: value[rows] for name, value in item.covariates.items()}
            with seeded(0):
                observations = Observations(times[-1], states[-1], covariates=covariates)
                inferred = states_of(fitted, observations)
            states[-1] = model.space.outward(inferred)
    names: Any = declared.labels and pd.Index(declared.labels.names)
    return Cells(
        fitted,
        pd.Index(kept),
        np.concatenate(times),
        torch.cat(states),
        None if names is None else pd.Categorical.from_codes(labels[kept].tolist(), names),
        options={},
        columns=model.coordinate_names,
        extras=pd.DataFrame({"clone": clones[kept]}),
        roles=Roles(),
        colours={} if declared.labels is None else declared.labels.colours,
    )


def _codes(labels: RowLabels | None, count: int) -> np.ndarray:
    """Return the label codes of the initial, observed and terminal rows, concatenated.

    With no ``labels``, return ``count`` times -1, the code for a missing label.
    """
    if labels is None:
        return np.full(count, -1)
    return torch.cat([labels.initial, labels.observed, labels.terminal]).cpu().numpy()
