"""Experiments with several arms: declaring them, fitting them, and comparing them."""
