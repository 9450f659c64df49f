"""How a population's paths would differ under the other draws of the constants.

The drifts are fitted once, at the most probable draw. Under another draw the dynamics push the
cloud elsewhere, until the next plentiful snapshot pins it down again. That difference is held as a
shift and a stretch of each coordinate, by time and by draw, so it is saved without the user's code.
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

_PATHS = 64  # of the bridge, that stand for its cloud
_PILOT_DRAWS = 32  # which show whether the constants matter
_NEGLIGIBLE = 0.05  # of the cloud's standard deviation
_MOST_NUMBERS = 2**20  # in the tables, for which the posterior's draws are thinned


@dataclass(frozen=True, eq=False)
class Displacement:
    """Maps from the states at the mode to those under each draw. It is false if it has none.

    Attributes:
        tables: ``times`` ``[K + 1]``, the cloud's ``centre`` ``[K + 1, *event]``, and each draw's
            ``shift`` and ``log_stretch`` about that centre, ``[K + 1, n, *event]``.
    """

    tables: Mapping[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, forward: Process) -> "Displacement":
        """Return that of the bridge with this ``forward`` process, or none if it is negligible."""
        posterior = problem.posterior
        if posterior.prior is None or not posterior.prior.centres:  # the dynamics have no constants
            return cls()
        if posterior.best.dynamics.drift is None:
            return cls()
        paths = simulate(forward, _PATHS, np.arange(len(problem.grid.times)))
        shift, log_stretch = _tabulate(problem, paths, _PILOT_DRAWS)
        width = paths.std(1, keepdim=True).maximum(problem.spread / 10)
        if ((shift / width).square() + log_stretch.square()).mean(1).max() < _NEGLIGIBLE**2:
            return cls()
        count = int(np.clip(_MOST_NUMBERS // (2 * paths[:, 0].numel()), _PILOT_DRAWS, DRAWS))
        shift, log_stretch = _tabulate(problem, paths, count)
        times = torch.from_numpy(problem.grid.times.copy())
        return cls(
            {"times": times, "centre": paths.mean(1), "shift": shift, "log_stretch": log_stretch}
        )

    def __bool__(self) -> bool:
        return bool(self.tables)

    def stratified_draws(self, count: int) -> Tensor:
        """Return draws of the posterior that lie evenly along the largest draw's shift."""
        if not self:
            return torch.zeros(1, dtype=torch.long, device="cpu")
        shifts = self.tables["shift"].transpose(0, 1).flatten(1)
        order = (shifts @ shifts[shifts.norm(dim=1).argmax()]).argsort().cpu()
        rows = order[((torch.arange(count, device="cpu") + 0.5) * len(order) / count).long()]
        return -(-rows * DRAWS // len(order))

    def apply(self, x: Tensor, time: float, draws: Tensor) -> Tensor:
        """Return where the states ``[n, *event]`` at the mode lie under their ``draws``."""
        if not self:
            return x
        centre, shift, log_stretch = self._at(time, draws)
        return centre + shift + (x - centre) * log_stretch.exp()

    def undo(self, x: Tensor, time: float, draws: Tensor) -> Tensor:
        """Invert :meth:`apply`."""
        if not self:
            return x
        centre, shift, log_stretch = self._at(time, draws)
        return centre + (x - centre - shift) / log_stretch.exp()

    def along(self, paths: Tensor, times: Times, draws: Tensor) -> Tensor:
        """Do :meth:`apply` to the paths ``[times, n, *event]``, in place."""
        for row, time in enumerate(times if self else ()):
            paths[row] = self.apply(paths[row], time, draws)
        return paths

    def _at(self, time: float, draws: Tensor) -> list[Tensor]:
        grid = TimeGrid(self.tables["times"].cpu().numpy())
        step = int(grid.step_from(time))
        share = float((time - grid.times[step]) / grid.lengths[step])
        rows = draws * self.tables["shift"].shape[1] // DRAWS
        pairs = [self.tables["centre"][step : step + 2]]
        pairs += [self.tables[name][step : step + 2, rows] for name in ("shift", "log_stretch")]
        return [before.lerp(after, share) for before, after in pairs]


def _tabulate(problem: Problem, paths: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the shifts and log stretches ``[K + 1, count, *event]`` of evenly many draws."""
    times, mode = problem.grid.times, problem.reference
    last, pinned = problem.grid.num_steps, _pinned(problem)
    # What the bridge adds to the dynamics at their mode on each step: its noise, and its steering
    added = [
        paths[k + 1] - mode.path(paths[k], mode.steps(times[k], times[k + 1]))[-1]
        for k in range(last)
    ]
    least = (problem.spread / 100).square()  # of a variance, so that a point mass has a stretch

    def under(draw: Draw) -> tuple[Tensor]:
        kernel = replace(mode, drift=draw.dynamics.drift, breaks=draw.dynamics.breaks)
        zero = 0 * draw.log_prior.to(paths)  # which makes the states a whole batch under vmap
        found = [zero + torch.zeros_like(paths[0, :2])]
        for start, end in pairwise(sorted({0, *pinned, last})):
            x, moments = paths[start] + zero, []
            for k in range(start, end):
                x = kernel.path(x, kernel.steps(times[k], times[k + 1]))[-1] + added[k]
                ratio = (x.var(0) + least) / (paths[k + 1].var(0) + least)
                moments.append(torch.stack([(x - paths[k + 1]).mean(0), ratio.log() / 2]))
            shares = (times[start + 1 : end + 1] - times[start]) / (times[end] - times[start])
            miss = moments[-1] * (end in pinned)
            found += [value - share * miss for value, share in zip(moments, shares, strict=True)]
        return (torch.stack(found),)

    draws = torch.arange(count, device="cpu") * DRAWS // count
    (table,) = problem.posterior.over_draws(under, draws)
    # A draw under which the steps blow up keeps the paths of the mode.
    table[~table.flatten(1).isfinite().all(1)] = 0
    shift, log_stretch = table.transpose(0, 1).unbind(2)
    return shift.contiguous(), log_stretch.contiguous()


def _pinned(problem: Problem) -> set[int]:
    """Return the grid indices at which the data fix the population's distribution."""
    plentiful = {item.index for item in in_windows(problem).all_snapshots if item.is_distribution}
    return plentiful | {0, problem.grid.num_steps} - set(problem.free_ends)
