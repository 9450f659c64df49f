"""Fitting: the warm start, the alternating loop, mean matching, and noise schedules."""
