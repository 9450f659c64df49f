"""Sequential Monte Carlo: the particle filter, the resamplers and the Sinkhorn solver."""
