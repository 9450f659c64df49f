"""An ensemble of bridges through Gaussian mixtures, as a process on states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb._support.files import prefixed, section
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.groups.mixture import Mixture
from pyro_isb.mixtures.basis import Basis
from pyro_isb.mixtures.marginal import Marginal
from pyro_isb.mixtures.pairs import Coupling, GaussianBridges
from pyro_isb.mixtures.piece import Move, Piece, TableCache
from pyro_isb.mixtures.reference import AffineGaussian, LinearReference


@dataclass(frozen=True, eq=False)
class MixtureEnsemble:
    """Markov processes, the *members*, each of which passes through a mixture at every snapshot.

    The construction follows Rapakoulias et al. (2025). A path keeps its member from start to end.

    Attributes:
        steps: The reference on each step of the ``grid``, in the ``basis``.
        knots: The grid index of each of the ``marginals``. A coupling joins each to the next.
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
    ) -> Move:
        """Draw the states at the time ``after``, given the states ``[n, *event]`` at ``before``.

        Args:
            members: Each path's number in the ensemble, modulo its size.
            memory: Each path's, if any of them mix.
        """
        log_growth = x.new_zeros(len(x))
        for piece in self._pieces(before, after):
            x, noise, grown = piece.move(x, members, memory)
            log_growth += grown
        return Move(x, noise, log_growth)

    def mean_change(
        self, x: Tensor, before: float, after: float, members: Tensor | None = None
    ) -> Tensor:
        """Return a step's ``E[x' − x | x]`` under each state's member, or averaged over all."""
        total = torch.zeros_like(x)
        for piece in self._pieces(before, after):
            total = total + piece.mean_change(x + total, members)
        return total

    def growth_rates(self, x: Tensor, time: float, forward: bool = True) -> Tensor:
        """Return each member's rate of growth, relative to its population's: ``[n, members]``."""
        piece = self._leaving(time, forward)
        return piece.mean_log_growth(x) / (piece.length if forward else -piece.length)

    def growth_errors(self, x: Tensor, time: float) -> Tensor:
        """Return the standard errors of :meth:`growth_rates`, from the sampling of the cells."""
        piece = self._leaving(time, True)
        return piece.growth_errors(x) / piece.length

    def step_deviations(self) -> Tensor:
        """Return the standard deviation of the reference's noise in the states, ``[K, d]``."""
        synthesis = self.basis.synthesis
        return synthesis.congruence(self.steps.Q.with_rank(synthesis.rank)).diagonal().sqrt()

    def first(self, count: int) -> "MixtureEnsemble":
        """Return the ensemble of the first ``count`` members."""
        return self.of(
            {
                name: value[:count] if name.startswith(("marginal", "coupling")) else value
                for name, value in self.tensors().items()
            }
        )

    def _leaving(self, time: float, forward: bool) -> Piece:
        """Return the whole step of the grid that a path takes when it leaves a time."""
        step = int(self.grid.step_from(time, forward))
        return self._pieces(*self.grid.times[step : step + 2][:: 1 if forward else -1])[0]

    def _pieces(self, before: float, after: float) -> list[Piece]:
        """Cut the way from one time to another at the grid's times."""
        times, pieces = self.grid.times, []
        ends = np.interp([before, after], times, np.arange(len(times))).round(6)
        inside = range(int(np.floor(ends.min())) + 1, int(np.ceil(ends.max())))
        for start, end in pairwise([ends[0], *inside[:: 1 if before < after else -1], ends[1]]):
            step = min(int((start + end) / 2), self.grid.num_steps - 1)
            segment = int(np.searchsorted(self.knots, step, "right")) - 1
            first, bridges = self.knots[segment], self._bridges[segment]
            length = float(abs(end - start) * self.grid.lengths[step])
            positions = float(start - first), float(end - first)
            pieces.append(Piece(self._tables, self.basis, bridges, *positions, length))
        return pieces

    @cached_property
    def _bridges(self) -> list[GaussianBridges]:
        segments = zip(pairwise(self.marginals), self.couplings, pairwise(self.knots), strict=True)
        return [
            GaussianBridges(*ends, coupling, LinearReference(self.steps.at(slice(*knots))))
            for ends, coupling, knots in segments
        ]

    def tensors(self) -> dict[str, Tensor]:
        """Return all that defines the ensemble, by name."""
        tensors = {
            "basis.centre": self.basis.centre,
            **prefixed("basis.analysis", vars(self.basis.analysis)),
            **prefixed("basis.synthesis", vars(self.basis.synthesis)),
            "times": torch.from_numpy(self.grid.times.copy()),
            "knots": torch.tensor(self.knots, device="cpu"),
            "rank": torch.tensor(self.steps.F.rank, device="cpu"),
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
        """Invert :meth:`tensors`."""
        knots, rank = tensors["knots"].tolist(), int(tensors["rank"])

        def matrices(name: str) -> BlockDiagonal:
            return BlockDiagonal.unpacked(tensors[name], rank)

        def marginal(name: str) -> Marginal:
            weights, means = tensors[f"{name}.weights"], tensors[f"{name}.means"]
            mixture = Mixture(weights, means, matrices(f"{name}.covariances"))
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
