"""The reference's transitions from each observed time to the next, as Gaussians."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.model.problem import Problem
from pyro_isb.warm_start import matrices
from pyro_isb.warm_start.terms import Frame


class LinearisedTransitions:
    """``x' ~ Normal(flow x + offset, precision⁻¹)`` on each segment, in a frame's coordinates.

    They are exact for an affine drift. Under another, each point has the offset of its own path.
    """

    def __init__(self, problem: Problem, knots: Sequence[int], frame: Frame, x: Tensor) -> None:
        self.problem, self.frame, self.segments = problem, frame, list(pairwise(knots))
        self.process = problem.process(problem.reference)
        typical = problem.step_variances(frame.states(x[:, :32]).flatten(0, 1))
        self.variances = flatten(typical.double() / frame.spread**2)
        parts = [
            self._linearise(*ends, cloud) for ends, cloud in zip(self.segments, x, strict=False)
        ]
        self.flow, covariance = (torch.stack(part) for part in zip(*parts, strict=True))
        self.whitening = torch.linalg.inv(torch.linalg.cholesky(covariance))
        self.precision = self.whitening.mT @ self.whitening
        self.follow(x)

    def follow(self, x: Tensor) -> None:
        """Set the offsets for the clouds ``[K, N, d]``."""
        self.offsets = torch.zeros_like(x[:-1])
        for number, (start, end) in enumerate(self.segments if self._drifts else ()):
            cloud = x[number]
            for step in range(start, end):
                cloud = self._mean(cloud, step)
            self.offsets[number] = cloud
        if self._drifts:
            self.offsets = (self.offsets - matrices.times(self.flow, x[:-1])).nan_to_num(0, 0, 0)

    def means(self, x: Tensor) -> Tensor:
        """Return where each point of ``x[:-1]`` is expected at the next time."""
        return matrices.times(self.flow, x[:-1]) + self.offsets

    @property
    def _drifts(self) -> bool:
        return self.problem.reference.drift is not None

    def _mean(self, x: Tensor, step: int) -> Tensor:
        return self.frame.coordinates(self.process.moments(self.frame.states(x), step + 1)[0])

    def _linearise(self, start: int, end: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the flow and the covariance, from a regression of each step on noisy paths."""
        factor = self.problem.reference.correlation
        if not self._drifts and factor is None:
            variance = self.variances[start:end].sum(0)
            return matrices.diagonal(torch.ones_like(variance)), matrices.diagonal(variance)
        identity = torch.diag(torch.ones_like(x[0]))
        flow, covariance = identity, torch.zeros_like(identity)
        correlation = identity if factor is None else (factor @ factor.T).to(identity)
        for step, variance in enumerate(self.variances[start:end], start):
            x = x + variance.sqrt() * torch.randn_like(x)
            mean, centred = self._mean(x, step), x - x.mean(0)
            slope = identity + (torch.linalg.pinv(centred) @ (mean - x - (mean - x).mean(0))).T
            x, flow = mean, slope @ flow
            covariance = (
                slope @ covariance @ slope.T + correlation * variance.outer(variance).sqrt()
            )
        return matrices.from_dense(flow), matrices.from_dense(covariance)
