"""A linear Gaussian chain, whose bridges have a closed form."""

import torch
from torch import Tensor


class LinearChain:
    """``x' = A_k x + c_k + sqrt(Q_k) ξ`` over one segment, on flat float64 states.

    Args:
        matrices: ``A`` ``[n, d, d]``.
        shifts: ``c`` ``[n, d]``, or ``[n, m, d]`` for each of ``m`` paths.
        variances: The diagonals of ``Q`` ``[n, d]``.
    """

    def __init__(self, matrices: Tensor, shifts: Tensor, variances: Tensor) -> None:
        self.matrices, self.shifts, self.variances = matrices, shifts, variances
        # From index k, the last state is Normal(flow x + offset, spread).
        flow = torch.diag(torch.ones_like(variances[0]))
        self.to_end = [(flow, torch.zeros_like(shifts[0]), torch.zeros_like(flow))]
        for k in reversed(range(len(shifts))):
            flow, offset, spread = self.to_end[0]
            spread = spread + (flow * variances[k]) @ flow.T
            self.to_end.insert(0, (flow @ matrices[k], offset + shifts[k] @ flow.T, spread))

    def mean(self, x: Tensor, step: int) -> Tensor:
        """Return the mean of the next state."""
        return x @ self.matrices[step].T + self.shifts[step]

    def expected(self, first: Tensor) -> Tensor:
        """Return the mean of the last state."""
        flow, offset, _ = self.to_end[0]
        return first @ flow.T + offset

    def whiten(self, expected: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Map both so that the transition density between them is ``exp(-|a - b|²/2)``."""
        root = torch.linalg.inv(torch.linalg.cholesky(self.to_end[0][2]))
        return expected @ root.T, last @ root.T

    def bridge(self, first: Tensor, last: Tensor, *, noisy: bool = True) -> tuple[Tensor, Tensor]:
        """Draw paths ``[n + 1, m, d]`` between paired ends, and the means of their steps."""
        path, means = [first], []
        for step, variance in enumerate(self.variances):
            flow, offset, _ = self.to_end[step + 1]
            cross = flow * variance  # Cov(last, next)
            gain = torch.linalg.solve(self.to_end[step][2], cross)  # (d, d)
            free = self.mean(path[-1], step)
            means.append(free + (last - free @ flow.T - offset) @ gain)
            path.append(means[-1])
            if noisy:
                values, vectors = torch.linalg.eigh(torch.diag(variance) - cross.T @ gain)
                noise = torch.randn_like(first, dtype=torch.float32) * values.clamp_min(0).sqrt()
                path[-1] = means[-1] + noise @ vectors.T
        return torch.stack(path), torch.stack(means)

    def previous_means(self, path: Tensor) -> Tensor:
        """Return ``E[x_k | x_{k+1}, x_0]`` along ``path``: ``[n, m, d]``."""
        centre, covariance, means = path[0], torch.zeros_like(self.matrices[0]), []
        for step, matrix in enumerate(self.matrices):
            next_centre = self.mean(centre, step)
            next_covariance = matrix @ covariance @ matrix.T + torch.diag(self.variances[step])
            gain = torch.linalg.solve(next_covariance, matrix @ covariance)
            means.append(centre + (path[step + 1] - next_centre) @ gain)
            centre, covariance = next_centre, next_covariance
        return torch.stack(means)
