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

_NEGLIGIBLE = {torch.float32: 1e-10, torch.float64: 1e-30}  # smaller weights are dropped
_FEW_DIMENSIONS = 16
_NEWTON_BELOW = 1e-4  # below this marginal error Sinkhorn is slow, and Newton's method takes over


@dataclass(frozen=True)
class OTResampler(Resampler):
    """A differentiable resampler by entropic optimal transport (Corenflos et al., 2021).

    With ``P`` the transport plan from equal weights to the particles' weights, particle ``i``
    moves to the average ``N Σ_j P_ij x_j``.

    Call it with particles ``[N, *event]`` and log-weights ``[N]``, which need not be normalised.
    The output has the weighted mean and covariance of the input, and is differentiable with
    respect to particles and log-weights, in memory that does not depend on the solver's steps.

    Args:
        epsilon: The entropic regularisation. The cost is the mean squared difference per
            coordinate, in standard deviations of the particles, so ε is free of units and of
            dimension.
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
        """Return the transport cost ``[N, N]`` between the particles, on the scale of ``epsilon``.

        It is the mean squared difference per coordinate, in standard deviations of the particles.
        In more than 16 dimensions, all coordinates share one pooled standard deviation.

        Args:
            particles: ``[N, *event]``.

        Example:
            >>> isb.OTResampler().cost(torch.randn(5, 2)).shape
            torch.Size([5, 5])
        """
        points = self._standardise(flatten(as_tensor(particles, "particles")))
        return sinkhorn.squared_distances(points, points)

    def plan(self, particles: Tensor, log_weights: Tensor) -> Tensor:
        """Return the transport plan ``[N, N]``: rows sum to ``1/N``, and columns to the weights.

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
        flat = flatten(particles)  # (N, d)
        log_weights = log_weights.to(particles.dtype)
        needs_gradient = particles.requires_grad or log_weights.requires_grad
        precise = needs_gradient and particles.dtype == torch.float64
        tolerance = self.tolerance or (1e-10 if precise else 1e-3)
        points = self._standardise(flat) / math.sqrt(self.epsilon)
        origin = flat[log_weights.argmax()].detach()  # subtracted to limit rounding error
        values = torch.stack([flat] if carry is None else [flat, flatten(carry)], 1) - origin

        moved = torch.empty_like(values)  # (N, 1 or 2, d)
        error, steps = 0.0, 0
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
        """Centre and scale particles ``[N, d]`` so that their variances sum to at most one.

        Each coordinate is divided by ``sqrt(d)`` times its standard deviation. In more than 16
        dimensions all coordinates share one scale.
        """
        centred = flat.double() - flat.double().mean(0)
        variance = centred.square().mean(0)
        if flat.shape[1] > _FEW_DIMENSIONS:  # such as pixels, of which some hold only noise
            variance = variance.mean()
        scale = (flat.shape[1] * torch.where(variance > 0, variance, 1.0)).sqrt()
        return (centred / scale).to(flat.dtype)

    def _blocks(self, log_weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Split the transport into independent problems of equal mass, if there are many particles.

        For each, yield the indices of the output particles (targets), the indices of the weighted
        input particles (sources), and the sources' log-weights, normalised within the block.
        """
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
        upper = weights.cumsum(0)
        done = 0
        for targets in order.tensor_split(math.ceil(2 * count / self.block_size)):
            low, high = done / count, (done + len(targets)) / count
            shares = (upper.clamp(low, high) - (upper - weights).clamp(low, high)) / (high - low)
            kept = shares > max(negligible, 1e-12)
            done += len(targets)
            yield targets, order[kept], shares[kept].log().to(log_weights.dtype)

    def _transport(
        self, targets: Tensor, sources: Tensor, log_shares: Tensor, values: Tensor, tolerance: float
    ) -> tuple[Tensor, float, int]:
        """Resample by entropic transport from weighted ``sources`` to equal-weight ``targets``.

        Return the targets' new values, the plan's marginal error and the number of Sinkhorn steps.
        ``log_shares`` are the sources' normalised log-weights. ``targets`` and ``sources`` are
        particle positions, whose squared distance is the cost over ε. Each target gets the average
        of the sources' ``values`` under its row of the plan; in many dimensions, one draw from that
        row.
        """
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
        """Solve entropic transport from equal weights to ``log_weights``, or warn of failure.

        ``cost`` is already divided by ε. In float64, Newton's method refines Sinkhorn's solution
        to a tight ``tolerance``.
        """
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
    """Return each target's average of the sources' ``values`` under the entropic transport plan.

    ``potential`` is the converged dual potential. Gradients pass by implicit differentiation.
    """
    cost = sinkhorn.squared_distances(targets, sources)
    return torch.tensordot(implicit.transition(cost, log_weights, potential), values, 1)


def restore_moments(moved: Tensor, original: Tensor, log_weights: Tensor, full: bool) -> Tensor:
    """Map resampled particles affinely onto the weighted mean and covariance of the ``original``.

    That undoes the shrinkage of averaging. With ``L_w`` and ``L`` the Cholesky factors of the
    weighted and the resampled covariance, ``x ← mean_w + L_w L⁻¹ (x − mean)``.

    Args:
        moved: ``[N, k, d]``. ``moved[:, 0]`` are the resampled particles, which define the map.
            The other ``k − 1`` vectors of each particle go through the same map.
        original: The particles before resampling, ``[N, d]``, with their ``log_weights`` ``[N]``.
        full: Whether to match the full covariance, or only each coordinate's variance.
    """
    weights = log_weights.double().softmax(0)
    points = original.double()
    mean = weights @ points  # (d,)
    before = points - mean
    after = moved.double() - moved[:, 0].double().mean(0)
    variance = weights @ before.square()
    scale = torch.where(variance > 1e-200, variance, 1.0).sqrt()
    before, after = before / scale, after / scale
    jitter = 1e-12  # directions with no variance stay as they are
    if full:
        ridge = jitter * torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
        L_w = torch.linalg.cholesky((weights * before.T) @ before + ridge)
        L = torch.linalg.cholesky(after[:, 0].T @ after[:, 0] / len(after) + ridge)
        after = after @ torch.linalg.solve_triangular(L, L_w, upper=False, left=False).T
    else:
        ratio = (weights @ before.square() + jitter) / (after[:, 0].square().mean(0) + jitter)
        after = after * ratio.sqrt()
    return (mean + scale * after).to(moved.dtype)
