"""What clones show: pairs of relatives at two times, and how well fates foretell the later ones."""

import numpy as np
import pandas as pd

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.analysis.cells import Cells
from pyro_isb.analysis.fates import arrivals, calibrated_on_population, counts_by_label
from pyro_isb.analysis.labels import Classifier, with_unlabelled
from pyro_isb.groups.mixture import k_means

CLUSTERS = 4  # of the last time, which stand in for labels

_HELD_BACK, _FEWEST_TO_SPLIT = 5, 25  # one clone in so many, if so many span two times
_PER_CLONE, _MOST_SCORED, _PATHS = 3, 300, 96


def relatives(cells: Cells, *, held_back: bool) -> pd.DataFrame:
    """Return the ``row``, ``time`` and ``clone`` of the cells whose clones span two times.

    They are those of the clones that are ``held_back`` for the summary's score, or of the others.
    """
    rows = pd.DataFrame({"clone": cells.extras["clone"].to_numpy(), "time": cells.times})
    rows = rows.assign(row=rows.index)[rows.clone >= 0]
    rows = rows[rows.groupby("clone").time.transform("nunique") > 1]
    clones = np.random.default_rng(0).permutation(rows.clone.unique())
    held = clones[::_HELD_BACK] if len(clones) >= _FEWEST_TO_SPLIT else clones[:0]
    return rows[rows.clone.isin(held) == held_back]


def pairs(cells: Cells) -> pd.DataFrame:
    """Pair a few of each clone's earliest cells with one relative of each later time.

    The earliest have had the least time to part from their common ancestor. The later cell's
    columns end in ``_later``.
    """
    rows = relatives(cells, held_back=False).sample(frac=1, random_state=0)
    rows = rows.assign(turn=rows.groupby(["clone", "time"]).cumcount())
    is_first = rows.time == rows.groupby("clone").time.transform("min")
    first = rows[is_first & (rows.turn < _PER_CLONE)]
    return first.merge(rows[~is_first], on=["clone", "turn"], suffixes=("", "_later"))


def brier_scores(cells: Cells, seed: int) -> tuple[float, float, int] | None:
    """Score the fates of the held-back clones' earlier cells against their relatives at the end.

    Return the Brier score, that of the last time's shares, and the number of cells; or ``None`` if
    there are no such cells.
    """
    end, rows = float(cells.times.max()), relatives(cells, held_back=True)
    last, late = cells.at(end), rows[rows.time == end]
    early = rows[(rows.time < end) & rows.clone.isin(late.clone)].head(_MOST_SCORED)
    if early.empty:
        return None
    if cells.labels is None:
        with seeded(0):
            points = flatten(
                cells.fitted.model.space.inward(cells.states[last]) / cells.fitted.model.spread
            )
            labels = pd.Categorical(k_means(points, CLUSTERS)[0].argmax(0).cpu().numpy())
    else:
        labels = cells.labels[last]
    fitted, labels = cells.fitted, with_unlabelled(labels)
    classifier = Classifier.of(fitted, end, cells.states[last], labels)
    classifier = calibrated_on_population(fitted, classifier, end, seed)
    own = pd.DataFrame(np.eye(len(labels.categories))[labels.codes], last)
    truth = own.loc[late.row].groupby(late.clone.to_numpy()).mean().loc[early.clone].to_numpy()
    fates = np.zeros_like(truth)
    for time in early.time.unique():
        here = (early.time == time).to_numpy()
        x = fitted.model.space.inward(cells.states[early.row.to_numpy()[here]], time)
        blocks = arrivals(fitted, x, time, end, _PATHS, None, seed)
        counts = counts_by_label(blocks, classifier, _PATHS)
        fates[here] = counts / counts.sum(1, keepdims=True)
    guesses = fates, own.mean().to_numpy()
    ours, ignoring = (float(((guess - truth) ** 2).sum(1).mean()) for guess in guesses)
    return ours, ignoring, len(early)
