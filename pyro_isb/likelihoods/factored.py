"""Likelihoods whose log density is an inner product, so that all pairs cost one matrix product."""

from abc import ABC, abstractmethod
from collections.abc import Set

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.likelihoods.rows import Rows


class Factored(ABC):
    """``log p(y | x) = Σ_k <a_k(x), b_k(y)> + c(y)``, with sums over the entries that are present.

    States and rows have two batch dimensions. ``present`` is 1 for an entry that counts, and
    ``y`` is zero wherever ``present`` is.
    """

    def factors(self, covariates: Set[str]) -> bool:
        """Whether the density has this form, given covariates of these names."""
        return True

    @abstractmethod
    def counted(self, y: Tensor) -> Tensor | None:
        """Return which entries count, or ``None`` if all do."""

    @abstractmethod
    def pairs(
        self, x: Tensor, y: Tensor, present: Tensor, **covariates: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """Return each ``(a_k, b_k)``. Both broadcast to the entries of an observation."""

    @abstractmethod
    def constant(self, y: Tensor, present: Tensor, **covariates: Tensor) -> Tensor:
        """Return ``c`` for each entry."""

    def inner_product(self, x: Tensor, rows: Rows, *, relative: bool) -> Tensor:
        """Return ``log p(y | x)`` for the broadcast batch; less ``c(y)`` if ``relative``."""
        pairs = self.pairs(x, *self._present(rows), **rows.covariates)
        terms = [_contract(*pair, rows.tensors[0].shape[2:]) for pair in pairs]
        total = sum(terms[1:], terms[0])
        return (total if relative else total + self.row_terms(rows)).to(x.dtype)

    def row_terms(self, rows: Rows) -> Tensor:
        """Return ``c(y)`` for each row."""
        return flatten(self.constant(*self._present(rows), **rows.covariates), 2).sum(-1)

    def _present(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Return ``y`` and ``present``."""
        y = rows.tensors[0]
        if (counted := self.counted(y)) is None:
            return y, y.new_ones(*y.shape[:2], *(1,) * (y.dim() - 2))
        return y.masked_fill(~counted, 0), counted.to(y)


def _contract(of_state: Tensor, of_row: Tensor, shape: torch.Size) -> Tensor:
    """Sum the products over the entries of an observation: ``[*batch]``."""
    of_state = flatten(_entries(of_state, shape), 2)
    if of_row.shape[2:].numel() == 1:  # the same for every entry
        return of_state.sum(-1) * of_row.reshape(of_row.shape[:2])
    of_row = flatten(_entries(of_row, shape), 2).to(of_state)
    if of_state.shape[1] == 1 == of_row.shape[0]:
        return of_state[:, 0] @ of_row[0].T  # (N, M)
    return (of_state * of_row).sum(-1)


def _entries(value: Tensor, shape: torch.Size) -> Tensor:
    padding = (1,) * (len(shape) + 2 - value.dim())
    return value.reshape(*value.shape[:2], *padding, *value.shape[2:]).expand(-1, -1, *shape)
