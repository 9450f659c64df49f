"""Scoring dynamics on tracked individuals, by how well each reading predicts the next."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.learning.motion import Motion
from pyro_isb.learning.objective import Objective, Terms
from pyro_isb.model.dynamics import Dynamics
from pyro_isb.model.tracks import Tracks

_LENGTH = 6  # readings in one piece, through a likelihood
_BATCH, _MOST = 2**10, 2**14  # particles in one gradient step, and behind the posterior
_GAPS = 5  # classes of them, each with its own variance
COPIES = 48  # particles of one piece, through a likelihood


@dataclass(eq=False)
class Pieces(Objective):
    """Short pieces of the tracks, each with a small particle filter of its own.

    A piece sets out from ``starts`` ``[M, copies, *event]``, the draws of its first row's state.
    Rows that are states are scored by a Gaussian about the prediction from the row before.

    Readings closer together than ``spacing`` are passed over. Real movement persists, so the
    diffusion that they imply would be too small on the scale of the snapshots.
    """

    tracks: Tracks
    starts: Tensor
    motion: Motion
    rows: Tensor  # (pieces, length) of the tracks; a short piece repeats its last

    @classmethod
    def of(cls, tracks: Tracks, starts: Tensor, motion: Motion, spacing: float) -> "Pieces":
        times = motion.problem.grid.times[tracks.indices.cpu().numpy()]
        owners, length = tracks.owners.tolist(), 2 if tracks.are_states else _LENGTH
        pieces = [[0]]
        for row in range(1, len(owners)):
            last = pieces[-1][-1]
            final = row + 1 == len(owners) or owners[row + 1] != owners[row]
            if owners[row] != owners[last]:
                pieces.append([row])
            elif times[row] - times[last] >= spacing or (
                final and (last == 0 or owners[last - 1] != owners[row])
            ):
                pieces[-1].append(row)
                pieces += [[row]] if len(pieces[-1]) == length else []
        rows = [piece + piece[-1:] * (length - len(piece)) for piece in pieces if len(piece) > 1]
        return cls(tracks, starts, motion, tracks.owners.new_tensor(rows))

    @property
    def owners(self) -> Tensor:
        """The individual of each piece."""
        return self.tracks.owners[self.rows[:, 0]]

    def loss(self, dynamics: Dynamics, own: Tensor, progress: float) -> Tensor:
        rows = self._some(_BATCH)
        return -self.log_densities(dynamics, rows).sum() * len(self.rows) / len(rows)

    def terms(self, dynamics: Dynamics, own: Tensor) -> list[Terms]:
        rows, seed = self._some(_MOST), int(torch.randint(2**31, (), device="cpu"))

        def values(dynamics: Dynamics, own: Tensor) -> Tensor:
            with seeded(seed):
                return self.log_densities(dynamics, rows)[rows.diff(dim=1) > 0]

        return [Terms(values, squares=False)]

    def log_densities(self, dynamics: Dynamics, rows: Tensor) -> Tensor:
        """Return that of each reading after the first: ``[pieces, length - 1]``."""
        x, found, readings = self.starts[rows[:, 0]], [], self.tracks.readings
        times = self.motion.problem.grid.times[self.tracks.indices[rows].cpu().numpy()]
        for k in range(1, rows.shape[1]):
            spans = [
                (start, max(end, start + 1e-9)) for start, end in times[:, k - 1 : k + 1].tolist()
            ]
            x = self.motion.move(dynamics, x, spans)[0]
            if self.tracks.are_states:
                return _gaussian(x, self.starts[rows[:, k], 0], times[:, 1] - times[:, 0])[:, None]
            matrix = readings.program.log_prob(x, readings.rows[rows[:, k]][:, None], relative=True)
            x, log_density = _update(x, matrix.nan_to_num(-1e6, -1e6, -1e6))
            found.append(log_density * (rows[:, k] > rows[:, k - 1]))
        return torch.stack(found, 1)

    def _some(self, particles: int) -> Tensor:
        order = torch.randperm(len(self.rows), device=self.rows.device)
        return self.rows[order[: max(1, particles // self.starts.shape[1])]]


def _gaussian(x: Tensor, y: Tensor, gaps: np.ndarray) -> Tensor:
    """Return the log density of ``y``. Pieces of a similar length share their variance per time."""
    x, y, lengths = flatten(x, 2), flatten(y), x.new_tensor(gaps)[:, None]
    classes = (lengths / lengths.min()).log2().floor().clamp_max(_GAPS - 1)
    alike = (classes == classes.unique()).to(x)  # (pieces, classes)
    pooled = alike.T @ (x.var(1, correction=0) / lengths) / alike.sum(0)[:, None]
    variance = (alike @ pooled * lengths).clamp_min(1e-30)
    return ((y - x.mean(1)).square() / variance + variance.log()).sum(1).double() / -2


def _update(x: Tensor, log_likelihoods: Tensor) -> tuple[Tensor, Tensor]:
    """Move each piece's particles to their weighted moments; also return the log evidence.

    A reading that too few particles explain is tempered in the move, which keeps them apart.
    """
    flat, count = flatten(x, 2).double(), x.shape[1]
    log_likelihoods, size = log_likelihoods.double(), flat.shape[2]
    best = log_likelihoods.detach().topk(min(count, 2 * size + 4)).values
    weights = (log_likelihoods / ((best[:, :1] - best[:, -1:]) / 3).clamp_min(1)).softmax(1)[
        ..., None
    ]
    mean, centred = (weights * flat).sum(1, keepdim=True), flat - flat.mean(1, keepdim=True)
    now, goal = centred.mT @ centred / count, (weights * (flat - mean)).mT @ (flat - mean)
    floor = torch.diag_embed(1e-6 * now.detach().diagonal(dim1=1, dim2=2) + 1e-200)
    now, goal = torch.linalg.cholesky(now + floor), torch.linalg.cholesky(goal + floor)
    moved = mean + (goal @ torch.linalg.solve_triangular(now, centred.mT, upper=False)).mT
    return moved.to(x).view_as(x), log_likelihoods.logsumexp(1) - math.log(count)
