"""The marginal density of a snapshot's rows, given weighted particles from the population.

A noisy observation ``y`` has ``p(y) = Σ_i w_i p(y | x_i)``. For a state that is observed exactly,
``p(y | x_i)`` is the Gaussian transition density of the particle's last step (Pedersen, 1995).
"""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.batching import entries_of_batch
from pyro_isb._support.linalg import determinant, inverse, times
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Step
from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.pooling import logsumexp

LogLikelihoods = Callable[[slice], Tensor]
"""Maps a slice of the observed rows to their ``log p(y_j | x_i)``, ``[rows, particles]``."""

_DEFENSIVE_VARIANCE = 2.0  # times the covariance of the whole mixture
_BLOCK_ENTRIES = 2**19  # particles x rows x width in one operation, over a whole vmap batch


def log_likelihoods(snapshot: Snapshot, x: Tensor, constants: Mapping[str, Tensor]) -> Tensor:
    """Return ``log p(y_j | x_i)`` ``[N, rows]``, for particles ``x`` ``[N, 1, *event]``.

    ``y_j`` are the snapshot's observations (rows), and ``constants`` the values of its likelihood's
    parameters. Values that are not finite become the large negative number ``IMPOSSIBLE``.
    """
    program = snapshot.program.given(constants)
    rows = snapshot.rows[None]
    if not program.has_fast_path:  # it is quickest with the particles along the last dimension
        values = program.log_prob(x.transpose(0, 1), snapshot.rows[:, None]).T
    elif snapshot.row_terms is None:
        values = program.log_prob(x, rows)
    else:
        values = program.log_prob(x, rows, relative=True) + snapshot.row_terms
    return values.to(x).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)


def unscented_step(kernel: Kernel, x: Tensor, steps: Sequence[Step]) -> tuple[Tensor, Tensor]:
    """Return the mean ``[N, d]`` and covariance ``[N, d, d]`` after some short steps from ``x``.

    This is the unscented transform (Julier and Uhlmann, 1997): the SDE is solved with its
    standardised Brownian increment at each of the 2 d sigma points ``± sqrt(d) e_i``. Unlike a
    linearisation, that accounts for the drift's curvature.
    """
    size = kernel.example.numel()
    length = sum(step.length for step in steps)
    axes = math.sqrt(size) * torch.eye(size, dtype=x.dtype, device=x.device)
    points = torch.cat([axes, -axes]).view(2 * size, 1, *x.shape[1:])
    noise = [points * (step.length / length) ** 0.5 for step in steps]
    ends = flatten(kernel.path(x + 0 * points, steps, noise)[-1], 2).double()
    centred = ends - ends.mean(0)
    return ends.mean(0), (centred[..., None] * centred[..., None, :]).mean(0)


def with_defensive_component(
    mean: Tensor, covariance: Tensor, log_weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Add a wide, defensive Gaussian (Hesterberg, 1995) to a mixture of N Gaussians.

    It has the mixture's mean, twice its covariance, and the smallest of its weights, which is the
    least mass that the particles resolve. Without it, an observation far from every component would
    get its density from a narrow tail, and dominate the log-likelihood. Return the means
    ``[N + 1, d]``, the covariances ``[N + 1, d, d]`` and the log-weights ``[N + 1, 1]``.
    """
    covariance = covariance.expand(len(mean), -1, -1)
    weights = log_weights[:, 0].to(mean).softmax(0)
    centre = weights @ mean.nan_to_num(0, 0, 0)
    centred = mean - centre
    scatter = (centred[:, :, None] * centred[:, None] + covariance).nan_to_num(0, 0, 0)
    wide = _DEFENSIVE_VARIANCE * torch.tensordot(weights, scatter, 1)
    log_added = log_weights.amin(0, keepdim=True)
    return (
        torch.cat([mean, centre[None]]),
        torch.cat([covariance, wide[None]]),
        torch.cat([log_weights, log_added]) - log_added.exp().log1p(),
    )


def gaussian_log_likelihoods(rows: Tensor, mean: Tensor, covariance: Tensor) -> LogLikelihoods:
    """Return a function from a slice of ``rows`` to ``log N(y_j; μ_i, Σ_i)``, ``[slice, N]``.

    ``rows`` ``[m, d]`` are the ``y_j``, ``mean`` is ``[N, d]`` and ``covariance`` ``[N, d, d]``.
    With the precision P, ``log N(y; μ, P⁻¹) = c + (P μ)ᵀ y - yᵀ P y / 2`` is one inner product of
    natural parameters and sufficient statistics.
    """
    centre = rows.mean(0)
    y, mean = rows - centre, mean - centre
    precision = inverse(covariance)
    linear = times(precision, mean)
    constant = (linear * mean).sum(1) + determinant(2 * math.pi * covariance).log()
    parameters = torch.cat([constant[:, None] / -2, linear, flatten(precision) / -2], 1)
    is_usable = parameters.isfinite().all(1, keepdim=True)
    unusable = IMPOSSIBLE * torch.eye(1, parameters.shape[1], device=rows.device)
    columns = parameters.where(is_usable, unusable).float().T.contiguous()
    statistics = torch.cat(
        [torch.ones_like(y[:, :1]), y, flatten(y[:, :, None] * y[:, None])], 1
    ).float()
    return lambda block: statistics[block] @ columns


def log_densities(
    likelihoods: LogLikelihoods, count: int, log_weights: Tensor, width: int
) -> Tensor:
    """Return ``log Σ_i w_i p(y_j | x_i)`` ``[count]`` for each observed row ``y_j``, in blocks.

    Args:
        likelihoods: Maps a slice of the rows to ``log p(y_j | x_i)``, ``[rows, N]``.
        count: The number of rows.
        log_weights: The particles' normalised ``log w_i``, ``[N, 1]``.
        width: The tensor entries that one particle and one row need, which sets the block size.
    """
    size = max(1, _BLOCK_ENTRIES // (entries_of_batch(log_weights) * width))
    blocks = (likelihoods(slice(start, start + size)) for start in range(0, count, size))
    return torch.cat([logsumexp(block + log_weights.T, 1) for block in blocks])
