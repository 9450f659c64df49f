"""What the summary says about who goes where: growth against conversion, and the clones' score."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_isb.analysis import clones
from pyro_isb.analysis.explanations import Explanation, Explanations
from pyro_isb.analysis.own_rows import own_cells
from pyro_isb.diagnostics.posterior import explains_states
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.likelihoods.program import Unsaved

Labels = Mapping[float, pd.Categorical] | None

_TOLERATED = 0.1  # share of the population
_MOST_NAMED = 4


def check_lineages(
    fitted: Fitted, clouds: Mapping[float, Tensor], seed: int
) -> tuple[dict[str, str], list[str]]:
    """Return the faults in who goes where, each with its place; and notes.

    ``clouds`` are the plentiful states by time, which serve unless the rows have labels.
    """
    declared, labels = fitted.model.declaration, None
    faults: dict[str, str] = {}
    notes: list[str] = []
    can_place = not any(isinstance(item.likelihood, Unsaved) for item in fitted.model.observations)
    if can_place and (declared.labels or declared.clones) and not fitted.model.tracks:
        cells = own_cells(fitted)
        if declared.clones:
            scores = clones.brier_scores(cells, seed)
            notes += _clone_notes(scores, cells.labels)
            if scores is not None and round(scores[0], 2) > round(scores[1], 2):
                faults["fates miss the clones"] = (
                    f"a Brier score of {scores[0]:.2f}, where ignoring the cell gives "
                    f"{scores[1]:.2f}"
                )
        if cells.labels is not None:
            clouds = cells.clouds()
            labels = {time: cells.labels[cells.at(time)] for time in clouds}
    explanations = Explanations.of(fitted, clouds)
    notes += _arrivals(explanations, labels)[:1] + _departures(explanations, labels)[:_MOST_NAMED]
    change = _changed_shares(explanations, clouds, labels)
    if change is not None and explanations.fitted_one is Explanation.GROWTH:
        notes.insert(
            0,
            f"Growth or conversion: {change}. The fit puts that down to growth, as nobody was seen "
            "on the way between them. The intervals of transitions span both.",
        )
    elif change is not None and not explains_states(fitted):
        faults["paths cross empty space"] = change
    return faults, notes


def _arrivals(explanations: Explanations, labels: Labels) -> list[str]:
    """Return a note on each time at which a group appears beside one that rests."""
    notes = []
    for time, item in zip(list(explanations.rows)[1:], explanations.intervals, strict=True):
        is_new = item.lineages.is_new.cpu().numpy()
        if is_new.mean() > _TOLERATED:
            names = _named(labels[time][explanations.rows[time]] if labels else None, is_new)
            notes.append(
                f"At time {time:g} {names} has appeared, and no individual was seen on the way "
                "there. Paths reach it from the nearest group, but it may have immigrated, or have "
                "grown from a few that were missed. Snapshots cannot tell."
            )
    return notes


def _departures(explanations: Explanations, labels: Labels) -> list[str]:
    """Return a note on each time after which a group is gone, if the fit learns who dies."""
    if explanations.fitted_one is not Explanation.GROWTH:
        return []
    notes = []
    for time, item in zip(explanations.rows, explanations.intervals, strict=False):
        if (is_gone := item.lineages.is_gone.cpu().numpy()).any():
            names = _named(labels[time][explanations.rows[time]] if labels else None, is_gone)
            verdict = 'The fit gives it the fate "dies", but it may have converted instead'
            if item.has_doubtful_merge:
                verdict = "The fit moves it on to the nearest group, but it may have ended in death"
            notes.append(
                f"After time {time:g} {names} is no longer seen. {verdict}. Snapshots cannot tell, "
                "so the intervals of transitions span both."
            )
    return notes


def _changed_shares(
    found: Explanations,
    clouds: Mapping[float, Tensor],
    labels: Labels,
) -> str | None:
    """Describe the largest change in the lineages' shares, unless chance would explain it."""
    if not found.may_differ:
        return None
    start, *later = found.rows
    shares = [float(np.abs(ratios - 1).mean()) / 2 for ratios in found.growth]
    share, time, ratios = max(zip(shares, later, found.growth, strict=True), key=lambda x: x[0])
    by_chance = 1.5 * math.sqrt(1 / len(clouds[start]) + 1 / len(clouds[time]))
    # Individuals who leave a resting group for an empty place show that travel goes unseen.
    unseen = sum(float(item.lineages.is_new.double().mean()) for item in found.intervals)
    if share < max(_TOLERATED, by_chance, 2 * unseen):
        return None
    own = labels[start][found.rows[start]] if labels else None
    gaining, losing = (_named(own, rows) for rows in (ratios > 1, ratios <= 1))
    return f"by time {time:g}, {gaining} gains {share:.0%} of the population from {losing}"


def _named(labels: pd.Categorical | None, rows: np.ndarray) -> str:
    """Name some rows by the labels that mostly lie among them, or else by their share."""
    if labels is not None:
        table = pd.Series(rows).groupby(pd.Series(labels), observed=True).agg(["mean", "sum"])
        names = table[table["mean"] > 0.5].nlargest(_MOST_NAMED, "sum").index
        if len(names):
            return "the group of " + " and ".join(map(repr, names))
    return f"a group of {rows.mean():.0%}"


def _clone_notes(
    scores: tuple[float, float, int] | None, labels: pd.Categorical | None
) -> list[str]:
    if scores is None:
        return ["Too few clones reach the last time to score the fates against held-back ones."]
    kinds = f"{clones.CLUSTERS} clusters, as no `label` was read" if labels is None else "labels"
    return [
        f"Against held-back clones, {scores[2]} cells' fates have a Brier score of "
        f"{scores[0]:.2f}; ignoring the cell gives {scores[1]:.2f}. Lower is better. Fates are the "
        f"last time's {kinds}."
    ]
