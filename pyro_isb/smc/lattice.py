"""Propagating a population's marginal density on a moving lattice, in one or two dimensions.

This is the prediction step of the point-mass filter (Bucy and Senne, 1971). The particles are the
nodes of a regular lattice, and their weights are the density there. Strang splitting alternates
the drift, which moves the nodes, with the noise, which spreads their mass over a new lattice::

    w'_k = Σ_i w_i N(x'_k; x_i, g(x_i)² h) Δx

That is the trapezium rule for the Chapman-Kolmogorov equation. For a smooth density its error falls
as ``exp(-2 π² g² h / Δx²)``, so about one node per standard deviation of a step's noise suffices.
Unlike a Monte Carlo error, it is as small in the tails as in the bulk.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.batching import on_whole_batch, quantile_of_batch
from pyro_isb.equation.kernel import DriftFunction, Kernel
from pyro_isb.equation.solver import RungeKutta, Step
from pyro_isb.model.growth import log_growth

RESOLUTIONS = (0.6, 0.9, 1.3, 2.0, 3.0)  # worth trying, in nodes per standard deviation

_NODES = {1: (96, 384), 2: (12, 40)}  # by dimension: the fewest and most per axis, at resolution 1
_MIN_WIDTH = 1 / 3  # of a Gaussian, in cells, so that some node gets its mass
_BLOCK_ENTRIES = 2**17  # in one operation, so that it stays in the cache
_LOG_TRUNCATION = 11.0  # the lattice ends where the log density is this far below its peak
_LOG_FLOOR = -25.0  # of a weight or a Gaussian kernel, since subnormal numbers are slow


def applies_to(kernel: Kernel) -> bool:
    """Whether the SDE's marginal density can be propagated on a lattice, by :func:`propagate`.

    That needs at most two dimensions, uncorrelated noise, and the Runge-Kutta solver.
    """
    is_small = kernel.example.numel() in _NODES
    return is_small and kernel.correlation is None and isinstance(kernel.solver, RungeKutta)


def most_nodes(dimension: int, resolution: float) -> int:
    """Return the largest number of nodes that a lattice in ``dimension`` dimensions may have.

    ``resolution`` is its number of nodes per standard deviation of a step's noise.
    """
    return math.ceil(resolution * _NODES[dimension][1]) ** dimension


def propagate(
    kernel: Kernel,
    rate: DriftFunction | None,
    x: Tensor,
    log_weights: Tensor,
    span: tuple[float, float],
    resolution: float,
) -> tuple[Tensor, Tensor]:
    """Propagate a density, given as weighted particles, over the times ``span`` on a lattice.

    This is the point-mass filter's prediction, by Strang splitting: the drift moves the particles,
    and in the middle of each solver step the noise spreads their mass over a new lattice. The total
    weight changes only by growth, and by the loss of particles that blow up.

    Args:
        rate: The growth rate ``r(x, t)``, if any.
        x: The particles, ``[N, 1, *event]``.
        log_weights: ``[N, 1]``.
        resolution: The last lattice's number of nodes per standard deviation of a step's noise. It
            must also resolve the observations' likelihoods, so the earlier lattices are coarser.

    Returns:
        The new particles ``[M, 1, *event]``, and their log-weights ``[M, 1]``.
    """
    edges = np.linspace(*span, kernel.solver.num_steps(span[1] - span[0]) + 1).tolist()
    noise_steps = [Step(start, end, end - start) for start, end in pairwise(edges)]
    stops = [span[0], *(step.time_at(0.5) for step in noise_steps), span[1]]
    inner_resolution = math.sqrt(resolution * RESOLUTIONS[0])
    drift_solver = replace(kernel.solver, halvings=0)
    for (before, after), noise_step in zip(pairwise(stops), [*noise_steps, None], strict=True):
        steps = drift_solver.steps(before, after, kernel.breaks)
        path = kernel.path(x, steps)
        x = path[-1]
        if rate is not None:
            log_weights = log_weights + log_growth(rate, path, steps, kernel.example.dim())
        if noise_step is not None:
            deviations = flatten(kernel.deviation(x, noise_step).expand_as(x))
            own = resolution if noise_step is noise_steps[-1] else inner_resolution
            nodes, log_masses = diffuse(flatten(x), deviations, log_weights[:, 0], own)
            x = kernel.confined(nodes.view(-1, 1, *kernel.example.shape))
            log_weights = log_masses[:, None]
    return x, log_weights


def diffuse(
    means: Tensor, deviations: Tensor, log_weights: Tensor, resolution: float
) -> tuple[Tensor, Tensor]:
    """Discretise the Gaussian mixture ``Σ_i w_i N(μ_i, diag σ_i²)`` on a lattice that covers it.

    ``means`` and ``deviations`` are ``[N, d]``, with d at most 2, and ``log_weights`` is ``[N]``.
    Each axis gets ``resolution`` nodes per weighted mean of σ, up to a limit. Return the nodes
    ``[M, d]`` whose masses are not negligible, and the logs of those masses ``[M]``.
    """
    # With the coordinates first, every operation runs along the particles.
    means, deviations = means.T.contiguous(), deviations.T.contiguous()
    log_weights = log_weights.where((means + deviations).sum(0).isfinite(), -math.inf)
    means, deviations = means.nan_to_num(0, 0, 0), deviations.nan_to_num(0, 0, 0)
    peak = log_weights.amax()
    weights = (log_weights - peak).clamp_min(_LOG_FLOOR).exp()

    headroom = _LOG_TRUNCATION + log_weights - peak
    reach = (deviations * (2 * headroom.clamp_min(0)).sqrt()).where(headroom > 0, -math.inf)
    low = (means - reach).amin(1, keepdim=True)
    extent = (means + reach).amax(1, keepdim=True) - low
    wanted = extent[:, 0] * weights.sum() / (deviations * weights).sum(1)
    counts = [
        math.ceil(resolution * np.clip(quantile_of_batch(of_axis, 1), *_NODES[len(means)]))
        for of_axis in wanted
    ]
    spacing = extent / means.new_tensor(counts)[:, None]

    centres = (means - low) / spacing
    indices, masses = on_whole_batch(
        partial(_deposit, counts), centres, deviations / spacing, weights[None]
    )
    return (low + spacing * (indices + 0.5)).T, masses.log() + peak


def _deposit(
    counts: list[int], centres: Tensor, widths: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Share each Gaussian's weight among a lattice's nodes, in proportion to its density there.

    The lattice has ``counts`` unit cells along its axes, with a node in the middle of each. The
    Gaussians have means ``centres`` and standard deviations ``widths`` ``[*batch, d, N]``, and
    ``weights`` ``[*batch, 1, N]``. They factorise over the axes, so the sum over them is a matrix
    product. Return the heaviest nodes' indices ``[*batch, d, M]`` and masses ``[*batch, M]``.
    """
    centres, widths, weights = torch.broadcast_tensors(centres, widths, weights)
    batch = centres.shape[:-2]
    centres, widths, weights = (x.reshape(-1, *x.shape[-2:]) for x in (centres, widths, weights))
    slopes = 1 / widths.clamp_min(_MIN_WIDTH)
    size = max(1, _BLOCK_ENTRIES // (max(counts) * centres.shape[2]))

    def masses_of(centres: Tensor, slopes: Tensor, weights: Tensor) -> Tensor:
        first = _gaussians(counts[0], centres[:, 0], slopes[:, 0])
        shares = weights[:, :1] / first.sum(1, keepdim=True)
        if len(counts) == 2:
            second = _gaussians(counts[1], centres[:, 1], slopes[:, 1])
            shares = second.mul_(shares / second.sum(1, keepdim=True))
        return first @ shares.mT

    blocks = map(masses_of, centres.split(size), slopes.split(size), weights.split(size))
    masses = torch.cat(list(blocks)).view(*batch, -1)
    is_kept = masses > math.exp(-_LOG_TRUNCATION) * masses.amax(-1, keepdim=True)
    masses, kept = masses.topk(max(1, int(is_kept.sum(-1).max())), sorted=False)
    return torch.stack(torch.unravel_index(kept, counts), -2).to(masses), masses


def _gaussians(count: int, centres: Tensor, slopes: Tensor) -> Tensor:
    """Evaluate N unnormalised Gaussians at the nodes ``k + 1/2`` of an axis of ``count`` cells.

    ``centres`` are their means and ``slopes`` their inverse standard deviations, ``[batch, N]``.
    Return ``exp(-z² / 2)`` ``[batch, count, N]``, with ``z = (k + 1/2 - centre) slope``. A centre
    outside ``[0, count]`` is clamped to it.
    """
    nodes = torch.arange(count).to(centres)[:, None] + 0.5
    slopes = slopes[:, None] * math.sqrt(math.log2(math.e) / 2)  # as exp2 is much faster than exp
    z = torch.addcmul(-slopes * centres[:, None].clamp(0, count), nodes, slopes)
    exponents = torch.addcmul(z.new_zeros(()), z, z, value=-1, out=z)
    return exponents.clamp_min_(_LOG_FLOOR / math.log(2)).exp2_()
