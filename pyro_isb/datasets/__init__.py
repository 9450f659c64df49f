"""The paper's problems. Each function returns a ``BridgeModel`` that is ready to fit.

All take ``observed=False`` to leave the observations out, ``likelihood`` and ``pooling`` to
replace theirs, and any keyword of ``BridgeModel``. :func:`haematopoiesis` returns AnnData instead.
Only that and :func:`embryoid_body` download anything.
"""

from pyro_isb.datasets.benes import benes, benes_log_density, benes_samples
from pyro_isb.datasets.blood import haematopoiesis
from pyro_isb.datasets.embryoid import embryoid_body, embryoid_body_snapshots
from pyro_isb.datasets.flyways import flyway
from pyro_isb.datasets.shapes import s_curve, shifted_gaussians, two_circles, two_moons

__all__ = [
    "benes",
    "benes_log_density",
    "benes_samples",
    "embryoid_body",
    "embryoid_body_snapshots",
    "flyway",
    "haematopoiesis",
    "s_curve",
    "shifted_gaussians",
    "two_circles",
    "two_moons",
]
