"""Batches of matrices that have one dense leading block, and are diagonal elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support import linalg

_BLAS_FROM = 8  # smaller matrices torch multiplies by a loop, four times as slowly as NumPy


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """The matrices ``diag(block, tail)``, which are closed under sums, products and inverses.

    Attributes:
        block: ``[*batch, r, r]``.
        tail: The other diagonal entries, ``[*batch, d - r]``.
    """

    block: Tensor
    tail: Tensor

    @classmethod
    def of(cls, dense: Tensor, block_size: int) -> "BlockDiagonal":
        """Keep the leading block and the diagonal of matrices ``[..., d, d]``."""
        return cls(dense[..., :block_size, :block_size], linalg.diagonal(dense)[..., block_size:])

    @classmethod
    def from_diagonal(cls, diagonal: Tensor, block_size: int) -> "BlockDiagonal":
        """Return the matrices with these diagonals ``[..., d]``, and zeros elsewhere."""
        return cls(diagonal[..., :block_size].diag_embed(), diagonal[..., block_size:])

    @classmethod
    def outer(cls, vectors: Tensor, block_size: int) -> "BlockDiagonal":
        """Return the leading block and the diagonal of ``v vᵀ``, for vectors ``[..., d]``."""
        lead, rest = vectors.tensor_split([block_size], -1)
        return cls(lead[..., :, None] * lead[..., None, :], rest.square())

    @classmethod
    def unpacked(cls, entries: Tensor, block_size: int) -> "BlockDiagonal":
        """Invert :meth:`packed`."""
        block, tail = entries.tensor_split([block_size**2], -1)
        return cls(block.unflatten(-1, (block_size, block_size)), tail)

    def packed(self) -> Tensor:
        """Return each matrix as one vector ``[*batch, r² + d - r]``: the block, then the tail."""
        return torch.cat([self.block.flatten(-2), self.tail], -1)

    @property
    def block_size(self) -> int:
        """The size ``r`` of the block."""
        return self.block.shape[-1]

    @property
    def T(self) -> "BlockDiagonal":
        return BlockDiagonal(self.block.mT, self.tail)

    def __getitem__(self, index: Any) -> "BlockDiagonal":
        """Index the batch dimensions, from the left."""
        return BlockDiagonal(self.block[index], self.tail[index])

    def __add__(self, other: "BlockDiagonal") -> "BlockDiagonal":
        return BlockDiagonal(self.block + other.block, self.tail + other.tail)

    def __sub__(self, other: "BlockDiagonal") -> "BlockDiagonal":
        return BlockDiagonal(self.block - other.block, self.tail - other.tail)

    def __mul__(self, factor: Tensor | float) -> "BlockDiagonal":
        """Scale by a number, or by one for each matrix ``[*batch]``."""
        if isinstance(factor, Tensor):
            return BlockDiagonal(
                self.block * factor[..., None, None], self.tail * factor[..., None]
            )
        return BlockDiagonal(self.block * factor, self.tail * factor)

    def __matmul__(self, other: "BlockDiagonal") -> "BlockDiagonal":
        return BlockDiagonal(_product(self.block, other.block), self.tail * other.tail)

    def __call__(self, vectors: Tensor) -> Tensor:
        """Multiply each vector ``[*batch, d]`` by its matrix."""
        lead, rest = vectors.tensor_split([self.block_size], -1)
        lead = lead @ self.block.T if self.block.dim() == 2 else linalg.times(self.block, lead)
        return torch.cat([lead, self.tail * rest], -1) if rest.shape[-1] else lead

    def to(self, like: Tensor) -> "BlockDiagonal":
        """Return the matrices with the dtype and the device of a tensor."""
        return BlockDiagonal(self.block.to(like), self.tail.to(like))

    def with_block_size(self, block_size: int) -> "BlockDiagonal":
        """Return the matrices with a block of another size. A smaller one drops entries."""
        return self if block_size == self.block_size else BlockDiagonal.of(self.dense(), block_size)

    def congruence(self, middle: "BlockDiagonal") -> "BlockDiagonal":
        """Return ``A M Aᵀ``, where ``A`` are these matrices and ``M`` is ``middle``."""
        return self @ middle @ self.T

    def identity(self) -> "BlockDiagonal":
        """Return one identity matrix of this size."""
        return BlockDiagonal(
            linalg.identity_like(self.block), self.tail.new_ones(self.tail.shape[-1])
        )

    def diagonal(self) -> Tensor:
        return torch.cat([linalg.diagonal(self.block), self.tail], -1)

    def dense(self) -> Tensor:
        """Return ordinary matrices ``[*batch, d, d]``."""
        matrices = self.diagonal().diag_embed()
        matrices[..., : self.block_size, : self.block_size] = self.block
        return matrices

    def cholesky(self) -> "BlockDiagonal":
        """Return the lower Cholesky factors of float64 covariances, which may be singular."""
        return BlockDiagonal(linalg.root(self.block), self.tail.clamp_min(1e-200).sqrt())

    def inverse(self) -> "BlockDiagonal":
        return BlockDiagonal(linalg.inverse(self.block), 1 / self.tail)

    def eigenvectors(self) -> "BlockDiagonal":
        """Return those of symmetric matrices, as columns."""
        return BlockDiagonal(torch.linalg.eigh(self.block)[1], torch.ones_like(self.tail))

    def spectral(self, function: Callable[[Tensor], Tensor]) -> "BlockDiagonal":
        """Return ``U f(Λ) Uᵀ`` for positive semidefinite matrices ``U Λ Uᵀ``."""
        values, vectors = torch.linalg.eigh(self.block)
        block = (vectors * function(values.clamp_min(0))[..., None, :]) @ vectors.mT
        return BlockDiagonal(block, function(self.tail.clamp_min(0)))


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices. A batch times one matrix is done as one large product, for speed."""
    if right.dim() == 2:
        return (left.reshape(-1, left.shape[-1]) @ right).view(left.shape)
    if left.dim() == 2:
        return _product(right.mT, left.T).mT
    if left.is_cpu and left.shape[-1] < _BLAS_FROM:
        return torch.from_numpy(left.numpy() @ right.numpy())
    return left @ right
