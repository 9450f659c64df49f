"""Fitting: the plan, its stages, the ISB loop with mean matching, scoring and checkpoints."""
