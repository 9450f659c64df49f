"""A first guess of the states at one time, under any likelihood.

Each observation gets Markov chains on ``p(y | x)`` times a Gaussian fitted to the cloud that the
bridge would have without it. For a population, the Gaussian is refitted to the chains in a few
EM rounds (empirical Bayes), so that data far from that cloud are reached without bias.
"""

import math
from functools import partial

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.deadline import is_late
from pyro_isb._support.random import draw_columns, draw_rows, seeded
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import LogDensity, chain_likelihood, climb, value_and_gradient
from pyro_isb.warm_start.langevin import adapted, langevin_step

CHAINS = 2048

_MOST_ROUNDS = 16
_SETTLED = 0.05  # change of the moments in one round, in standard deviations
_FAR = 0.7
_FAIR = 0.3  # of the mean weight
_TRIES = 16
_BLUR = 0.2  # of a cloud's own spread
_LANGEVIN_STEPS = 8  # per round, and twice as many from a new start
_LONGEST_STEP = 1.5  # in the likelihood's mean widths, since some chains lie where it is flatter
_FULL_COVARIANCE_UP_TO = 32
_IMPOSSIBLE = -1e30


class _Gaussian:
    """The map ``z -> mean + z rootᵀ`` from standard normal coordinates to flat states."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        self.mean, self.covariance = mean, covariance  # a vector stands for a diagonal
        self.root = (
            covariance.sqrt() if covariance.dim() == 1 else torch.linalg.cholesky(covariance)
        )

    @classmethod
    def fit(cls, x: Tensor) -> "_Gaussian":
        """Fit the moments, ignoring correlations that sampling noise would explain."""
        x = x.double()
        variance = x.var(0).clamp_min(1e-200)
        if x.shape[1] > _FULL_COVARIANCE_UP_TO:
            return cls(x.mean(0), variance)
        z = (x - x.mean(0)) / variance.sqrt()
        correlation, identity = z.T @ z / len(x), torch.diag(torch.ones_like(variance))
        sparse = torch.where(correlation.abs() * len(x) ** 0.5 > 3, correlation, 0)
        if torch.linalg.cholesky_ex(sparse).info == 0:
            correlation = sparse
        return cls(
            x.mean(0), correlation.lerp(identity, 1e-6) * variance.sqrt().outer(variance.sqrt())
        )

    def states(self, z: Tensor) -> Tensor:
        root = self.root.to(z)
        return self.mean.to(z) + (z * root if root.dim() == 1 else z @ root.T)

    def coordinates(self, x: Tensor) -> Tensor:
        centred = x - self.mean
        if self.root.dim() == 1:
            return (centred / self.root).to(x)
        return torch.linalg.solve_triangular(self.root, centred.T, upper=False).T.to(x)

    def mix(self, other: "_Gaussian", share: float) -> "_Gaussian":
        """Return the Gaussian with the moments of the mixture of the two."""
        gap = other.mean - self.mean
        between = gap.square() if self.covariance.dim() == 1 else torch.outer(gap, gap)
        covariance = self.covariance.lerp(other.covariance, share) + share * (1 - share) * between
        return _Gaussian(self.mean + share * gap, covariance)


def find_states(snapshot: Snapshot, cloud: Tensor) -> Tensor:
    """Return states like ``cloud`` ``[n, *event]``, moved to explain the snapshot."""
    one_individual = snapshot.pooling.one_individual
    rows = None if one_individual else draw_rows(len(snapshot), len(cloud), cloud.device)
    log_likelihood = chain_likelihood(snapshot, rows, cloud.shape[1:])
    prior = original = _Gaussian.fit(flatten(cloud))
    anchors = original.coordinates(flatten(cloud))
    trust = 0.0 if one_individual else 1 - 1 / len(snapshot)  # in the data's own moments
    x, change, last = flatten(cloud), math.inf, _MOST_ROUNDS
    for number in range(_MOST_ROUNDS):
        in_coordinates = partial(_in_coordinates, log_likelihood, prior)
        if change > _FAR:  # under such another prior, a chain may belong in another basin
            z = climb(in_coordinates, _starts(in_coordinates, anchors), steps=25)
        else:
            z = prior.coordinates(x)
        z, possible = _draws(in_coordinates, z, anchors, _LANGEVIN_STEPS * (1 + (change > _FAR)))
        x = prior.states(z)
        if possible.sum() < 2:
            return cloud
        refitted = original.mix(_Gaussian.fit(x[possible]), trust)
        change = (
            float((prior.coordinates(refitted.states(anchors)) - anchors).square().mean(0).max())
            ** 0.5
        )
        if change < _SETTLED:
            last = min(last, 3 * number - 2)  # EM that settles slowly still has a way to go
        if number >= last or is_late("the search for the states"):
            break
        prior = refitted
    found = x[possible].reshape(-1, *cloud.shape[1:])
    if rows is None or not snapshot.is_distribution:
        return found
    return found[_needed(snapshot[rows.unique()], found)]


def _needed(snapshot: Snapshot, x: Tensor) -> Tensor:
    """Return which states keep a fair weight under one EM step.

    A chain that takes a good row for an outlier feels no pull towards it, and would stay astray.
    """
    with seeded(0):
        blocks = snapshot.log_likelihoods(x, allow_unexplained=True, relative=True)
        shares = torch.stack([b.clamp_min(_IMPOSSIBLE).softmax(0).sum(1) for b in blocks]).sum(0)
    return shares >= _FAIR * shares.mean()


def adjust_states(snapshot: Snapshot, cloud: Tensor) -> Tensor:
    """Return a posterior draw for each row, in turn, under a cloud that is nearly right already.

    The prior is the cloud, slightly blurred, so the states keep to its shape where no row sees it.
    """
    part, blur = snapshot.thinned(len(cloud)), _Gaussian.fit(_BLUR * flatten(cloud - cloud.mean(0)))
    rows, starts = draw_rows(len(part), len(cloud), cloud.device), []
    for block in part.log_likelihoods(cloud, allow_unexplained=True, relative=True):
        best = block.clamp_min(_IMPOSSIBLE).T
        gap = (best.amax(1) - best.topk(min(8, len(cloud))).values[:, -1]).clamp_min(1)
        starts.append(draw_columns((best / gap[:, None]).softmax(1), -(-len(cloud) // len(part))))
    chosen = torch.cat(starts)
    start = flatten(cloud)[chosen[rows, torch.randint_like(rows, chosen.shape[1])]]
    of_states = chain_likelihood(part, rows, cloud.shape[1:])

    def log_likelihood(z: Tensor) -> Tensor:
        return of_states(start + blur.states(z))

    z = _run_chains(log_likelihood, climb(log_likelihood, 0 * start, steps=20), _LANGEVIN_STEPS)
    return (start + blur.states(z)).view_as(cloud)


def _in_coordinates(log_likelihood: LogDensity, prior: _Gaussian, z: Tensor) -> Tensor:
    return log_likelihood(prior.states(z))


def _draws(
    log_likelihood: LogDensity, z: Tensor, anchors: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Return one draw per chain, and which chains have found a possible state."""
    z = _run_chains(log_likelihood, z, steps)
    # Coordinates that the likelihood does not see keep the cloud's own, non-Gaussian, shape.
    with seeded(0):
        value, gradient = value_and_gradient(log_likelihood, z)
    if gradient.all():
        return z, value.isfinite()
    restored = torch.where(gradient == 0, anchors, z)
    with seeded(0):
        harmless = log_likelihood(restored) >= value - 1e-3
    return torch.where(harmless[:, None], restored, z), value.isfinite()


