"""A kernel estimate of the density of a population's rows, for likelihoods that are too sharp.

The particle estimate ``Σ_i w_i p(y | x_i)`` fails if the likelihood is narrower than the gaps
between particles. It then measures each row's distance to the nearest one, and rewards any
constants that scatter them. A kernel estimate is smooth, at the price of a bias.
"""

import math
from collections.abc import Mapping
from statistics import median

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.likelihoods.ready import ReadyLikelihood
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.population import LogLikelihoods, log_likelihoods
from pyro_isb.smc.resampler import effective_sample_size
from pyro_isb.smc.starts import whitener

_MIN_ESS_FRACTION = 0.05  # of a typical row's weights, below which its likelihood is too sharp
_PROBED_ROWS = 64
_READINGS = 16  # drawn at each particle, for the mean and the covariance of the rows
_MAX_COLUMNS = 8


def is_needed(snapshot: Snapshot, x: Tensor, constants: Mapping[str, Tensor]) -> bool:
    """Whether the likelihood is too sharp for the estimate ``p(y) = Σ_i w_i p(y | x_i)``.

    It is if the weights ``p(y | x_i)`` of the particles ``x`` ``[N, 1, *event]`` have an ESS below
    5% of N, in the median over the snapshot's first 64 observations ``y``. ``constants`` are the
    values of the likelihood's parameters.
    """
    by_row = log_likelihoods(snapshot[:_PROBED_ROWS], x, constants).T
    return median(map(effective_sample_size, by_row)) < _MIN_ESS_FRACTION * len(x)


def applies_to(snapshot: Snapshot, x: Tensor) -> bool:
    """Whether a kernel density estimate can be used for the snapshot's observations.

    They must be continuous vectors of at most eight entries, none missing, masked or censored, and
    have no covariates. The likelihood must also be able to draw observations, which is tried at the
    first of the particles ``x`` ``[N, 1, *event]``.
    """
    rows, program = snapshot.rows, snapshot.program
    if not isinstance(rows.values, Tensor) or rows.covariates or rows.width > _MAX_COLUMNS:
        return False
    if any(site.discrete for site in program.sites.values()) or rows.values.isnan().any():
        return False
    if isinstance(program.likelihood, ReadyLikelihood):
        return program.likelihood.counted(rows.values) is None and not program.likelihood.limits
    try:
        return isinstance(program.draw(x[:1], rows[None, :1]), Tensor)
    except LikelihoodError:
        return False


def kernels(
    snapshot: Snapshot, x: Tensor, log_weights: Tensor, constants: Mapping[str, Tensor]
) -> LogLikelihoods:
    """Return the Gaussian kernels of a density estimate for the snapshot's observations.

    One observation ``r_i`` is simulated at each particle ``x_i`` ``[N, 1, *event]``, from the
    likelihood with the parameters ``constants``. With ``m`` and ``S`` the mean and covariance of
    simulated observations under the normalised ``log_weights`` ``[N, 1]``, and ``k`` their
    dimension, the particle's kernel is::

        N(m + sqrt(1 - b) (r_i - m), b S),    b = N^(-1 / (k + 4))

    The shrinkage keeps the mixture's covariance at ``S`` (Liu and West, 2001). The result maps a
    slice of the actual observations to their log densities ``[slice, N]`` under each kernel.
    """
    copies = x.expand(-1, _READINGS, *x.shape[2:])
    drawn = snapshot.program.given(constants).draw(copies, snapshot.rows[None, :1])
    assert isinstance(drawn, Tensor)
    readings, weights = flatten(drawn, 2).to(x), log_weights.exp()
    mean, columns = (weights * readings.mean(1)).sum(0), readings.shape[2]
    bandwidth = len(x) ** (-1 / (columns + 4))

    # In whitened coordinates every kernel is a standard normal.
    each_weight = weights.repeat_interleave(_READINGS, 0) / _READINGS
    whitening, log_jacobian = whitener((readings - mean).flatten(0, 1), bandwidth * each_weight)
    centres = readings[:, 0] - (weights * readings[:, 0]).sum(0)
    centres = math.sqrt(1 / bandwidth - 1) * centres @ whitener(centres, weights)[0]
    rows = (flatten(snapshot.rows.tensors[0]) - mean) @ whitening
    of_centres = log_jacobian - (centres.square().sum(1) + columns * math.log(2 * math.pi)) / 2

    def of_slice(block: slice) -> Tensor:
        y = rows[block]
        values = torch.addmm(of_centres, y, centres.T) - y.square().sum(1, keepdim=True) / 2
        return values.nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)

    return of_slice
