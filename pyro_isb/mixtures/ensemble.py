"""An ensemble of bridges through Gaussian mixtures, as a process on states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb._support.files import prefixed, section
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.groups.mixture import GaussianMixture
from pyro_isb.mixtures.basis import Basis
from pyro_isb.mixtures.marginal import Marginal
from pyro_isb.mixtures.pairs import Coupling, GaussianBridges
from pyro_isb.mixtures.reference import AffineGaussian, LinearReference
from pyro_isb.mixtures.step import StepKernel, StepResult, TableCache


@dataclass(frozen=True, eq=False)
class MixtureEnsemble:
    """An ensemble of Markov processes, each with a Gaussian mixture as marginal at every snapshot.

    Between two snapshots each process, or *member*, is a mixture of Gaussian Schrödinger bridges
    (Rapakoulias et al., 2025). A path keeps its member from start to end.

    Attributes:
        steps: The reference SDE's transition over each step of the ``grid``, in the ``basis``.
        knots: The grid index of each snapshot.
        marginals: The members' mixtures at each snapshot.
        couplings: The transport plans between the components of consecutive snapshots.
    """

    grid: TimeGrid
    basis: Basis
    steps: AffineGaussian
    knots: Sequence[int]
    marginals: Sequence[Marginal]
    couplings: Sequence[Coupling]
    _tables: TableCache = field(default_factory=TableCache, init=False)

    def __len__(self) -> int:
        return len(self.couplings[0].weights)

    def step(
        self, x: Tensor, before: float, after: float, members: Tensor, memory: Tensor | None = None
    ) -> StepResult:
        """Draw the states at the time ``after``, given the states ``[n, *event]`` at ``before``.

        Also return the Gaussian noise of the last transition, and each path's log-weight from
        growth.

        Args:
            members: Each path's index in the ensemble ``[n]``, modulo its size.
            memory: Each path's relaxation time ``[n]``, for Langevin dynamics that leave the
                marginals unchanged; or ``None`` for no such dynamics.
        """
        log_growth = x.new_zeros(len(x))
        for kernel in self._kernels(before, after):
            x, noise, step_log_growth = kernel.move(x, members, memory)
            log_growth += step_log_growth
        return StepResult(x, noise, log_growth)

    def mean_change(
        self, x: Tensor, before: float, after: float, members: Tensor | None = None
    ) -> Tensor:
        """Return the expected displacement ``E[x' − x | x]`` from the time ``before`` to ``after``.

        ``members`` ``[n]`` gives each state's ensemble member; ``None`` averages over all members.
        Across a snapshot, the expected displacements on its two sides are composed.
        """
        total = torch.zeros_like(x)
        for kernel in self._kernels(before, after):
            total = total + kernel.mean_change(x + total, members)
        return total

    def growth_rates(self, x: Tensor, time: float, forward: bool = True) -> Tensor:
        """Return the growth rate at each state ``x`` under each ensemble member, ``[n, members]``.

        It is relative to the whole population's rate, over the grid step that leaves ``time``
        ``forward`` or backward.
        """
        kernel = self._grid_step_kernel(time, forward)
        log_growth = kernel.mean_log_growth(x)
        log_growth = log_growth.where(log_growth.abs() > 1e-12, 0)  # or a plot would show rounding
        return log_growth / (kernel.length if forward else -kernel.length)

    def growth_errors(self, x: Tensor, time: float) -> Tensor:
        """Return the standard errors ``[n, members]`` of growth rates, from finite snapshots."""
        kernel = self._grid_step_kernel(time, True)
        return kernel.growth_errors(x) / kernel.length

    def step_deviations(self) -> Tensor:
        """Return the standard deviation of the reference SDE's noise over each grid step.

        The result is ``[num_steps, d]``, in the coordinates of the states and not of the basis.
        """
        synthesis = self.basis.synthesis
        covariances = synthesis.congruence(self.steps.Q.with_block_size(synthesis.block_size))
        return covariances.diagonal().sqrt()

    def reduced(self, members: int, grid: TimeGrid) -> "MixtureEnsemble":
        """Return a cheaper ensemble, with only the first ``members`` members and a coarser grid.

        It keeps the snapshots' times and the times that are also in ``grid``. Each member's
        marginals at those times are unchanged.
        """
        nearest = grid.times[grid.nearest(self.grid.times)]
        is_shared = np.isclose(self.grid.times, nearest, atol=1e-9 * grid.duration, rtol=0)
        kept = np.union1d(np.flatnonzero(is_shared), self.knots)
        steps = [
            reduce(AffineGaussian.then, map(self.steps.at, range(*ends)))
            for ends in pairwise(kept.tolist())
        ]
        tensors = {
            name: value[:members] if name.startswith(("marginal", "coupling")) else value
            for name, value in self.tensors().items()
        }
        tensors["times"] = torch.from_numpy(self.grid.times[kept])
        tensors["knots"] = torch.from_numpy(kept.searchsorted(self.knots))
        tensors["steps.F"] = torch.stack([step.F.packed() for step in steps])
        tensors["steps.c"] = torch.stack([step.c for step in steps])
        tensors["steps.Q"] = torch.stack([step.Q.packed() for step in steps])
        return self.of(tensors)

    def _grid_step_kernel(self, time: float, forward: bool) -> StepKernel:
        """Return the transition kernel of the whole grid step that a path takes from ``time``."""
        step = int(self.grid.step_from(time, forward))
        return self._kernels(*self.grid.times[step : step + 2][:: 1 if forward else -1])[0]

    def _kernels(self, before: float, after: float) -> list[StepKernel]:
        """Return the transition kernels from the time ``before`` to ``after``, cut at snapshots."""
        times = self.grid.times
        indices = np.arange(len(times))
        ends = np.interp([before, after], times, indices).round(6)
        inside = [knot for knot in self.knots if ends.min() < knot < ends.max()]
        kernels = []
        for start, end in pairwise([ends[0], *inside[:: 1 if before < after else -1], ends[1]]):
            step = min(int((start + end) / 2), self.grid.num_steps - 1)
            segment = int(np.searchsorted(self.knots, step, "right")) - 1
            first, bridges = self.knots[segment], self._bridges[segment]
            length = float(np.ptp(np.interp([start, end], indices, times)))
            positions = float(start - first), float(end - first)
            kernels.append(StepKernel(self._tables, self.basis, bridges, *positions, length))
        return kernels

    @cached_property
    def _bridges(self) -> list[GaussianBridges]:
        """The Gaussian bridges of each interval between consecutive snapshots."""
        segments = zip(pairwise(self.marginals), self.couplings, pairwise(self.knots), strict=True)
        return [
            GaussianBridges(*ends, coupling, LinearReference(self.steps.at(slice(*knots))))
            for ends, coupling, knots in segments
        ]

    def tensors(self) -> dict[str, Tensor]:
        """Return the ensemble as a dictionary of tensors, from which :meth:`of` rebuilds it."""
        tensors = {
            "basis.centre": self.basis.centre,
            **prefixed("basis.analysis", vars(self.basis.analysis)),
            **prefixed("basis.synthesis", vars(self.basis.synthesis)),
            "times": torch.from_numpy(self.grid.times.copy()),
            "knots": torch.tensor(self.knots, device="cpu"),
            "block_size": torch.tensor(self.steps.F.block_size, device="cpu"),
            "steps.F": self.steps.F.packed(),
            "steps.c": self.steps.c,
            "steps.Q": self.steps.Q.packed(),
        }
        for number, item in enumerate(self.marginals):
            parts = {
                "weights": item.mixture.weights,
                "means": item.mixture.means,
                "covariances": item.mixture.covariances.packed(),
                "group_covariances": item.group_covariances.packed(),
            }
            tensors |= prefixed(f"marginal{number}", parts)
        for number, coupling in enumerate(self.couplings):
            tensors |= prefixed(f"coupling{number}", coupling._asdict())
        return tensors

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "MixtureEnsemble":
        """Rebuild an ensemble from the dictionary that :meth:`tensors` returns."""
        knots = tensors["knots"].tolist()
        block_size = int(tensors["block_size"])

        def matrices(name: str) -> BlockDiagonal:
            return BlockDiagonal.unpacked(tensors[name], block_size)

        def marginal(name: str) -> Marginal:
            weights, means = tensors[f"{name}.weights"], tensors[f"{name}.means"]
            mixture = GaussianMixture(weights, means, matrices(f"{name}.covariances"))
            return Marginal(mixture, matrices(f"{name}.group_covariances"))

        maps = (BlockDiagonal(**section(f"basis.{k}", tensors)) for k in ("analysis", "synthesis"))
        return cls(
            TimeGrid(tensors["times"].cpu().numpy()),
            Basis(tensors["basis.centre"], *maps),
            AffineGaussian(matrices("steps.F"), tensors["steps.c"], matrices("steps.Q")),
            knots,
            [marginal(f"marginal{number}") for number in range(len(knots))],
            [Coupling(**section(f"coupling{k}", tensors)) for k in range(len(knots) - 1)],
        )

    def to(self, device: torch.device) -> "MixtureEnsemble":
        """Return the ensemble on another device."""
        return self.of({name: value.to(device) for name, value in self.tensors().items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return MixtureEnsemble.of, (self.tensors(),)
