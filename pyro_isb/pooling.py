"""Pooling rules; :mod:`pyro_isb.model.pooling` says which to choose."""

from pyro_isb.model.pooling import NearestKernel, NearestSum, Pooling, Population, Product

__all__ = ["NearestKernel", "NearestSum", "Pooling", "Population", "Product"]
