"""Fate probabilities: the labels that paths from given states reach, forward or backward."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import require_count
from pyro_isb._support.random import resolve_seed
from pyro_isb.analysis.deaths import population_growth, table_of_fates
from pyro_isb.analysis.labels import Classifier, with_unlabelled
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.requests import as_states
from pyro_isb.model.posterior import DRAWS
from pyro_isb.warm_start.closed_form import MEMBERS

STRATA = MEMBERS
"""Paths are a stratified sample: stratum ``k`` has member ``k`` of the ensemble, and the ``k``-th
quantile bin of the memory's prior or posterior."""

_ENTRIES = 2**21  # paths × dimensions that are simulated in one batch
_RESOLUTION = 16  # steps from one snapshot to the next
_POPULATION = 4096  # paths on which labels are calibrated


def fates(
    fitted: Fitted,
    start: Any,
    start_time: float,
    states: Any,
    labels: Any,
    time: float | None,
    num_samples: int,
    memory: Any,
    seed: int | None,
) -> pd.DataFrame:
    """Return each ``start`` state's probability of each label at ``time``; see ``Bridge.fates``.

    ``num_samples`` paths leave each start at ``start_time``. Their endpoints are weighted by any
    growth, and classified by a vote of the nearest ``states``, calibrated to the frequencies of
    their ``labels``. Starts that leave very few descendants get a probability in an extra column,
    "dies".
    """
    points = as_states(fitted.model, start, "start")
    labelled = as_states(fitted.model, states, "states")
    if np.ndim(labels) != 1 or len(labels) != len(labelled):
        raise ValueError(
            f"`labels` has shape {list(np.shape(labels))}, but there are {len(labelled)} `states`. "
            "Give one label for each."
        )
    classes = pd.Categorical(labels.cpu().numpy() if isinstance(labels, Tensor) else labels)
    if classes.isna().all():
        raise ValueError("`labels` are all missing; label at least one of the `states`.")
    classes = with_unlabelled(classes)
    time = fitted.model.time_span[1] if time is None else time
    count = require_count(num_samples, "num_samples")
    seed = resolve_seed(seed)
    classifier = Classifier.of(fitted, time, labelled, classes)
    classifier = calibrated_on_population(fitted, classifier, time, seed)
    x = fitted.model.space.inward(points, start_time)
    blocks = simulate_endpoints(fitted, x, start_time, time, count, memory, seed)
    growth = population_growth(fitted, start_time, time, seed) if time > start_time else 1.0
    table = table_of_fates(counts_by_label(blocks, classifier, count), growth, classes.categories)
    return table.set_axis(start.index) if isinstance(start, pd.DataFrame) else table


def counts_by_label(
    blocks: Iterable[tuple[Tensor, Tensor]], classifier: Classifier, count: int
) -> np.ndarray:
    """Return each start's expected descendants by label: its paths' mean of ``w p(label | x)``.

    ``blocks`` yields endpoints ``x`` and growth weights ``w``, as :func:`simulate_endpoints` does,
    with ``count`` consecutive paths for each start. ``p`` is the ``classifier``.
    """
    totals = [
        (weights[:, None] * classifier(x)).unflatten(0, (-1, count)).sum(1) for x, weights in blocks
    ]
    return torch.cat(totals).cpu().numpy() / count


def calibrated_on_population(
    fitted: Fitted, classifier: Classifier, time: float, seed: int
) -> Classifier:
    """Return the classifier, corrected for label shift on the fitted population at ``time``.

    Its mean prediction over that population then matches the label frequencies of its training
    states. A classifier with under 20 states is returned unchanged.
    """
    if not classifier.is_sample:
        return classifier
    votes = classifier.votes(fitted.marginals(_POPULATION, [time], seed=seed)[0])
    return classifier.calibrated(votes, torch.ones_like(votes[:, 0]))


def simulate_endpoints(
    fitted: Fitted,
    start: Tensor,
    start_time: float,
    time: float,
    count: int,
    memory: Any,
    seed: int,
    *,
    is_stratified: bool = False,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Simulate ``count`` paths from each of the internal states ``start``, until ``time``.

    Yield their endpoints ``[n, *event]`` and growth weights ``[n]``, in batches. Each start's paths
    are consecutive and in one batch. Path ``p`` uses member ``p % STRATA`` of the fit's ensemble of
    bridges. If ``time`` is before ``start_time``, the paths run backward and are unweighted.

    Args:
        memory: The time in which an individual forgets its position within its cluster: a value, a
            prior, or ``None`` for the fit's.
        is_stratified: Whether path ``p`` takes its memory from the quantile bin ``p % STRATA``.
            Otherwise each start's paths cover the quantiles evenly.
    """
    memories = fitted.memory_or(memory).sort().values
    forward = time >= start_time
    size = STRATA * max(1, _ENTRIES // (STRATA * count * start[0].numel()))
    for number, block in enumerate(start.split(size)):
        paths = torch.arange(count * len(block), device="cpu")
        strata = paths % STRATA
        offsets = (paths // STRATA * (5**0.5 - 1) / 2 + 0.5) % 1  # a low-discrepancy sequence
        quantiles = (strata + offsets) / STRATA
        if not is_stratified:  # each start still has to see the whole range of the memory
            quantiles = (paths % count + offsets) / count
        states, log_weights = fitted.paths(
            len(paths),
            [time],
            weighted=forward,
            forward=forward,
            start=block.repeat_interleave(count, 0),
            start_time=start_time,
            memory=memories[(quantiles * DRAWS).long().clamp_max(DRAWS - 1)],
            members=strata,
            resolution=_RESOLUTION,
            seed=seed + number,
        )
        yield states[0], log_weights[0].double().exp()
