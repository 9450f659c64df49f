"""Drawing a process's paths, with no weights and no filtering."""

import numpy as np
import pyro
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb._support.memory import require_memory
from pyro_isb.errors import DivergenceError
from pyro_isb.likelihoods.handlers import hide_samples
from pyro_isb.model.process import Process


@torch.no_grad()
def simulate(
    process: Process,
    count: int,
    wanted: NDArray[np.intp],
    start: Tensor | None = None,
    first: int | None = None,
) -> Tensor:
    """Return ``[len(wanted), count, *event]``: the states at the grid indices ``wanted``.

    Paths leave the process's origin, or the points ``start``, used in turn, at the index ``first``.
    """
    example, step = process.example, 1 if process.forward else -1
    require_memory(
        (len(wanted) + 6) * count * example.nbytes,
        f"{count:,} samples x {len(wanted):,} times x {example.numel():,} dimensions",
        "Lower `num_samples`, or ask for fewer `times`.",
    )
    paths = example.new_empty(len(wanted), count, *example.shape)
    first = process.indices[0] if first is None else first
    last = int(wanted.max() if process.forward else wanted.min())
    with hide_samples(), pyro.plate("paths", count, dim=-1, device=str(example.device)):
        if start is None:
            x = process.start()
        else:
            x = start[torch.arange(count, device=start.device) % len(start)]
        for index in range(first, last + step, step):
            x = x if index == first else process.transition(x, index)
            for row in np.flatnonzero(wanted == index):
                paths[row] = x
    require_finite_particles(x, float(process.grid.times[last]))
    return paths


def require_finite_particles(x: Tensor, time: float) -> None:
    """Raise if the simulation has blown up by ``time``."""
    if not x.detach().isfinite().all():
        raise DivergenceError(
            f"The particles are no longer finite at time {time:g}: the drift is too stiff for the "
            "time step. Raise `num_steps`, or check `reference_drift`."
        )
