"""A linear reference SDE between two snapshots, and its law given the states at both ends."""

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
        """Return the transition or transitions at ``index`` of the batch."""
        return AffineGaussian(self.F[index], self.c[index], self.Q[index])

    def then(self, later: "AffineGaussian") -> "AffineGaussian":
        """Compose this transition with a ``later`` one: ``(F' F, F' c + c', F' Q F'ᵀ + Q')``."""
        F = later.F
        return AffineGaussian(F @ self.F, F(self.c) + later.c, F.congruence(self.Q) + later.Q)


class Pinned(NamedTuple):
    """Coefficients of a linear SDE's mean given its ends: ``E[x_t | x₀, x₁] = A x₀ + B x₁ + e``."""

    A: BlockDiagonal
    B: BlockDiagonal
    e: Tensor


@dataclass(frozen=True, eq=False)
class LinearReference:
    """A linear SDE between two snapshots, as a chain of ``n`` affine Gaussian ``steps``.

    A *position* is a time, counted in steps from 0 to ``n``. ``x₀`` and ``x₁`` are the states at
    positions 0 and ``n``. Within a step the path is a Brownian bridge, as it is under the
    Euler-Maruyama scheme.
    """

    steps: AffineGaussian

    def __len__(self) -> int:
        return len(self.steps.c)

    @property
    def whole(self) -> AffineGaussian:
        """All the steps composed: the transition from the earlier snapshot to the later one."""
        return self._from_start[-1]

    def pinned(self, position: float) -> Pinned:
        """Return the coefficients of ``E[x_t | x₀, x₁] = A x₀ + B x₁ + e``, at ``t = position``.

        ``x₀`` and ``x₁`` are the chain's end points, and ``t`` counts steps. Within a step the
        coefficients are interpolated linearly.
        """
        step, fraction = self._locate(position)
        before, after = self._pinned[step], self._pinned[step + 1]
        return Pinned(
            before.A * (1 - fraction) + after.A * fraction,
            before.B * (1 - fraction) + after.B * fraction,
            before.e.lerp(after.e, fraction),
        )

    def covariance(self, later: float, earlier: float) -> BlockDiagonal:
        """Return ``Cov(x_later, x_earlier | x₀, x₁)``, given the chain's end points ``x₀``, ``x₁``.

        Both times are counted in steps. The result interpolates the covariances at whole steps
        bilinearly. Fractions ``a ≤ b`` of one step also share a Brownian bridge's ``a (1 − b) Q``.
        """
        (first, a), (last, b) = self._locate(earlier), self._locate(later)
        total = self.steps.Q[first] * (a * (1 - b) * (first == last))
        for s, earlier_weight in (first, 1 - a), (first + 1, a):
            for t, later_weight in (last, 1 - b), (last + 1, b):
                if weight := earlier_weight * later_weight:
                    total = total + self._covariance_at_steps(t, s) * weight
        return total

    def _covariance_at_steps(self, t: int, s: int) -> BlockDiagonal:
        """Return ``Cov(x_t, x_s | x₀, x₁)`` at whole steps: ``Fₛₜ Q₀ₛ − Bₜ Q₀₁ Bₛᵀ`` if ``s ≤ t``.

        The symbols are those of :attr:`_pinned`.
        """
        if t < s:
            return self._covariance_at_steps(s, t).T
        unconditional = self._from_start[s].Q
        for step in range(s, t):
            unconditional = self.steps.F[step] @ unconditional
        return unconditional - self._pinned[t].B @ self.whole.Q @ self._pinned[s].B.T

    def _locate(self, position: float) -> tuple[int, float]:
        """Split a time that is counted in steps into its step's index and the fraction elapsed."""
        step = min(int(position), len(self) - 1)
        return step, position - step

    @cached_property
    def _identity(self) -> AffineGaussian:
        identity = self.steps.F.identity()
        return AffineGaussian(identity, torch.zeros_like(self.steps.c[0]), identity * 0.0)

    @cached_property
    def _from_start(self) -> list[AffineGaussian]:
        """The composed transitions over the first ``t`` steps, for each ``t`` from 0 to ``n``."""
        transitions = [self._identity]
        for step in range(len(self)):
            transitions.append(transitions[-1].then(self.steps.at(step)))
        return transitions

    @cached_property
    def _pinned(self) -> list[Pinned]:
        """The coefficients of ``E[x_t | x₀, x₁] = A x₀ + B x₁ + e``, for each whole step ``t``.

        With ``(Fₛₜ, cₛₜ, Qₛₜ)`` the transition from ``s`` to ``t``, and 1 the chain's end, Gaussian
        conditioning gives ``B = Q₀ₜ Fₜ₁ᵀ Q₀₁⁻¹``, ``A = F₀ₜ − B F₀₁`` and ``e = c₀ₜ − B c₀₁``.
        """
        whole = self.whole
        precision = whole.Q.inverse()
        to_end = self._identity.F  # Fₜ₁
        coefficients = []
        for position in reversed(range(len(self) + 1)):
            if position < len(self):
                to_end = to_end @ self.steps.F[position]
            F, c, Q = self._from_start[position]
            B = Q @ to_end.T @ precision
            coefficients.append(Pinned(F - B @ whole.F, B, c - B(whole.c)))
        return coefficients[::-1]
