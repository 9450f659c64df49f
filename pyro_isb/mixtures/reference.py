"""A linear reference between two snapshots, and its bridge between two given states."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal


class AffineGaussian(NamedTuple):
    """The transition ``x' ~ N(F x + c, Q)``, or a batch of them."""

    F: BlockDiagonal
    c: Tensor
    Q: BlockDiagonal

    def at(self, index: int | slice) -> "AffineGaussian":
        """Return part of the batch."""
        return AffineGaussian(self.F[index], self.c[index], self.Q[index])

    def then(self, later: "AffineGaussian") -> "AffineGaussian":
        """Return this transition followed by another."""
        F = later.F
        return AffineGaussian(F @ self.F, F(self.c) + later.c, F.congruence(self.Q) + later.Q)


class Pinned(NamedTuple):
    """Given its two ends, the reference's mean at some time is ``A x₀ + B x₁ + e``."""

    A: BlockDiagonal
    B: BlockDiagonal
    e: Tensor


@dataclass(frozen=True, eq=False)
class LinearReference:
    """A chain of ``n`` affine Gaussian ``steps``.

    A *position* from 0 to ``n`` counts steps. Within a step the path is a Brownian bridge, as it
    is under the Euler-Maruyama scheme.
    """

    steps: AffineGaussian

    def __len__(self) -> int:
        return len(self.steps.c)

    @property
    def whole(self) -> AffineGaussian:
        """The transition from the first position to the last."""
        return self._from_start[-1]

    def pinned(self, position: float) -> Pinned:
        """Return the coefficients of the mean at a position, given both ends."""
        step, share = self._locate(position)
        before, after = self._pinned[step], self._pinned[step + 1]
        return Pinned(
            before.A * (1 - share) + after.A * share,
            before.B * (1 - share) + after.B * share,
            before.e.lerp(after.e, share),
        )

    def covariance(self, later: float, earlier: float) -> BlockDiagonal:
        """Return ``Cov(x_later, x_earlier | x₀, x₁)``, for two positions within one step."""
        step = self._locate((later + earlier) / 2)[0]
        a, b = earlier - step, later - step
        first, last, cross = self._covariances[step]
        between = cross * (b * (1 - a)) + cross.T * ((1 - b) * a)
        within = self.steps.Q[step] * (a * (1 - b))
        return first * ((1 - a) * (1 - b)) + last * (a * b) + between + within

    def _locate(self, position: float) -> tuple[int, float]:
        """Return the step that holds a position, and the share of that step which lies before."""
        step = min(int(position), len(self) - 1)
        return step, position - step

    @cached_property
    def _rest(self) -> AffineGaussian:
        identity = self.steps.F.identity()
        return AffineGaussian(identity, torch.zeros_like(self.steps.c[0]), identity * 0.0)

    @cached_property
    def _from_start(self) -> list[AffineGaussian]:
        """The transitions from position 0 to each whole position."""
        transitions = [self._rest]
        for step in range(len(self)):
            transitions.append(transitions[-1].then(self.steps.at(step)))
        return transitions

    @cached_property
    def _pinned(self) -> list[Pinned]:
        """The coefficients at each whole position ``t``, by Gaussian conditioning on the end.

        They are ``B = Q₀ₜ Fₜ₁ᵀ Q₀₁⁻¹``, ``A = F₀ₜ − B F₀₁`` and ``e = c₀ₜ − B c₀₁``.
        """
        whole, to_end, coefficients = self.whole, self._rest.F, []
        precision = whole.Q.inverse()
        for position in reversed(range(len(self) + 1)):
            if position < len(self):
                to_end = to_end @ self.steps.F[position]
            F, c, Q = self._from_start[position]
            B = Q @ to_end.T @ precision
            coefficients.append(Pinned(F - B @ whole.F, B, c - B(whole.c)))
        return coefficients[::-1]

    @cached_property
    def _covariances(self) -> list[tuple[BlockDiagonal, BlockDiagonal, BlockDiagonal]]:
        """By step, the covariances at its start, at its end, and of its end with its start.

        Given both ends, ``Cov(x_t, x_s) = Fₛₜ Q₀ₛ − Bₜ Q₀₁ Bₛᵀ`` for ``s ≤ t``.
        """
        free, B, Q = self._from_start, [item.B for item in self._pinned], self.whole.Q
        own = [free[t].Q - B[t].congruence(Q) for t in range(len(self) + 1)]
        return [
            (own[s], own[s + 1], self.steps.F[s] @ free[s].Q - B[s + 1] @ Q @ B[s].T)
            for s in range(len(self))
        ]
