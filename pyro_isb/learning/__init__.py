"""Inference for a model's constants (its global latent variables) and its point parameters."""
