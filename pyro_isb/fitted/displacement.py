"""Propagating the posterior uncertainty of the model's constants to a population's paths.

The bridge's drifts are fitted once, at the posterior mode. Under another posterior draw the
dynamics move the population elsewhere, until the next large snapshot fixes its marginal again. That
difference is approximated by a shift and a scaling of each coordinate, tabulated by time and draw,
so it can be saved without the user's code.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.model.posterior import DRAWS
from pyro_isb.model.prior import Draw
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.model.windows import in_windows
from pyro_isb.smc.sampling import simulate

_PATHS = 64  # simulated to estimate the population's mean and variance
_PILOT_DRAWS = 32  # posterior draws that test whether the displacement is negligible
_NEGLIGIBLE = 0.05  # root-mean-square displacement, in standard deviations of the population
_MAX_TABLE_ENTRIES = 2**20  # the posterior's draws are thinned to keep the tables this small


@dataclass(frozen=True, eq=False)
class Displacement:
    """Affine maps from a state at the posterior mode to the state under each posterior draw.

    For each coordinate, with the tables interpolated linearly in time::

        T(x) = centre + shift + exp(log_stretch) (x − centre)

    An instance without tables is the identity map, and its truth value is ``False``.

    Attributes:
        tables: The grid's ``times`` ``[K + 1]``; the mean state at the mode, ``centre``
            ``[K + 1, *event]``; and ``shift`` and ``log_stretch``, ``[K + 1, n, *event]``, for
            ``n`` evenly spaced posterior draws.
    """

    tables: Mapping[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, forward: Process) -> "Displacement":
        """Tabulate how each posterior draw shifts and scales a bridge's states, at each grid time.

        The bridge is fitted only at the constants' posterior mode, and these affine maps
        approximate it under the other draws. They are estimated from simulations of its ``forward``
        process. Return the identity if the drift has no constants, or if a pilot run shows that
        they move the population by under 5% of its standard deviation.
        """
        posterior = problem.posterior
        if posterior.prior is None or not posterior.prior.centres:  # the dynamics have no constants
            return cls()
        if posterior.best.dynamics.drift is None:
            return cls()
        paths = simulate(forward, _PATHS, np.arange(len(problem.grid.times)))
        shift, log_stretch = _tabulate(problem, paths, _PILOT_DRAWS)
        std = paths.std(1, keepdim=True).maximum(problem.spread / 10)
        mean_square = ((shift / std).square() + log_stretch.square()).mean(1)
        if mean_square.max() < _NEGLIGIBLE**2:
            return cls()
        count = int(np.clip(_MAX_TABLE_ENTRIES // (2 * paths[:, 0].numel()), _PILOT_DRAWS, DRAWS))
        shift, log_stretch = _tabulate(problem, paths, count)
        times = torch.from_numpy(problem.grid.times.copy())
        return cls(
            {"times": times, "centre": paths.mean(1), "shift": shift, "log_stretch": log_stretch}
        )

    def __bool__(self) -> bool:
        return bool(self.tables)

    def stratified_draws(self, count: int) -> Tensor:
        """Return the indices of ``count`` posterior draws that represent the range of the shifts.

        A draw's shift is how far it moves the population's mean path from that at the posterior
        mode. Draws are ranked by the projection of their shift on the largest shift, and taken at
        evenly spaced quantiles. For the identity map, return the single index 0.
        """
        if not self:
            return torch.zeros(1, dtype=torch.long, device="cpu")
        shifts = self.tables["shift"].transpose(0, 1).flatten(1)
        largest = shifts[shifts.norm(dim=1).argmax()]
        order = (shifts @ largest).argsort().cpu()
        rows = order[((torch.arange(count, device="cpu") + 0.5) * len(order) / count).long()]
        return -(-rows * DRAWS // len(order))

    def apply(self, x: Tensor, time: float, draws: Tensor) -> Tensor:
        """Map states ``[n, *event]`` from the posterior mode to the posterior ``draws`` ``[n]``.

        Each coordinate is shifted and scaled as tabulated for ``time``; with no tables, ``x`` is
        returned unchanged.
        """
        if not self:
            return x
        centre, shift, log_stretch = self._at(time, draws)
        return centre + shift + (x - centre) * log_stretch.exp()

    def undo(self, x: Tensor, time: float, draws: Tensor) -> Tensor:
        """Map states ``[n, *event]`` under the posterior ``draws`` ``[n]`` back to the mode.

        This inverts the shift and scaling by which each draw's population differs, at ``time``,
        from that at the posterior mode.
        """
        if not self:
            return x
        centre, shift, log_stretch = self._at(time, draws)
        return centre + (x - centre - shift) / log_stretch.exp()

    def along(self, paths: Tensor, times: Times, draws: Tensor) -> Tensor:
        """Map paths ``[times, n, *event]`` from the mode to their posterior ``draws``, in place.

        At each time, every coordinate is shifted and scaled by as much as the path's draw changes
        the population's mean and standard deviation from those at the posterior mode.
        """
        for row, time in enumerate(times if self else ()):
            paths[row] = self.apply(paths[row], time, draws)
        return paths

    def _at(self, time: float, draws: Tensor) -> list[Tensor]:
        """Return the ``draws``' affine maps ``x ↦ centre + shift + exp(log_stretch) (x − centre)``.

        They take states at the posterior mode to states under each posterior draw. The result is
        ``[centre, shift, log_stretch]``, interpolated linearly to ``time``.
        """
        grid = TimeGrid(self.tables["times"].cpu().numpy())
        step = int(grid.step_from(time))
        fraction = float((time - grid.times[step]) / grid.lengths[step])
        rows = draws * self.tables["shift"].shape[1] // DRAWS
        pairs = [self.tables["centre"][step : step + 2]]
        pairs += [self.tables[name][step : step + 2, rows] for name in ("shift", "log_stretch")]
        return [before.lerp(after, fraction) for before, after in pairs]


def _tabulate(problem: Problem, paths: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the shifts and log stretches ``[K + 1, count, *event]`` of ``count`` posterior draws.

    The bridge's ``paths`` ``X``, ``[K + 1, n, *event]``, are replayed under each draw ``θ`` with
    their residuals held fixed. With ``F`` the noise-free step of the dynamics::

        x[k + 1] = F(x[k], θ) + X[k + 1] − F(X[k], mode)
        shift = mean(x − X),  log_stretch = log(var x / var X) / 2

    The replay restarts from ``X`` at each time where the data fix the marginal. On the way to such
    a time, a linear ramp is subtracted so that both values reach zero there. A draw whose replay is
    not finite gets zeros throughout.
    """
    times, last = problem.grid.times, problem.grid.num_steps
    mode = problem.reference
    pinned = _pinned_indices(problem)
    # Each step's residual from the dynamics at the mode: the bridge's noise and control
    residuals = [
        paths[k + 1] - mode.path(paths[k], mode.steps(times[k], times[k + 1]))[-1]
        for k in range(last)
    ]
    variance_floor = (problem.spread / 100).square()  # keeps the ratio finite for a point mass

    def moments_under(draw: Draw) -> tuple[Tensor]:
        kernel = replace(mode, drift=draw.dynamics.drift, breaks=draw.dynamics.breaks)
        zero = 0 * draw.log_prior.to(paths)  # adding it makes the states batched under vmap
        rows = [zero + torch.zeros_like(paths[0, :2])]
        for start, end in pairwise(sorted({0, *pinned, last})):
            x = paths[start] + zero
            moments = []
            for k in range(start, end):
                x = kernel.path(x, kernel.steps(times[k], times[k + 1]))[-1] + residuals[k]
                ratio = (x.var(0) + variance_floor) / (paths[k + 1].var(0) + variance_floor)
                moments.append(torch.stack([(x - paths[k + 1]).mean(0), ratio.log() / 2]))
            ramp = (times[start + 1 : end + 1] - times[start]) / (times[end] - times[start])
            end_error = moments[-1] * (end in pinned)
            rows += [value - share * end_error for value, share in zip(moments, ramp, strict=True)]
        return (torch.stack(rows),)

    draws = torch.arange(count, device="cpu") * DRAWS // count
    (table,) = problem.posterior.over_draws(moments_under, draws)
    # A draw under which the steps blow up keeps the paths of the mode.
    table[~table.flatten(1).isfinite().all(1)] = 0
    shift, log_stretch = table.transpose(0, 1).unbind(2)
    return shift.contiguous(), log_stretch.contiguous()


def _pinned_indices(problem: Problem) -> set[int]:
    """Return the grid indices at which a large snapshot or a given end fixes the marginal."""
    plentiful = {item.index for item in in_windows(problem).all_snapshots if item.is_large_sample}
    return plentiful | problem.given_ends
