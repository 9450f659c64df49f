"""Random numbers that are spread more evenly than independent draws, and the same on every run.

With them a filter's evidence is a fixed function of the constants, and has a small error even
with few particles. There are several independent streams, and a batch picks one for each entry.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_SOBOL_DIMENSIONS = 512
_EDGE = 1e-9  # from 0 and 1, where the normal quantile is infinite


class Noise(ABC):
    """Standard normal numbers for ``count`` particles of each individual.

    Args:
        count: The number of particles, a power of two.
        like: A state, for its shape, dtype and device.
        seed: Fixes all the streams.
        stream: Which of them to use: a scalar, which may stand for a batch under ``vmap``.
        streams: How many there are.
    """

    def __init__(self, count: int, like: Tensor, seed: int, stream: Tensor, streams: int) -> None:
        self.count, self.like, self.seed = count, like, seed
        self.stream, self.streams, self.used = stream, streams, 0
        self._index = stream.reshape(1).to(like.device)

    def states(self, individuals: int) -> Tensor:
        """Return the next numbers, shaped to meet states ``[count, individuals, *event]``."""
        return self.normal(individuals, self.like.numel()).reshape(self.count, -1, *self.like.shape)

    @abstractmethod
    def normal(self, individuals: int, size: int) -> Tensor:
        """Return the next numbers: ``[count, individuals or 1, size]``."""

    def _own(self, table: Tensor) -> Tensor:
        return table.to(self.like).index_select(0, self._index)[0]


class Stratified(Noise):
    """Sobol points under a random shift, for particles that are sorted when they are resampled.

    That is sequential quasi-Monte Carlo (Gerber and Chopin, 2015).
    Each particle's own are independent and normal, so the evidence stays unbiased.
    """

    def __init__(
        self,
        count: int,
        like: Tensor,
        seed: int,
        stream: Tensor,
        streams: int,
        tables: list[Tensor] | None = None,
    ) -> None:
        """``tables`` keeps the numbers, for later runs that ask for the same shapes in turn."""
        super().__init__(count, like, seed, stream, streams)
        self.tables, self.calls = tables, 0

    def normal(self, individuals: int, size: int) -> Tensor:
        self.used += size
        return self._next(
            lambda generator: self._table(generator, individuals, self.used - size, size)
        )

    def increments(self, individuals: int, steps: int) -> Tensor:
        """Return the noise of some steps, ``[count, individuals, steps x coordinates]``.

        The first and most even coordinates of the points decide its sum over the steps, and later
        ones its finer detail, through an orthogonal cosine transform.
        """
        size = self.like.numel()

        def table(generator: np.random.Generator) -> Tensor:
            from scipy.fft import idct

            modes = self._table(generator, individuals, 0, steps * size).unflatten(3, (steps, size))
            return torch.from_numpy(idct(modes.numpy(), axis=3, norm="ortho")).flatten(3)

        return self._next(table)

    def _table(
        self, generator: np.random.Generator, individuals: int, first: int, size: int
    ) -> Tensor:
        """Return ``[streams, count, individuals, size]``, from these coordinates of the points."""
        columns = np.arange(first, first + size) % _SOBOL_DIMENSIONS
        shifts = generator.random((self.streams, 1, individuals, size))
        return _quantiles(_sobol(self.count)[:, None, columns] + shifts)

    def levels(self, individuals: int) -> Tensor:
        """Return evenly spaced levels in (0, 1) for each individual: ``[individuals, count]``.

        The next normal numbers then begin again with the most even of the points.
        """

        def table(generator: np.random.Generator) -> Tensor:
            offsets = generator.random((self.streams, individuals, 1))
            return torch.from_numpy((np.arange(self.count) + offsets) / self.count)

        self.used = 0
        return self._next(table)

    def _next(self, make: Callable[[np.random.Generator], Tensor]) -> Tensor:
        tables, self.calls = self.tables, self.calls + 1
        if tables is not None and self.calls <= len(tables):
            return self._own(tables[self.calls - 1])
        table = make(np.random.default_rng([self.seed, self.calls])).to(self.like)
        if tables is not None:
            tables.append(table)
        return self._own(table)


class Independent(Noise):
    """Fresh numbers from torch, which under ``vmap`` differ between its entries."""

    def __init__(self, count: int, like: Tensor, stream: Tensor) -> None:
        super().__init__(count, like, 0, stream, 1)

    def normal(self, individuals: int, size: int) -> Tensor:
        shape = self.count, individuals, size
        return torch.randn(shape, dtype=self.like.dtype, device=self.like.device)

    def levels(self, individuals: int) -> Tensor:
        """Return evenly spaced levels in (0, 1) for each individual: ``[individuals, count]``."""
        offsets = torch.rand(individuals, 1, dtype=self.like.dtype, device=self.like.device)
        return (torch.arange(self.count, device=offsets.device) + offsets) / self.count


class Balanced(Noise):
    """Numbers for a cloud that is never resampled, whose mean and covariance are exact.

    The second half of the particles gets the negative of the first, and numbers that are drawn
    close together are made uncorrelated. All individuals get the same ones.
    """

    def normal(self, individuals: int, size: int) -> Tensor:
        half = self.count // 2
        width = max(1, min(half, 2**15 // half))
        first, last = self.used // width, (self.used + size - 1) // width
        blocks = [_block(half, width, self.streams, self.seed, k) for k in range(first, last + 1)]
        table = blocks[0] if first == last else torch.cat(blocks, 2)
        start, self.used = self.used % width, self.used + size
        return self._own(table[:, :, None, start : start + size])


class Opposed(Noise):
    """Fresh numbers from torch, of which the second half of the particles gets the negative."""

    def __init__(self, count: int, like: Tensor) -> None:
        super().__init__(count, like, 0, torch.zeros((), dtype=torch.long, device="cpu"), 1)

    def normal(self, individuals: int, size: int) -> Tensor:
        half = self.like.new_empty(self.count // 2, individuals, size).normal_()
        return torch.cat([half, -half])


@lru_cache(maxsize=8)
def _sobol(count: int) -> np.ndarray:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(_SOBOL_DIMENSIONS).draw(count).double().numpy()


def _quantiles(levels: np.ndarray) -> Tensor:
    return torch.special.ndtri(torch.from_numpy((levels % 1).clip(_EDGE, 1 - _EDGE)))


@lru_cache(maxsize=32)
def _block(half: int, width: int, streams: int, seed: int, number: int) -> Tensor:
    """Return ``[streams, 2 half, width]``, whose columns are orthogonal and have variance one."""
    generator = np.random.default_rng([seed, number])
    points = _sobol(half)[:, :width]
    points = generator.permutation(points) if number else points
    columns, triangle = torch.linalg.qr(_quantiles(points + generator.random((streams, 1, width))))
    columns = half**0.5 * columns * triangle.diagonal(dim1=1, dim2=2).sign()[:, None]
    return torch.cat([columns, -columns], 1)
