"""What was observed, when, and through which likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import (
    as_tensor,
    as_times,
    first_true,
    flatten,
    require_count,
    require_finite,
)
from pyro_isb.likelihoods.program import Likelihood
from pyro_isb.likelihoods.rows import Rows, Values
from pyro_isb.model.individuals import Individuals
from pyro_isb.pooling import Pooling


class Observations:
    """Observations that share a likelihood.

    Args:
        times: ``[m]``, in any order, with repeats.
        values: ``[m, *obs_event]``, or a dictionary of such arrays. NaN marks a missing entry.
        likelihood: A Pyro program ``likelihood(x, y=None, **covariates)``, written for one state
            and one observation. By default a Gaussian around the state, with a scale from the data.
        pooling: How observations at one time are combined; by default ``pooling.Population()``.
        covariates: Arrays ``[m, ...]`` by name. The likelihood gets those that it takes as keyword
            arguments, and the dynamics those that they ask for with :func:`covariate`.
        individuals: A label for each row. Rows with one label are readings of one path, and a
            missing label is an anonymous member of the population.
        name: A label for sites, summaries and exports.
        latent_draws: How many prior draws integrate out the likelihood's continuous latents.

    Example:
        >>> noise = isb.likelihoods.Gaussian(0.3)
        >>> len(isb.Observations([0.5, 1.5], [[0.4, 0.1], [1.6, np.nan]], likelihood=noise))
        2
    """

    def __init__(
        self,
        times: Any,
        values: Any,
        *,
        likelihood: Likelihood | None = None,
        pooling: Pooling | None = None,
        covariates: Mapping[str, Any] | None = None,
        individuals: Any = None,
        name: str | None = None,
        latent_draws: int = 8,
    ) -> None:
        if likelihood is not None and (not callable(likelihood) or isinstance(likelihood, type)):
            raise TypeError(
                f"`likelihood` must be a program likelihood(x, y=None), such as "
                f"likelihoods.Gaussian(0.1), not {likelihood!r}."
            )
        if pooling is not None and not isinstance(pooling, Pooling):
            raise TypeError(f"`pooling` must be a rule such as pooling.Product(), not {pooling!r}.")
        self.times = torch.from_numpy(as_times(times, "times"))
        self.values: Values
        if isinstance(values, Mapping):
            if not values:
                raise ValueError("`values` is an empty dictionary; give it at least one array.")
            self.values = {k: self._as_values(v, f"values[{k!r}]") for k, v in values.items()}
        else:
            self.values = self._as_values(values, "values")
        self.covariates = {
            key: self._as_covariate(value, f"covariates[{key!r}]")
            for key, value in (covariates or {}).items()
        }
        self.individuals: Individuals | None = None
        if individuals is not None:
            if pooling is not None and not pooling.independent_rows:
                raise ValueError("`individuals` are members of a population; drop `pooling`.")
            if not isinstance(individuals, Individuals):
                individuals = Individuals.of(individuals, self.times.numpy())
            self.individuals = individuals
            if likelihood is None:
                self.individuals.require_one_place(self.rows.tensors)
        self.columns = column_names(values)
        self.likelihood = likelihood
        self.pooling = pooling
        self.name = name
        self.latent_draws = require_count(latent_draws, "latent_draws")

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"Observations({len(self)} rows at {len(self.times.unique())} times)"

    @property
    def rows(self) -> Rows:
        """The values with their covariates."""
        return Rows(self.values, self.covariates)

    @property
    def is_series(self) -> bool:
        """Whether ``pooling`` declares all the rows to be one individual's time series."""
        return self.pooling is not None and self.pooling.one_individual

    def _one_per_time(self, value: Any, name: str) -> Tensor:
        """Convert the argument ``name`` to a tensor, and check for one row per observation."""
        tensor = torch.atleast_1d(as_tensor(value, name))
        if len(tensor) != len(self.times):
            raise ValueError(
                f"`times` has length {len(self.times)}, but `{name}` has length {len(tensor)} "
                f"(shape {list(tensor.shape)}). Give one time for each row, repeating times."
            )
        return tensor

    def _as_values(self, value: Any, name: str) -> Tensor:
        """Convert observed values to a tensor ``[m, ...]``. NaN is allowed, but infinity is not."""
        tensor = self._one_per_time(value, name)
        infinite = flatten(tensor).isinf().any(1)
        if infinite.any():
            raise ValueError(
                f"`{name}` is infinite in row {first_true(infinite)}. Drop the row, or mark the "
                "entry as missing with NaN."
            )
        return tensor

    def _as_covariate(self, value: Any, name: str) -> Tensor:
        """Validate a covariate. Integers and booleans keep their type, for indexing and masks."""
        tensor = self._one_per_time(value, name)
        require_finite(tensor, name)
        if isinstance(value, Tensor):
            return value
        kind = np.asarray(value).dtype.kind
        if kind not in "iub":
            return tensor
        return torch.from_numpy(np.array(value, dtype=np.int64 if kind == "u" else None))


def column_names(value: Any) -> tuple[str, ...] | None:
    """Return a data frame's column names, or ``None`` for any other array."""
    columns = getattr(value, "columns", None)
    return None if columns is None else tuple(map(str, columns))


def default_names(names: list[str | None]) -> list[str]:
    """Name the unnamed observation sets: ``obs`` if there is one set, else ``obs0``, ``obs1``..."""
    return [name or f"obs{number if len(names) > 1 else ''}" for number, name in enumerate(names)]
