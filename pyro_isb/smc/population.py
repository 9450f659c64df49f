"""The density of a population's rows, given particles that stand for the population."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.likelihoods.ready import ReadyLikelihood
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.pooling import logsumexp
from pyro_isb.smc.starts import whitener

_SHARP_BELOW = 0.05  # the share of the particles that explain a typical row
_DRAWS = 16  # observations at each particle, for their mean and covariance
_SMOOTHED_UP_TO = 8  # numbers in a row


def log_likelihoods(snapshot: Snapshot, x: Tensor, constants: Mapping[str, Tensor]) -> Tensor:
    """Return ``[N, rows]``, which is finite: a state that gives NaN counts as impossible."""
    program, rows = snapshot.program.given(constants), snapshot.rows[None]
    if snapshot.row_terms is None:
        values = program.log_prob(x, rows)
    else:
        values = program.log_prob(x, rows, relative=True) + snapshot.row_terms
    return values.to(x).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)


def log_densities(
    snapshot: Snapshot, x: Tensor, log_weights: Tensor, constants: Mapping[str, Tensor]
) -> Tensor:
    """Return each row's: the log of its mean likelihood under particles ``[N, 1, *event]``."""
    return logsumexp(log_likelihoods(snapshot, x, constants) + log_weights, 0)


def is_sharp(snapshot: Snapshot, x: Tensor, constants: Mapping[str, Tensor]) -> bool:
    """Whether most rows fall between the particles, so that their mean likelihood is too low."""
    shares = log_likelihoods(snapshot[:64], x, constants).softmax(0)
    return bool((1 / shares.square().sum(0)).median() < _SHARP_BELOW * len(x))


def can_smooth(snapshot: Snapshot, x: Tensor) -> bool:
    """Whether the rows are a few real numbers that are all alike, as a kernel estimate needs."""
    rows, sites = snapshot.rows, snapshot.program.sites.values()
    plain = (
        isinstance(rows.values, Tensor) and not rows.covariates and rows.width <= _SMOOTHED_UP_TO
    )
    if not plain or any(site.discrete for site in sites) or rows.tensors[0].isnan().any():
        return False
    likelihood, points = snapshot.program.likelihood, rows.tensors[0]
    if isinstance(likelihood, ReadyLikelihood):
        return likelihood.counted(points) is None and not likelihood.limits
    try:
        return isinstance(snapshot.program.draw(x[:1], rows[None, :1]), Tensor)
    except LikelihoodError:
        return False


def smoothed_log_densities(
    snapshot: Snapshot, x: Tensor, log_weights: Tensor, constants: Mapping[str, Tensor]
) -> Tensor:
    """Like :func:`log_densities`, by a kernel estimate from observations drawn at the particles.

    The kernel is shaped like their cloud. They are first drawn towards their mean, so that the
    estimate has the cloud's own covariance (Liu and West, 2001), and a wide kernel does no harm.
    """
    drawn = snapshot.program.given(constants).draw(
        x.expand(-1, _DRAWS, *x.shape[2:]), snapshot.rows[None, :1]
    )
    assert isinstance(drawn, Tensor)
    drawn, weights = flatten(drawn, 2).to(x), log_weights.exp()
    mean, size = (weights * drawn.mean(1)).sum(0), drawn.shape[2]
    share = len(x) ** (-1 / (size + 4))  # of the variance, which the kernel takes over
    inverse, volume = whitener(
        (drawn - mean).flatten(0, 1), share * weights.repeat_interleave(_DRAWS, 0) / _DRAWS
    )
    centres = drawn[:, 0] - (weights * drawn[:, 0]).sum(0)
    centres = math.sqrt(1 / share - 1) * centres @ whitener(centres, weights)[0]
    rows = (flatten(snapshot.rows.tensors[0]) - mean) @ inverse
    kernels = torch.addmm(log_weights - centres.square().sum(1, keepdim=True) / 2, centres, rows.T)
    found = logsumexp(kernels, 0) - (rows.square().sum(1) + size * math.log(2 * math.pi)) / 2
    return (found + volume).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
