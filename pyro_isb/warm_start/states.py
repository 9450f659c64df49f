"""A first guess of the states at one time, under any likelihood.

Each observation gets Markov chains on ``p(y | x)`` times a Gaussian prior, which is fitted to an
initial sample of the states. For a population, the prior is refitted to the chains in a few EM
rounds (empirical Bayes), so that data far from the initial sample are reached without bias.
"""

import math
from functools import partial

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.deadline import is_late
from pyro_isb._support.dimensions import MODERATE_DIMENSIONS
from pyro_isb._support.random import draw_columns, draw_rows, seeded
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import LogDensity, find_mode, state_log_likelihood, value_and_gradient
from pyro_isb.warm_start.langevin import adapted_step_size, langevin_step

CHAINS = 2048  # Markov chains, and so points, in an inferred cloud

_MAX_ROUNDS = 16  # of EM
_CONVERGED_BELOW = 0.05  # change of the prior in one round, in its standard deviations
_RESTART_ABOVE = 0.7  # change of the prior, in the same units, after which the chains start anew
_MIN_WEIGHT = 0.3  # of a state that is kept, relative to the mean weight
_TRIES = 16  # prior draws among which a chain's start is chosen
_BANDWIDTH = 0.2  # of a kernel density estimate, in the cloud's standard deviations
_LANGEVIN_STEPS = 8  # per round, and twice as many from a new start
_LONGEST_STEP = 1.5  # in typical posterior standard deviations, as some chains' are wider


