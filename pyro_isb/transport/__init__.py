"""Optimal transport, for the resampler, the warm start and the metrics."""
