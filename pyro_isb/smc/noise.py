"""Sources of random numbers for particles: quasi-random, antithetic or independent.

The seeded sources give common random numbers. With them a filter's evidence is a deterministic
function of the model's constants, and has a small error even with few particles. They hold several
streams, and each entry of a ``vmap`` batch selects one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding

_SOBOL_DIMENSIONS = 512
MAX_TABLES = 16  # independent randomisations of the Sobol points, for each request of draws
_UNIFORM_MARGIN = 1e-9  # kept from 0 and 1, where the normal quantile is infinite


class Noise(ABC):
    """A source of standard normal draws for ``count`` particles of each individual.

    Args:
        count: The number of particles, a power of two.
        like: A state, for its shape, dtype and device.
        seed: Fixes all the streams.
        stream: The index of the stream to use: a scalar, which may be batched under ``vmap``.
        streams: The number of streams of random numbers.
    """

    def __init__(self, count: int, like: Tensor, seed: int, stream: Tensor, streams: int) -> None:
        self.count, self.like, self.seed = count, like, seed
        self.stream, self.streams = stream, streams
        self.used = 0  # the number of dimensions drawn so far
        self._index = stream.reshape(1).to(like.device)

    def states(self, individuals: int) -> Tensor:
        """Return the next normal draws, shaped as states ``[count, individuals or 1, *event]``."""
        return self.normal(individuals, self.like.numel()).reshape(self.count, -1, *self.like.shape)

    @abstractmethod
    def normal(self, individuals: int, size: int) -> Tensor:
        """Return the next standard normal draws, ``[count, individuals or 1, size]``."""


class Stratified(Noise):
    """Quasi-random normal draws: randomly shifted Sobol points, one point for each particle.

    With particles that are sorted in space, this gives sequential quasi-Monte Carlo (Gerber and
    Chopin, 2015). The draws of any one particle are independent standard normals, so the estimate
    of the evidence stays unbiased. For each request of draws, at most 16 independently shifted
    copies of the points (*tables*) are made, and each stream gets one at random. So up to 16
    streams are independent, and any two of more share about a sixteenth of their noise.
    """

    def __init__(
        self,
        count: int,
        like: Tensor,
        seed: int,
        stream: Tensor,
        streams: int,
        cache: list[tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        """Take the arguments of :class:`Noise`, and optionally a cache of the draws.

        ``cache`` is a list to which each call's draws are appended. A later source that is given
        the same list replays them, so it must ask for the same shapes in the same order.
        """
        super().__init__(count, like, seed, stream, streams)
        self.cache = cache
        self.tables = min(streams, MAX_TABLES)
        self.calls = 0

    def normal(self, individuals: int, size: int) -> Tensor:
        first = self.used
        self.used += size
        return self._next(
            lambda generator: self._sobol_normals(generator, individuals, first, size)
        )

    def increments(self, individuals: int, steps: int) -> Tensor:
        """Return standard normal noise for the solver's steps, ``[steps, d, individuals, count]``.

        The Sobol coordinates are the noise's coefficients in an orthonormal cosine basis over time.
        So the first coordinates, which are the most uniform, set the total Brownian increment.
        """
        size = self.like.numel()

        def table(generator: np.random.Generator) -> Tensor:
            from scipy.fft import idct

            modes = self._sobol_normals(generator, individuals, 0, steps * size).unflatten(
                3, (steps, size)
            )
            return torch.from_numpy(idct(modes.numpy(), axis=3, norm="ortho")).permute(
                0, 3, 4, 2, 1
            )

        return self._next(table)

    def _sobol_normals(
        self, generator: np.random.Generator, individuals: int, first: int, size: int
    ) -> Tensor:
        """Return normal draws ``[tables, count, individuals, size]`` from shifted Sobol points.

        They use ``size`` Sobol dimensions from ``first`` on. Each table and individual gets its
        own uniform shift modulo one (Cranley and Patterson, 1976). A larger ``size`` keeps the
        first dimensions' draws, so a solver with shorter steps follows the same Brownian paths.
        """
        columns = np.arange(first, first + size) % _SOBOL_DIMENSIONS
        shifts = np.moveaxis(generator.random((size, self.tables, 1, individuals)), 0, -1)
        return _normal_quantiles(_sobol(self.count)[:, None, columns] + shifts)

    def uniforms(self, individuals: int) -> Tensor:
        """Return a uniform draw for each individual's resampling, ``[individuals, 1]``.

        The next normal draws restart from the first Sobol dimension.
        """
        shape = self.tables, individuals, 1
        self.used = 0
        return self._next(lambda generator: torch.from_numpy(generator.random(shape)))

    def _next(self, make: Callable[[np.random.Generator], Tensor]) -> Tensor:
        """Return the next random draws: replayed from the cache, or else from ``make(generator)``.

        ``make`` gets a generator seeded by the call's number, and returns independent tables of
        draws ``[tables, ...]``. Only the one that is assigned to this source's stream is returned.
        """
        self.calls += 1
        if self.cache is not None and self.calls <= len(self.cache):
            dealt, tables = self.cache[self.calls - 1]
        else:
            generator = np.random.default_rng([self.seed, self.calls])
            dealt = self._index.new_tensor(generator.permutation(self.streams) % self.tables)
            tables = make(generator).to(self.like).contiguous()
            if self.cache is not None:
                self.cache.append((dealt, tables))
        return _select(tables, dealt[self._index])


class Independent(Noise):
    """Independent draws from torch's global generator, which can differ across a ``vmap`` batch."""

    def __init__(self, count: int, like: Tensor, stream: Tensor) -> None:
        super().__init__(count, like, 0, stream, 1)

    def normal(self, individuals: int, size: int) -> Tensor:
        shape = self.count, individuals, size
        return torch.randn(shape, dtype=self.like.dtype, device=self.like.device)

    def uniforms(self, individuals: int) -> Tensor:
        """Return a uniform draw for each individual's resampling, ``[individuals, 1]``."""
        return torch.rand(individuals, 1, dtype=self.like.dtype, device=self.like.device)


