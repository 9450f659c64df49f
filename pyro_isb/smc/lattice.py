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
from typing import NamedTuple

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
_DEPTH = {1: 16.0, 2: 11.0}  # the log mass below its peak at which the coarsest lattice ends
_LOG_FLOOR = -32.0  # of a weight or a Gaussian kernel, since subnormal numbers are slow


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
    offset: Tensor | float = 0.0,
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
            A finer lattice also reaches further into the tails.
        offset: The fraction of a cell by which the last lattice is shifted. A likelihood's leading
            aliasing error is a sine of it, and so cancels over evenly spaced offsets.

    Returns:
        The new particles ``[M, 1, *event]``, and their log-weights ``[M, 1]``.
    """
    edges = np.linspace(*span, kernel.solver.num_steps(span[1] - span[0]) + 1).tolist()
    noise_steps = [Step(start, end, end - start) for start, end in pairwise(edges)]
    stops = [span[0], *(step.time_at(0.5) for step in noise_steps), span[1]]
    inner_resolution = math.sqrt(resolution * RESOLUTIONS[0])
    depth = _DEPTH[kernel.example.numel()] * (resolution / RESOLUTIONS[0]) ** 0.25
    drift_solver = replace(kernel.solver, halvings=0)
    for (before, after), noise_step in zip(pairwise(stops), [*noise_steps, None], strict=True):
        steps = drift_solver.steps(before, after, kernel.breaks)
        path = kernel.path(x, steps)
        x = path[-1]
        if rate is not None:
            log_weights = log_weights + log_growth(rate, path, steps, kernel.example.dim())
        if noise_step is not None:
            deviations = flatten(kernel.deviation(x, noise_step).expand_as(x))
            is_last = noise_step is noise_steps[-1]
            own, shift = (resolution, offset) if is_last else (inner_resolution, 0.0)
            mixture = flatten(x), deviations, log_weights[:, 0]
            nodes, log_masses = diffuse(*mixture, own, depth, shift)
            x = kernel.confined(nodes.view(-1, 1, *kernel.example.shape))
            log_weights = log_masses[:, None]
    return x, log_weights


def diffuse(
    means: Tensor,
    deviations: Tensor,
    log_weights: Tensor,
    resolution: float,
    depth: float,
    offset: Tensor | float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Discretise the Gaussian mixture ``Σ_i w_i N(μ_i, diag σ_i²)`` on a lattice that covers it.

    Each axis is standardised by the weighted means of μ and σ, to ``y``. Where σ grows in the
    tails, roughly as ``sqrt(1 + κ² y²)``, so does the spacing: the nodes are uniform in Lamperti's
    transform ``u = asinh(κ y) / κ``.

    Args:
        means: ``[N, d]``, like ``deviations``, with d at most 2.
        log_weights: ``[N]``.
        resolution: The number of nodes per unit of ``u``, up to a limit on their total.
        depth: The lattice ends where the log mass is this far below its peak.
        offset: The fraction of a cell by which it is shifted along each axis.

    Returns:
        The nodes ``[M, d]``, and the logs of their masses ``[M]``.
    """
    # With the coordinates first, every operation runs along the particles.
    means, deviations = means.T.contiguous(), deviations.T.contiguous()
    log_weights = log_weights.where((means + deviations).sum(0).isfinite(), -math.inf)
    means, deviations = means.nan_to_num(0, 0, 0), deviations.nan_to_num(0, 0, 0)
    peak = log_weights.amax()
    weights = (log_weights - peak).clamp_min(_LOG_FLOOR).exp()
    headroom = (depth + log_weights - peak).clamp_min(0)

    centre, unit = ((x * weights).sum(1, keepdim=True) / weights.sum() for x in (means, deviations))
    y, widths = (means - centre) / unit, deviations / unit
    # Least squares for widths² = 1 + κ² y², in which the tails count too.
    leverage = headroom * y.square()
    slope = (leverage * (widths.square() - 1)).sum(1) / (leverage * y.square()).sum(1)
    kappa = slope.nan_to_num(0).clamp_min(1e-12).sqrt()[:, None]

    reach = (widths * (2 * headroom).sqrt()).where(headroom > 0, -math.inf)
    ends = torch.stack([(y - reach).amin(1), (y + reach).amax(1)], 1)
    u_ends = (kappa * ends).asinh() / kappa
    counts = [
        math.ceil(resolution * np.clip(quantile_of_batch(extent, 1), *_NODES[len(means)]))
        for extent in u_ends[:, 1] - u_ends[:, 0]
    ]
    u_ends = u_ends + offset * u_ends.diff() / u_ends.new_tensor(counts)[:, None]
    deposit = partial(_deposit, counts, depth)
    inside = y.clamp(ends[:, :1], ends[:, 1:])
    nodes, masses = on_whole_batch(deposit, u_ends, kappa, inside, widths, weights[None])
    return (centre + unit * nodes).T, masses.log() + peak


