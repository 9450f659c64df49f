"""Bridges of a reference with a drift, stored as a bank of whole paths.

Each path is a bridge of a linear Gaussian chain. The chain's matrices come from one linearisation
of the drift, which the whole cloud shares; its offsets are the path's own, and make the drift
exact along a noise-free path between its end points. So the bridges are exact for an affine drift,
and close wherever the drift is smooth on the scale of the noise. Where it is not, importance
resampling corrects them, with weights that are rescaled to keep both clouds as the marginals.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.memory import STORED_ENTRIES
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.smc.resampler import effective_sample_size, systematic_indices, temper_weights
from pyro_isb.transport import pairing
from pyro_isb.warm_start.bridges import StoredBridges
from pyro_isb.warm_start.linear_sde import LinearChain, linearised
from pyro_isb.warm_start.segments import Segment

_ROUNDS = 8  # batches of importance resampling, each with new end points
_CANDIDATES = 128  # proposed paths per starting point
_TOLERATED_ERROR = 0.2  # of the linearised bridges, in standard deviations of their marginal
_MIN_ESS = 0.03  # as a fraction of the proposed paths


class DriftingBridges(StoredBridges):
    """Paths of a reference with a drift, conditioned on coupled points of neighbouring clouds.

    Each segment's coupling is solved on at most ``blocks`` minibatches of its clouds.
    """

    def __init__(self, problem: Problem, segments: Sequence[Segment], blocks: int) -> None:
        super().__init__(problem, segments)
        self.problem, self.blocks = problem, blocks
        self.process = problem.process(problem.reference)
        entries = len(self.index_of) * problem.example.numel()
        self.max_paths = max(256, min(blocks * 4 * pairing.BLOCK, STORED_ENTRIES // entries))
        self.count = min(self.max_paths, blocks * pairing.BLOCK)
        self._fill_bank(problem, segments)

    def _segment_bank(self, segment: Segment) -> tuple[Tensor, Tensor]:
        """Draw the segment's bridges under a linearisation of the drift.

        Where that is poor, and there are no tracks and no growth, they are redrawn by importance
        resampling.
        """
        start, end = segment.start, segment.end
        first, last = flatten(segment.first).double(), flatten(segment.last).double()
        noiseless = self._noiseless_paths(start, end, first, last)
        shared = self._linearise(start, noiseless, last)
        expected = noiseless[-1].view_as(segment.first)
        whitened = shared.whiten(noiseless[-1], last)
        pairs, log_mass = segment.pair(
            *whitened, self.count, self.blocks, expected.to(segment.first)
        )
        a, b = first[pairs[:, 0]], last[pairs[:, 1]]
        # Bend the noise-free path from a to end at b, and make the drift exact along the result.
        nominal = noiseless[:, pairs[:, 0]]
        nominal = self._with_means(shared, nominal, nominal[1:]).bridge(a, b, noisy=False)[0]
        means = torch.stack([self._reference_mean(x, k) for k, x in enumerate(nominal[:-1], start)])
        chain = self._with_means(shared, nominal, means)
        path, next_means = chain.bridge(a, b)
        previous_means = chain.previous_means(path)
        may_recouple = not segment.tracked and self.problem.growth is None
        if (
            may_recouple
            and self._linearisation_error(chain, start, path, nominal) > _TOLERATED_ERROR
        ):
            corrected = self._resampled_paths(shared, start, first, last)
            if corrected is not None:
                path, next_means, previous_means = corrected, corrected[1:], corrected[:-1]
        lengths = self.lengths[start:end].reshape(-1, 1, 1)
        zero = torch.zeros_like(path[:1])
        forward = torch.cat([(next_means - path[:-1]) / lengths, zero])
        backward = torch.cat([zero, (previous_means - path[1:]) / lengths])
        parts = [part.to(self.problem.example.dtype) for part in (path, forward, backward)]
        bank = torch.stack(parts, 2).reshape(len(path), self.count, 3, *self.problem.example.shape)
        return bank, log_mass

    def _reference_mean(self, x: Tensor, step: int) -> Tensor:
        """Return the mean of the reference's grid ``step`` from flat float64 states ``[m, d]``."""
        states = x.to(self.problem.example.dtype).reshape(-1, *self.problem.example.shape)
        return x + flatten(self.process.moments(states, step + 1)[0] - states).double()

    def _noiseless_paths(self, start: int, end: int, first: Tensor, last: Tensor) -> Tensor:
        """Integrate the drift from the points ``first``, from grid index ``start`` to ``end``.

        The paths ``[end − start + 1, m, d]`` are clipped to a wide box around both clouds,
        ``first`` and ``last``, so that they stay finite.
        """
        both = torch.cat([first, last])
        paths = [first]
        margin = 10 * (both.amax(0) - both.amin(0) + self.problem.spread.flatten())
        low, high = both.amin(0) - margin, both.amax(0) + margin
        for step in range(start, end):
            mean = self._reference_mean(paths[-1], step)
            paths.append(torch.where(mean.isnan(), paths[-1], mean).clamp(low, high))
        return torch.stack(paths)

    def _linearise(self, start: int, noiseless: Tensor, last: Tensor) -> LinearChain:
        """Fit one linear Gaussian chain to the reference, on the segment from grid index ``start``.

        Each step's mean is regressed on states about where the bridges will pass: the ``noiseless``
        paths ``[n + 1, m, d]``, jittered, and shifted linearly in time to end in the cloud
        ``last``.
        """
        steps = len(noiseless) - 1
        count = max(pairing.BLOCK // 2, 2 * last.shape[1])
        variances = flatten(self.variances[start : start + steps]).double()
        noiseless = marginals.draw(noiseless.transpose(0, 1), count).transpose(0, 1)
        end_gap = marginals.draw(last, count) - noiseless[-1]
        noise = torch.randn_like(end_gap) * variances.sum(0).sqrt() / 2
        states = (noiseless[k] + k / steps * end_gap + noise for k in range(steps))
        fits = [linearised(x, self._reference_mean(x, k)) for k, x in enumerate(states, start)]
        matrices, shifts = map(torch.stack, zip(*fits, strict=True))
        return LinearChain(matrices, shifts, variances)

    @staticmethod
    def _with_means(chain: LinearChain, paths: Tensor, means: Tensor) -> LinearChain:
        """Return ``chain`` with offsets for each path, under which its steps have given ``means``.

        ``paths`` is ``[n + 1, m, d]``, and the step from ``paths[k]`` gets the mean ``means[k]``.
        """
        return LinearChain(chain.matrices, means - paths[:-1] @ chain.matrices.mT, chain.variances)

    def _linearisation_error(
        self, chain: LinearChain, start: int, path: Tensor, nominal: Tensor
    ) -> float:
        """Estimate how far the bridges ``path`` of ``chain`` lie from those of the true reference.

        The result, in standard deviations of the marginal at the segment's middle, is::

            min(1, sd(log w)) sd(path − nominal) / sd(path)

        ``w`` are the importance weights of :meth:`_log_weights`, and ``nominal`` the paths without
        noise. Both sets of paths are ``[n + 1, m, d]``, from the grid index ``start``, and are
        compared at their middle time.
        """
        subset = LinearChain(chain.matrices, chain.shifts[:, :256], chain.variances)
        weight_deviation = self._log_weights(subset, start, path[:, :256]).std().clamp_max(1)
        middle = len(path) // 2
        scale = chain.variances.sum(0).sqrt()
        noise_variance = ((path - nominal)[middle] / scale).var(0).sum()
        total_variance = (path[middle] / scale).var(0).sum()
        return float(weight_deviation * (noise_variance / total_variance).sqrt())

    def _log_weights(self, chain: LinearChain, start: int, path: Tensor) -> Tensor:
        """Return log importance weights ``[m]`` of the reference against the proposal ``chain``.

        Each is the log ratio of their transition densities along one of the paths
        ``[n + 1, m, d]``, which begin at the grid index ``start``.
        """
        total = torch.zeros_like(path[0, :, 0])
        for step, variance in enumerate(chain.variances):
            linear_residual = path[step + 1] - chain.mean(path[step], step)
            true_residual = path[step + 1] - self._reference_mean(path[step], start + step)
            total += ((linear_residual.square() - true_residual.square()) / (2 * variance)).sum(1)
        return total.nan_to_num(-1e30, -1e30, -1e30)

    def _resampled_paths(
        self, chain: LinearChain, start: int, first: Tensor, last: Tensor
    ) -> Tensor | None:
        """Draw the reference's bridges from cloud ``first`` to ``last`` by importance resampling.

        The proposals are bridges of the linearised ``chain``, from the grid index ``start``, and
        the weights are rescaled to keep both marginals. Return paths ``[n + 1, count, d]``, drawn
        in eight batches. If the effective sample size is under 3% in the first batch, warn and
        return ``None``; in a later batch, temper the weights instead.
        """
        size = max(1, self.max_paths // _CANDIDATES)
        paths: list[Tensor] = []
        for batch in torch.empty(self.count, device="cpu").tensor_split(_ROUNDS):
            a, b = marginals.draw(first, size), marginals.draw(last, size)
            pairs = pairing.pair(*chain.whiten(chain.expected(a), b), size * _CANDIDATES, 1)
            path, _ = chain.bridge(a[pairs[:, 0]], b[pairs[:, 1]])
            log_weights = _balance(self._log_weights(chain, start, path), pairs, size)
            if effective_sample_size(log_weights) < _MIN_ESS * len(pairs):
                if not paths:
                    warnings.warn(
                        "The drift is far from linear on the scale of the noise, so the warm start "
                        "follows it only roughly. Pass warm_start=False to start from the "
                        "reference itself.",
                        ConvergenceWarning,
                        stacklevel=2,
                    )
                    return None
                log_weights = temper_weights(log_weights, _MIN_ESS * len(pairs))
            paths.append(path[:, systematic_indices(log_weights, len(batch))])
        return torch.cat(paths, 1)


def _balance(log_weights: Tensor, pairs: Tensor, size: int) -> Tensor:
    """Rescale log weights of index ``pairs`` ``[n, 2]`` to uniform marginals, by Sinkhorn steps.

    Both clouds have ``size`` points. Afterwards, the weights of each point's pairs sum to one.
    """
    weights = (log_weights - log_weights.max()).clamp_min(-300).exp()
    for _ in range(100):
        for side in (pairs[:, 1], pairs[:, 0]):
            weights = weights / weights.new_zeros(size).index_add_(0, side, weights)[side]
    return weights.log()
