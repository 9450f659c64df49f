"""Checking, comparing and exporting fits."""
