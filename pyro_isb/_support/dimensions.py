"""The state dimensions at which a method gives way to another.

Each is the largest number of coordinates in which the method that it names is used.
"""

SORTED_UP_TO = 2
"""Sorting the particles, for sequential quasi-Monte Carlo. Its gain fades with the dimension."""

PARTICLES_UP_TO = 4
"""Proposing constants by a particle estimate, whose variance grows exponentially with it."""

FEW_DIMENSIONS = 8
"""Uncorrected minibatch transport, and a posterior for all ``d²`` entries of a linear drift."""

FULL_MIXTURES_UP_TO = 10
"""Full covariances in a snapshot's mixture, whose components may have only tens of rows."""

DENSE_UP_TO = 12
"""The Kalman filter and the exponential integrator, at ``d³`` for each draw and individual.

A linearised transition stays dense in three times as many, if its noise is correlated or absent.
"""

START_MOMENTS_UP_TO = 16
"""Matching a sampled start's correlations, and giving its mean and spread a posterior."""

DENSE_CLOUDS_UP_TO = 32
"""Full covariances and curvatures in inferring the states behind a likelihood."""

DYNAMICS_UP_TO = 64
"""Choosing a family of dynamics, with a noise for each coordinate, and testing for linearity."""
