"""Ready likelihoods; :mod:`pyro_isb.model.likelihoods` says which to choose."""

from pyro_isb.model.likelihoods import Gaussian, NegativeBinomial, Poisson, StudentT

__all__ = ["Gaussian", "NegativeBinomial", "Poisson", "StudentT"]
