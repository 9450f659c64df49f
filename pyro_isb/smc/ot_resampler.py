"""Resampling by entropic optimal transport (Corenflos et al., 2021)."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_isb._support.arrays import as_tensor, flatten, require_count, require_positive
from pyro_isb._support.random import draw_columns
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.smc.resampler import Resampled, Resampler, normalise
from pyro_isb.transport import implicit, sinkhorn

_NEGLIGIBLE = {torch.float32: 1e-10, torch.float64: 1e-30}  # a weight that takes no part
_FEW_DIMENSIONS = 16
_NEWTON_BELOW = 1e-4  # Sinkhorn steps crawl past this error, and Newton's take over


@dataclass(frozen=True)
class OTResampler(Resampler):
    """Moves each particle to the mean of those that the transport plan gives it.

    Call it with particles ``[N, *event]`` and log-weights ``[N]``, which need not be normalised.
    The output has the weighted mean and covariance of the input, and is differentiable with
    respect to particles and log-weights, in memory that does not depend on the solver's steps.

    Args:
        epsilon: The entropic blur. The cost is the mean squared difference per coordinate, in
            standard deviations of the particles, so ε is free of units and of dimension.
        tolerance: The L1 error allowed in the plan's weight marginal. By default 0.001, or 1e-10
            for float64 inputs that require a gradient.
        max_steps: The Sinkhorn steps after which it gives up, with a warning.
        correct_shrinkage: Whether to restore the covariance that averaging removes.
        average_up_to: In more dimensions than this, averages would be a blur. Each particle then
            becomes a copy of one drawn from its row of the plan, with only the mean and variance
            of each coordinate corrected; the draw has no gradient.
        block_size: More particles than this are transported in random blocks of equal weight.

    Example:
        >>> particles = torch.randn(100, 2)
        >>> isb.OTResampler()(particles, -particles[:, 0] ** 2).shape
        torch.Size([100, 2])
    """

    epsilon: float = 0.01
    tolerance: float | None = None
    max_steps: int = 5000
    correct_shrinkage: bool = True
    average_up_to: int = _FEW_DIMENSIONS
    block_size: int = 2048

    def __post_init__(self) -> None:
        require_positive(self.epsilon, "epsilon")
        if self.tolerance is not None:
            require_positive(self.tolerance, "tolerance")
        require_count(self.max_steps, "max_steps")
        require_count(self.block_size, "block_size", minimum=2)

    def cost(self, particles: Tensor) -> Tensor:
        """Return the cost matrix ``[N, N]`` that ``epsilon`` refers to.

        Args:
            particles: ``[N, *event]``.

        Example:
            >>> isb.OTResampler().cost(torch.randn(5, 2)).shape
            torch.Size([5, 5])
        """
        points = self._standardise(flatten(as_tensor(particles, "particles")))
        return sinkhorn.squared_distances(points, points)

    def plan(self, particles: Tensor, log_weights: Tensor) -> Tensor:
        """Return the uncorrected plan ``[N, N]``: rows sum to ``1/N``, columns to the weights.

        Args:
            particles: ``[N, *event]``.
            log_weights: ``[N]``, up to a constant.

        Example:
            >>> plan = isb.OTResampler().plan(torch.randn(5, 2), torch.zeros(5))
        """
        cost, log_weights = self.cost(particles) / self.epsilon, normalise(log_weights)
        kept = log_weights.exp() > _NEGLIGIBLE[cost.dtype]
        solution = self._solve(cost[:, kept], log_weights[kept], self.tolerance or 1e-3)
        plan = torch.zeros_like(cost)
        plan[:, kept] = solution.transition / len(cost)
        return plan

    def resample(
        self, particles: Tensor, log_weights: Tensor, carry: Tensor | None = None
    ) -> Resampled:
        flat, log_weights = flatten(particles), log_weights.to(particles.dtype)  # (N, d), (N,)
        tracked = particles.requires_grad or log_weights.requires_grad
        precise = tracked and particles.dtype == torch.float64
        tolerance = self.tolerance or (1e-10 if precise else 1e-3)
        points = self._standardise(flat) / math.sqrt(self.epsilon)
        origin = flat[log_weights.argmax()].detach()  # keeps offsets out of the rounding
        values = torch.stack([flat] if carry is None else [flat, flatten(carry)], 1) - origin

        moved, error, steps = torch.empty_like(values), 0.0, 0  # (N, 1 or 2, d)
        for targets, sources, log_shares in self._blocks(log_weights):
            moved[targets], block_error, block_steps = self._transport(
                points[targets], points[sources], log_shares, values[sources], tolerance
            )
            error, steps = max(error, block_error), max(steps, block_steps)
        if self.correct_shrinkage:
            moved = restore_moments(moved, values[:, 0], log_weights, self._averages(flat))
        results = [part.reshape(particles.shape) for part in (moved + origin).unbind(1)]
        return Resampled(results[0], None if carry is None else results[1], error, steps)

    def _averages(self, flat: Tensor) -> bool:
        return flat.shape[1] <= self.average_up_to

    def _standardise(self, flat: Tensor) -> Tensor:
        centred = flat.double() - flat.double().mean(0)
        variance = centred.square().mean(0)
        if flat.shape[1] > _FEW_DIMENSIONS:  # such as pixels, of which some hold only noise
            variance = variance.mean()
        scale = (flat.shape[1] * torch.where(variance > 0, variance, 1.0)).sqrt()
        return (centred / scale).to(flat.dtype)

    def _blocks(self, log_weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield target indices, source indices, and the sources' normalised log-weights."""
        count, device = len(log_weights), log_weights.device
        negligible = _NEGLIGIBLE[log_weights.dtype]
        if count <= self.block_size:
            sources = (log_weights.exp() > negligible).nonzero()[:, 0]
            yield torch.arange(count, device=device), sources, log_weights[sources].log_softmax(0)
            return
        # Line the weights up in a fixed shuffled order, and cut the line into equal parts.
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu")
        order = order.to(device)
        weights = log_weights[order].double().softmax(0)
        upper, done = weights.cumsum(0), 0
        for targets in order.tensor_split(math.ceil(2 * count / self.block_size)):
            low, high = done / count, (done + len(targets)) / count
            shares = (upper.clamp(low, high) - (upper - weights).clamp(low, high)) / (high - low)
            kept, done = shares > max(negligible, 1e-12), done + len(targets)
            yield targets, order[kept], shares[kept].log().to(log_weights.dtype)

    def _transport(
        self, targets: Tensor, sources: Tensor, log_shares: Tensor, values: Tensor, tolerance: float
    ) -> tuple[Tensor, float, int]:
        with torch.no_grad():
            cost = sinkhorn.squared_distances(targets, sources)
            solution = self._solve(cost, log_shares, tolerance)
        if not self._averages(targets):
            moved = values[draw_columns(solution.transition)[:, 0]]
        elif torch.is_grad_enabled() and (log_shares.requires_grad or targets.requires_grad):
            arguments = (targets, sources, log_shares, solution.potential, values)
            moved = checkpoint(_average, *arguments, use_reentrant=False)
        else:
            moved = torch.tensordot(solution.transition, values, 1)
        return moved, solution.error, solution.steps

    def _solve(self, cost: Tensor, log_weights: Tensor, tolerance: float) -> sinkhorn.Solution:
        newton = cost.dtype == torch.float64 and tolerance < _NEWTON_BELOW
        goal = _NEWTON_BELOW if newton else tolerance
        weights = log_weights.exp().to(cost.dtype)
        solution = sinkhorn.solve(cost, weights, tolerance=goal, max_steps=self.max_steps)
        if newton:
            potential, error = implicit.polish(cost, log_weights, solution.potential, tolerance)
            transition = (potential + log_weights - cost).softmax(1)
            solution = sinkhorn.Solution(transition, potential, error, solution.steps)
        if not solution.error <= tolerance:
            warnings.warn(
                f"OT resampling did not converge: the marginal error is {solution.error:.2g} after "
                f"{solution.steps} steps, above the tolerance {tolerance:g}. Raise `epsilon` or "
                "`max_steps`.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return solution


def _average(
    targets: Tensor, sources: Tensor, log_weights: Tensor, potential: Tensor, values: Tensor
) -> Tensor:
    cost = sinkhorn.squared_distances(targets, sources)
    return torch.tensordot(implicit.transition(cost, log_weights, potential), values, 1)


def restore_moments(moved: Tensor, original: Tensor, log_weights: Tensor, full: bool) -> Tensor:
    """Map ``moved[:, 0]`` affinely onto the weighted moments; the rest of ``moved`` follows."""
    weights, points = log_weights.double().softmax(0), original.double()
    mean = weights @ points  # (d,)
    wanted, found = points - mean, moved.double() - moved[:, 0].double().mean(0)
    variance = weights @ wanted.square()
    scale = torch.where(variance > 1e-200, variance, 1.0).sqrt()
    wanted, found = wanted / scale, found / scale
    jitter = 1e-12  # directions in which the cloud is flat stay as they are
    if full:
        floor = jitter * torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
        goal = torch.linalg.cholesky((weights * wanted.T) @ wanted + floor)
        now = torch.linalg.cholesky(found[:, 0].T @ found[:, 0] / len(found) + floor)
        found = found @ torch.linalg.solve_triangular(now, goal, upper=False, left=False).T
    else:
        ratio = (weights @ wanted.square() + jitter) / (found[:, 0].square().mean(0) + jitter)
        found = found * ratio.sqrt()
    return (mean + scale * found).to(moved.dtype)
