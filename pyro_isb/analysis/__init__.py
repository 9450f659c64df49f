"""Analyses of data under a fitted bridge: fates, transitions, genes, predictions and states."""
