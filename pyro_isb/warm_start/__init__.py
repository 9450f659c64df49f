"""Clouds of states at the observed times, and the bridges between them."""
