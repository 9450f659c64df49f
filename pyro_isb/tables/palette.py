"""One colour for each label, in all the figures of a data set."""

import colorsys
from typing import Any

import numpy as np
import pandas as pd

# Matplotlib's "tab20" with its darker half first, and without the greys, which mean no label.
_HEXES = "1f77b4 ff7f0e 2ca02c d62728 9467bd 8c564b e377c2 bcbd22 17becf"
_HEXES += " aec7e8 ffbb78 98df8a ff9896 c5b0d5 c49c94 f7b6d2 dbdb8d 9edae5"


def default_colour(number: int) -> str:
    """Return a colour of a fixed list, and after that hues that lie the golden angle apart."""
    if number < len(listed := _HEXES.split()):
        return f"#{listed[number]}"
    channels = colorsys.hsv_to_rgb(number * 0.381966 % 1, 0.6, 0.8)
    return "#" + bytes(round(255 * value) for value in channels).hex()


def palette(labels: pd.Series, own: Any = None) -> dict[str, str]:
    """Return a colour for each label, by its text.

    Args:
        own: The user's colours, in the order of the categories, as scanpy keeps them.
    """
    categories = pd.Categorical(labels).categories
    own = () if own is None else np.asarray(own).tolist()
    if len(own) >= len(categories) and all(isinstance(item, str | bytes) for item in own):
        colours = (item.decode() if isinstance(item, bytes) else item for item in own)
        return dict(zip(map(str, categories), colours, strict=False))
    counts = labels.dropna().astype(str).value_counts().sort_index()
    names = counts.sort_values(ascending=False, kind="stable").index  # the commonest are darkest
    return {name: default_colour(number) for number, name in enumerate(names)}
