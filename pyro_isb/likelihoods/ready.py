"""The ready likelihoods, whose entries are independent given the state."""

from abc import ABC, abstractmethod
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_isb._support.arrays import as_array, flatten, require_positive
from pyro_isb.likelihoods.handlers import batch_rank


class ReadyLikelihood(nn.Module, ABC):
    """Entries of the observation that are independent given the state."""

    _positive: tuple[str, ...] = ()

    def __init__(self, *, learn: bool = False, **settings: Any) -> None:
        super().__init__()
        self._names = tuple(settings)
        self._logarithms = self._positive[-1:] if learn else ()
        for name, value in settings.items():
            if value is not None and not callable(value):
                if not isinstance(value, Tensor):
                    value = torch.from_numpy(as_array(value, name))
                if name in self._positive:
                    require_positive(value, name)
            if name in self._logarithms:
                if not isinstance(value, Tensor):
                    raise ValueError(f"With learn=True, `{name}` must be a starting value.")
                value = nn.Parameter(value.detach().double().log())
            setattr(self, f"_{name}", value)

    def _setting(self, name: str) -> Any:
        value = getattr(self, f"_{name}")
        if name in self._logarithms:
            return value.exp()
        return value() if name in self._positive and callable(value) else value

    def settings(self) -> dict[str, Any]:
        """Return the current value of each argument."""
        return {name: self._setting(name) for name in self._names}

    def extra_repr(self) -> str:
        numbers = {k: v for k, v in self.settings().items() if isinstance(v, Tensor)}
        return ", ".join(f"{k}={v.item():.4g}" for k, v in numbers.items() if v.numel() == 1)

    def forward(self, x: Tensor, y: Tensor | None = None, **covariates: Tensor) -> Tensor:
        rank = batch_rank.get()
        rank = max(x.dim() - 1, 0) if rank is None else rank
        fn = self._distribution(x, rank, **covariates)
        event_dim = len(fn.batch_shape) - rank
        if (mask := self._setting("mask")) is not None:
            fn = fn.mask(mask.to(x.device, torch.bool))
        return pyro.sample("y", fn.to_event(event_dim), obs=y)

    @abstractmethod
    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        """Return the distribution of each entry, for states with ``rank`` batch dimensions."""

    def _parameter(self, name: str, like: Tensor) -> Tensor:
        return torch.as_tensor(self._setting(name), dtype=like.dtype, device=like.device)

    def _mapped(self, name: str, x: Tensor, rank: int) -> Tensor:
        function = self._setting(name)
        if isinstance(function, Tensor):
            return flatten(x, rank) @ function.to(x).T
        return x if function is None else function(x)

    def _count_mean(self, x: Tensor, rank: int, exposure: Tensor | None) -> Tensor:
        given = self._setting("rate")
        if callable(given):
            mean = given(x)
        else:
            mean = (
                self._mapped("rate", x, rank).exp() if given.dim() == 2 else given.to(x) * x.exp()
            )
        if exposure is not None:
            mean = mean * exposure.reshape(exposure.shape + (1,) * (mean.dim() - exposure.dim()))
        return mean + torch.finfo(mean.dtype).tiny


class Gaussian(ReadyLikelihood):
    """``y ~ Normal(transform(x), scale)``. With ``learn=True`` the scale is a parameter."""

    _positive = ("scale",)

    def __init__(
        self, scale: Any, *, transform: Any = None, mask: Any = None, learn: bool = False
    ) -> None:
        super().__init__(scale=scale, transform=transform, mask=mask, learn=learn)

    @property
    def scale(self) -> Tensor:
        """The current standard deviation."""
        return self._setting("scale")

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        _refuse(covariates)
        return dist.Normal(self._mapped("transform", x, rank), self._parameter("scale", x))


class StudentT(ReadyLikelihood):
    """``y ~ StudentT(df, transform(x), scale)``. With ``learn=True`` the scale is a parameter."""

    _positive = ("df", "scale")

    def __init__(
        self, df: Any, scale: Any, *, transform: Any = None, mask: Any = None, learn: bool = False
    ) -> None:
        super().__init__(df=df, scale=scale, transform=transform, mask=mask, learn=learn)

    @property
    def scale(self) -> Tensor:
        """The current scale."""
        return self._setting("scale")

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        _refuse(covariates)
        centre = self._mapped("transform", x, rank)
        return dist.StudentT(self._parameter("df", x), centre, self._parameter("scale", x))


class Poisson(ReadyLikelihood):
    """Counts with mean ``rate(x)``, times the covariate ``exposure`` if there is one.

    A number or vector ``r`` stands for ``r * exp(x)``, and a matrix ``W`` for ``exp(W x)``.
    """

    def __init__(self, rate: Any = 1.0, *, mask: Any = None) -> None:
        _require_rate(rate)
        super().__init__(rate=rate, mask=mask)

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        exposure = covariates.pop("exposure", None)
        _refuse(covariates)
        return dist.Poisson(self._count_mean(x, rank, exposure))


class NegativeBinomial(ReadyLikelihood):
    """Counts with a mean like :class:`Poisson`'s, and variance ``mean + mean² / concentration``.

    With ``learn=True`` the concentration is a parameter.
    """

    _positive = ("concentration",)

    def __init__(
        self, rate: Any = 1.0, concentration: Any = 10.0, *, mask: Any = None, learn: bool = False
    ) -> None:
        _require_rate(rate)
        super().__init__(rate=rate, concentration=concentration, mask=mask, learn=learn)

    @property
    def concentration(self) -> Tensor:
        """The current inverse dispersion."""
        return self._setting("concentration")

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        exposure = covariates.pop("exposure", None)
        _refuse(covariates)
        mean = self._count_mean(x, rank, exposure)
        concentration = self._parameter("concentration", x)
        return dist.NegativeBinomial(concentration, logits=mean.log() - concentration.log())


def _require_rate(rate: Any) -> None:
    if not callable(rate) and as_array(rate, "rate").ndim < 2:
        require_positive(rate, "rate")


def _refuse(covariates: dict[str, Tensor]) -> None:
    if covariates:
        raise ValueError(f"it has no use for the covariates {list(covariates)}")