def _deposit(counts: list[int], depth: float, *parts: Tensor) -> tuple[Tensor, Tensor]:
    """Share each Gaussian's weight among a lattice's cells, in proportion to its mass in each.

    The Gaussians factorise over the axes, so the sum over them is a matrix product.

    Args:
        counts: The number of cells along each of the ``d`` axes.
        depth: Nodes whose log mass is this far below the largest are dropped.
        parts: The axes' ends in ``u`` ``[*batch, d, 2]`` and their ``κ`` ``[*batch, d, 1]``, as in
            :func:`diffuse`; the Gaussians' means and standard deviations ``[*batch, d, N]``; and
            their weights ``[*batch, 1, N]``.

    Returns:
        The nodes ``[*batch, d, M]``, and their masses ``[*batch, M]``.
    """
    batch = torch.broadcast_shapes(*(x.shape[:-2] for x in parts))
    u_ends, kappa, means, widths, weights = (
        x.expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in parts
    )
    axes = [_Axis.of(count, u_ends[:, k], kappa[:, k]) for k, count in enumerate(counts)]
    size = max(1, _BLOCK_ENTRIES // (max(counts) * means.shape[2]))
    widths = widths.maximum(
        _MIN_WIDTH * u_ends.diff() / means.new_tensor(counts)[:, None] * _stretch(kappa * means)
    )

    def masses_of(rows: slice) -> Tensor:
        first = axes[0].gaussians(rows, means[rows, 0], widths[rows, 0])
        shares = weights[rows] / first.sum(1, keepdim=True)
        if len(axes) == 2:
            second = axes[1].gaussians(rows, means[rows, 1], widths[rows, 1])
            shares = second.mul_(shares / second.sum(1, keepdim=True))
        return (first @ shares.mT).flatten(1)

    masses = torch.cat([masses_of(slice(k, k + size)) for k in range(0, len(means), size)])
    is_kept = masses > math.exp(-depth) * masses.amax(1, keepdim=True)
    masses, kept = masses.topk(max(1, int(is_kept.sum(1).max())), sorted=False)
    indices = torch.unravel_index(kept, counts)
    nodes = torch.stack([axis.nodes.gather(1, k) for axis, k in zip(axes, indices, strict=True)], 1)
    return nodes.view(*batch, *nodes.shape[1:]), masses.view(*batch, -1)


def _stretch(scaled: Tensor) -> Tensor:
    """Return ``dy / du = sqrt(1 + κ² y²)``, from ``scaled = κ y``."""
    return (1 + scaled.square()).sqrt()


class _Axis(NamedTuple):
    """A lattice's ``nodes`` on one axis, and their cells' relative widths, ``[batch, count]``."""

    nodes: Tensor
    cell_widths: Tensor

    @classmethod
    def of(cls, count: int, u_ends: Tensor, kappa: Tensor) -> "_Axis":
        """Return the middles ``y = sinh(κ u) / κ`` of ``count`` equal cells between ``u_ends``."""
        fractions = (torch.arange(count).to(kappa) + 0.5) / count
        scaled = (kappa * u_ends[:, :1].lerp(u_ends[:, 1:], fractions)).sinh()
        return cls(scaled / kappa, _stretch(scaled))

    def gaussians(self, rows: slice, means: Tensor, deviations: Tensor) -> Tensor:
        """Return N Gaussians' unnormalised masses in the cells, ``[rows, count, N]``.

        ``means`` and ``deviations`` ``[rows, N]`` belong to the slice ``rows`` of the batch.
        """
        slopes = math.sqrt(math.log2(math.e) / 2) / deviations[:, None]  # exp2 is faster than exp
        z = torch.addcmul(-slopes * means[:, None], self.nodes[rows, :, None], slopes)
        exponents = torch.addcmul(self.cell_widths[rows, :, None].log2(), z, z, value=-1, out=z)
        return exponents.clamp_min_(_LOG_FLOOR / math.log(2)).exp2_()
