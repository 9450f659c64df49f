"""Distances between samples."""

from pyro_isb.diagnostics.metrics import sinkhorn_divergence, wasserstein

__all__ = ["sinkhorn_divergence", "wasserstein"]
