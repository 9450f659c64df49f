"""Preconditioned Langevin dynamics within each group, which change no marginal.

Adding the drift ``Σ ∇log p / τ`` and noise of covariance ``2 Σ / τ`` to a process leaves its
marginal ``p`` as it is. With ``Σ`` the covariance of an individual's group, the autocorrelation of
its state within that group falls to 1/e in the relaxation time ``τ``, called the *memory*.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb.groups.mixture import GaussianMixture
from pyro_isb.mixtures.density import Assignment, MixtureDensity

_MAX_ELAPSED_PER_MOVE = 0.06  # Δt / τ, unless that would take more moves than allowed
_MAX_MOVES = 8  # in one time step


@dataclass(frozen=True, eq=False)
class Mixing:
    """A discretised Langevin kernel that leaves a Gaussian mixture ``p`` exactly invariant.

    A state draws a component by its responsibility, and takes an Ornstein-Uhlenbeck (preconditioned
    Crank-Nicolson) step in that component's whitened coordinates ``z = W (y − μ)``::

        z' = ρ z + (1 − ρ²)^½ ξ,    ρ = 1 − f λ,    ξ ~ N(0, I)

    ``f = 1 − exp(−Δt / τ)`` is the step size for the relaxation time ``τ``. ``λ`` is the variance
    of the preconditioner ``Σ`` along each axis of ``z``, so the mean move is ``f Σ ∇log p``.

    Attributes:
        table: For each component, ``λ`` and the packed ``W`` and ``W⁻¹``.
    """

    table: Tensor
    block_size: int

    @classmethod
    def of(
        cls, mixture: GaussianMixture, groups: BlockDiagonal, axes: BlockDiagonal | None = None
    ) -> "Mixing":
        """Tabulate the Langevin kernel that leaves ``mixture`` invariant.

        Args:
            groups: Each component's preconditioner ``Σ``: the covariance of the cluster it lies in.
            axes: Approximate eigenvectors of ``Σ`` after whitening by the component's covariance.
                By default the exact ones are computed.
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
        """Return the states ``x`` ``[n, *event]`` after Langevin dynamics under ``density``.

        ``members`` ``[n]`` is each state's ensemble member, and ``elapsed`` ``[n]`` its duration in
        relaxation times, ``Δt / τ``.
        """
        x, step_size = self.all_but_last_move(density, x, members, elapsed)
        return self._move(density, x, members, step_size)

    def all_but_last_move(
        self, density: MixtureDensity, x: Tensor, members: Tensor, elapsed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Split Langevin dynamics into up to eight equal moves, and apply all but the last.

        ``elapsed`` ``[n]`` is each state's duration in relaxation times, ``Δt / τ``. Return the
        states, and each one's step size ``1 − exp(−elapsed / moves)``, with which the caller makes
        the last move.
        """
        moves = (elapsed / _MAX_ELAPSED_PER_MOVE).ceil().clamp(1, _MAX_MOVES)
        step_size = -torch.expm1(-elapsed / moves).float()
        for number in range(1, int(moves.max())):
            rows = (moves > number).nonzero()[:, 0]
            x = x.index_put((rows,), self._move(density, x[rows], members[rows], step_size[rows]))
        return x, step_size

    def draw(self, density: MixtureDensity, assigned: Assignment, step_size: Tensor) -> Tensor:
        """Draw one Ornstein-Uhlenbeck move of each point within its ``assigned`` component.

        ``step_size`` ``[n]`` is ``f = 1 − exp(−Δt / τ)``. Return displacements ``[n, d]`` in the
        basis, which are zero where a move would leave the point's lineage: its set of components,
        which exchanges no mass with the others.
        """
        deviations = assigned.deviations
        rows = self.table.index_select(0, assigned.components)
        lambda_, W, W_inverse = split_table(rows, deviations.shape[1], self.block_size)
        one_minus_rho = (step_size[:, None] * lambda_).clamp_(0, 1)
        noise = torch.randn_like(deviations).mul_((2 - one_minus_rho).mul_(one_minus_rho).sqrt_())
        z_change = noise.addcmul_(one_minus_rho, W(deviations), value=-1)
        return density.confined(assigned, W_inverse(z_change))

    def _move(
        self, density: MixtureDensity, x: Tensor, members: Tensor, step_size: Tensor
    ) -> Tensor:
        """Return the states after one Langevin move: draw a mixture component, and step in it.

        ``members`` ``[n]`` is each state's ensemble member, and ``step_size`` ``[n]`` is
        ``1 − exp(−Δt / τ)`` for the relaxation time ``τ``. The move leaves ``density`` invariant.
        """
        changes = [
            self.draw(density, density.assign(x[rows], members[rows]), step_size[rows])
            for rows in density.blocks(len(x))
        ]
        return x + density.basis.displacement(torch.cat(changes), x)


def split_table(
    rows: Tensor, size: int, block_size: int
) -> tuple[Tensor, BlockDiagonal, BlockDiagonal]:
    """Unpack each row into a vector of length ``size``, and two block-diagonal matrices."""
    vector, matrices = rows.tensor_split([size], 1)
    first, second = (BlockDiagonal.unpacked(part, block_size) for part in matrices.chunk(2, 1))
    return vector, first, second
