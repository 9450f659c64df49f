"""Exact optimal transport between equally weighted points, by POT's network simplex."""

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.memory import require_memory

_BYTES_PER_PAIR = 45
_RESOLVED = 1e-4  # of the unit; a smaller result is lost among the solver's absolute tolerances


def transport(x: Tensor, y: Tensor, power: float) -> tuple[float, tuple[Tensor, Tensor]]:
    """Return the least mean of ``|x - y|^power`` over couplings, and the dual potentials."""
    distance, unit, potentials = solve(x, y, power)
    return distance**power, (unit**power * potentials[0], unit**power * potentials[1])


def solve(x: Tensor, y: Tensor, power: float) -> tuple[float, float, tuple[Tensor, Tensor]]:
    """Return the Wasserstein distance, and a unit of length with the dual potentials in it."""
    import ot  # slow to import, and not needed for sampling

    request = f"The exact distance between {len(x):,} and {len(y):,} points"
    require_memory(_BYTES_PER_PAIR * len(x) * len(y), request, "Pass fewer points.")
    x, y = x.detach().cpu().double(), y.detach().cpu().double()
    distances = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
    masses = [np.full(size, 1 / size) for size in distances.shape]
    largest = float(distances.max()) or 1.0
    unit = largest * float((distances / largest).pow_(power).mean()) ** (1 / power) or 1.0
    while True:
        # Some plan costs 1, and any pair in use has 1/nm of the mass, so no dearer one is used.
        cost = (distances / unit).pow_(power).clamp_max_(2 * distances.numel()).numpy()
        plan, log = ot.emd(*masses, cost, numItermax=2**31 - 1, log=True)
        if log["result_code"] != 1:
            raise RuntimeError(f"POT found no optimal plan ({log['warning']}). Pass fewer points.")
        rows, columns = plan.nonzero()
        value = float(plan[rows, columns] @ cost[rows, columns])
        distance = unit * value ** (1 / power)
        if value >= _RESOLVED or not distances[rows, columns].any():
            return distance, unit, (torch.from_numpy(log["u"]), torch.from_numpy(log["v"]))
        unit = distance or float(distances[rows, columns].max())
