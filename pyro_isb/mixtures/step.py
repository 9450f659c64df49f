"""The ensemble's transition kernel over one step, of any length between two snapshots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from pyro_isb.mixtures.basis import Basis
from pyro_isb.mixtures.density import MixtureDensity
from pyro_isb.mixtures.mixing import Mixing
from pyro_isb.mixtures.pairs import GaussianBridges
from pyro_isb.mixtures.transition import GaussianStep, GrowthTilt

_CACHE_BYTES = 2**28

Table = TypeVar("Table")


class StepResult(NamedTuple):
    """The outcome of one step of the mixture bridge.

    Attributes:
        states: The states after the step, ``[n, *event]``.
        noise: The Gaussian noise ``[n, d]`` that the last transition added, in basis coordinates.
        log_growth: Each path's log-weight from growth over the step, ``[n]``.
    """

    states: Tensor
    noise: Tensor
    log_growth: Tensor


class TableCache:
    """A cache of the transition kernels' coefficients at grid times, up to :data:`_CACHE_BYTES`.

    Once it is full, further tables are computed anew on each use. Eviction would gain nothing,
    since a simulation scans all the steps in turn.
    """

    def __init__(self) -> None:
        self.tables: dict[tuple[Any, ...], Any] = {}
        self.nbytes = 0

    def get(self, name: Any, positions: tuple[float, ...], make: Callable[[], Table]) -> Table:
        """Return the table cached under ``(name, *positions)``, or else compute it by ``make()``.

        A new table is stored only if there is room and all ``positions`` are whole grid steps.
        """
        if (name, *positions) in self.tables:
            return self.tables[name, *positions]
        table = make()
        if self.nbytes < _CACHE_BYTES and all(position.is_integer() for position in positions):
            self.tables[name, *positions] = table
            self.nbytes += sum(v.nbytes for v in vars(table).values() if isinstance(v, Tensor))
        return table


@dataclass(frozen=True, eq=False)
class StepKernel:
    """The mixture bridge's Markov transition between two times that no snapshot separates.

    Its coefficients are computed when they are first needed.

    Attributes:
        before: The time at which it starts, in grid steps from the earlier snapshot of ``bridges``.
        after: The time at which it ends, likewise. A backward step has ``after < before``.
        length: Its duration, in the model's units of time.
    """

    cache: TableCache
    basis: Basis
    bridges: GaussianBridges
    before: float
    after: float
    length: float

    def move(self, x: Tensor, members: Tensor, memory: Tensor | None) -> StepResult:
        """Draw the states after the step, and their growth log-weights, from ``x`` ``[n, *event]``.

        ``members`` ``[n]`` is each state's ensemble member. If relaxation times ``memory`` ``[n]``
        are given, Langevin moves that keep the marginal come first.
        """
        step_size = None
        if memory is not None:
            elapsed = self.length / memory
            x, step_size = self._mixing.all_but_last_move(self._density, x, members, elapsed)
        moves = [
            self._move(x[rows], members[rows], None if step_size is None else step_size[rows])
            for rows in self._density.blocks(len(x))
        ]
        if len(moves) == 1:
            return moves[0]
        return StepResult(*map(torch.cat, zip(*moves, strict=True)))

    def mean_change(self, x: Tensor, members: Tensor | None) -> Tensor:
        """Return the step's expected displacement ``E[x' − x | x]``, for states ``[n, *event]``.

        ``members`` ``[n]`` gives each state's ensemble member; ``None`` averages over all members.
        """
        density = self._density
        y = self.basis.inward(x)
        mean_change = partial(self._gaussian_step.mean_change, density, self._tilt)
        if members is None:
            return self.basis.displacement(density.for_all_members(mean_change, y).mean(1), x)
        return self.basis.displacement(density.for_own_member(mean_change, y, members), x)

    def mean_log_growth(self, x: Tensor) -> Tensor:
        """Return each state's expected log growth over the step, by member: ``[n, members]``."""
        mean = partial(self._tilt.mean_log_growth, self._density)
        return self._density.for_all_members(mean, self.basis.inward(x)).to(x.dtype)

    def growth_errors(self, x: Tensor) -> Tensor:
        """Return the standard error of each state's log growth over the step, ``[n, members]``.

        It is the average of the components' standard errors, weighted by responsibility.
        """
        fraction = abs(self.after - self.before) / len(self.bridges.reference)
        errors = fraction * self.bridges.coupling.growth_errors[:, None].float()

        def mean(y: Tensor) -> Tensor:
            return (errors @ self._density.responsibilities(y))[:, 0]

        return self._density.for_all_members(mean, self.basis.inward(x)).to(x.dtype)

    def _move(self, x: Tensor, members: Tensor, step_size: Tensor | None) -> StepResult:
        """Draw a Gaussian bridge for each state by its responsibility, and take that bridge's step.

        ``members`` ``[n]`` is each state's ensemble member. If ``step_size`` ``[n]`` is given, a
        Langevin move of that size within the drawn bridge's marginal comes first. Return the new
        states, the transition's noise, and the log-weights from growth.
        """
        deviations, pairs, _ = assigned = self._density.assign(x, members)
        start = deviations
        if step_size is not None:
            deviations = deviations + self._mixing.draw(self._density, assigned, step_size)
        log_growth, deviations = self._tilt.weigh(deviations, pairs)
        change, noise = self._gaussian_step.draw(deviations, pairs)
        change.add_(noise if deviations is start else noise + deviations - start)
        return StepResult(x + self.basis.displacement(change, x), noise, log_growth.to(x.dtype))

    @cached_property
    def _density(self) -> MixtureDensity:
        def make() -> MixtureDensity:
            return MixtureDensity.of(
                self.basis, self.bridges.marginal(self.before), self.bridges.coupling.lineages
            )

        return self.cache.get((MixtureDensity, self.bridges), (self.before,), make)

    @cached_property
    def _mixing(self) -> Mixing:
        def make() -> Mixing:
            groups = self.bridges.group_covariances(self.before)
            return Mixing.of(self.bridges.marginal(self.before), groups, self.bridges.group_axes)

        return self.cache.get((Mixing, self.bridges), (self.before,), make)

    @cached_property
    def _tilt(self) -> GrowthTilt:
        make = partial(GrowthTilt.of, self.bridges, self.before, self.after)
        return self.cache.get((GrowthTilt, self.bridges), (self.before, self.after), make)

    @cached_property
    def _gaussian_step(self) -> GaussianStep:
        make = partial(GaussianStep.of, self.bridges, self.before, self.after)
        return self.cache.get((GaussianStep, self.bridges), (self.before, self.after), make)
