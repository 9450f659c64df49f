"""Counts of many genes, from a state of few dimensions."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import linear

from pyro_isb._support.arrays import as_tensor, broadcasts_to, flatten, require_count
from pyro_isb._support.random import seeded
from pyro_isb.likelihoods import ready
from pyro_isb.likelihoods.factored import Factored


class Counts(ready.ReadyLikelihood, Factored):
    """Negative-binomial counts with the mean ``exposure * exp(loadings @ x + offsets)``.

    A row with the covariate ``exposure`` of 2 is like the sum of two rows with 1, so its variance
    is ``mean + mean² / (exposure * concentration)``.

    Args:
        num_genes: The counts in one row.
        state_dim: The dimensions of the state.
        loadings: ``[num_genes, state_dim]``; arbitrary ones until they are learned.
        offsets: The log mean of each gene at the state 0.
        concentration: The inverse dispersion of each gene.
        mask: True where a gene counts.
        learn: Whether ``fit`` learns the three from the data. By default it does, unless
            ``loadings`` are given.

    Example:
        >>> isb.likelihoods.Counts(num_genes=30, state_dim=2)(torch.zeros(2)).shape
        torch.Size([30])
    """

    _positive = ("concentration",)
    covariate_names = frozenset({"exposure"})

    def __init__(
        self,
        num_genes: int,
        state_dim: int,
        *,
        loadings: Any = None,
        offsets: Any = 0.0,
        concentration: Any = 10.0,
        mask: Any = None,
        learn: bool | None = None,
    ) -> None:
        shape = require_count(num_genes, "num_genes"), require_count(state_dim, "state_dim")
        if state_dim > num_genes:
            raise ValueError(
                f"`state_dim` is {state_dim}, more than the {num_genes} genes can show. Lower it."
            )
        learn = loadings is None if learn is None else learn
        if loadings is None:
            with seeded(0):
                loadings = torch.randn(shape, device="cpu") / (2 * state_dim**0.5)
        super().__init__(
            loadings=_shaped(loadings, "loadings", shape),
            offsets=_shaped(offsets, "offsets", shape[:1]),
            concentration=_shaped(concentration, "concentration", shape[:1]),
            mask=mask,
        )
        self.num_genes, self.state_dim, self.learn = *shape, learn

    @property
    def loadings(self) -> Tensor:
        """How each gene's log mean changes with the state: ``[num_genes, state_dim]``."""
        return self._setting("loadings")

    @property
    def offsets(self) -> Tensor:
        """Each gene's log mean at the state 0."""
        return self._setting("offsets")

    @property
    def concentration(self) -> Tensor:
        """Each gene's inverse dispersion."""
        return self._setting("concentration")

    def assign(self, loadings: Tensor, offsets: Tensor, concentration: Tensor) -> None:
        """Replace the parameters."""
        self._loadings, self._offsets, self._concentration = loadings, offsets, concentration

    def settings(self) -> dict[str, Any]:
        sizes = {"num_genes": self.num_genes, "state_dim": self.state_dim, "learn": self.learn}
        return super().settings() | sizes

    def extra_repr(self) -> str:
        return f"num_genes={self.num_genes}, state_dim={self.state_dim}"

    def mean(self, x: Tensor) -> Tensor:
        """Return the expected counts ``[..., num_genes]`` at states ``[..., state_dim]``."""
        return self._log_mean(x).exp()

    def _log_mean(self, x: Tensor, less: Tensor | float = 0.0) -> Tensor:
        if x.shape[-1] != self.state_dim:
            raise ValueError(f"its `state_dim` is {self.state_dim}, not {x.shape[-1]}")
        return linear(x, self._parameter("loadings", x), self._parameter("offsets", x) - less)

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        concentration = self._parameter("concentration", x)
        logits = self._log_mean(flatten(x, rank), concentration.log())
        total = concentration * ready.exposure_of(logits, covariates)
        ready.refuse_covariates({k: v for k, v in covariates.items() if k != "exposure"})
        return dist.NegativeBinomial(total, logits=logits)

    def pairs(
        self, x: Tensor, y: Tensor, present: Tensor, **covariates: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        concentration = self._parameter("concentration", x)
        logits = self._log_mean(flatten(x, 2), concentration.log())
        weights = present * ready.exposure_of(y, covariates)
        return ready.negative_binomial_pairs(logits, concentration, y, weights)

    def constant(self, y: Tensor, present: Tensor, **covariates: Tensor) -> Tensor:
        total = self._parameter("concentration", y) * ready.exposure_of(y, covariates)
        seen = (y > 0).nonzero(as_tuple=True)  # most counts are zero, and lgamma is slow
        values = ready.negative_binomial_constant(total.expand_as(y)[seen], y[seen])
        return torch.zeros_like(y).index_put(seen, values)


def _shaped(value: Any, name: str, shape: tuple[int, ...]) -> Tensor:
    tensor = as_tensor(value, name)
    if not broadcasts_to(tensor.shape, shape) or not tensor.isfinite().all():
        raise ValueError(
            f"`{name}` must be finite numbers of shape {list(shape)}, not {list(tensor.shape)}."
        )
    return tensor.expand(shape)
