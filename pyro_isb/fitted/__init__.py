"""The result of a fit, and the one way in which paths are drawn from it."""
