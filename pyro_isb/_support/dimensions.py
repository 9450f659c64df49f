"""The state dimensions at which a method gives way to another.

Each is the largest number of coordinates in which the methods that it names are used.
"""

SORTED_UP_TO = 2
"""Sorting the particles, for sequential quasi-Monte Carlo. Its gain fades with the dimension."""

PARTICLES_UP_TO = 4
"""Proposing constants by a particle estimate, whose variance grows exponentially with it."""

FEW_DIMENSIONS = 8
"""Uncorrected minibatch transport, and a posterior for all ``d²`` entries of a linear drift."""

FULL_MIXTURES_UP_TO = 10
"""Full covariances in a snapshot's mixture. Beyond, components of tens of rows grow too wide."""

DENSE_UP_TO = 12
"""The Kalman filter, the exponential integrator, and a posterior for the moments of a start.

Each costs ``d³`` for every draw. A linearised transition stays dense in three times as many
coordinates, if its noise is correlated or absent.
"""

MODERATE_DIMENSIONS = 64
"""One full matrix that all paths share, or one unknown for each coordinate.

That covers inferring the states behind a likelihood, linearising the reference, the built-in
families of dynamics, and a posterior for a series' first state.
"""
