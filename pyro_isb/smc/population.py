"""The density of a population's rows, given particles that stand for the population.

A row ``y`` behind a likelihood has ``p(y) = Σ_i w_i p(y | x_i)``. For a row that is a state,
``p(y | x_i)`` is the Gaussian density of the particle's last step (Pedersen, 1995).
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
"""Returns ``log p(y_j | x_i)`` as ``[rows, particles]``, for some of the rows."""

_DEFENSIVE_VARIANCE = 2.0  # times the cloud's
_BLOCK = 2**19  # pairs of a particle and a row in one operation, under all the draws of a vmap


def log_likelihoods(snapshot: Snapshot, x: Tensor, constants: Mapping[str, Tensor]) -> Tensor:
    """Return ``[N, rows]`` for states ``[N, 1, *event]``. NaN counts as impossible."""
    program, rows = snapshot.program.given(constants), snapshot.rows[None]
    if not program.has_fast_path:  # operations are quickest along the last dimension, the longest
        values = program.log_prob(x.transpose(0, 1), snapshot.rows[:, None]).T
    elif snapshot.row_terms is None:
        values = program.log_prob(x, rows)
    else:
        values = program.log_prob(x, rows, relative=True) + snapshot.row_terms
    return values.to(x).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)


def unscented_step(kernel: Kernel, x: Tensor, steps: Sequence[Step]) -> tuple[Tensor, Tensor]:
    """Return the mean ``[N, d]`` and covariance ``[N, d, d]`` after some short steps from ``x``.

    They are those of the solver's paths under the noise's 2 d sigma points, ``± sqrt(d) e_i``
    (Julier and Uhlmann, 1997). Unlike a linearisation, that sees the drift's curvature.
    """
    size, length = kernel.example.numel(), sum(step.length for step in steps)
    axes = math.sqrt(size) * torch.eye(size, dtype=x.dtype, device=x.device)
    points = torch.cat([axes, -axes]).view(2 * size, 1, *x.shape[1:])
    noise = [points * (step.length / length) ** 0.5 for step in steps]
    ends = flatten(kernel.path(x + 0 * points, steps, noise)[-1], 2).double()
    centred = ends - ends.mean(0)
    return ends.mean(0), (centred[..., None] * centred[..., None, :]).mean(0)


def with_defensive_component(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Replace one of N Gaussians by a wide one over the whole cloud (Hesterberg, 1995).

    That changes the mixture by O(1 / N). Without it, a row where no particle happens to be would
    get a narrow Gaussian's far tail as its density, and outweigh all the others.
    """
    covariance = covariance.expand(len(mean), -1, -1)
    centred = mean - mean.mean(0)
    wide = _DEFENSIVE_VARIANCE * (centred.T @ centred / len(mean) + covariance.mean(0))
    return torch.cat([mean.mean(0)[None], mean[1:]]), torch.cat([wide[None], covariance[1:]])


def gaussian_log_likelihoods(rows: Tensor, mean: Tensor, covariance: Tensor) -> LogLikelihoods:
    """Return those of states ``[m, d]`` under Gaussians ``[N, d]`` and ``[N, d, d]``.

    With the precision P, ``log N(y; μ, P⁻¹) = c + (P μ)ᵀ y - yᵀ P y / 2`` is one inner product.
    """
    centre = rows.mean(0)
    y, mean, precision = rows - centre, mean - centre, inverse(covariance)
    linear = times(precision, mean)
    constant = (linear * mean).sum(1) + determinant(2 * math.pi * covariance).log()
    of_particles = torch.cat([constant[:, None] / -2, linear, flatten(precision) / -2], 1)
    is_usable = of_particles.isfinite().all(1, keepdim=True)
    unusable = IMPOSSIBLE * torch.eye(1, of_particles.shape[1], device=rows.device)
    columns = of_particles.where(is_usable, unusable).float().T.contiguous()
    of_rows = torch.cat(
        [torch.ones_like(y[:, :1]), y, flatten(y[:, :, None] * y[:, None])], 1
    ).float()
    return lambda some: of_rows[some] @ columns


def log_densities(
    likelihoods: LogLikelihoods, count: int, log_weights: Tensor, width: int
) -> Tensor:
    """Return each of ``count`` rows' log density under particles with ``log_weights`` ``[N, 1]``.

    ``width`` is how many numbers the likelihood works on for one particle and one row.
    """
    size = max(1, _BLOCK // (entries_of_batch(log_weights) * width))
    blocks = (likelihoods(slice(start, start + size)) for start in range(0, count, size))
    return torch.cat([logsumexp(block + log_weights.T, 1) for block in blocks])
