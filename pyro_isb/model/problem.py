"""What a fit works on: plain values, of which a part can be held back or joined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.space import Space
from pyro_isb.model.growth import Growth
from pyro_isb.model.marginals import End, Free
from pyro_isb.model.posterior import GIVEN, Posterior
from pyro_isb.model.process import Process
from pyro_isb.model.snapshot import Snapshot, by_index
from pyro_isb.model.tracks import Tracks

_NEGLIGIBLE = 0.01  # spreads, over the whole span


@dataclass(frozen=True, eq=False)
class Problem:
    """Two ends, the reference that joins them, and the snapshots to pass by."""

    grid: TimeGrid
    initial: End
    terminal: End
    reference: Kernel
    snapshots: Mapping[int, Sequence[Snapshot]]  # by increasing grid index
    spread: Tensor  # (*event)
    growth: Growth | None = None
    growth_penalty: float = 1.0
    tracks: Sequence[Tracks] = ()
    assumed: bool = False  # whether the reference is only a default: neither given nor learned
    effort: float = 1.0  # the share of their steps that searches take, under a token budget
    posterior: Posterior = field(default_factory=Posterior)  # whose mode the reference is

    @property
    def example(self) -> Tensor:
        """A state, for its shape, dtype and device."""
        return self.reference.example

    @property
    def space(self) -> Space:
        """The map from these states to the user's."""
        return self.reference.space

    def step_variances(self, states: Tensor | None = None) -> Tensor:
        """Return a typical variance of each step's noise, ``[K, *event]``, to serve as a scale.

        A coordinate with no noise gets a negligible one.
        """
        lengths, variances = self.reference.noise(self.grid, states)
        least = (_NEGLIGIBLE * self.spread).square() * lengths / self.grid.duration
        return variances.where(variances > 0, least)

    @property
    def all_snapshots(self) -> list[Snapshot]:
        """The snapshots of every set and time, in order of time."""
        return [snapshot for group in self.snapshots.values() for snapshot in group]

    @property
    def free_ends(self) -> list[int]:
        """The grid indices of the ends that are learned."""
        ends = {0: self.initial, self.grid.num_steps: self.terminal}
        return [index for index, end in ends.items() if isinstance(end, Free)]

    @property
    def starts_tracks(self) -> bool:
        """Whether ``initial`` is the prior of each individual's state at the start of the span.

        Samples between two given ends are not: those are the first rows of the tracks themselves.
        """
        is_law = not isinstance(self.initial, Tensor) or isinstance(self.terminal, Free)
        return is_law and not isinstance(self.initial, Free)

    @property
    def known_indices(self) -> list[int]:
        """The grid indices of the given ends and of the snapshots."""
        return sorted({0, self.grid.num_steps} - set(self.free_ends) | set(self.snapshots))

    @property
    def sees_states(self) -> bool:
        """Whether every snapshot is a cloud of states, with no likelihood in between."""
        return all(item.states is not None for item in self.all_snapshots)

    def under(self, posterior: Posterior) -> "Problem":
        """Return the problem whose dynamics, growth and likelihoods are the posterior's mode."""
        constants, growth = posterior.estimate.instrument, self.growth
        if growth is not None:
            growth = replace(growth, known=posterior.best.dynamics.growth or growth.known)
        return replace(
            self,
            reference=posterior.kernel(self.reference, self.spread, self.grid),
            snapshots=by_index(item.given(constants) for item in self.all_snapshots),
            tracks=[replace(t, readings=t.readings.given(constants)) for t in self.tracks],
            growth=growth,
            assumed=self.assumed and posterior.name == GIVEN,
            posterior=posterior,
        )

    def inner(self) -> "Problem":
        """Return the problem without the snapshots at its two ends."""
        last = self.grid.num_steps
        return replace(self, snapshots={k: s for k, s in self.snapshots.items() if 0 < k < last})

    def process(
        self, kernel: Kernel, snapshots: Sequence[Snapshot] = (), *, forward: bool = True
    ) -> Process:
        """Return the process that leaves one end under ``kernel``, weighed by ``snapshots``."""
        origin = self.initial if forward else self.terminal
        rate = None if self.growth is None else self.growth.rate
        return Process(self.grid, origin, kernel, by_index(snapshots), forward, rate)
