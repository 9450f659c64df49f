"""Questions that a fitted bridge can answer about data."""
