"""Bridges of a reference with a drift, kept as a bank of whole paths.

Each path follows the flow from its own start, and spreads its miss at the far end along the way.
Only its noise is carried by a linearisation that the whole cloud shares, so this is exact for an
affine drift, and close wherever the drift is smooth on the scale of the noise. Where it is not,
importance weights correct the paths, balanced so that both clouds keep theirs.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.smc.resampler import effective_sample_size, flatten_weights, systematic_indices
from pyro_isb.transport import pairing
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.linear_sde import LinearChain
from pyro_isb.warm_start.segments import Segment

_BANK_ENTRIES = 2**23
_ROUNDS = 8
_CANDIDATES = 128  # per starting point
_CLOSE_BELOW = 0.2  # the error of the paths, in standard deviations of the clouds
_LEAST_ESS = 0.03  # share of the candidates


class DriftingBridges(ReferenceBridges):
    """Paths of the problem's reference, conditioned on paired points of neighbouring clouds."""

    def __init__(self, problem: Problem, segments: Sequence[Segment], blocks: int) -> None:
        super().__init__(problem, segments)
        self.problem, self.blocks, self.process = (
            problem,
            blocks,
            problem.process(problem.reference),
        )
        entries = len(self.index_of) * problem.example.numel()
        self.most = max(256, min(blocks * 4 * pairing.BLOCK, _BANK_ENTRIES // entries))
        self.count = min(self.most, blocks * pairing.BLOCK)
        banks, masses = zip(*map(self._bank, segments), strict=True)
        self.bank = torch.cat(banks)  # (positions, count, 3, *event)
        self._weigh(problem, masses)

    def _draw(self, positions: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, forward, backward = self.bank[positions, chosen].unbind(1)
        return x, forward, backward

    def _bank(self, segment: Segment) -> tuple[Tensor, Tensor]:
        if not segment.tracked:
            fewer = marginals.draw(segment.first, min(len(segment.first), self.count))
            segment = replace(segment, first=fewer)
        start, end = segment.start, segment.end
        first, last = flatten(segment.first).double(), flatten(segment.last).double()
        flows = self._flows(start, end, first, last)
        shared, expected = self._linearise(start, flows, last), flows[-1].view_as(segment.first)
        whitened = shared.whiten(flows[-1], last)
        pairs, log_mass = segment.pair(
            *whitened, self.count, self.blocks, expected.to(segment.first)
        )
        a, b, way = first[pairs[:, 0]], last[pairs[:, 1]], flows[:, pairs[:, 0]]
        way = self._along(shared, way, way[1:]).bridge(a, b, noisy=False)[0]
        means = torch.stack([self._true_mean(x, k) for k, x in enumerate(way[:-1], start)])
        chain = self._along(shared, way, means)
        path, ahead = chain.bridge(a, b)
        behind = chain.previous_means(path)
        free = not segment.tracked and self.problem.growth is None  # to be paired anew
        if free and self._error(chain, start, path, way) > _CLOSE_BELOW:
            corrected = self._corrected_paths(shared, start, first, last)
            if corrected is not None:
                path, ahead, behind = corrected, corrected[1:], corrected[:-1]
        lengths, still = self.lengths[start:end].reshape(-1, 1, 1), torch.zeros_like(path[:1])
        forward = torch.cat([(ahead - path[:-1]) / lengths, still])
        backward = torch.cat([still, (behind - path[1:]) / lengths])
        parts = [part.to(self.problem.example.dtype) for part in (path, forward, backward)]
        bank = torch.stack(parts, 2).reshape(len(path), self.count, 3, *self.problem.example.shape)
        return bank, log_mass

    def _true_mean(self, x: Tensor, step: int) -> Tensor:
        states = x.to(self.problem.example.dtype).reshape(-1, *self.problem.example.shape)
        return x + flatten(self.process.moments(states, step + 1)[0] - states).double()

    def _flows(self, start: int, end: int, first: Tensor, last: Tensor) -> Tensor:
        """Return each point's path without noise, kept finite: ``[n + 1, m, d]``."""
        both, flows = torch.cat([first, last]), [first]
        reach = 10 * (both.amax(0) - both.amin(0) + self.problem.spread.flatten())
        low, high = both.amin(0) - reach, both.amax(0) + reach
        for step in range(start, end):
            mean = self._true_mean(flows[-1], step)
            flows.append(torch.where(mean.isnan(), flows[-1], mean).clamp(low, high))
        return torch.stack(flows)

    def _linearise(self, start: int, flows: Tensor, last: Tensor) -> LinearChain:
        """Regress each step's mean on noisy states along the flows, led to the last cloud."""
        steps, count = len(flows) - 1, max(pairing.BLOCK // 2, 2 * last.shape[1])
        variances = flatten(self.variances[start : start + steps]).double()
        flows = marginals.draw(flows.transpose(0, 1), count).transpose(0, 1)
        miss = marginals.draw(last, count) - flows[-1]
        noise = torch.randn_like(miss) * variances.sum(0).sqrt() / 2
        matrices, shifts = [], []
        for step in range(steps):
            x = flows[step] + step / steps * miss + noise
            mean, centred = self._true_mean(x, start + step), x - x.mean(0)
            matrices.append(torch.linalg.solve(centred.T @ centred, centred.T @ mean).T)
            shifts.append(mean.mean(0) - matrices[-1] @ x.mean(0))
        return LinearChain(torch.stack(matrices), torch.stack(shifts), variances)

    @staticmethod
    def _along(chain: LinearChain, way: Tensor, means: Tensor) -> LinearChain:
        """Return the chain whose steps from each path ``way`` have exactly these means."""
        return LinearChain(chain.matrices, means - way[:-1] @ chain.matrices.mT, chain.variances)

    def _error(self, chain: LinearChain, start: int, path: Tensor, way: Tensor) -> float:
        """Return about how far the true bridges may lie from these, in the clouds' own size."""
        some = LinearChain(chain.matrices, chain.shifts[:, :256], chain.variances)
        doubt = self._log_weights(some, start, path[:, :256]).std().clamp_max(1)
        middle, scale = len(path) // 2, chain.variances.sum(0).sqrt()
        noise, size = ((x[middle] / scale).var(0).sum() for x in (path - way, path))
        return float(doubt * (noise / size).sqrt())

    def _log_weights(self, chain: LinearChain, start: int, path: Tensor) -> Tensor:
        """Return each path's log density under the reference, less that under ``chain``."""
        total = torch.zeros_like(path[0, :, 0])
        for step, variance in enumerate(chain.variances):
            linear = path[step + 1] - chain.mean(path[step], step)
            true = path[step + 1] - self._true_mean(path[step], start + step)
            total += ((linear.square() - true.square()) / (2 * variance)).sum(1)
        return total.nan_to_num(-1e30, -1e30, -1e30)

    def _corrected_paths(
        self, chain: LinearChain, start: int, first: Tensor, last: Tensor
    ) -> Tensor | None:
        """Draw many candidates per point, and keep each in proportion to its balanced weight.

        Return ``None`` if too few of them carry any weight.
        """
        size = max(1, self.most // _CANDIDATES)
        paths: list[Tensor] = []
        for kept in torch.empty(self.count, device="cpu").tensor_split(_ROUNDS):
            a, b = marginals.draw(first, size), marginals.draw(last, size)
            pairs = pairing.pair(*chain.whiten(chain.expected(a), b), size * _CANDIDATES, 1)
            path, _ = chain.bridge(a[pairs[:, 0]], b[pairs[:, 1]])
            log_weights = _balance(self._log_weights(chain, start, path), pairs, size)
            if effective_sample_size(log_weights) < _LEAST_ESS * len(pairs):
                if not paths:
                    warnings.warn(
                        "The drift is far from linear on the scale of the noise, so the warm start "
                        "follows it only roughly. Pass warm_start=False to start from the "
                        "reference itself.",
                        ConvergenceWarning,
                        stacklevel=2,
                    )
                    return None
                log_weights = flatten_weights(log_weights, _LEAST_ESS * len(pairs))
            paths.append(path[:, systematic_indices(log_weights, len(kept))])
        return torch.cat(paths, 1)


def _balance(log_weights: Tensor, pairs: Tensor, size: int) -> Tensor:
    """Rescale the weights by Sinkhorn steps until every point of both clouds holds one unit."""
    weights = (log_weights - log_weights.max()).clamp_min(-300).exp()
    for _ in range(100):
        for side in (pairs[:, 1], pairs[:, 0]):
            weights = weights / weights.new_zeros(size).index_add_(0, side, weights)[side]
    return weights.log()
