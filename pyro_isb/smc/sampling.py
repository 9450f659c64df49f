"""Drawing a process's paths, with no filtering."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_isb._support.memory import require_memory
from pyro_isb.errors import DivergenceError
from pyro_isb.likelihoods.handlers import Copies, hide_samples
from pyro_isb.model.process import Process
from pyro_isb.smc.resampler import effective_sample_size, systematic_indices

_RESAMPLE_BELOW = 0.7  # share of the paths that still carry weight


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
    return _run(replace(process, rate=None), count, wanted, start, first, resample=False)[0]


def simulate_weighted(
    process: Process,
    count: int,
    wanted: NDArray[np.intp],
    start: Tensor | None,
    first: int | None,
) -> tuple[Tensor, Tensor]:
    """Like :func:`simulate`, with each path's log descendants ``[len(wanted), count]``."""
    return _run(process, count, wanted, start, first, resample=False)


def populate(
    process: Process,
    count: int,
    wanted: NDArray[np.intp],
    start: Tensor | None = None,
    first: int | None = None,
) -> Tensor:
    """Like :func:`simulate`, but paths divide and die, so each time's states count alike."""
    if process.rate is None:
        return simulate(process, count, wanted, start, first)
    clouds, log_weights = _run(process, 2 * count, wanted, start, first, resample=True)
    order = torch.randperm(count, device=clouds.device)
    return torch.stack(
        [x[systematic_indices(w, count)[order]] for x, w in zip(clouds, log_weights, strict=True)]
    )


@torch.no_grad()
def _run(
    process: Process,
    count: int,
    wanted: NDArray[np.intp],
    start: Tensor | None,
    first: int | None,
    *,
    resample: bool,
) -> tuple[Tensor, Tensor]:
    example, step = process.example, 1 if process.forward else -1
    require_room(count, len(wanted), example)
    paths, weight = example.new_empty(len(wanted), count, *example.shape), example.new_zeros(count)
    weights = weight.expand(len(wanted), -1)
    weights = weights if process.rate is None else weights.clone()
    first = process.indices[0] if first is None else first
    last = int(wanted.max() if process.forward else wanted.min())
    with hide_samples(), Copies(count):
        if start is None:
            x = process.start()
        else:
            x = start[torch.arange(count, device=start.device) % len(start)]
        draws = process.draws_at(x)
        for index in range(first, last + step, step):
            x, log_growth = (x, None) if index == first else process.advance(x, index, draws)
            if log_growth is not None:
                weight = weight + log_growth
                if resample and effective_sample_size(weight) < _RESAMPLE_BELOW * count:
                    rows = systematic_indices(weight, count)
                    x, draws, weight = x[rows], draws[rows.cpu()], torch.zeros_like(weight)
            for row in np.flatnonzero(wanted == index):
                paths[row] = x
                if process.rate is not None:
                    weights[row] = weight
    require_finite_particles(x, float(process.grid.times[last]))
    if not weight.isfinite().all():
        raise DivergenceError(
            "`growth` is not finite for some states that paths reach; it must be."
        )
    return paths, weights


def require_finite_particles(x: Tensor, time: float) -> None:
    """Raise if the simulation has blown up by ``time``."""
    if not x.detach().isfinite().all():
        raise DivergenceError(
            f"The particles are no longer finite at time {time:g}: the drift is too stiff for the "
            "time step. Raise `num_steps`, or check `reference_drift`."
        )


def require_room(count: int, num_times: int, example: Tensor) -> None:
    """Refuse so many paths of states like ``example``, if they would not fit in memory."""
    require_memory(
        (num_times + 6) * count * example.nbytes,
        f"{count:,} samples x {num_times:,} times x {example.numel():,} dimensions",
        "Lower `num_samples`, or ask for fewer `times`.",
    )