class _Gaussian:
    """A Gaussian on flat states, as the map ``x = mean + root z`` from standard normal ``z``."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        self.mean, self.covariance = mean, covariance  # a vector stands for a diagonal
        self.root = (
            covariance.sqrt() if covariance.dim() == 1 else torch.linalg.cholesky(covariance)
        )

    @classmethod
    def fit(cls, x: Tensor) -> "_Gaussian":
        """Fit a Gaussian to the points ``x`` ``[n, d]``; above 64 dimensions, a diagonal one.

        Correlations within three standard errors of zero are dropped, if the covariance stays
        positive definite.
        """
        x = x.double()
        variance = x.var(0).clamp_min(1e-200)
        if x.shape[1] > MODERATE_DIMENSIONS:
            return cls(x.mean(0), variance)
        z = (x - x.mean(0)) / variance.sqrt()
        correlation = z.T @ z / len(x)
        identity = torch.diag(torch.ones_like(variance))
        sparse = torch.where(correlation.abs() * len(x) ** 0.5 > 3, correlation, 0)
        if torch.linalg.cholesky_ex(sparse).info == 0:
            correlation = sparse
        covariance = correlation.lerp(identity, 1e-6) * variance.sqrt().outer(variance.sqrt())
        return cls(x.mean(0), covariance)

    def states(self, z: Tensor) -> Tensor:
        """Map standard normal coordinates ``[n, d]`` to states, ``mean + root z``."""
        root = self.root.to(z)
        return self.mean.to(z) + (z * root if root.dim() == 1 else z @ root.T)

    def coordinates(self, x: Tensor) -> Tensor:
        """Whiten states ``[n, d]`` to standard normal coordinates, ``root⁻¹ (x − mean)``."""
        centred = x - self.mean
        if self.root.dim() == 1:
            return (centred / self.root).to(x)
        return torch.linalg.solve_triangular(self.root, centred.T, upper=False).T.to(x)

    def mix(self, other: "_Gaussian", share: float) -> "_Gaussian":
        """Return the Gaussian with the moments of ``(1 − share) self + share other``."""
        gap = other.mean - self.mean
        between = gap.square() if self.covariance.dim() == 1 else torch.outer(gap, gap)
        covariance = self.covariance.lerp(other.covariance, share) + share * (1 - share) * between
        return _Gaussian(self.mean + share * gap, covariance)


def find_states(snapshot: Snapshot, cloud: Tensor) -> Tensor:
    """Return a sample of the states behind the snapshot's observations, by Monte Carlo EM.

    Each point of ``cloud`` ``[n, *event]`` gives a Markov chain on the posterior of one
    observation, or of all if they are of one individual. The Gaussian prior is first fitted to
    ``cloud``, and for a population is then refitted to the chains. Chains of zero likelihood or
    negligible weight are dropped. If fewer than two find a positive likelihood, ``cloud`` itself is
    returned.
    """
    one_individual = snapshot.pooling.one_individual
    rows = None if one_individual else draw_rows(len(snapshot), len(cloud), cloud.device)
    log_likelihood = state_log_likelihood(snapshot, rows, cloud.shape[1:])
    prior = original = _Gaussian.fit(flatten(cloud))
    cloud_z = original.coordinates(flatten(cloud))
    data_weight = 0.0 if one_individual else 1 - 1 / len(snapshot)  # the cloud counts as one row
    x = flatten(cloud)
    change = math.inf
    last_round = _MAX_ROUNDS
    for number in range(_MAX_ROUNDS):
        in_coordinates = partial(_in_coordinates, log_likelihood, prior)
        if change > _RESTART_ABOVE:  # the prior has moved, so a chain may belong in another mode
            z = find_mode(in_coordinates, _chain_starts(in_coordinates, cloud_z), steps=25)
        else:
            z = prior.coordinates(x)
        steps = _LANGEVIN_STEPS * (1 + (change > _RESTART_ABOVE))
        z, in_support = _posterior_draws(in_coordinates, z, cloud_z, steps)
        x = prior.states(z)
        if in_support.sum() < 2:
            return cloud
        refitted = original.mix(_Gaussian.fit(x[in_support]), data_weight)
        displacement = prior.coordinates(refitted.states(cloud_z)) - cloud_z
        change = float(displacement.square().mean(0).max()) ** 0.5
        if change < _CONVERGED_BELOW:
            # Small steps that took many rounds to reach mean slow convergence, so go on for longer.
            last_round = min(last_round, 3 * number - 2)
        if number >= last_round or is_late("the search for the states"):
            break
        prior = refitted
    states = x[in_support].reshape(-1, *cloud.shape[1:])
    if rows is None or not snapshot.is_large_sample:
        return states
    return states[_has_weight(snapshot[rows.unique()], states)]


def _has_weight(snapshot: Snapshot, x: Tensor) -> Tensor:
    """Return a mask of the states ``x`` whose total responsibility for the rows is not negligible.

    State ``i`` has ``Σ_j p(y_j | x_i) / Σ_k p(y_j | x_k)``, and needs 0.3 of the mean. This drops
    the chains that are stuck in the flat tail of a robust likelihood, far from every observation.
    """
    with seeded(0):
        blocks = snapshot.log_likelihoods(x, allow_unexplained=True, relative=True)
        weights = torch.stack([b.clamp_min(IMPOSSIBLE).softmax(0).sum(1) for b in blocks]).sum(0)
    return weights >= _MIN_WEIGHT * weights.mean()


def adjust_states(snapshot: Snapshot, cloud: Tensor) -> Tensor:
    """Condition a predicted ``cloud`` on the snapshot, and return draws of the same shape.

    Each draw is from the posterior given one row, and the rows are used equally often. The prior is
    a Gaussian kernel density estimate of ``cloud``, which must be nearly right already, so
    unobserved directions keep its shape. A draw picks a kernel by its row's tempered likelihood,
    and takes Langevin steps on the posterior under that kernel.
    """
    part = snapshot.thinned(len(cloud))
    kernel = _Gaussian.fit(_BANDWIDTH * flatten(cloud - cloud.mean(0)))
    rows = draw_rows(len(part), len(cloud), cloud.device)
    draws_per_row = -(-len(cloud) // len(part))
    starts = []
    for block in part.log_likelihoods(cloud, allow_unexplained=True, relative=True):
        by_row = block.clamp_min(IMPOSSIBLE).T
        # Temper each row's likelihood until its eight best points are within one nat.
        temperature = (by_row.amax(1) - by_row.topk(min(8, len(cloud))).values[:, -1]).clamp_min(1)
        starts.append(draw_columns((by_row / temperature[:, None]).softmax(1), draws_per_row))
    candidates = torch.cat(starts)
    start = flatten(cloud)[candidates[rows, torch.randint_like(rows, candidates.shape[1])]]
    of_states = state_log_likelihood(part, rows, cloud.shape[1:])

    def log_likelihood(z: Tensor) -> Tensor:
        return of_states(start + kernel.states(z))

    z = _run_chains(log_likelihood, find_mode(log_likelihood, 0 * start, steps=20), _LANGEVIN_STEPS)
    return (start + kernel.states(z)).view_as(cloud)


def _in_coordinates(log_likelihood: LogDensity, prior: _Gaussian, z: Tensor) -> Tensor:
    """Evaluate ``log_likelihood`` at the states whose coordinates under ``prior`` are ``z``."""
    return log_likelihood(prior.states(z))


def _posterior_draws(
    log_likelihood: LogDensity, z: Tensor, cloud_z: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Advance chains ``z`` ``[C, d]`` by Langevin ``steps``, under a standard normal prior.

    Return their states, and a mask ``[C]`` of those with a finite log-likelihood. Coordinates in
    which the likelihood's gradient is zero are reset to their values in ``cloud_z``, the whitened
    initial sample, so that they keep that sample's non-Gaussian shape. A chain whose likelihood
    would fall is not reset.
    """
    z = _run_chains(log_likelihood, z, steps)
    with seeded(0):
        value, gradient = value_and_gradient(log_likelihood, z)
    if gradient.all():
        return z, value.isfinite()
    restored = torch.where(gradient == 0, cloud_z, z)
    with seeded(0):
        is_no_worse = log_likelihood(restored) >= value - 1e-3
    return torch.where(is_no_worse[:, None], restored, z), value.isfinite()


