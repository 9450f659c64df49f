"""Ready likelihoods: how an instrument sees the state.

Each is an ordinary Pyro program with one site, ``"y"``::

    y = likelihood(x, y=None)  # observes y, or draws it if it is None

If unsure, use :class:`Gaussian`. Use :class:`StudentT` where there are outliers, :class:`Poisson`
for counts, and :class:`NegativeBinomial` for counts that vary more than Poisson ones.
:class:`Counts` is for many genes, whose map from the state has to be learned.

A parameter is a number, a tensor with one entry per observed dimension, or a function of no
arguments (``lambda: pyro.param(...)``). A map from the state is a matrix ``[observed, state]``, a
function or an ``nn.Module``. A ``mask`` is true where an entry counts.
"""

from pyro_isb.likelihoods.counts import Counts
from pyro_isb.likelihoods.ready import Gaussian, NegativeBinomial, Poisson, StudentT

__all__ = ["Counts", "Gaussian", "NegativeBinomial", "Poisson", "StudentT"]
