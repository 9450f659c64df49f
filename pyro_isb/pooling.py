"""Pooling: how several observations at one time become one weight per particle.

Every rule maps the matrix ``L[i, j] = log p(y_j | x_i)`` to log-weights::

    log_weights = rule(log_likelihoods)  # (N, M) -> (N,)

If unsure, keep :class:`Population`, which suits snapshots of different individuals. Use
:class:`Product` for readings of one individual. The two ``Nearest`` rules are the paper's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from pyro_isb._support.arrays import require_count

__all__ = ["NearestKernel", "NearestSum", "Pooling", "Population", "Product"]

LOG_FLOOR = -80.0  # of a weight relative to the largest, since subnormal numbers are slow


class Pooling(ABC):
    """A rule that turns the log-likelihoods of one time's rows into a log-weight for each particle.

    Subclass it for a rule of your own. It reads ``L[i, j] = log p(y_j | x_i)`` in blocks of
    columns, so that the whole matrix never has to exist.

    Attributes:
        one_individual: Whether all the rows are readings of the same path.
        independent_rows: Whether each row is an independent draw from the population.

    Example:
        >>> isinstance(isb.pooling.Product(), isb.pooling.Pooling)
        True
    """

    one_individual: ClassVar[bool] = False
    independent_rows: ClassVar[bool] = False

    def __call__(self, log_likelihoods: Tensor) -> Tensor:
        """Return the log-weights ``[N]`` of equally weighted particles, given ``L`` ``[N, M]``."""
        uniform = torch.full_like(log_likelihoods[:, 0], -math.log(len(log_likelihoods)))
        return self.pool([log_likelihoods], uniform)[0]

    @abstractmethod
    def pool(self, blocks: Iterable[Tensor], log_prior: Tensor) -> tuple[Tensor, Tensor]:
        """Return the increments ``[N]`` to the normalised ``log_prior``, and the log evidence.

        Args:
            blocks: Log-likelihoods ``[N, some rows]``, which together cover all the rows.
            log_prior: The particles' normalised log-weights ``[N]``.

        Example:
            >>> blocks, equal = [-torch.rand(4, 3)], torch.full((4,), 0.25).log()
            >>> increments, log_evidence = isb.pooling.Product().pool(blocks, equal)
        """


@dataclass(frozen=True)
class Population(Pooling):
    """Each observation is of another individual, and shares one unit of weight among particles.

    This is one EM step for the mixing distribution, so it stops moving the particles once they
    explain the data. The evidence is that of independent draws, ``sum_j log mean_i p(y_j | x_i)``.

    Example:
        >>> seen = isb.Observations([0.5, 0.5], [[0.0], [1.0]], pooling=isb.pooling.Population())
    """

    independent_rows = True

    def pool(self, blocks: Iterable[Tensor], log_prior: Tensor) -> tuple[Tensor, Tensor]:
        shares, log_evidence = [], log_prior.new_zeros(())
        for block in blocks:  # (N, m)
            log_predictive = logsumexp(block + log_prior[:, None], 0)  # (m,)
            shares.append(logsumexp(block - log_predictive, 1))
            log_evidence = log_evidence + log_predictive.sum()
        return logsumexp(torch.stack(shares), 0) - math.log(len(log_prior)), log_evidence


@dataclass(frozen=True)
class Product(Pooling):
    """All observations are readings of one individual: the classical particle filter.

    Example:
        >>> seen = isb.Observations([0.5, 0.5], [[0.0], [1.0]], pooling=isb.pooling.Product())
    """

    one_individual = True

    def pool(self, blocks: Iterable[Tensor], log_prior: Tensor) -> tuple[Tensor, Tensor]:
        increments = sum((block.sum(1) for block in blocks), torch.zeros_like(log_prior))
        return increments, (increments + log_prior).logsumexp(0)


@dataclass(frozen=True)
class _Nearest(Pooling):
    h: int = 1

    def __post_init__(self) -> None:
        require_count(self.h, "h")

    def pool(self, blocks: Iterable[Tensor], log_prior: Tensor) -> tuple[Tensor, Tensor]:
        nearest = log_prior.new_empty(len(log_prior), 0)
        for block in blocks:
            candidates = torch.cat([nearest, block], 1)
            nearest = candidates.topk(min(self.h, candidates.shape[1]), 1).values  # (N, h)
        increments = self._combine(nearest)
        return increments, (increments + log_prior).logsumexp(0)

    @abstractmethod
    def _combine(self, nearest: Tensor) -> Tensor: ...


class NearestSum(_Nearest):
    """The product of each particle's ``h`` largest likelihoods (the paper's Section 3.2).

    Args:
        h: How many observations count for each particle.

    Example:
        >>> seen = isb.Observations([0.5], [[1.0]], pooling=isb.pooling.NearestSum(1))
    """

    def _combine(self, nearest: Tensor) -> Tensor:
        return nearest.sum(1)


class NearestKernel(_Nearest):
    """The mean of each particle's ``h`` largest likelihoods (the paper's Appendix A.3).

    Args:
        h: How many observations count for each particle.

    Example:
        >>> seen = isb.Observations([0.5], [[1.0]], pooling=isb.pooling.NearestKernel(1))
    """

    def _combine(self, nearest: Tensor) -> Tensor:
        return logsumexp(nearest, 1) - math.log(nearest.shape[1])


def logsumexp(values: Tensor, dim: int) -> Tensor:
    """Like ``logsumexp``, but with no slow underflow, and no NaN gradient where all are -inf."""
    largest = values.detach().amax(dim, keepdim=True)
    shifted = (values - largest.nan_to_num(neginf=0.0)).clamp_min(LOG_FLOOR)
    return shifted.exp().sum(dim).log() + largest.squeeze(dim)