class MomentMatched(Noise):
    """Moment-matched normal draws, for particles that are never resampled.

    The draws are antithetic: the second half of the particles gets the negative of the first.
    Successive draws are orthogonalised in blocks, so within a block the sample mean is exactly zero
    and the sample covariance the identity. All individuals get the same draws.
    """

    def normal(self, individuals: int, size: int) -> Tensor:
        half = self.count // 2
        width = max(1, min(half, 2**15 // half))
        first, last = self.used // width, (self.used + size - 1) // width
        blocks = [
            _antithetic_block(half, width, self.streams, self.seed, k)
            for k in range(first, last + 1)
        ]
        table = blocks[0] if first == last else torch.cat(blocks, 2)
        start = self.used % width
        self.used += size
        return _select(table[:, :, None, start : start + size].to(self.like), self._index)


class Antithetic(Noise):
    """Antithetic normal draws from torch: the second half of the particles negates the first."""

    def __init__(self, count: int, like: Tensor) -> None:
        super().__init__(count, like, 0, torch.zeros((), dtype=torch.long, device="cpu"), 1)

    def normal(self, individuals: int, size: int) -> Tensor:
        half = self.like.new_empty(self.count // 2, individuals, size).normal_()
        return torch.cat([half, -half])


def _select(tables: Tensor, index: Tensor) -> Tensor:
    """Return the one of ``tables`` at ``index`` ``[1]``, which may be batched under ``vmap``."""
    return embedding(index, tables.flatten(1)).view(tables.shape[1:])


@lru_cache(maxsize=8)
def _sobol(count: int) -> np.ndarray:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(_SOBOL_DIMENSIONS).draw(count).double().numpy()


def _normal_quantiles(levels: np.ndarray) -> Tensor:
    """Return the standard normal quantiles ``Φ⁻¹(levels mod 1)``, clipped to stay finite."""
    return torch.special.ndtri(
        torch.from_numpy((levels % 1).clip(_UNIFORM_MARGIN, 1 - _UNIFORM_MARGIN))
    )


@lru_cache(maxsize=32)
def _antithetic_block(half: int, width: int, streams: int, seed: int, number: int) -> Tensor:
    """Return antithetic, moment-matched normal draws, ``[streams, 2 * half, width]``.

    In each of the independent ``streams``, the first ``half`` rows are shifted Sobol normals,
    orthogonalised by QR, and the others are their negatives. So the columns have mean zero and
    variance one, and are uncorrelated. ``seed`` and the block's ``number`` fix the draws.
    """
    generator = np.random.default_rng([seed, number])
    points = _sobol(half)[:, :width]
    points = generator.permutation(points) if number else points
    normals = _normal_quantiles(points + generator.random((streams, 1, width)))
    columns, triangle = torch.linalg.qr(normals)
    columns = half**0.5 * columns * triangle.diagonal(dim1=1, dim2=2).sign()[:, None]
    return torch.cat([columns, -columns], 1)
