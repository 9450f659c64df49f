"""Linearising the reference's steps, and the bridges of the resulting linear Gaussian chain."""

import torch
from torch import Tensor

from pyro_isb._support.linalg import identity_like


def linearised(x: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """Fit ``means ≈ A x + c`` by least squares: the statistical linearisation of a step.

    ``x`` ``[m, d]`` are states before the step, and ``means`` ``[*batch, m, d]`` their expected
    states after it. Return ``A`` ``[*batch, d, d]`` and ``c`` ``[*batch, d]``. Along a direction in
    which ``x`` does not vary, ``A`` is the identity.
    """
    centre = x.mean(0)
    changes = means - x
    slope = (torch.linalg.pinv(x - centre) @ (changes - changes.mean(-2, keepdim=True))).mT
    return identity_like(slope) + slope, changes.mean(-2) - slope @ centre


class LinearChain:
    """The Markov chain ``x_{k+1} ~ N(A_k x_k + c_k, Q_k)`` of ``n`` steps, on flat float64 states.

    Args:
        matrices: ``A`` ``[n, d, d]``.
        shifts: ``c`` ``[n, d]``, or ``[n, m, d]`` for each of ``m`` paths.
        variances: The diagonals of ``Q`` ``[n, d]``.
    """

    def __init__(self, matrices: Tensor, shifts: Tensor, variances: Tensor) -> None:
        self.matrices, self.shifts, self.variances = matrices, shifts, variances
        # to_end[k] is (F, offset, S), where x_n | x_k ~ N(F x_k + offset, S).
        F = torch.diag(torch.ones_like(variances[0]))
        self.to_end = [(F, torch.zeros_like(shifts[0]), torch.zeros_like(F))]
        for k in reversed(range(len(shifts))):
            F, offset, S = self.to_end[0]
            S = S + (F * variances[k]) @ F.T
            self.to_end.insert(0, (F @ matrices[k], offset + shifts[k] @ F.T, S))

    def mean(self, x: Tensor, step: int) -> Tensor:
        """Return ``A_k x + c_k``, the linear chain's mean of the state after ``x``, at ``step``."""
        return x @ self.matrices[step].T + self.shifts[step]

    def expected(self, first: Tensor) -> Tensor:
        """Return ``E[x_n | x_0]``, the mean of the last state, for ``first`` states ``[m, d]``."""
        F, offset, _ = self.to_end[0]
        return first @ F.T + offset

    def whiten(self, expected: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Whiten predicted means ``E[x_n | x_0]`` and ``last`` states by ``Cov(x_n | x_0)``.

        For the results ``a`` and ``b``, the transition density is proportional to
        ``exp(−|a − b|²/2)``.
        """
        whitening = torch.linalg.inv(torch.linalg.cholesky(self.to_end[0][2]))
        return expected @ whitening.T, last @ whitening.T

    def bridge(self, first: Tensor, last: Tensor, *, noisy: bool = True) -> tuple[Tensor, Tensor]:
        """Draw paths ``[n + 1, m, d]`` conditioned on their ``first`` and ``last`` states.

        Also return each step's conditional mean ``[n, m, d]``. Without ``noisy``, the paths follow
        those means. A step is a Kalman update of the prediction ``p = A_k x_k + c_k``, in which
        ``x_n`` is the observation. With ``x_n | x_k ~ N(F_k x_k + o_k, S_k)``::

            G = Q_k F_{k+1}ᵀ S_k⁻¹
            x_{k+1} ~ N(p + G (x_n − F_{k+1} p − o_{k+1}), Q_k − G F_{k+1} Q_k)
        """
        path, means = [first], []
        for step, variance in enumerate(self.variances):
            F, offset, _ = self.to_end[step + 1]
            cross = F * variance  # Cov(last, next)
            gain = torch.linalg.solve(self.to_end[step][2], cross)  # Gᵀ
            predicted = self.mean(path[-1], step)
            means.append(predicted + (last - predicted @ F.T - offset) @ gain)
            path.append(means[-1])
            if noisy:
                values, vectors = torch.linalg.eigh(torch.diag(variance) - cross.T @ gain)
                noise = torch.randn_like(first, dtype=torch.float32) * values.clamp_min(0).sqrt()
                path[-1] = means[-1] + noise @ vectors.T
        return torch.stack(path), torch.stack(means)

    def previous_means(self, path: Tensor) -> Tensor:
        """Return ``E[x_k | x_{k+1}, x_0]`` along ``path`` ``[n + 1, m, d]``, as ``[n, m, d]``.

        This is the backward step of a Rauch-Tung-Striebel smoother that has observed only ``x_0``.
        """
        centre, covariance = path[0], torch.zeros_like(self.matrices[0])  # of x_k given x_0
        means = []
        for step, matrix in enumerate(self.matrices):
            next_centre = self.mean(centre, step)
            next_covariance = matrix @ covariance @ matrix.T + torch.diag(self.variances[step])
            gain = torch.linalg.solve(next_covariance, matrix @ covariance)
            means.append(centre + (path[step + 1] - next_centre) @ gain)
            centre, covariance = next_centre, next_covariance
        return torch.stack(means)
