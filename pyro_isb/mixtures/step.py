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
    """States after a step, its last Gaussian ``noise`` in the basis, and their log growth."""

    states: Tensor
    noise: Tensor
    log_growth: Tensor


class TableCache:
    """Memoises the kernels' coefficients at the grid's own times, up to :data:`_CACHE_BYTES`.

    Once it is full, others are computed anew on each use. Eviction would gain nothing, since a
    simulation scans all the steps in turn.
    """

    def __init__(self) -> None:
        self.tables: dict[tuple[Any, ...], Any] = {}
        self.nbytes = 0

    def get(self, name: Any, positions: tuple[float, ...], make: Callable[[], Table]) -> Table:
        """Return the table of that name for those positions, which ``make`` can compute."""
        if (name, *positions) in self.tables:
            return self.tables[name, *positions]
        table = make()
        if self.nbytes < _CACHE_BYTES and all(position.is_integer() for position in positions):
            self.tables[name, *positions] = table
            self.nbytes += sum(v.nbytes for v in vars(table).values() if isinstance(v, Tensor))
        return table


@dataclass(frozen=True, eq=False)
class StepKernel:
    """The transition from the position ``before`` of the ``bridges`` to the position ``after``.

    It takes ``length`` of time. Its coefficients are computed when they are first needed.
    """

    cache: TableCache
    basis: Basis
    bridges: GaussianBridges
    before: float
    after: float
    length: float

    def move(self, x: Tensor, members: Tensor, memory: Tensor | None) -> StepResult:
        """Mix the states if they have a ``memory``, weigh them by growth, and carry them on."""
        forgetting = None
        if memory is not None:
            elapsed = self.length / memory
            x, forgetting = self._mixing.all_but_last_move(self._density, x, members, elapsed)
        moves = [
            self._move(x[rows], members[rows], None if forgetting is None else forgetting[rows])
            for rows in self._density.blocks(len(x))
        ]
        return (
            moves[0] if len(moves) == 1 else StepResult(*map(torch.cat, zip(*moves, strict=True)))
        )

    def mean_change(self, x: Tensor, members: Tensor | None) -> Tensor:
        """Return ``E[x' − x | x]`` under each state's member, or averaged over all of them."""
        density, y = self._density, self.basis.inward(x)
        mean_change = partial(self._gaussian_step.mean_change, density, self._tilt)
        if members is None:
            return self.basis.displacement(density.for_all_members(mean_change, y).mean(1), x)
        return self.basis.displacement(density.for_own_member(mean_change, y, members), x)

    def mean_log_growth(self, x: Tensor) -> Tensor:
        """Return each state's expected log growth under each member, ``[n, members]``."""
        mean = partial(self._tilt.mean_log_growth, self._density)
        return self._density.for_all_members(mean, self.basis.inward(x)).to(x.dtype)

    def growth_errors(self, x: Tensor) -> Tensor:
        """Return the standard errors of :meth:`mean_log_growth`."""
        share = abs(self.after - self.before) / len(self.bridges.reference)
        errors = share * self.bridges.coupling.growth_errors[:, None].float()

        def mean(y: Tensor) -> Tensor:
            return (errors @ self._density.responsibilities(y))[:, 0]

        return self._density.for_all_members(mean, self.basis.inward(x)).to(x.dtype)

    def _move(self, x: Tensor, members: Tensor, forgetting: Tensor | None) -> StepResult:
        """One draw of the pair serves the last mixing move, the growth and the transport."""
        deviations, pairs, _ = assigned = self._density.assign(x, members)
        start = deviations
        if forgetting is not None:
            deviations = deviations + self._mixing.draw(self._density, assigned, forgetting)
        log_growth, deviations = self._tilt.weigh(deviations, pairs)
        change, noise = self._gaussian_step.draw(deviations, pairs)
        change = (
            change.add_(noise) if deviations is start else change.add_(noise + deviations - start)
        )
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
