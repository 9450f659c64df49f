"""What the user declares: ends, time grid, observations, likelihoods, pooling, the program."""
