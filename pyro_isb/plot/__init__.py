"""Figures of a fitted bridge. Each takes Matplotlib axes, or makes them, and returns them.

``dims`` picks one or two coordinates, by name or position; by default the first two.
"""

from pyro_isb.plot.checks import ess, predictive_check, residuals
from pyro_isb.plot.embedding import streams
from pyro_isb.plot.experiment import arms, contrast, dose_response
from pyro_isb.plot.future import forecast
from pyro_isb.plot.genes import drivers, trends
from pyro_isb.plot.left_out import validation
from pyro_isb.plot.lineage import fates, flows, tracks
from pyro_isb.plot.process import animate, drift, images, marginals, paths

__all__ = [
    "animate",
    "arms",
    "contrast",
    "dose_response",
    "drift",
    "drivers",
    "ess",
    "fates",
    "flows",
    "forecast",
    "images",
    "marginals",
    "paths",
    "predictive_check",
    "residuals",
    "streams",
    "tracks",
    "trends",
    "validation",
]
