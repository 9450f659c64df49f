"""Covariates of the dynamics, treated as per-individual effects whose values are known.

A random effect is a function of standard normal noise. So are the covariates, by inverse transform
sampling from their empirical distribution: one extra standard normal variable selects an observed
individual. A new individual draws that variable, and an observed individual has it fixed at a value
that selects its own covariates.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro.poutine.runtime import effectful
from torch import Tensor

from pyro_isb._support.arrays import first_true, flatten
from pyro_isb.errors import LikelihoodError
from pyro_isb.likelihoods.ready import covariates_taken
from pyro_isb.model.marginals import convert
from pyro_isb.model.observations import Observations, default_names


def covariate(name: str) -> Tensor:
    """Return each individual's known value of a covariate, inside :func:`each_individual`.

    An observed individual has the value of its rows. A new one, as in a forecast, takes all its
    covariates from an observed individual that is drawn at random.

    Args:
        name: A key of ``Observations(covariates=)``, or a column in a reader's ``covariates``.

    Returns:
        ``[n, ...]``: a value for each of the ``n`` states that are passed to the drift.

    Example:
        >>> def clearance():
        ...     rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        ...     with isb.each_individual():
        ...         own = rate * (isb.covariate("weight") / 70) ** 0.75
        ...     return isb.Dynamics(lambda x, t: -own.unsqueeze(-1) * x, 0.1, initial=[1.0])
        >>> known = {"covariates": {"weight": [60.0, 80.0]}}
        >>> seen = isb.Observations([1.0, 1.0], [[0.4], [0.3]], **known)
        >>> model = isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=clearance)
    """
    return _request_covariate(name, name=name)


@effectful(type="covariate")
def _request_covariate(name: str) -> Tensor:
    """Ask the enclosing Pyro handlers for the covariate ``name``; raise if none supplies it.

    This sends a message of the type ``"covariate"``, so the body runs only if no handler answers.
    """
    raise ValueError(
        f"covariate({name!r}) has a value only inside `with isb.each_individual():`, in the "
        "`dynamics` of a BridgeModel. A likelihood gets its covariates as keyword arguments."
    )


@dataclass(frozen=True, eq=False)
class Covariates:
    """The empirical distribution of the covariates that the dynamics program reads.

    Attributes:
        columns: Each covariate's observed values ``[individuals, ...]``, by name. All have the
            individuals in the same order.
    """

    columns: Mapping[str, Tensor]

    def __bool__(self) -> bool:
        return bool(self.columns)

    def at(self, noise: Tensor) -> dict[str, Tensor]:
        """Map standard normal ``noise`` ``[n]`` to covariates ``[n, ...]``, by the inverse CDF.

        With the N observed individuals sorted by their covariates, the noise z selects the one of
        rank ``floor(N Φ(z))``.
        """
        if not self.columns:
            return {}
        order = self._order
        ranks = (len(order) * torch.special.ndtr(noise.double())).long().clamp_max(len(order) - 1)
        individuals = order.index_select(0, ranks)
        return {name: column.index_select(0, individuals) for name, column in self.columns.items()}

    def noise_of(self, observations: Observations, rows: Tensor) -> Tensor:
        """Return the float64 noise ``[len(rows)]`` that :meth:`at` maps to these rows' covariates.

        ``rows`` indexes ``observations``. The noise is ``Φ⁻¹((r + 1/2) / N)``, where r is the rank
        of the first of the N observed individuals that has the same covariates. (:meth:`at` maps a
        standard normal number z to the covariates of the individual of rank ``floor(N Φ(z))``, in
        lexicographic order.)
        """
        own = {
            name: observations.covariates[name].to(column)[rows]
            for name, column in self.columns.items()
        }
        table = torch.cat([_as_matrix(self.columns)[self._order], _as_matrix(own)])
        groups = table.unique(dim=0, return_inverse=True)[1]
        observed, wanted = groups.split([len(self._order), len(rows)])
        ranks = torch.searchsorted(observed, wanted)
        return torch.special.ndtri((ranks.double() + 0.5) / len(observed))

    @cached_property
    def _order(self) -> Tensor:
        """The indices that sort the observed individuals lexicographically by their covariates."""
        groups = _as_matrix(self.columns).unique(dim=0, return_inverse=True)[1]
        return groups.argsort(stable=True)


def _as_matrix(columns: Mapping[str, Tensor]) -> Tensor:
    """Join all the covariates into one float64 matrix ``[individuals, entries]``."""
    return torch.cat([flatten(column).double() for column in columns.values()], 1)


def observed_column(sets: Sequence[Observations], like: Tensor, name: str) -> Tensor:
    """Return the covariate ``name`` for every individual in ``sets``: ``[individuals, ...]``.

    The result has the device of ``like``, and its dtype if the covariate is floating point.

    Raises:
        ValueError: If a set lacks the covariate, or if it varies within an individual.
    """
    if not sets:
        raise ValueError(
            f"`dynamics` asks for the covariate {name!r}, but the model has no `observations`. "
            f"Pass Observations(..., covariates={{{name!r}: ...}})."
        )
    parts = []
    for label, item in zip(default_names([item.name for item in sets]), sets, strict=True):
        if name not in item.covariates:
            raise ValueError(
                f"`dynamics` asks for the covariate {name!r}, but the observations {label!r} have "
                f"{sorted(item.covariates) or 'none'}. Add it to their `covariates`."
            )
        parts.append(convert(_by_individual(item, name), like.device, like.dtype))
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError(
            f"The covariate {name!r} has the shapes {[list(part.shape[1:]) for part in parts]} in "
            "the sets of `observations`. Give it one shape in all."
        )
    return torch.cat(parts)


def _by_individual(item: Observations, name: str) -> Tensor:
    """Return one value of the covariate ``name`` per individual: ``[individuals, ...]``.

    Each unlabelled row is an individual. Raise if the rows of a labelled individual disagree.
    """
    values = item.covariates[name]
    if item.individuals is None:
        return values
    codes = item.individuals.codes
    owners = np.where(codes < 0, -1 - np.arange(len(codes)), codes)
    _, first_rows, positions = np.unique(owners, return_index=True, return_inverse=True)
    varies = flatten(values != values[first_rows[positions]]).any(1)
    if varies.any():
        row = first_true(varies)
        raise ValueError(
            f"The covariate {name!r} varies within the individual "
            f"{item.individuals.labels[codes[row]]!r} (rows {first_rows[positions[row]]} and {row}"
            "). `dynamics` takes one value for each individual: give its first, or its mean."
        )
    return values[first_rows]


def report_unused(sets: Sequence[Observations], asked: Collection[str] | None) -> None:
    """Warn of covariates in ``sets`` that neither their likelihood nor the dynamics use.

    ``asked`` has the names that the dynamics program reads. It is ``None`` if the model has no such
    program, and an unused covariate then raises :class:`LikelihoodError`.
    """
    for item in sets:
        taken: Any = covariates_taken(item.likelihood, item.covariates)
        if unused := sorted(item.covariates.keys() - taken - set(asked or ())):
            message = (
                f"The likelihood has no use for the covariates {unused}, and `dynamics` does not "
                "ask for them with isb.covariate. Check their names, or drop them."
            )
            if asked is None:
                raise LikelihoodError(message)
            warnings.warn(message, stacklevel=5)
