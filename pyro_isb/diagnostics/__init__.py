"""Checking a fit: distances, summaries, comparisons, the ArviZ export and figures."""
