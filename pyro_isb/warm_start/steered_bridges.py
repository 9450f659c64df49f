"""Bridges of a reference whose noise depends on the state, is correlated, or is partly zero.

A path is a function of its start and of standard normal noise. That noise is drawn freely, and
Gauss-Newton steps of minimum norm then change it until the path ends at its coupled end point. This
is exact wherever a change of variables makes the equation linear, as for geometric Brownian motion,
and close for other smooth ones.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.memory import STORED_ENTRIES
from pyro_isb.equation.solver import Step
from pyro_isb.errors import DivergenceError
from pyro_isb.model.problem import Problem
from pyro_isb.smc.starts import whitener
from pyro_isb.transport import pairing
from pyro_isb.warm_start.bridges import StoredBridges
from pyro_isb.warm_start.segments import Segment

_NEWTON_STEPS = 8
_TOLERANCE = 0.01  # norm of the change of the noise, below which Newton's method stops
_RIDGE = 1e-6  # relative to the end point's covariance, so that a noiseless direction is left alone


class SteeredBridges(StoredBridges):
    """Stored paths of the reference, whose noise is adjusted to end each at a coupled point.

    Each segment's coupling is solved on at most ``blocks`` minibatches of its clouds.
    """

    def __init__(self, problem: Problem, segments: Sequence[Segment], blocks: int) -> None:
        super().__init__(problem, segments)
        self.problem, self.blocks = problem, blocks
        self.kernel = problem.reference
        entries = max(s.end - s.start for s in segments) * problem.example.numel() ** 2
        self.count = max(256, min(blocks * pairing.BLOCK, STORED_ENTRIES // entries))
        self._fill_bank(problem, segments)
        self.variances = problem.step_variances(self.bank[:, :4, 0].flatten(0, 1))

    def _segment_bank(self, segment: Segment) -> tuple[Tensor, Tensor]:
        """Draw the segment's bridges by steering; copies replace any that are not finite."""
        times = self.problem.grid.times[segment.start : segment.end + 1].tolist()
        steps = [Step(start, end, end - start) for start, end in pairwise(times)]
        expected, noisy = (
            self._path(segment.first, steps, noise_scale * self._noise(segment.first, steps))[-1]
            for noise_scale in (0, 1)
        )
        whitened = self._whitened(expected, noisy, segment.last, steps[len(steps) // 2])
        pairs, log_mass = segment.pair(*whitened, self.count, self.blocks, expected)
        path, noise, jacobians = self._steer(
            segment.first[pairs[:, 0]], segment.last[pairs[:, 1]], steps
        )

        # A target is the path's step, less the part of its noise that is independent of the end
        # point. That keeps the target's conditional mean, and lowers its variance.
        def unexplained_increments(x: Tensor, explained: Tensor) -> Tensor:
            parts = zip(x, steps, noise - explained.view_as(noise), strict=True)
            return torch.stack([self.kernel.increment(*part) for part in parts])

        forward_noise = _conditional_noise(jacobians.flip(0), flatten(noise, 2).flip(0)).flip(0)
        backward_noise = _conditional_noise(jacobians, flatten(noise, 2))
        lengths = self.lengths[segment.start : segment.end, None]
        zero = torch.zeros_like(path[:1])
        forward = (path.diff(dim=0) - unexplained_increments(path[:-1], forward_noise)) / lengths
        backward = (unexplained_increments(path[1:], backward_noise) - path.diff(dim=0)) / lengths
        bank = torch.stack([path, torch.cat([forward, zero]), torch.cat([zero, backward])], 2)
        finite = flatten(bank.transpose(0, 1)).isfinite().all(1).nonzero()[:, 0]
        if not len(finite):
            raise DivergenceError(
                f"No path of the warm start stays finite from time {times[0]:g} to {times[-1]:g}: "
                "the dynamics blow up, or are too stiff for the time step. Check the drift and the "
                "`diffusion` at and beyond the data, or raise `num_steps`."
            )
        kept = finite[torch.arange(self.count, device=finite.device) % len(finite)]
        return bank[:, kept], log_mass[kept]

    def _noise(self, x: Tensor, steps: Sequence[Step]) -> Tensor:
        """Draw standard normal noise ``[len(steps), *x.shape]``."""
        return x.new_empty(len(steps), *x.shape).normal_()

    def _path(self, x: Tensor, steps: Sequence[Step], noise: Tensor) -> Tensor:
        """Integrate the reference from ``x``, given standard normal ``noise`` for each step.

        Return ``[len(steps) + 1, *x.shape]``. The solver's substeps divide a step's Brownian
        increment in proportion to their lengths.
        """
        path = [x]
        for step, draws in zip(steps, noise.unbind(), strict=True):
            substeps = self.kernel.steps(step.start, step.end)
            substep_noise = [draws * (substep.length / step.length) ** 0.5 for substep in substeps]
            path.append(self.kernel.path(path[-1], substeps, substep_noise)[-1])
        return torch.stack(path)

    def _whitened(
        self, expected: Tensor, noisy: Tensor, last: Tensor, step: Step
    ) -> tuple[Tensor, Tensor]:
        """Map ``expected`` and ``last`` to flat ``a`` and ``b`` whose cost is about ``|a − b|²/2``.

        That cost is minus the log transition density over the segment. Each coordinate is first
        mapped by Lamperti's transform ``∫ dx / g(x)``, with the diffusion ``g`` of ``step``. The
        results are then whitened by the covariance of ``noisy − expected``.

        Args:
            expected: The end points of the reference's paths without noise.
            noisy: The end points from the same starts with noise.
            last: The cloud at the end of the segment.
        """
        points = torch.cat([expected, noisy, last])
        points = points.where(points.isfinite(), last.mean(0))
        deviations = flatten(self.kernel.deviation(points, step).expand_as(points)).double()
        median = deviations.median(0).values
        inverse_g = (median / deviations.maximum(median / 100)).nan_to_num(1.0)
        ranked, order = flatten(points / self.problem.spread).double().sort(0)
        inverse_g = inverse_g.gather(0, order)
        trapezoids = ranked.diff(dim=0) * (inverse_g[1:] + inverse_g[:-1]) / 2
        transformed = trapezoids.cumsum(0)
        transformed = torch.zeros_like(ranked).scatter_(0, order[1:], transformed)
        a, a_noisy, b = transformed.split([len(expected), len(noisy), len(last)])
        residuals = a_noisy - a
        residuals = residuals - residuals.mean(0) + _RIDGE**0.5 * torch.randn_like(residuals)
        matrix = whitener(residuals, 1 / len(residuals))[0]
        return a @ matrix, b @ matrix

    def _steer(self, first: Tensor, last: Tensor, steps: Sequence[Step]) -> tuple[Tensor, ...]:
        """Draw paths of the reference from the states ``first`` to the paired states ``last``.

        The noise is drawn freely, and up to eight Gauss-Newton steps then adjust it, so the ends
        are met only approximately. Return the paths, their standard normal noise, and the Jacobians
        ``[steps, n, d, d]`` of the end point with respect to each step's noise. The Jacobians are
        taken along the path of least noise between the two ends. Along a noisy path they would
        depend on the noise that they condition.
        """
        spread = self.problem.spread

        def solved(noise: Tensor, jacobians: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
            """Adjust ``noise`` until the paths end at ``last``; return paths, noise and Jacobians.

            Given ``jacobians`` are held fixed. Otherwise they are recomputed at each Newton step.
            """
            recompute = jacobians is None
            for number in range(_NEWTON_STEPS):
                with torch.set_grad_enabled(recompute):
                    path = self._path(first, steps, noise.requires_grad_(recompute))
                    if recompute:
                        jacobians = _jacobians(flatten(path[-1] / spread), noise)
                assert jacobians is not None
                path, noise = path.detach(), noise.detach()
                end_gap = flatten((last - path[-1]) / spread).nan_to_num(0, 0, 0)
                change = _minimum_norm_noise(jacobians, end_gap)
                norm = change.square().sum((0, 2), keepdim=True).sqrt()
                if number == _NEWTON_STEPS - 1 or norm.quantile(0.99) < _TOLERANCE:
                    break
                limit = (
                    2.0 ** (number + 1) if recompute else 1.0
                )  # trust region, in standard deviations
                noise = noise + (change * (limit / norm).clamp_max(1)).view_as(noise)
            assert jacobians is not None
            return path, noise, jacobians

        free_noise = self._noise(first, steps)
        _, least_noise, jacobians = solved(0 * free_noise, None)
        end_shift = (jacobians @ flatten(free_noise, 2)[..., None])[..., 0].sum(0)
        # Project out the part of the free noise that moves the end point, to first order.
        projection = _minimum_norm_noise(jacobians, end_shift).view_as(free_noise)
        return solved(least_noise + free_noise - projection, jacobians)


def _jacobians(ends: Tensor, noise: Tensor) -> Tensor:
    """Return the Jacobians ``[steps, n, d, d]`` of ``ends`` ``[n, d]`` in each step's ``noise``."""
    rows = [torch.autograd.grad(end.sum(), noise, retain_graph=True)[0] for end in ends.unbind(1)]
    return torch.stack([flatten(row, 2) for row in rows], 2).nan_to_num(0, 0, 0)


def _minimum_norm_noise(jacobians: Tensor, shifts: Tensor) -> Tensor:
    """Return the smallest noise ``[steps, n, d]`` that moves paths' ends by ``shifts`` ``[n, d]``.

    To first order it is ``ξ_k = J_kᵀ (Σ_j J_j J_jᵀ)⁻¹ shift``, where ``J_k`` is the Jacobian of the
    end point with respect to the noise of step ``k``.
    """
    multipliers = _solve((jacobians @ jacobians.mT).sum(0), shifts)
    return (jacobians.mT @ multipliers[..., None])[..., 0]


def _conditional_noise(jacobians: Tensor, noise: Tensor) -> Tensor:
    """Return ``E[ξ_k | e_k]`` for each step's standard normal ``noise`` ``ξ``, ``[steps, n, d]``.

    ``e_k = Σ_{j≤k} J_j ξ_j`` is what the steps up to ``k`` add to the end point, whose
    ``jacobians`` are ``J``. The result is ``J_kᵀ (Σ_{j≤k} J_j J_jᵀ)⁻¹ e_k``.
    """
    e = (jacobians @ noise[..., None])[..., 0].cumsum(0)
    multipliers = _solve((jacobians @ jacobians.mT).cumsum(0), e)
    return (jacobians.mT @ multipliers[..., None])[..., 0]


def _solve(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return ``(matrices + ridge)⁻¹ vectors``, where a small ridge allows singular covariances."""
    variances = matrices.diagonal(dim1=-2, dim2=-1).double()
    ridge = torch.diag_embed(_RIDGE * (variances + variances.mean(-1, keepdim=True)) + 1e-30)
    return torch.linalg.solve_ex(matrices + ridge, vectors.double())[0].to(vectors)
