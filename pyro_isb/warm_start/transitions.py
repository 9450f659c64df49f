"""The reference's transitions from each observed time to the next, as Gaussians."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.model.problem import Problem
from pyro_isb.warm_start import matrices
from pyro_isb.warm_start.linear_sde import linearised
from pyro_isb.warm_start.terms import Frame


class LinearisedTransitions:
    """Gaussian transitions ``x' ~ N(flow x + offset, precision⁻¹)`` between neighbouring times.

    They are exact for an affine drift. Under another, each point has its own offset, which puts its
    mean at the end of its noise-free path.

    Args:
        knots: The grid indices of the ``K`` times.
        frame: The standardised coordinates in which the transitions act.
        x: The points ``[K, N, d]`` about which the reference is linearised.
    """

    def __init__(self, problem: Problem, knots: Sequence[int], frame: Frame, x: Tensor) -> None:
        self.problem, self.frame = problem, frame
        self.segments = list(pairwise(knots))
        self.process = problem.process(problem.reference)
        typical = problem.step_variances(frame.states(x[:, :32]).flatten(0, 1))
        self.variances = flatten(typical.double() / frame.spread**2)
        parts = [
            self._linearise(*ends, cloud) for ends, cloud in zip(self.segments, x, strict=False)
        ]
        self.flow, covariance = (torch.stack(part) for part in zip(*parts, strict=True))
        self.whitening = torch.linalg.inv(torch.linalg.cholesky(covariance))
        self.precision = self.whitening.mT @ self.whitening
        self.update_offsets(x)

    def update_offsets(self, x: Tensor) -> None:
        """Reset the intercepts of the linearised transitions, one for each point of ``x``.

        The transition mean from a point is then the end of its noise-free path under the reference.
        """
        self.offsets = torch.zeros_like(x[:-1])
        for number, (start, end) in enumerate(self.segments if self._has_drift else ()):
            cloud = x[number]
            for step in range(start, end):
                cloud = self._mean(cloud, step)
            self.offsets[number] = cloud
        if self._has_drift:
            self.offsets = (self.offsets - matrices.times(self.flow, x[:-1])).nan_to_num(0, 0, 0)

    def means(self, x: Tensor) -> Tensor:
        """Return the transition means ``[K − 1, N, d]`` from each cloud of ``x`` but the last."""
        return matrices.times(self.flow, x[:-1]) + self.offsets

    @property
    def _has_drift(self) -> bool:
        return self.problem.reference.drift is not None

    def _mean(self, x: Tensor, step: int) -> Tensor:
        """Return the expected points after the reference's grid ``step``; all are standardised."""
        return self.frame.coordinates(self.process.moments(self.frame.states(x), step + 1)[0])

    def _linearise(self, start: int, end: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the transition matrix ``F`` and covariance ``S`` from index ``start`` to ``end``.

        Each step's Jacobian ``A`` is a least-squares fit on noisy paths from the points ``x``
        ``[N, d]``. With the step's noise covariance ``Q``, ``F ← A F`` and ``S ← A S Aᵀ + Q``.
        Above 64 dimensions only their diagonals are returned.
        """
        factor = self.problem.reference.correlation
        if not self._has_drift and factor is None:
            variance = self.variances[start:end].sum(0)
            return matrices.diagonal(torch.ones_like(variance)), matrices.diagonal(variance)
        identity = torch.diag(torch.ones_like(x[0]))
        F, S = identity, torch.zeros_like(identity)
        correlation = identity if factor is None else (factor @ factor.T).to(identity)
        for step, variance in enumerate(self.variances[start:end], start):
            x = x + variance.sqrt() * torch.randn_like(x)
            mean = self._mean(x, step)
            A = linearised(x, mean)[0]
            Q = correlation * variance.outer(variance).sqrt()
            x = mean
            F = A @ F
            S = A @ S @ A.T + Q
        return matrices.from_dense(F), matrices.from_dense(S)
