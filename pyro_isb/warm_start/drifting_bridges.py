"""Bridges of a reference with a drift, kept as a bank of whole paths.

The drift is linearised step by step, and the bridges of that linear chain are exact. What the
linearisation misses is corrected by importance weights, balanced so that both clouds keep theirs.
"""

import warnings

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.model.problem import Problem
from pyro_isb.smc.resampler import effective_sample_size, flatten_weights, systematic_indices
from pyro_isb.transport import pairing
from pyro_isb.warm_start.bridges import Bridges, Clouds
from pyro_isb.warm_start.linear_sde import LinearChain

_BANK_ENTRIES = 2**23
_ROUNDS = 8
_CANDIDATES = 128  # per starting point
_LINEAR_BELOW = 0.02  # standard deviation of the log-weights
_LEAST_ESS = 0.03  # share of the candidates


class DriftingBridges(Bridges):
    """Paths of the problem's reference, conditioned on paired points of neighbouring clouds."""

    def __init__(self, problem: Problem, clouds: Clouds, blocks: int) -> None:
        super().__init__(problem, clouds)
        self.problem, self.blocks = problem, blocks
        entries = len(self.index_of) * problem.example.numel()
        self.count = max(256, min(blocks * 4 * pairing.BLOCK, _BANK_ENTRIES // entries))
        banks = [self._bank(start, end, clouds[start], clouds[end]) for start, end in self.segments]
        self.bank = torch.cat(banks)  # (positions, count, 3, *event)

    def _draw(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, forward, backward = self.bank[
            positions, torch.randint_like(positions, self.count)
        ].unbind(1)
        return x, forward, backward

    def _bank(self, start: int, end: int, first: Tensor, last: Tensor) -> Tensor:
        first, last = flatten(first).double(), flatten(last).double()
        chain = self._linearise(start, end, first, last)
        pairs = pairing.pair(*chain.whiten(first, last), self.count, self.blocks)
        path, ahead = chain.bridge(first[pairs[:, 0]], last[pairs[:, 1]])
        if self._log_weights(chain, start, path).std() < _LINEAR_BELOW:
            behind = chain.previous_means(path)
        else:
            path = self._corrected_paths(chain, start, first, last)
            ahead, behind = path[1:], path[:-1]
        lengths, still = self.lengths[start:end].reshape(-1, 1, 1), torch.zeros_like(path[:1])
        forward = torch.cat([(ahead - path[:-1]) / lengths, still])
        backward = torch.cat([still, (behind - path[1:]) / lengths])
        parts = [part.to(self.problem.example.dtype) for part in (path, forward, backward)]
        return torch.stack(parts, 2).reshape(len(path), self.count, 3, *self.problem.example.shape)

    def _true_mean(self, x: Tensor, step: int) -> Tensor:
        states = x.to(self.problem.example.dtype).reshape(-1, *self.problem.example.shape)
        drift = self.problem.reference.velocity(states, float(self.problem.grid.times[step]))
        return x + float(self.problem.grid.lengths[step]) * flatten(drift).double()

    def _linearise(self, start: int, end: int, first: Tensor, last: Tensor) -> LinearChain:
        """Regress each step's mean on states along noisy straight lines between the clouds."""
        variances = flatten(self.variances[start:end]).double()
        count = max(pairing.BLOCK, 2 * first.shape[1])
        a, b = (cloud[draw_rows(len(cloud), count, cloud.device)] for cloud in (first, last))
        noise = torch.randn_like(a) * variances.sum(0).sqrt() / 2
        matrices, shifts = [], []
        for step in range(start, end):
            x = a.lerp(b, (step - start) / (end - start)) + noise
            mean = self._true_mean(x, step)
            centred = x - x.mean(0)
            matrices.append(torch.linalg.solve(centred.T @ centred, centred.T @ mean).T)
            shifts.append(mean.mean(0) - matrices[-1] @ x.mean(0))
        return LinearChain(torch.stack(matrices), torch.stack(shifts), variances)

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
    ) -> Tensor:
        """Draw many candidates per point, and keep each in proportion to its balanced weight."""
        size, shares, paths = max(1, min(pairing.BLOCK, self.count // _CANDIDATES)), [], []
        for kept in torch.empty(self.count, device="cpu").tensor_split(_ROUNDS):
            a, b = (cloud[draw_rows(len(cloud), size, cloud.device)] for cloud in (first, last))
            pairs = pairing.pair(*chain.whiten(a, b), size * _CANDIDATES, 1)
            path, _ = chain.bridge(a[pairs[:, 0]], b[pairs[:, 1]])
            log_weights = _balance(self._log_weights(chain, start, path), pairs, size)
            shares.append(effective_sample_size(log_weights) / len(pairs))
            if shares[-1] < _LEAST_ESS:
                log_weights = flatten_weights(log_weights, _LEAST_ESS * len(pairs))
            paths.append(path[:, systematic_indices(log_weights, len(kept))])
        if (share := sum(shares) / _ROUNDS) < 2 * _LEAST_ESS:
            warnings.warn(
                f"`reference_drift` is far from linear (the warm start's importance weights keep "
                f"{share:.0%} of its paths), so the warm start follows it only roughly. Pass "
                "warm_start=False to start from the reference itself.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return torch.cat(paths, 1)


def _balance(log_weights: Tensor, pairs: Tensor, size: int) -> Tensor:
    """Rescale the weights by Sinkhorn steps until every point of both clouds holds one unit."""
    weights = (log_weights - log_weights.max()).clamp_min(-300).exp()
    for _ in range(100):
        for side in (pairs[:, 1], pairs[:, 0]):
            weights = weights / weights.new_zeros(size).index_add_(0, side, weights)[side]
    return weights.log()
