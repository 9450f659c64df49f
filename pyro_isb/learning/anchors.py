"""Carrying each individual's posterior from one draw of the constants to another.

An individual's readings say how it moves, whatever the population is like. So under other
constants, its effects are near those that give it the same drift, noise and start as before.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.equation.diffusion import evaluate, time_tensor
from pyro_isb.equation.solver import Solver
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem

_STATES, _TIMES = 4, 5  # at which the dynamics are compared
_STEPS, _NUDGE, _RIDGE = 4, 0.02, 1e-3  # of the Gauss-Newton method


class Proposal(NamedTuple):
    """A Gaussian for each individual's effects' noise: its mean, and its covariance's root."""

    mean: Tensor
    root: Tensor

    def at(self, points: Tensor) -> Tensor:
        """Return ``[m, n, size]``, given standardised points ``[m, n or 1, size]``."""
        return self.mean + (self.root * points[..., None, :]).sum(-1)


@dataclass(frozen=True, eq=False)
class Anchor:
    """The individuals' posteriors under one draw, and how they move at its modes.

    Attributes:
        motion: Each individual's drift, noise and start at these ``states`` and ``times``.
        slopes: Those of ``motion`` in its effects' noise, ``[n, entries, size]``.
        weights: By which both are multiplied, so that relative changes count.
    """

    proposal: Proposal
    states: Tensor
    times: list[float]
    motion: Tensor
    slopes: Tensor
    weights: Tensor

    @classmethod
    def of(
        cls, proposal: Proposal, draw: Draw, states: Tensor, problem: Problem, solver: Solver
    ) -> "Anchor":
        times = np.linspace(*problem.grid.span, 2 * _TIMES + 1)[1 :: 2 + 9 * solver.autonomous]
        one, few = states.new_ones(()), states[:: -(-len(states) // _STATES)]
        anchor = cls(proposal, few, times.tolist(), one, one, one)
        motion, slopes = anchor.probe(draw, proposal.mean)
        weights = 1 / (motion.abs() + slopes.norm(dim=2) + 1e-30)
        slopes = weights[..., None] * slopes
        return replace(anchor, motion=weights * motion, slopes=slopes, weights=weights)

    def carried_to(self, draw: Draw) -> Proposal:
        """Return the posteriors under another draw, if the likelihoods are Gaussian."""
        mode, root = self.proposal
        z, identity = mode, torch.eye(mode.shape[1], device=mode.device).to(mode)
        ridge = _RIDGE * (self.slopes.mT @ self.slopes + 1e-12) * identity
        for _ in range(_STEPS):
            motion, slopes = self.probe(draw, z)
            pull = slopes.mT @ (self.motion - motion)[..., None]
            z = z + _solve(slopes.mT @ slopes + ridge, pull)[..., 0].clamp(-2, 2)
        ridged = (self.slopes.mT @ part + ridge for part in (self.slopes, slopes))
        back = _solve(*ridged)  # from a change of z to that of the noise under the anchor
        precision = back.mT @ (torch.linalg.inv(root @ root.mT) - identity) @ back + identity
        sizes, axes = torch.linalg.eigh(precision.nan_to_num(0, 0, 0))
        root = (axes * sizes.clamp_min(1).rsqrt()[:, None]) @ axes.mT
        slope = back.mT @ mode[..., None] - z[..., None]
        return Proposal(z + (root @ root @ slope)[..., 0], root)

    def probe(self, draw: Draw, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weighted motion of individuals with the noise ``z``, and its slopes."""
        size, example = z.shape[1], self.states[0]
        noise = z + _NUDGE * torch.eye(size + 1, size, device=z.device).to(z)[:, None]
        dynamics = draw.given(noise.flatten(0, 1), example).dynamics
        x = self.states.repeat_interleave(noise.shape[:2].numel(), 0) + 0 * z.sum()
        parts = [dynamics.drift(x, time_tensor(t)) for t in self.times if dynamics.drift]
        if dynamics.diffusion is not None:
            parts += [evaluate(dynamics.diffusion, t, x) for t in self.times]
        rows = [(0 * x + part).unflatten(0, (len(self.states), -1)) for part in parts]
        if isinstance(dynamics.initial, Tensor):
            rows.append(0 * x[None, : noise.shape[:2].numel()] + dynamics.initial)
        found = flatten(torch.cat(rows).transpose(0, 1)).unflatten(0, noise.shape[:2])
        found = self.weights * found.nan_to_num(0, 0, 0)
        return found[-1], ((found[:-1] - found[-1]) / _NUDGE).movedim(0, 2)


def _solve(matrices: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrices, right)[0].nan_to_num(0, 0, 0)
