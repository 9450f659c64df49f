"""A fit's own rows as cells, with the labels and the clones that its reader has kept."""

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

_MOST_ROWS = 20_000  # of which those with a clone come first


def own_cells(fitted: Fitted) -> Cells:
    """Return the rows of a model that has labels or clones. ``extras`` numbers each ``clone``."""
    model, declared = fitted.model, fitted.model.declaration
    known = declared.labels or declared.clones
    assert known is not None
    sizes = [len(part) for part in (known.initial, known.observed, known.terminal)]
    labels, clones = (_codes(item, sum(sizes)) for item in (declared.labels, declared.clones))
    order = np.lexsort((np.random.default_rng(0).random(len(clones)), clones < 0))
    kept, times, states = np.sort(order[:_MOST_ROWS]), [], []
    for part, start, size in zip((0, None, 1), np.cumsum([0, *sizes]), sizes, strict=False):
        rows = kept[(start <= kept) & (kept < start + size)] - start
        if not len(rows):
            continue
        if part is not None:
            times.append(np.full(len(rows), model.time_span[part]))
            states.append((model.initial, model.terminal)[part][rows])
            continue
        item = model.observations[0]
        assert isinstance(item.values, torch.Tensor)
        times.append(item.times.numpy()[rows])
        states.append(item.values[rows].to(model.example))
        if item.likelihood is not None or states[-1].isnan().any():
            covariates = {name: value[rows] for name, value in item.covariates.items()}
            with seeded(0):
                found = states_of(
                    fitted, Observations(times[-1], states[-1], covariates=covariates)
                )
            states[-1] = model.space.outward(found)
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
    if labels is None:
        return np.full(count, -1)
    return torch.cat([labels.initial, labels.observed, labels.terminal]).cpu().numpy()
