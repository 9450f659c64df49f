"""Sequential Monte Carlo: particle and Kalman filters, their proposals, and the resamplers."""
