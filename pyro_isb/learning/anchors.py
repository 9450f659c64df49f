"""Gaussian proposals for individuals' random effects, moved between draws of the constants.

Effects are non-centred: they are a function of the constants and of standard normal variables
``z``. An individual's likelihood depends on ``z`` only through its drift, diffusion and initial
state. So under new constants, it peaks near the ``z`` that reproduces those three.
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

_NUM_STATES, _NUM_TIMES = 4, 5  # test points at which the dynamics of two draws are compared
_GAUSS_NEWTON_STEPS = 4
_DIFFERENCE_STEP = 0.02  # of the forward differences in z
_RIDGE = 1e-3  # relative to the diagonal of the normal equations


class Proposal(NamedTuple):
    """A Gaussian proposal for the standard normal variables behind individuals' random effects.

    Attributes:
        mean: ``[individuals, size]``.
        root: A square root of the covariance, ``[individuals, size, size]``.
    """

    mean: Tensor
    root: Tensor

    def at(self, points: Tensor) -> Tensor:
        """Map standard normal ``points`` to draws ``mean + root @ points`` of the proposal.

        The points are ``[m, individuals or 1, size]``, and the draws ``[m, individuals, size]``.
        """
        return self.mean + (self.root * points[..., None, :]).sum(-1)


@dataclass(frozen=True, eq=False)
class Anchor:
    """Gaussian posteriors of individuals' random effects under one reference draw of the constants.

    It also stores each individual's dynamics at its posterior mean, from which :meth:`carried_to`
    approximates the posteriors under other constants without evaluating the likelihood.

    Attributes:
        proposal: The posteriors, of the standard normal variables ``z`` behind the effects.
        states: Test states at which the dynamics are evaluated.
        times: Test times, likewise.
        features: Each individual's drift and diffusion at the test points, and its initial state,
            ``[individuals, entries]``.
        jacobian: The derivative of ``features`` in ``z``, ``[individuals, entries, size]``.
        weights: Factors already applied to both, which turn differences into relative ones.
    """

    proposal: Proposal
    states: Tensor
    times: list[float]
    features: Tensor
    jacobian: Tensor
    weights: Tensor

    @classmethod
    def of(
        cls, proposal: Proposal, draw: Draw, states: Tensor, problem: Problem, solver: Solver
    ) -> "Anchor":
        """Store the random effects' Gaussian posteriors ``proposal`` under the constants ``draw``.

        Each individual's dynamics at its posterior mean are stored too, with their Jacobian in the
        effects, so that the posteriors can later be approximated under other constants. The
        dynamics are evaluated at a few of ``states`` ``[n, *event]``, and at evenly spaced times;
        at a single time if the equation is autonomous.
        """
        times = np.linspace(*problem.grid.span, 2 * _NUM_TIMES + 1)[1 :: 2 + 9 * solver.autonomous]
        test_states = states[:: -(-len(states) // _NUM_STATES)]
        one = states.new_ones(())
        anchor = cls(proposal, test_states, times.tolist(), one, one, one)  # with placeholders
        features, jacobian = anchor.features_at(draw, proposal.mean)
        weights = 1 / (features.abs() + jacobian.norm(dim=2) + 1e-30)
        jacobian = weights[..., None] * jacobian
        return replace(anchor, features=weights * features, jacobian=jacobian, weights=weights)

    def carried_to(self, draw: Draw) -> Proposal:
        """Approximate the posteriors of individuals' effects under another draw of the constants.

        Gauss-Newton finds the non-centred effects ``u`` at which each individual's drift, diffusion
        and initial state match the values stored under the reference draw. With the stored
        posterior ``N(m, S)``, the stored Jacobian ``J0`` and the new one ``J``, a Gaussian
        likelihood and the prior ``N(0, I)`` give::

            B = (J0ᵀ J0)⁻¹ J0ᵀ J        (with a small ridge)
            precision = Bᵀ (S⁻¹ - I) B + I
            mean = u + precision⁻¹ (Bᵀ m - u)
        """
        mode, root = self.proposal
        z = mode
        identity = torch.eye(mode.shape[1], device=mode.device).to(mode)
        ridge = _RIDGE * (self.jacobian.mT @ self.jacobian + 1e-12) * identity
        for _ in range(_GAUSS_NEWTON_STEPS):
            features, jacobian = self.features_at(draw, z)
            descent = jacobian.mT @ (self.features - features)[..., None]
            z = z + _solve(jacobian.mT @ jacobian + ridge, descent)[..., 0].clamp(-2, 2)
        normal_equations = (self.jacobian.mT @ part + ridge for part in (self.jacobian, jacobian))
        b = _solve(*normal_equations)  # B: maps a change of z to the matching one at the anchor
        precision = b.mT @ (torch.linalg.inv(root @ root.mT) - identity) @ b + identity
        eigenvalues, eigenvectors = torch.linalg.eigh(precision.nan_to_num(0, 0, 0))
        root = (eigenvectors * eigenvalues.clamp_min(1).rsqrt()[:, None]) @ eigenvectors.mT
        gradient = b.mT @ mode[..., None] - z[..., None]
        return Proposal(z + (root @ root @ gradient)[..., 0], root)

    def features_at(self, draw: Draw, z: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate each individual's drift, diffusion and initial state at a few stored points.

        ``z`` ``[individuals, size]`` are the standard normal variables behind the random effects.
        Return the values times the stored normalising ``weights``, ``[individuals, entries]``, and
        their Jacobian in ``z`` by forward differences, ``[individuals, entries, size]``.
        """
        size, example = z.shape[1], self.states[0]
        noise = z + _DIFFERENCE_STEP * torch.eye(size + 1, size, device=z.device).to(z)[:, None]
        dynamics = draw.given(noise.flatten(0, 1), example).dynamics
        x = self.states.repeat_interleave(noise.shape[:2].numel(), 0) + 0 * z.sum()
        parts = [dynamics.drift(x, time_tensor(t)) for t in self.times if dynamics.drift]
        if dynamics.diffusion is not None:
            parts += [evaluate(dynamics.diffusion, t, x) for t in self.times]
        rows = [(0 * x + part).unflatten(0, (len(self.states), -1)) for part in parts]
        if isinstance(dynamics.initial, Tensor):
            rows.append(0 * x[None, : noise.shape[:2].numel()] + dynamics.initial)
        features = flatten(torch.cat(rows).transpose(0, 1)).unflatten(0, noise.shape[:2])
        features = self.weights * features.nan_to_num(0, 0, 0)
        return features[-1], ((features[:-1] - features[-1]) / _DIFFERENCE_STEP).movedim(0, 2)


def _solve(matrices: Tensor, right: Tensor) -> Tensor:
    """Solve a batch of linear systems, and set any entry that is not finite to zero."""
    return torch.linalg.solve_ex(matrices, right)[0].nan_to_num(0, 0, 0)
