"""The difference between two arms' transitions, with intervals that use any replicates."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_isb.analysis.deaths import DIES
from pyro_isb.analysis.transitions import Flows


@dataclass(frozen=True, eq=False)
class Side:
    """One arm's shares by ``(from, to)``: in all, by bootstrap draw, and by replicate.

    ``later`` counts the cells of each later label. It is empty for shares of ancestors, which a
    label with no cells does not have.
    """

    shares: pd.Series
    draws: pd.DataFrame
    replicates: pd.DataFrame
    later: pd.Series

    @classmethod
    def of(cls, flows: Flows, random: np.random.Generator) -> "Side":
        cells = flows.descendants.cells
        index = pd.MultiIndex.from_product([flows.first.categories.astype(object), flows.columns])
        draws = np.hstack(list(flows.draws(random)))
        is_dead = index.get_level_values(1) == DIES
        kept = ~is_dead | (np.quantile(draws, 0.95, axis=0) + flows.shares.ravel())[is_dead].any()
        kept &= ~index.duplicated()
        owners = cells.extras.get("replicate", pd.Series(np.nan, cells.extras.index))
        first, last = (owners.to_numpy()[cells.at(time)] for time in flows.times)
        tables = [
            flows.within(first == name, last == name) for name in pd.Series(last).dropna().unique()
        ]
        later = pd.Series(np.bincount(flows.last.codes), flows.last.categories.astype(object))
        return cls(
            pd.Series(flows.shares.ravel()[kept], index[kept]),
            pd.DataFrame(draws[:, kept], columns=index[kept]),
            pd.DataFrame(np.reshape(tables, (-1, len(index)))[:, kept], columns=index[kept]),
            later.iloc[:0] if flows.kind == "ancestors" else later,
        )

    def on(self, index: pd.Index) -> "Side":
        """Return this side with other pairs of labels; one that it lacks has no share."""
        parts = {
            k: getattr(self, k).reindex(columns=index, fill_value=0.0)
            for k in ("draws", "replicates")
        }
        return replace(self, shares=self.shares.reindex(index, fill_value=0.0), **parts)

    def draws_beside(self, other: "Side", random: np.random.Generator) -> pd.DataFrame:
        """Return the draws, in which a later label that only the ``other`` arm has may be rare.

        It gets about one imagined cell, which arises as that label's cells do in the other arm.
        """
        draws, ends = self.draws.copy(), self.draws.columns.get_level_values(1)
        for label in other.later.index.difference(self.later.index, sort=False):
            one_cell = other.later.sum() / self.later.sum() / other.later[label]
            cells = one_cell * random.exponential(size=(len(draws), 1))
            draws.loc[:, ends == label] = (cells * other.shares[ends == label].to_numpy()).clip(
                0, 1
            )
        before, after = (part.T.groupby(level=0).transform("sum").T for part in (self.draws, draws))
        return draws * (before / after).fillna(1.0)


def difference(
    a: Side, b: Side, labels: tuple[Any, Any], random: np.random.Generator
) -> pd.DataFrame:
    """Return the long table of ``a`` less ``b``, for the first labels that both arms have.

    The interval is the wider of two: from the sampling of cells, and Welch's from the replicates.
    """
    starts = [side.shares.index.unique(0) for side in (a, b)]
    ends = a.shares.index.unique(1).union(b.shares.index.unique(1), sort=False)
    index = pd.MultiIndex.from_product(
        [starts[0].intersection(starts[1]), ends], names=["from", "to"]
    )
    a, b = a.on(index), b.on(index)
    change, count = a.shares - b.shares, min(len(a.replicates), len(b.replicates))
    low, high = np.quantile(
        a.draws_beside(b, random) - b.draws_beside(a, random), [0.05, 0.95], axis=0
    )
    margin: Any = 0.0
    if count > 1:
        from scipy.special import stdtrit  # slow to import, and seldom needed

        errors = [side.replicates.var() / len(side.replicates) + 1e-30 for side in (a, b)]
        parts = (e**2 / (len(s.replicates) - 1) for e, s in zip(errors, (a, b), strict=True))
        margin = stdtrit(sum(errors) ** 2 / sum(parts), 0.95) * sum(errors) ** 0.5
    else:
        warnings.warn(
            f"The arms {labels[0]!r} and {labels[1]!r} do not both have replicates, so the "
            "intervals cover only the sampling of cells, not how cultures or animals differ. Name "
            "a `replicate` column if there is one.",
            stacklevel=3,
        )
    table = {
        "a": a.shares,
        "b": b.shares,
        "difference": change,
        "low": np.minimum(low, change - margin).clip(lower=-1),
        "high": np.maximum(high, change + margin).clip(upper=1),
        "replicates": count if count > 1 else 0,
    }
    return pd.DataFrame(table).reset_index()
