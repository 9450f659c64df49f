"""Describing distributions, likelihoods and pooling rules as plain data, with no pickle.

A description names a class from a fixed list and gives its arguments. Tensors are stored beside
it, under the names that it holds.
"""

import inspect
from dataclasses import dataclass
from typing import Any

import pyro.distributions
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor

from pyro_isb import likelihoods, pooling
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.likelihoods.ready import ReadyLikelihood

_READY = (
    likelihoods.Gaussian,
    likelihoods.StudentT,
    likelihoods.Poisson,
    likelihoods.NegativeBinomial,
    likelihoods.Counts,
)
_RULES = (pooling.Population, pooling.Product, pooling.NearestSum, pooling.NearestKernel)
_DISTRIBUTIONS = (
    "Beta Categorical Cauchy Chi2 Delta Dirichlet Exponential Gamma Gumbel HalfCauchy HalfNormal "
    "Independent Laplace LogNormal LowRankMultivariateNormal MixtureOfDiagNormals "
    "MixtureSameFamily MultivariateNormal MultivariateStudentT Normal Pareto Poisson StudentT "
    "TransformedDistribution Uniform VonMises Weibull"
)
_TRANSFORMS = (
    "AffineTransform ExpTransform PowerTransform SigmoidTransform SoftplusTransform TanhTransform"
)
_CLASSES: dict[str, Any] = {
    **{f"likelihoods.{kind.__name__}": kind for kind in _READY},
    **{f"pooling.{kind.__name__}": kind for kind in _RULES},
    **{
        f"distributions.{name}": getattr(pyro.distributions, name)
        for name in _DISTRIBUTIONS.split()
    },
    **{f"transforms.{name}": getattr(torch.distributions, name) for name in _TRANSFORMS.split()},
    "distributions.Expanded": ExpandedDistribution,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()} | {
    getattr(torch.distributions, name): f"distributions.{name}"
    for name in _DISTRIBUTIONS.split()
    if hasattr(torch.distributions, name)
}
_ATTRIBUTES = {"base_distribution": "base_dist"}
_IMPLIED = {"validate_args", "cache_size", "logits", "covariance_matrix", "precision_matrix"}


@dataclass(frozen=True)
class Code:
    """The user's own code, which no file holds. These are arguments of ``load``."""

    network: Any = None
    likelihood: Any = None
    reference_drift: Any = None
    diffusion: Any = None
    dynamics: Any = None
    growth: Any = None

    def needed(self, name: str) -> Any:
        """Return that argument; or else a stand-in that asks for it when it is called."""
        return Unsaved(name) if getattr(self, name) is None else getattr(self, name)


class UnsavableError(Exception):
    """The value is the user's own code."""


def encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    """Describe ``value``, adding its tensors to ``tensors``."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        name = f"data.{len(tensors)}"
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, list | tuple):
        return [encode(item, tensors) for item in value]
    if isinstance(value, dict):
        return {"items": {key: encode(item, tensors) for key, item in value.items()}}
    if type(value) not in _NAMES:
        raise UnsavableError(getattr(value, "__name__", type(value).__name__))
    return {"class": _NAMES[type(value)], "arguments": encode(_arguments(value), tensors)}


def decode(description: Any, tensors: dict[str, Tensor]) -> Any:
    """Invert :func:`encode`."""
    if isinstance(description, list):
        return [decode(item, tensors) for item in description]
    if not isinstance(description, dict):
        return description
    if "tensor" in description:
        return tensors[description["tensor"]]
    if "items" in description:
        return {key: decode(item, tensors) for key, item in description["items"].items()}
    return _CLASSES[description["class"]](**decode(description["arguments"], tensors))


def _arguments(value: Any) -> dict[str, Any]:
    if isinstance(value, ReadyLikelihood):
        return value.settings()
    names = inspect.signature(_CLASSES[_NAMES[type(value)]]).parameters.keys() - _IMPLIED
    try:
        return {name: getattr(value, _ATTRIBUTES.get(name, name)) for name in sorted(names)}
    except AttributeError:
        raise UnsavableError(type(value).__name__) from None
