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

_RESAMPLE_BELOW = 0.7  # the ESS, as a share of the paths


def simulate(
    process: Process,
    count: int,
    wanted: NDArray[np.intp],
    start: Tensor | None = None,
    first: int | None = None,
) -> Tensor:
    """Simulate ``count`` paths, and return their states ``[len(wanted), count, *event]``.

    Any growth of the population is ignored.

    Args:
        wanted: The grid indices at which to record the states.
        start: Initial states, repeated cyclically up to ``count``. By default they are drawn from
            the process's initial distribution.
        first: The grid index at which paths start; by default the process's first.
    """
    return _run(replace(process, rate=None), count, wanted, start, first, resample=False)[0]


def simulate_weighted(
    process: Process,
    count: int,
    wanted: NDArray[np.intp],
    start: Tensor | None,
    first: int | None,
) -> tuple[Tensor, Tensor]:
    """Simulate paths as :func:`simulate` does, and return their states and log growth weights.

    A path's log-weight ``[len(wanted), count]`` is the integral of the growth rate along it: the
    log of its expected number of descendants.
    """
    return _run(process, count, wanted, start, first, resample=False)


def populate(
    process: Process,
    count: int,
    wanted: NDArray[np.intp],
    start: Tensor | None = None,
    first: int | None = None,
) -> Tensor:
    """Return equally weighted samples ``[len(wanted), count, *event]`` of a growing population.

    The arguments are those of :func:`simulate`. Under growth, paths are resampled by their growth
    weights, so each time has the population's marginal, but a column is no longer one path.
    """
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
    """Simulate paths, and return their states and log growth weights at the indices ``wanted``.

    The shapes are ``[len(wanted), count, *event]`` and ``[len(wanted), count]``. ``start`` and
    ``first`` are the initial states and grid index, or ``None`` for the process's own. With
    ``resample``, paths are resampled whenever their ESS falls below 70%.
    """
    example = process.example
    direction = 1 if process.forward else -1
    require_memory_for_paths(count, len(wanted), example)
    paths = example.new_empty(len(wanted), count, *example.shape)
    log_weight = example.new_zeros(count)
    log_weights = log_weight.expand(len(wanted), -1)
    log_weights = log_weights if process.rate is None else log_weights.clone()
    first = process.indices[0] if first is None else first
    last = int(wanted.max() if process.forward else wanted.min())
    with hide_samples(), Copies(count):
        if start is None:
            x = process.start()
        else:
            x = start[torch.arange(count, device=start.device) % len(start)]
        draws = process.draws_at(x)
        for index in range(first, last + direction, direction):
            x, log_growth = (x, None) if index == first else process.advance(x, index, draws)
            if log_growth is not None:
                log_weight = log_weight + log_growth
                if resample and effective_sample_size(log_weight) < _RESAMPLE_BELOW * count:
                    rows = systematic_indices(log_weight, count)
                    x, draws = x[rows], draws[rows.cpu()]
                    log_weight = torch.zeros_like(log_weight)
            for row in np.flatnonzero(wanted == index):
                paths[row] = x
                if process.rate is not None:
                    log_weights[row] = log_weight
    require_finite_particles(x, float(process.grid.times[last]))
    if not log_weight.isfinite().all():
        raise DivergenceError(
            "`growth` is not finite for some states that paths reach; it must be."
        )
    return paths, log_weights


def require_finite_particles(x: Tensor, time: float) -> None:
    """Raise a :class:`DivergenceError` that names ``time``, unless all states ``x`` are finite."""
    if not x.detach().isfinite().all():
        raise DivergenceError(
            f"The particles are no longer finite at time {time:g}: the drift is too stiff for the "
            "time step. Raise `num_steps`, or check `reference_drift`."
        )


def require_memory_for_paths(count: int, num_times: int, example: Tensor) -> None:
    """Raise if ``count`` paths of ``num_times`` states like ``example`` would not fit in memory."""
    require_memory(
        (num_times + 6) * count * example.nbytes,
        f"{count:,} samples x {num_times:,} times x {example.numel():,} dimensions",
        "Lower `num_samples`, or ask for fewer `times`.",
    )