def _chain_starts(log_likelihood: LogDensity, like: Tensor) -> Tensor:
    """Return a start for each chain, shaped as ``like``, by importance resampling from the prior.

    Each is one of a few standard normal draws, chosen in proportion to its likelihood, so that the
    chains begin in the right modes.
    """
    tries = torch.stack([torch.randn_like(like) for _ in range(_TRIES)], 1)  # (C, tries, d)
    values = torch.stack([log_likelihood(z) for z in tries.unbind(1)], 1)
    chosen = draw_columns(values.nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE).softmax(1))[:, 0]
    return tries[torch.arange(len(tries), device=tries.device), chosen]


def _run_chains(log_likelihood: LogDensity, z: Tensor, steps: int) -> Tensor:
    """Return the chains ``z`` ``[C, d]`` after ``steps`` Metropolis-adjusted Langevin steps.

    The target is the likelihood times a standard normal prior. The steps are preconditioned by a
    finite-difference estimate of the diagonal of its Hessian, averaged over the chains, and their
    size adapts to the acceptance rate.
    """

    def posterior(point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = value_and_gradient(log_likelihood, point)
        return value.clamp_min(IMPOSSIBLE) - point.square().sum(1) / 2, gradient - point

    value, gradient = posterior(z)
    perturbation = 0.05 * torch.randn_like(z).sign()
    gradient_change = gradient - posterior(z + perturbation)[1]
    curvature = (gradient_change / perturbation).mean(0).clamp_min(1)
    scale = _LONGEST_STEP * curvature.rsqrt()
    step_size = z.new_tensor(0.5)
    proposed = z, value, gradient

    def shifted(shift: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal proposed
        proposed = z + scale * shift, *posterior(z + scale * shift)
        return proposed[1], scale * proposed[2]

    for _ in range(steps):
        accepted = langevin_step((value, scale * gradient), shifted, step_size)[:, None]
        z = proposed[0].where(accepted, z)
        value = proposed[1].where(accepted[:, 0], value)
        gradient = proposed[2].where(accepted, gradient)
        step_size = adapted_step_size(step_size, accepted.to(z).mean())
    return z
