"""The ready likelihoods, whose entries are independent given the state."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Set
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from pyro_isb._support.arrays import as_array, flatten, require_positive
from pyro_isb.likelihoods.censoring import Censored, as_limits
from pyro_isb.likelihoods.constants import PriorError, sample_constant
from pyro_isb.likelihoods.factored import Factored
from pyro_isb.likelihoods.handlers import batch_rank


class ReadyLikelihood(nn.Module, ABC):
    """Entries of the observation that are independent given the state.

    An argument that must be positive may be a distribution, which makes it a constant.
    """

    _positive: tuple[str, ...] = ()
    covariate_names: frozenset[str] = frozenset()

    def __init__(self, *, learn: bool = False, **settings: Any) -> None:
        super().__init__()
        self._names = tuple(settings)
        self._logarithms = self._positive[-1:] if learn else ()
        for name, value in settings.items():
            if isinstance(value, Distribution):
                self._require_prior(name, value)
            elif value is not None and not callable(value):
                if not isinstance(value, Tensor):
                    value = torch.from_numpy(as_array(value, name))
                if name in self._positive:
                    require_positive(value, name)
            if name in self._logarithms:
                if not isinstance(value, Tensor):
                    raise ValueError(f"With learn=True, `{name}` must be a number to start at.")
                value = nn.Parameter(value.detach().double().log())
            setattr(self, f"_{name}", value)

    def _require_prior(self, name: str, prior: Any) -> None:
        if name not in (*self._positive, "rate"):
            raise PriorError(
                f"`{name}` cannot be a distribution. Write the likelihood as a program, and take "
                "that number from isb.constant."
            )
        support = getattr(prior.support, "base_constraint", prior.support)
        if (torch.as_tensor(getattr(support, "lower_bound", -1)) < 0).any():
            raise PriorError(
                f"The prior of `{name}` allows negative values, but `{name}` must be positive. "
                "Use one such as LogNormal or HalfNormal."
            )

    def _setting(self, name: str) -> Any:
        value = getattr(self, f"_{name}")
        if isinstance(value, Distribution):
            return value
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

    @property
    def limits(self) -> dict[str, Tensor]:
        """The limits of detection that it has: ``lower``, ``upper``, both or none."""
        return {name: self._setting(name) for name in ("lower", "upper") if name in self._names}

    def _censored(self, readings: Any, like: Tensor) -> Any:
        limits = {name: value.to(like) for name, value in self.limits.items()}
        return Censored(readings, **limits) if limits else readings

    def counted(self, y: Tensor) -> Tensor | None:
        """Return which entries are neither missing nor masked, or ``None`` if all are."""
        mask = self._setting("mask")
        if mask is None and not y.sum().isnan():  # far quicker than a look at each entry
            return None
        counted = ~y.isnan()
        if mask is not None:
            counted = counted & mask.to(y.device, torch.bool)
        return None if counted.all() else counted

    @abstractmethod
    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        """Return the distribution of each entry, for states with ``rank`` batch dimensions."""

    def _parameter(self, name: str, like: Tensor) -> Tensor:
        value = self._setting(name)
        if isinstance(value, Distribution):
            value = sample_constant(name, value, prefixed=True)
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)

    def _mapped(self, name: str, x: Tensor, rank: int) -> Tensor:
        function = self._setting(name)
        if isinstance(function, Tensor):
            return flatten(x, rank) @ function.to(x).T
        return x if function is None else function(x)

    def _count_mean(self, x: Tensor, rank: int, exposure: Tensor | None) -> Tensor:
        given = self._setting("rate")
        if isinstance(given, Distribution):
            mean = self._parameter("rate", x) * x.exp()
        elif callable(given):
            mean = given(x)
        else:
            mean = (
                self._mapped("rate", x, rank).exp() if given.dim() == 2 else given.to(x) * x.exp()
            )
        if exposure is not None:
            mean = mean * by_entry(exposure, mean)
        return mean + torch.finfo(mean.dtype).tiny


class Gaussian(ReadyLikelihood, Factored):
    """Readings with normal noise: ``y ~ Normal(transform(x), scale)``.

    Args:
        scale: The standard deviation, in the readings' units: a number, a vector, or a prior.
        transform: From the state to the observation: a matrix ``[observed, state]``, a
            function or a module.
        mask: True where an entry of an observation counts.
        learn: Make ``scale`` a parameter.
        lower: A limit of detection, or one for each entry. A value at or below it says only
            that the reading lay there.
        upper: Likewise from above.

    Example:
        >>> cycles = isb.likelihoods.Gaussian(dist.LogNormal(-1.0, 1.0), upper=40.0)
        >>> isb.likelihoods.Gaussian(0.3, transform=[[1.0, 0.0]])(torch.zeros(2)).shape
        torch.Size([1])
    """

    _positive = ("scale",)

    def __init__(
        self,
        scale: Any,
        *,
        transform: Any = None,
        mask: Any = None,
        learn: bool = False,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        limits = as_limits(lower, upper)
        super().__init__(scale=scale, transform=transform, mask=mask, learn=learn, **limits)

    @property
    def scale(self) -> Tensor:
        """The current standard deviation, or its prior."""
        return self._setting("scale")

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        refuse_covariates(covariates)
        centre = self._mapped("transform", x, rank)
        return self._censored(dist.Normal(centre, self._parameter("scale", x)), x)

    def factors(self, covariates: Set[str]) -> bool:
        return not self.limits

    def pairs(
        self, x: Tensor, y: Tensor, present: Tensor, **covariates: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        origin, scale = _centre(y, present), self._parameter("scale", y).double()
        mean = self._mapped("transform", x, 2)
        mean = mean.reshape(*mean.shape[:2], *(1,) * (y.dim() - mean.dim()), *mean.shape[2:])
        mean = (mean - origin) / scale  # in float64, since large squares cancel
        return [(mean, present * (y - origin) / scale), (mean.square() / -2, present)]

    def constant(self, y: Tensor, present: Tensor, **covariates: Tensor) -> Tensor:
        scale = self._parameter("scale", y).double()
        z = (y - _centre(y, present)) / scale
        return present * (z.square() / -2 - (math.sqrt(2 * math.pi) * scale).log())


class StudentT(ReadyLikelihood):
    """Readings with outliers: ``y ~ StudentT(df, transform(x), scale)``.

    Args:
        df: The degrees of freedom, or their prior. Fewer give heavier tails.
        scale: In the readings' units: a number, a vector, or a prior.
        transform: From the state to the observation: a matrix ``[observed, state]``, a
            function or a module.
        mask: True where an entry of an observation counts.
        learn: Make ``scale`` a parameter.
        lower: A limit of detection, or one for each entry. A value at or below it says only
            that the reading lay there.
        upper: Likewise from above.

    Example:
        >>> isb.likelihoods.StudentT(4.0, 0.3)(torch.zeros(2)).shape
        torch.Size([2])
    """

    _positive = ("df", "scale")

    def __init__(
        self,
        df: Any,
        scale: Any,
        *,
        transform: Any = None,
        mask: Any = None,
        learn: bool = False,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        limits = as_limits(lower, upper)
        super().__init__(df=df, scale=scale, transform=transform, mask=mask, learn=learn, **limits)

    @property
    def scale(self) -> Tensor:
        """The current scale, or its prior."""
        return self._setting("scale")

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        refuse_covariates(covariates)
        centre = self._mapped("transform", x, rank)
        df, scale = self._parameter("df", x), self._parameter("scale", x)
        return self._censored(dist.StudentT(df, centre, scale), x)


class Poisson(ReadyLikelihood, Factored):
    """Counts with the mean ``rate(x)``, times the covariate ``exposure`` if there is one.

    Args:
        rate: A function or module of the state. A number, a vector or a prior ``r`` stands
            for ``r * exp(x)``, and a matrix ``W`` for ``exp(W x)``.
        mask: True where an entry of an observation counts.

    Example:
        >>> isb.likelihoods.Poisson(torch.ones(5, 2))(torch.zeros(2)).shape
        torch.Size([5])
    """

    covariate_names = frozenset({"exposure"})

    def __init__(self, rate: Any = 1.0, *, mask: Any = None) -> None:
        _require_rate(rate)
        super().__init__(rate=rate, mask=mask)

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        exposure = covariates.pop("exposure", None)
        refuse_covariates(covariates)
        return dist.Poisson(self._count_mean(x, rank, exposure))

    def pairs(
        self, x: Tensor, y: Tensor, present: Tensor, **covariates: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        mean = self._count_mean(x, 2, None)
        return [(mean.log(), y), (-mean, present * exposure_of(y, covariates))]

    def constant(self, y: Tensor, present: Tensor, **covariates: Tensor) -> Tensor:
        return y.xlogy(exposure_of(y, covariates)) - (y + 1).lgamma()


class NegativeBinomial(ReadyLikelihood, Factored):
    """Counts that scatter more than Poisson's, with variance ``mean + mean² / concentration``.

    Args:
        rate: The mean, as for :class:`Poisson`.
        concentration: A number, a vector, or a prior.
        mask: True where an entry of an observation counts.
        learn: Make ``concentration`` a parameter.

    Example:
        >>> isb.likelihoods.NegativeBinomial(10.0, 2.0)(torch.zeros(2)).shape
        torch.Size([2])
    """

    _positive = ("concentration",)
    covariate_names = frozenset({"exposure"})

    def __init__(
        self, rate: Any = 1.0, concentration: Any = 10.0, *, mask: Any = None, learn: bool = False
    ) -> None:
        _require_rate(rate)
        super().__init__(rate=rate, concentration=concentration, mask=mask, learn=learn)

    @property
    def concentration(self) -> Tensor:
        """The current inverse dispersion, or its prior."""
        return self._setting("concentration")

    def _distribution(self, x: Tensor, rank: int, **covariates: Tensor) -> Any:
        exposure = covariates.pop("exposure", None)
        refuse_covariates(covariates)
        mean = self._count_mean(x, rank, exposure)
        concentration = self._parameter("concentration", x)
        return dist.NegativeBinomial(concentration, logits=mean.log() - concentration.log())

    def factors(self, covariates: Set[str]) -> bool:
        return not covariates  # an exposure changes the odds, which then depend on the row

    def pairs(
        self, x: Tensor, y: Tensor, present: Tensor, **covariates: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        concentration = self._parameter("concentration", x)
        logits = self._count_mean(x, 2, None).log() - concentration.log()
        return negative_binomial_pairs(logits, concentration, y, present)

    def constant(self, y: Tensor, present: Tensor, **covariates: Tensor) -> Tensor:
        return negative_binomial_constant(self._parameter("concentration", y), y)


def negative_binomial_pairs(
    logits: Tensor, concentration: Tensor, y: Tensor, weights: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """Return the factors for the total count ``weights * concentration``."""
    success = nn.functional.logsigmoid(logits)  # its log-probability
    return [(success, y), (concentration * (success - logits), weights)]


def negative_binomial_constant(total: Tensor, y: Tensor) -> Tensor:
    """Return the log of the binomial coefficient, which is zero for a count of zero."""
    return (y + total).lgamma() - total.lgamma() - (y + 1).lgamma()


def by_entry(covariate: Tensor, like: Tensor) -> Tensor:
    """Give a covariate the trailing dimensions to meet each entry of ``like``."""
    return covariate.reshape(covariate.shape + (1,) * (like.dim() - covariate.dim()))


def exposure_of(like: Tensor, covariates: dict[str, Tensor]) -> Tensor:
    """Return the covariate ``exposure`` by entry, which is one if there is none."""
    exposure = covariates.get("exposure")
    return like.new_ones(()) if exposure is None else by_entry(exposure.to(like), like)


def _centre(y: Tensor, present: Tensor) -> Tensor:
    return y.detach().double().sum((0, 1)) / present.sum((0, 1)).clamp_min(1)


def _require_rate(rate: Any) -> None:
    if not (callable(rate) or isinstance(rate, Distribution)) and as_array(rate, "rate").ndim < 2:
        require_positive(rate, "rate")


def covariates_taken(likelihood: Any, names: Collection[str]) -> set[str]:
    """Return those of the covariates ``names`` that a likelihood takes as keyword arguments."""
    if likelihood is None:
        return set()
    if isinstance(likelihood, ReadyLikelihood):
        return set(names) & likelihood.covariate_names
    try:
        parameters = inspect.signature(getattr(likelihood, "forward", likelihood)).parameters
    except (TypeError, ValueError):  # a built-in function does not tell
        return set(names)
    takes_all = any(item.kind == item.VAR_KEYWORD for item in parameters.values())
    return set(names) if takes_all else set(names) & set(list(parameters)[2:])


def refuse_covariates(covariates: dict[str, Tensor]) -> None:
    """Raise if any covariate is left over."""
    if covariates:
        raise ValueError(f"it has no use for the covariates {list(covariates)}")
