"""Bridges of a reference whose noise depends on the state, is correlated, or is partly zero.

A path is a function of its start and of standard normal noise. Each one draws that noise freely,
and Newton's method then changes it as little as possible to make the path end at its partner. That
is exact wherever a change of variables makes the equation linear, as for geometric Brownian motion,
and close for other smooth ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.solver import Step
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.smc.starts import whitener
from pyro_isb.transport import pairing
from pyro_isb.warm_start.bridges import ReferenceBridges
from pyro_isb.warm_start.segments import Segment

_ENTRIES = 2**23  # of one segment's Jacobians
_ROUNDS, _ARRIVED = 8, 0.01  # Newton's steps, and the change of the noise at which they end
_RIDGE = 1e-6  # of the response to the noise, so that a direction with none is left alone


class SteeredBridges(ReferenceBridges):
    """A bank of the reference's paths, each steered by its noise to a point of the next cloud."""

    def __init__(self, problem: Problem, segments: Sequence[Segment], blocks: int) -> None:
        super().__init__(problem, segments)
        self.problem, self.blocks, self.kernel = problem, blocks, problem.reference
        entries = max(s.end - s.start for s in segments) * problem.example.numel() ** 2
        self.count = max(256, min(blocks * pairing.BLOCK, _ENTRIES // entries))
        banks, masses = zip(*map(self._bank, segments), strict=True)
        self.bank = torch.cat(banks)  # (positions, count, 3, *event)
        self.variances = problem.step_variances(self.bank[:, :4, 0].flatten(0, 1))
        self._weigh(problem, masses)

    def _draw(self, positions: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, forward, backward = self.bank[positions, chosen].unbind(1)
        return x, forward, backward

    def _bank(self, segment: Segment) -> tuple[Tensor, Tensor]:
        if not segment.tracked:
            fewer = marginals.draw(segment.first, min(len(segment.first), self.count))
            segment = replace(segment, first=fewer)
        times = self.problem.grid.times[segment.start : segment.end + 1].tolist()
        steps = [Step(start, end, end - start) for start, end in pairwise(times)]
        expected, noisy = (
            self._path(segment.first, steps, size * self._noise(segment.first, steps))[-1]
            for size in (0, 1)
        )
        whitened = self._whitened(expected, noisy, segment.last, steps[len(steps) // 2])
        pairs, log_mass = segment.pair(*whitened, self.count, self.blocks, expected)
        path, noise, responses = self._steer(
            segment.first[pairs[:, 0]], segment.last[pairs[:, 1]], steps
        )

        # Each target is the step that the path takes, less the noise that its end does not explain.
        def surprise(x: Tensor, explained: Tensor) -> Tensor:
            parts = zip(x, steps, noise - explained.view_as(noise), strict=True)
            return torch.stack([self.kernel.increment(*part) for part in parts])

        ahead = _explained(responses.flip(0), flatten(noise, 2).flip(0)).flip(0)
        behind = _explained(responses, flatten(noise, 2))
        lengths, still = self.lengths[segment.start : segment.end, None], torch.zeros_like(path[:1])
        forward = (path.diff(dim=0) - surprise(path[:-1], ahead)) / lengths
        backward = (surprise(path[1:], behind) - path.diff(dim=0)) / lengths
        bank = torch.stack([path, torch.cat([forward, still]), torch.cat([still, backward])], 2)
        good = flatten(bank.transpose(0, 1)).isfinite().all(1).nonzero()[:, 0]
        kept = good[torch.arange(self.count, device=good.device) % len(good)]
        return bank[:, kept], log_mass[kept]

    def _noise(self, x: Tensor, steps: Sequence[Step]) -> Tensor:
        return x.new_empty(len(steps), *x.shape).normal_()

    def _path(self, x: Tensor, steps: Sequence[Step], noise: Tensor) -> Tensor:
        path = [x]
        for step, draws in zip(steps, noise.unbind(), strict=True):
            parts = self.kernel.steps(step.start, step.end)
            shares = [draws * (part.length / step.length) ** 0.5 for part in parts]
            path.append(self.kernel.path(path[-1], parts, shares)[-1])
        return torch.stack(path)

    def _whitened(
        self, expected: Tensor, noisy: Tensor, last: Tensor, step: Step
    ) -> tuple[Tensor, Tensor]:
        """Map both clouds so that the transition density between them is ``exp(-|a - b|²/2)``.

        Each coordinate is first stretched where its noise is small (Lamperti's transform).
        """
        points = torch.cat([expected, noisy, last])
        points = points.where(points.isfinite(), last.mean(0))
        sizes = flatten(self.kernel.deviation(points, step).expand_as(points)).double()
        usual = sizes.median(0).values
        slowness = (usual / sizes.maximum(usual / 100)).nan_to_num(1.0)
        ranked, order = flatten(points / self.problem.spread).double().sort(0)
        slowness = slowness.gather(0, order)
        stretched = (ranked.diff(dim=0) * (slowness[1:] + slowness[:-1]) / 2).cumsum(0)
        stretched = torch.zeros_like(ranked).scatter_(0, order[1:], stretched)
        first, moved, second = stretched.split([len(expected), len(noisy), len(last)])
        moves = moved - first
        moves = moves - moves.mean(0) + _RIDGE**0.5 * torch.randn_like(moves)
        matrix = whitener(moves, 1 / len(moves))[0]
        return first @ matrix, second @ matrix

    def _steer(self, first: Tensor, last: Tensor, steps: Sequence[Step]) -> tuple[Tensor, ...]:
        """Return paths, their noise, and how their ends respond to it, ``[steps, n, d, d]``.

        The responses are those of the smoothest way between the two ends. Along a noisy path they
        would depend on the very noise that they are to explain.
        """
        spread = self.problem.spread

        def solved(noise: Tensor, responses: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
            renew = responses is None
            for number in range(_ROUNDS):
                with torch.set_grad_enabled(renew):
                    path = self._path(first, steps, noise.requires_grad_(renew))
                    responses = (
                        _jacobians(flatten(path[-1] / spread), noise) if renew else responses
                    )
                assert responses is not None
                path, noise = path.detach(), noise.detach()
                miss = flatten((last - path[-1]) / spread).nan_to_num(0, 0, 0)
                change = _least_noise(responses, miss)
                size = change.square().sum((0, 2), keepdim=True).sqrt()
                if number == _ROUNDS - 1 or size.quantile(0.99) < _ARRIVED:
                    break
                limit = 2.0 ** (number + 1) if renew else 1.0  # standard deviations
                noise = noise + (change * (limit / size).clamp_max(1)).view_as(noise)
            assert responses is not None
            return path, noise, responses

        free = self._noise(first, steps)
        _, smooth, responses = solved(0 * free, None)
        added = (responses @ flatten(free, 2)[..., None])[..., 0].sum(0)
        return solved(smooth + free - _least_noise(responses, added).view_as(free), responses)


def _jacobians(ends: Tensor, noise: Tensor) -> Tensor:
    rows = [torch.autograd.grad(end.sum(), noise, retain_graph=True)[0] for end in ends.unbind(1)]
    return torch.stack([flatten(row, 2) for row in rows], 2).nan_to_num(0, 0, 0)


def _least_noise(responses: Tensor, shifts: Tensor) -> Tensor:
    """Return the least noise ``[steps, n, d]`` that moves the ends by ``shifts`` ``[n, d]``."""
    pull = _solve((responses @ responses.mT).sum(0), shifts)
    return (responses.mT @ pull[..., None])[..., 0]


def _explained(responses: Tensor, noise: Tensor) -> Tensor:
    """Return each step's expected noise, given what it and all steps before it add to the end."""
    added = (responses @ noise[..., None])[..., 0].cumsum(0)
    pull = _solve((responses @ responses.mT).cumsum(0), added)
    return (responses.mT @ pull[..., None])[..., 0]


def _solve(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Solve with covariance ``matrices`` that may be singular."""
    sizes = matrices.diagonal(dim1=-2, dim2=-1).double()
    ridge = torch.diag_embed(_RIDGE * (sizes + sizes.mean(-1, keepdim=True)) + 1e-30)
    return torch.linalg.solve_ex(matrices + ridge, vectors.double())[0].to(vectors)
