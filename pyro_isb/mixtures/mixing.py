"""Preconditioned Langevin dynamics within each group, which change no marginal.

Adding the drift ``Σ ∇log p / τ`` and noise of covariance ``2 Σ / τ`` to a process leaves its
marginal ``p`` as it is. With ``Σ`` the covariance of an individual's group, its correlation with
its earlier place falls to 1/e within the memory ``τ``.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb.groups.mixture import GaussianMixture
from pyro_isb.mixtures.density import Assignment, MixtureDensity

_MOST_FORGETTING, _MOST_MOVES = 0.06, 8  # in one move; and moves in one step


@dataclass(frozen=True, eq=False)
class Mixing:
    """A Gibbs draw of a component of ``p``, followed by an Ornstein-Uhlenbeck (pCN) move in it.

    For the standard normal ``z = W (y − μ)`` that is ``z' = ρ z + (1 − ρ²)^½ ξ``, which keeps the
    mixture exactly. ``ρ = 1 − f λ``, with the *forgetting* ``f = 1 − exp(−Δt / τ)``, and ``λ`` the
    group's variance along each axis of ``z``. The mean move is then ``f Σ ∇log p``.

    Attributes:
        table: For each component, ``λ`` and the packed ``W`` and ``W⁻¹``.
    """

    table: Tensor
    block_size: int

    @classmethod
    def of(
        cls, mixture: GaussianMixture, groups: BlockDiagonal, axes: BlockDiagonal | None = None
    ) -> "Mixing":
        """Tabulate the moves, given the covariance of each component's group.

        ``axes`` may stand in for the principal axes of those covariances after whitening.
        """
        if axes is None:
            axes = mixture.whitening.congruence(groups).eigenvectors()
        W = axes.T @ mixture.whitening
        matrices = W.packed(), (mixture.cholesky @ axes).packed()
        table = torch.cat([W.congruence(groups).diagonal(), *matrices], -1)
        return cls(table.flatten(0, 1).float(), W.block_size)

    def __call__(
        self, density: MixtureDensity, x: Tensor, members: Tensor, elapsed: Tensor
    ) -> Tensor:
        """Return the states after mixing, where ``elapsed`` is each path's ``Δt / τ``."""
        x, forgetting = self.all_but_last_move(density, x, members, elapsed)
        return self._move(density, x, members, forgetting)

    def all_but_last_move(
        self, density: MixtureDensity, x: Tensor, members: Tensor, elapsed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Divide the mixing into small moves, and leave the last to the caller.

        Return the states, and the ``f`` of each one's moves.
        """
        moves = (elapsed / _MOST_FORGETTING).ceil().clamp(1, _MOST_MOVES)
        forgetting = -torch.expm1(-elapsed / moves).float()
        for number in range(1, int(moves.max())):
            rows = (moves > number).nonzero()[:, 0]
            x = x.index_put((rows,), self._move(density, x[rows], members[rows], forgetting[rows]))
        return x, forgetting

    def draw(self, density: MixtureDensity, assigned: Assignment, forgetting: Tensor) -> Tensor:
        """Return one move of the assigned points in the basis, for each one's ``f``."""
        deviations, rows = assigned.deviations, self.table.index_select(0, assigned.components)
        ratios, W, colouring = split_table(rows, deviations.shape[1], self.block_size)
        lost = (forgetting[:, None] * ratios).clamp_(0, 1)  # 1 − ρ
        noise = torch.randn_like(deviations).mul_((2 - lost).mul_(lost).sqrt_())
        return density.confined(assigned, colouring(noise.addcmul_(lost, W(deviations), value=-1)))

    def _move(
        self, density: MixtureDensity, x: Tensor, members: Tensor, forgetting: Tensor
    ) -> Tensor:
        changes = [
            self.draw(density, density.assign(x[rows], members[rows]), forgetting[rows])
            for rows in density.blocks(len(x))
        ]
        return x + density.basis.displacement(torch.cat(changes), x)


def split_table(
    rows: Tensor, size: int, block_size: int
) -> tuple[Tensor, BlockDiagonal, BlockDiagonal]:
    """Split each row of a table into a vector of this ``size``, and two packed matrices."""
    vector, matrices = rows.tensor_split([size], 1)
    first, second = (BlockDiagonal.unpacked(part, block_size) for part in matrices.chunk(2, 1))
    return vector, first, second
