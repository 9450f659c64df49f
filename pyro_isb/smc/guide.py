"""The guided proposal of :class:`BatchFilter`, which needs no gradient of the likelihood.

The log-likelihood of the next observation is replaced by a quadratic, and the state at its time by
a linear function of the SDE's noise. Both the ancestors and the noise are then drawn conditionally
on the observation: an auxiliary particle filter (Pitt and Shephard, 1999). For a Gaussian
likelihood and a linear drift this is the optimal proposal, up to the grouping of the solver's steps
into blocks. A poor approximation costs ESS but adds no bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.linalg import times
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Step
from pyro_isb.smc.gaussian import GaussianMoments, QuadraticLikelihood, condition
from pyro_isb.smc.noise import Noise

_MAX_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class StepBlocks:
    """A partition of the solver's steps into at most four blocks of consecutive steps.

    The final state is taken to depend on a block's noise only through its Brownian increment. In
    standard normal form that is ``Σ_k w_k ξ_k``, where ``ξ_k`` is the noise of step ``k``.

    Attributes:
        block_of_step: The index of each step's block.
        weights: Each step's ``w_k = (its length / its block's length)^½``. That is a number, or
            ``[individuals, 1]`` where individuals take steps of different lengths.
    """

    block_of_step: list[int]
    weights: list[Any]

    @classmethod
    def of(cls, steps: Sequence[Step], like: Tensor) -> "StepBlocks":
        """Divide the solver's ``steps`` evenly into at most four blocks of consecutive steps.

        A step's weight is the square root of its share of the block's duration. ``like`` gives the
        weights' dtype and device.
        """
        count = min(len(steps), _MAX_BLOCKS)
        blocks = [k * count // len(steps) for k in range(len(steps))]
        lengths = [1e-300] * count
        for step, block in zip(steps, blocks, strict=True):
            lengths[block] = lengths[block] + step.length
        weights = [(step.length / lengths[k]) ** 0.5 for step, k in zip(steps, blocks, strict=True)]
        return cls(
            blocks, [w.to(like).reshape(-1, 1) if isinstance(w, Tensor) else w for w in weights]
        )

    def __len__(self) -> int:
        return self.block_of_step[-1] + 1

    def noise(self, increments: Tensor, shape: torch.Size) -> list[Tensor]:
        """Spread each block's standardised Brownian increment over the solver's steps in it.

        A block is a run of consecutive steps. Each gets the block's increment, times the square
        root of its share of the block's duration. ``increments`` is ``[n, blocks, d]``, and
        ``shape`` is a state's event shape. Return the noise of each step,
        ``[n, individuals or 1, *shape]``.
        """
        pairs = zip(self.block_of_step, self.weights, strict=True)
        return [(w * increments[:, k, None]).reshape(len(increments), -1, *shape) for k, w in pairs]


@dataclass(frozen=True, eq=False)
class Guide:
    """A Gaussian proposal for the SDE's noise up to the next observation, given that observation.

    Let ``ξ_k`` be the standard normal noise of the solver's step ``k``. The standardised state
    ``z`` of particle ``i`` at the observation is taken as linear in the noise, and the
    log-likelihood ``l`` as quadratic::

        z    = a_i + Rᵀ v,    v = Σ_k U_kᵀ ξ_k ~ N(0, I)
        l(z) = gᵀ z − zᵀ Λ z / 2 + constant

    ``a_i`` is where the particle ends without noise, and ``U R`` is the QR decomposition of the
    transposed Jacobian of ``z`` in the noise. Only ``v`` ``[d]`` needs conditioning. With
    ``g_i = g − Λ a_i``, ``L Lᵀ = I + R Λ Rᵀ`` and ``b_i = L⁻¹ R g_i``::

        q(v | i)         = N(L⁻ᵀ b_i, L⁻ᵀ L⁻¹)
        log E[exp(l(z))] = ((g + g_i)ᵀ a_i + |b_i|²) / 2 + constant

    Attributes:
        whitened_means: ``b_i``, ``[N, individuals, d]``.
        covariance_root: ``L⁻ᵀ``, ``[individuals, d, d]``.
        log_lookahead: ``log E[exp(l(z))]`` ``[N, individuals]``, up to a constant: the first-stage
            log-weights of the auxiliary particle filter.
        step_bases: Each ``U_k``, ``[individuals, d, d]``. Empty for one step, where ``v = ξ``.
    """

    whitened_means: Tensor
    covariance_root: Tensor
    log_lookahead: Tensor
    step_bases: list[Tensor]

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        kernel: Kernel,
        x: Tensor,
        steps: Sequence[Step],
        log_likelihood: Callable[[Tensor], Tensor] | QuadraticLikelihood,
    ) -> "Guide":
        """Build the proposal for particles that take the solver's ``steps`` to an observation.

        An individual's particles share one Jacobian, from finite differences at the first particle,
        and one quadratic log-likelihood, fitted at the mode of the posterior under their predicted
        Gaussian. If that fit fails, the individual gets the bootstrap proposal.

        Args:
            x: The particles before the steps, ``[N, individuals, *event]``.
            log_likelihood: Maps states ``[n, individuals, *event]`` to the observation's
                log-likelihoods ``[n, individuals]``; or their quadratic, if that is known already.
        """
        count, shape = len(x), (-1, *x.shape[1:])
        size = kernel.example.numel()
        blocks = StepBlocks.of(steps, x)

        # One solve moves every particle without noise, and the first under each unit increment.
        identity, increments = _identity_and_probes(size, count, len(blocks), x.dtype, x.device)
        starts = torch.cat([x, *[x[:1]] * (len(increments) - count)])
        ends = flatten(kernel.path(starts, steps, blocks.noise(increments, x.shape[2:]))[-1], 2)
        centre = ends[:count].mean(0)
        a = ends[:count] - centre
        responses = ends[count:] - ends[0]
        scale = (a.square().mean(0) + responses.square().sum(0)).sqrt() + 1e-30
        a = a / scale
        R = (responses / scale).transpose(0, 1)  # (individuals, blocks x d, d)
        step_bases = []
        if len(steps) > 1:
            U, R = torch.linalg.qr(R.nan_to_num(0, 0, 0))
            U_by_block = U.split(size, 1)
            step_bases = [
                torch.as_tensor(w, device=x.device).to(x)[..., None] * U_by_block[k]
                for k, w in zip(blocks.block_of_step, blocks.weights, strict=True)
            ]

        outer_scale = scale.double()[..., None] * scale[..., None, :]
        if isinstance(log_likelihood, QuadraticLikelihood):
            quadratic = log_likelihood
        else:
            covariance = GaussianMoments.of(a).covariance + R.mT @ R
            prior = GaussianMoments(centre.double(), covariance * outer_scale)
            seen = torch.arange(size, device=x.device)
            _, quadratic = condition(prior, lambda y: log_likelihood(y.to(x).reshape(shape)), seen)
        g = scale * quadratic.gradient_at(centre.double()).to(x)
        Lambda = (outer_scale * quadratic.curvature).to(x)
        L, failures = torch.linalg.cholesky_ex(identity + R @ Lambda @ R.mT)
        is_usable = (failures == 0)[:, None]
        L = torch.where(is_usable[..., None], L, identity)
        L_inverse = torch.linalg.solve_triangular(L, identity.expand_as(L), upper=False)
        g_i = g - times(Lambda, a)
        b = (times(L_inverse @ R, g_i) * is_usable).nan_to_num(0, 0, 0)
        log_lookahead = ((g + g_i) * a * is_usable + b.square()).sum(2) / 2
        return cls(b, L_inverse.mT, log_lookahead.nan_to_num(0, 0, 0), step_bases)

    def noise(self, whitened_means: Tensor, source: Noise) -> tuple[list[Tensor], Tensor]:
        """Draw the SDE's noise for each solver step from the proposal, with its importance weight.

        The next observation depends on the steps' noise ``ξ_k`` through ``v = Σ_k U_kᵀ ξ_k``, whose
        proposal ``q`` is ``N(L⁻ᵀ b, L⁻ᵀ L⁻¹)``. The ``U_k`` are ``self.step_bases``, the blocks of
        an orthonormal basis, and ``L⁻ᵀ`` is ``self.covariance_root``. The rest of the noise keeps
        its standard normal prior ``p``. With standard normal ``ε`` and ``η_k`` from ``source``::

            v         = L⁻ᵀ (b + ε)
            ξ_k       = η_k + U_k (v − Σ_j U_jᵀ η_j)
            log p / q = (|ε|² − |v|²) / 2 + log det L⁻ᵀ

        Args:
            whitened_means: The ``b`` of each particle's ancestor, ``[N, individuals, d]``.

        Returns:
            Each step's ``ξ_k`` ``[N, individuals, *event]``, and ``log p / q``
            ``[N, individuals]``.
        """
        count, individuals, size = whitened_means.shape
        epsilon = source.normal(individuals, size)
        v = times(self.covariance_root, whitened_means + epsilon)
        log_determinant = self.covariance_root.diagonal(dim1=1, dim2=2).log().sum(1)
        log_ratio = (epsilon.square() - v.square()).sum(2) / 2 + log_determinant
        noise = [v]
        if self.step_bases:
            pairs = [(U, source.normal(individuals, size)) for U in self.step_bases]
            residual = v - sum(times(U.mT, eta) for U, eta in pairs)
            noise = [eta + times(U, residual) for U, eta in pairs]
        return [xi.reshape(count, individuals, *source.like.shape) for xi in noise], log_ratio


@lru_cache
def _identity_and_probes(
    size: int, count: int, blocks: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """Return the identity ``[size, size]``, and noise for finite differences of a path's end.

    The noise is ``[count + blocks * size, blocks, size]``. Its first ``count`` rows are zero. Each
    later row is a unit Brownian increment, in one coordinate during one block of solver steps.
    """
    probes = np.eye(count + blocks * size, blocks * size, -count).reshape(-1, blocks, size)
    return [torch.tensor(part, dtype=dtype, device=device) for part in (np.eye(size), probes)]
