"""Lineage tracing: pairing clonal relatives across times, and scoring predicted fates on them."""

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.fates import calibrated_on_population, counts_by_label, simulate_endpoints
from pyro_isb.analysis.labels import Classifier, with_unlabelled
from pyro_isb.groups.mixture import k_means

CLUSTERS = 4  # k-means clusters of the last snapshot, used as labels if the data have none

_HOLD_BACK_EVERY = 5  # every fifth clone is held back for scoring
_MIN_CLONES_TO_SPLIT = 25  # with fewer clones that span two times, none is held back
_PER_CLONE = 3  # earliest cells of a clone that are paired
_MAX_SCORED_CELLS = 300
_PATHS = 96  # from each scored cell


def relatives(cells: Cells, *, held_back: bool) -> pd.DataFrame:
    """Return the ``row``, ``time`` and ``clone`` of cells whose clone is seen at two times or more.

    If there are at least 25 such clones, a fixed random fifth is held back for scoring.
    ``held_back`` selects the cells of those clones, or else the cells of all the others.
    """
    rows = pd.DataFrame({"clone": cells.extras["clone"].to_numpy(), "time": cells.times})
    rows = rows.assign(row=rows.index)[rows.clone >= 0]
    rows = rows[rows.groupby("clone").time.transform("nunique") > 1]
    clones = np.random.default_rng(0).permutation(rows.clone.unique())
    held = clones[::_HOLD_BACK_EVERY] if len(clones) >= _MIN_CLONES_TO_SPLIT else clones[:0]
    return rows[rows.clone.isin(held) == held_back]


def pairs(cells: Cells) -> pd.DataFrame:
    """Return a table of (earlier cell, later relative) pairs, from the clones not held back.

    Up to three of each clone's earliest cells, which have diverged least from the common ancestor,
    are each paired with a different relative at every later time. The columns ``row`` and ``time``
    describe the earlier cell, and ``row_later`` and ``time_later`` the relative.
    """
    rows = relatives(cells, held_back=False).sample(frac=1, random_state=0)
    rows = rows.assign(turn=rows.groupby(["clone", "time"]).cumcount())
    is_first = rows.time == rows.groupby("clone").time.transform("min")
    first = rows[is_first & (rows.turn < _PER_CLONE)]
    return first.merge(rows[~is_first], on=["clone", "turn"], suffixes=("", "_later"))


def brier_scores(cells: Cells, seed: int) -> tuple[float, float, int] | None:
    """Score the predicted fates of early cells in held-back clones against their last relatives.

    The Brier score is the mean over cells of ``Σ_l (p_l − q_l)²``, for the predicted probability
    ``p_l`` of label ``l`` and its frequency ``q_l`` in the cell's clone at the last time. Up to 300
    cells are scored. Without labels, four k-means clusters of the last snapshot stand in for them.

    Return the bridge's score, the score of a baseline that predicts the last time's overall label
    frequencies, and the number of cells scored; or ``None`` if there is no cell to score.
    """
    fitted = cells.fitted
    end = float(cells.times.max())
    last = cells.at(end)
    rows = relatives(cells, held_back=True)
    late = rows[rows.time == end]
    early = rows[(rows.time < end) & rows.clone.isin(late.clone)].head(_MAX_SCORED_CELLS)
    if early.empty:
        return None
    if cells.labels is None:
        with seeded(0):
            points = flatten(fitted.model.space.inward(cells.states[last]) / fitted.model.spread)
            labels = pd.Categorical(k_means(points, CLUSTERS)[0].argmax(0).cpu().numpy())
    else:
        labels = cells.labels[last]
    labels = with_unlabelled(labels)
    classifier = Classifier.of(fitted, end, cells.states[last], labels)
    classifier = calibrated_on_population(fitted, classifier, end, seed)
    one_hot = pd.DataFrame(np.eye(len(labels.categories))[labels.codes], last)
    truth = one_hot.loc[late.row].groupby(late.clone.to_numpy()).mean().loc[early.clone].to_numpy()
    fates = np.zeros_like(truth)
    for time in early.time.unique():
        here = (early.time == time).to_numpy()
        x = fitted.model.space.inward(cells.states[early.row.to_numpy()[here]], time)
        blocks = simulate_endpoints(fitted, x, time, end, _PATHS, None, seed)
        counts = counts_by_label(blocks, classifier, _PATHS)
        fates[here] = counts / counts.sum(1, keepdims=True)
    predictions = fates, one_hot.mean().to_numpy()
    score, baseline = (float(((p - truth) ** 2).sum(1).mean()) for p in predictions)
    return score, baseline, len(early)
