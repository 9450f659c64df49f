"""The stochastic differential equation: its coefficients, its states, its grid and its solvers."""
