"""The Iterative Smoothing Bridge on Pyro.

Declare a :class:`BridgeModel`, :func:`fit` it, and draw paths from the :class:`Bridge`.
Names are imported on first use, so that importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyro_isb import _moved as _moved
from pyro_isb._version import __version__ as __version__

if TYPE_CHECKING:
    from pyro_isb import (
        datasets,
        errors,
        likelihoods,
        metrics,
        nn,
        plot,
        pooling,
        schedules,
    )
    from pyro_isb.bridge import Bridge
    from pyro_isb.bridges import Bridges
    from pyro_isb.comparison import compare
    from pyro_isb.equation.dynamics import Dynamics
    from pyro_isb.experiments.experiment import Experiment
    from pyro_isb.fitting import fit
    from pyro_isb.likelihoods.constants import constant
    from pyro_isb.loading import load
    from pyro_isb.model.bridge_model import BridgeModel
    from pyro_isb.model.covariates import covariate
    from pyro_isb.model.effects import each_individual
    from pyro_isb.model.marginals import Free
    from pyro_isb.model.observations import Observations
    from pyro_isb.smc.filter import ParticleFilter
    from pyro_isb.smc.ot_resampler import OTResampler
    from pyro_isb.smc.resampler import SystematicResampler
    from pyro_isb.smc.result import FilterResult
    from pyro_isb.validation import validate

__all__ = [
    "Bridge",
    "BridgeModel",
    "Bridges",
    "Dynamics",
    "Experiment",
    "FilterResult",
    "Free",
    "OTResampler",
    "Observations",
    "ParticleFilter",
    "SystematicResampler",
    "compare",
    "constant",
    "covariate",
    "datasets",
    "each_individual",
    "errors",
    "fit",
    "likelihoods",
    "load",
    "metrics",
    "nn",
    "plot",
    "pooling",
    "schedules",
    "validate",
]

_HOMES = {
    "Bridge": "bridge",
    "BridgeModel": "model.bridge_model",
    "Bridges": "bridges",
    "Dynamics": "equation.dynamics",
    "Experiment": "experiments.experiment",
    "FilterResult": "smc.result",
    "Free": "model.marginals",
    "OTResampler": "smc.ot_resampler",
    "Observations": "model.observations",
    "ParticleFilter": "smc.filter",
    "SystematicResampler": "smc.resampler",
    "compare": "comparison",
    "constant": "likelihoods.constants",
    "covariate": "model.covariates",
    "each_individual": "model.effects",
    "fit": "fitting",
    "load": "loading",
    "validate": "validation",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
