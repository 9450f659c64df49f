"""The Schrödinger bridge between Gaussian mixtures in closed form, as an ensemble."""
