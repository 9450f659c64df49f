"""The bridge problem that a fit solves, as an immutable value from which variants are derived."""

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

_NOISE_FLOOR = 0.01  # a noiseless coordinate's nominal noise over the span, relative to `spread`


@dataclass(frozen=True, eq=False)
class Problem:
    """A Schrödinger bridge problem with observations, in internal coordinates.

    Attributes:
        grid: The time grid, of ``K`` steps.
        initial: The marginal at the first time: samples, a distribution, or ``Free`` if learned.
        terminal: The marginal at the last time, in the same forms.
        reference: The transition kernel of the reference SDE.
        snapshots: The observations, by increasing grid index.
        spread: The typical standard deviation ``[*event]`` of the states at one time.
        growth: The model of births and deaths, or ``None`` if mass is conserved.
        growth_penalty: Above 1, groups must lie further apart to get different growth rates.
        tracks: The observations that follow labelled individuals over time.
        assumed: Whether the reference is only a default, neither given by the user nor learned.
        effort: A factor of at most 1 on the optimisers' step counts, for fits with a tiny budget.
        posterior: The posterior of the constants, at whose mode ``reference`` is evaluated.
    """

    grid: TimeGrid
    initial: End
    terminal: End
    reference: Kernel
    snapshots: Mapping[int, Sequence[Snapshot]]
    spread: Tensor
    growth: Growth | None = None
    growth_penalty: float = 1.0
    tracks: Sequence[Tracks] = ()
    assumed: bool = False
    effort: float = 1.0
    posterior: Posterior = field(default_factory=Posterior)

    @property
    def example(self) -> Tensor:
        """A state, for its shape, dtype and device."""
        return self.reference.example

    @property
    def space(self) -> Space:
        """The map from internal coordinates to the user's states."""
        return self.reference.space

    def step_variances(self, states: Tensor | None = None) -> Tensor:
        """Return the reference's noise variance ``g² Δt`` for each grid step, ``[K, *event]``.

        A state-dependent ``g`` is its median over ``states``, or by default its value at one
        example state. So that the result can serve as a scale, a coordinate with no noise gets
        ``(0.01 spread)² Δt / duration``, where ``spread`` is the data's standard deviation.
        """
        lengths, variances = self.reference.noise(self.grid, states)
        floor = (_NOISE_FLOOR * self.spread).square() * lengths / self.grid.duration
        return variances.where(variances > 0, floor)

    @property
    def all_snapshots(self) -> list[Snapshot]:
        """The snapshots of all the observation sets, as one list in order of time."""
        return [snapshot for group in self.snapshots.values() for snapshot in group]

    @property
    def free_ends(self) -> list[int]:
        """The grid indices (0, the last, both or neither) whose end marginal is learned."""
        ends = {0: self.initial, self.grid.num_steps: self.terminal}
        return [index for index, end in ends.items() if isinstance(end, Free)]

    @property
    def initial_is_track_prior(self) -> bool:
        """Whether ``initial`` serves as the prior of each tracked individual's initial state.

        It does not if it is learned. Nor does it if it is a set of samples and ``terminal`` is also
        given, since those samples are then the first observations of the tracks themselves.
        """
        is_prior = not isinstance(self.initial, Tensor) or isinstance(self.terminal, Free)
        return is_prior and not isinstance(self.initial, Free)

    @property
    def given_ends(self) -> set[int]:
        """The grid indices of the ends whose marginals are given, and not learned."""
        return {0, self.grid.num_steps} - set(self.free_ends)

    @property
    def known_indices(self) -> list[int]:
        """The sorted grid indices that have data: a given end marginal, or a snapshot."""
        return sorted(self.given_ends | set(self.snapshots))

    @property
    def sees_states(self) -> bool:
        """Whether every snapshot is a large sample of directly observed states (no likelihood).

        A large sample has 20 or more independent rows, at least 90% of them without NaN.
        """
        return all(item.states is not None for item in self.all_snapshots)

    def under(self, posterior: Posterior) -> "Problem":
        """Return the problem with its reference, growth and likelihoods at the posterior's mode."""
        constants = posterior.estimate.instrument
        growth = self.growth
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
        """Return the problem without the snapshots at the first and the last grid time."""
        last = self.grid.num_steps
        return replace(self, snapshots={k: s for k, s in self.snapshots.items() if 0 < k < last})

    def process(
        self, kernel: Kernel, snapshots: Sequence[Snapshot] = (), *, forward: bool = True
    ) -> Process:
        """Return the Markov process with transitions ``kernel``, conditioned on ``snapshots``.

        It starts from ``initial`` if ``forward``, and otherwise runs backward from ``terminal``.
        """
        origin = self.initial if forward else self.terminal
        rate = None if self.growth is None else self.growth.rate
        return Process(self.grid, origin, kernel, by_index(snapshots), forward, rate)
