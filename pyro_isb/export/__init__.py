"""Draws, observations and predictions in the form in which ArviZ takes them."""
