"""Noise schedules; :mod:`pyro_isb.training.schedules` says which to choose."""

from pyro_isb.training.schedules import Bilinear, Constant, Exponential

__all__ = ["Bilinear", "Constant", "Exponential"]
