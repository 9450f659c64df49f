"""What a table of :func:`validate` says, in words."""

from typing import Any

import pandas as pd

from pyro_isb.tables.arms import as_text

METHODS = {
    "bridge": "the bridge",
    "previous": "the snapshot before",
    "pooled": "both neighbours pooled",
    "transport": "straight transport",
    "floor": "sampling alone",
}

_NEAR = {"w1": 1.5, "energy": 10.0}  # floors; in many dimensions only the energy distance is sharp
_TIE = 0.02


def require_validation(table: Any, argument: str) -> None:
    """Raise unless ``table`` has the columns and the methods that :func:`validate` gives."""
    columns = set(getattr(table, "columns", ()))
    if not {"time", "method", "w1", "energy", "variance"} <= columns or not (
        set(METHODS) <= set(table["method"])
    ):
        raise ValueError(f"`{argument}` must be a data frame as isb.validate(model) gives it.")


def with_places(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a column ``place``, which names each left-out time and any arm."""
    places = table["time"].map("{:g}".format)
    if "condition" in table:
        places += table["condition"].map(lambda label: f" ({as_text(label)})")
    return table.assign(place=places)


def verdict(table: pd.DataFrame) -> list[str]:
    """Say at which left-out times the bridge misses, and whether it beats the trivial methods."""
    table = with_places(table)
    scores = {name: table.pivot_table(name, "place", "method", sort=False) for name in _NEAR}
    w1 = scores["w1"]
    is_missed = pd.concat(
        [scores[name]["bridge"] > limit * scores[name]["floor"] for name, limit in _NEAR.items()],
        axis=1,
    ).any(axis=1)
    first = "At every time that was left out, the bridge is near what sampling alone would give."
    if is_missed.any():
        ratios = (w1["bridge"] / w1["floor"])[is_missed].nlargest(5)
        places = ", ".join(f"{place} ({ratio:.1f} times)" for place, ratio in ratios.items())
        first = (
            f"The bridge misses {is_missed.sum()} of {len(w1)} snapshots that were left out: its "
            f"W1 exceeds what sampling alone would give at time {places}. So the population does "
            "things between snapshots that their neighbours do not show."
        )
    means, variances = w1.mean(), table.groupby("method")["variance"].mean()
    rival = str(means[["previous", "pooled", "transport"]].idxmin())
    ratio = means["bridge"] / max(means[rival], 1e-300)
    how = (
        "about as well as"
        if abs(ratio - 1) <= _TIE
        else f"{'better' if ratio < 1 else 'worse'} than"
    )
    return [
        first,
        f"On average it predicts them {how} the best trivial method, {METHODS[rival]}: a W1 of "
        f"{means['bridge']:.3g} against {means[rival]:.3g}. W1 rewards too little spread, and "
        f"these have {variances['bridge']:.0%} and {variances[rival]:.0%} of the rows' variance.",
    ]
