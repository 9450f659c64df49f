"""Saved bridges: today's file format, and the migrations from earlier ones."""
