"""The result of a fit, and the sampling of paths and forecasts from it."""