def _starts(log_likelihood: LogDensity, like: Tensor) -> Tensor:
    """Pick each chain's start among a few prior draws, by likelihood, to find the right basin."""
    tries = torch.stack([torch.randn_like(like) for _ in range(_TRIES)], 1)  # (C, tries, d)
    values = torch.stack([log_likelihood(z) for z in tries.unbind(1)], 1)
    chosen = draw_columns(values.nan_to_num(_IMPOSSIBLE, _IMPOSSIBLE, _IMPOSSIBLE).softmax(1))[:, 0]
    return tries[torch.arange(len(tries), device=tries.device), chosen]


def _run_chains(log_likelihood: LogDensity, z: Tensor, steps: int) -> Tensor:
    """Move each row's chain under its likelihood and a standard normal prior."""

    def posterior(point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = value_and_gradient(log_likelihood, point)
        return value.clamp_min(_IMPOSSIBLE) - point.square().sum(1) / 2, gradient - point

    value, gradient = posterior(z)
    nudge = 0.05 * torch.randn_like(z).sign()
    curvature = ((gradient - posterior(z + nudge)[1]) / nudge).mean(0).clamp_min(1)
    width, size = _LONGEST_STEP * curvature.rsqrt(), z.new_tensor(0.5)
    proposed = z, value, gradient

    def shifted(shift: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal proposed
        proposed = z + width * shift, *posterior(z + width * shift)
        return proposed[1], width * proposed[2]

    for _ in range(steps):
        accepted = langevin_step((value, width * gradient), shifted, size)[:, None]
        z, gradient = proposed[0].where(accepted, z), proposed[2].where(accepted, gradient)
        value, size = proposed[1].where(accepted[:, 0], value), adapted(size, accepted.to(z).mean())
    return z
