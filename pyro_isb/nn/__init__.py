"""Drift networks. Each is a module ``network(x, t)``, on standardised states and times in [0, 1].

:class:`MLP` is the default for vectors, and :class:`UNet` for images.
"""

from pyro_isb.nn.mlp import MLP
from pyro_isb.nn.unet import UNet

__all__ = ["MLP", "UNet"]
