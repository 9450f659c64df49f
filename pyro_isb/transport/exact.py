"""Exact optimal transport between equally weighted points, by POT's network simplex."""

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.memory import require_memory

_BYTES_PER_PAIR = 45


def transport(x: Tensor, y: Tensor, power: float) -> tuple[float, tuple[Tensor, Tensor]]:
    """Return the least mean of ``|x - y|^power`` over couplings, and the dual potentials."""
    import ot  # slow to import, and not needed for sampling

    request = f"The exact distance between {len(x):,} and {len(y):,} points"
    require_memory(_BYTES_PER_PAIR * len(x) * len(y), request, "Pass fewer points.")
    x, y = x.detach().double().cpu(), y.detach().double().cpu()
    cost = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist").pow_(power).numpy()
    unit = float(cost.mean()) or 1.0  # the solver's tolerances are absolute
    cost /= unit
    masses = [np.full(size, 1 / size) for size in cost.shape]
    _, log = ot.emd(*masses, cost, numItermax=2**31 - 1, log=True)
    potentials = (torch.from_numpy(unit * log["u"]), torch.from_numpy(unit * log["v"]))
    return unit * float(log["cost"]), potentials
