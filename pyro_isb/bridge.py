"""The fitted bridge, and sampling from it."""

import copy
import math
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_isb._support.arrays import (
    Times,
    as_times,
    require_choice,
    require_count,
)
from pyro_isb._support.random import resolve_seed, seeded
from pyro_isb.equation.diffusion import evaluate
from pyro_isb.equation.grid import within_span
from pyro_isb.history import History
from pyro_isb.model import derived, marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.growth import rate_at
from pyro_isb.model.ito import outward_velocity
from pyro_isb.model.learned import posterior_indices
from pyro_isb.model.memory import KEEPS_PATHS, as_memory
from pyro_isb.model.observations import Observations
from pyro_isb.model.process import Process
from pyro_isb.nn.drift import Drift
from pyro_isb.pooling import Product
from pyro_isb.smc.filter import ParticleFilter
from pyro_isb.smc.forecast import forecast, forecast_population
from pyro_isb.smc.mixing import Mixing
from pyro_isb.smc.requests import INSIDE, as_states, path_count, route
from pyro_isb.smc.result import FilterResult
from pyro_isb.smc.sampling import Mix, populate, require_room, simulate, simulate_weighted
from pyro_isb.smc.series import read_paths

_GROWING_STARTS = 4096  # the fewest points from which a growing population is forecast


class Bridge:
    """A learned SDE in both directions. :func:`fit` and :func:`load` make one.

    Calling it runs the forward SDE as a Pyro program, with the sites ``x_0``, ``x_1``, ... States
    and times, in and out, are in your own units. ``*event`` is the shape of one state.

    Attributes:
        model: The :class:`BridgeModel` that was fitted.
        history: What training recorded, as a :class:`~pyro_isb.history.History`.
        settings: Every option of the fit, with the ``dynamics``, ``diffusion``,
            ``observation_noise``, ``epsilon`` and ``spread`` that were chosen from the data.

    Example:
        >>> bridge = isb.fit(model, seed=0)
        >>> bridge.state_names
        ('pc1', 'pc2')
    """

    def __init__(
        self,
        model: BridgeModel,
        forward_drift: Drift,
        backward_drift: Drift,
        history: History,
        settings: dict[str, Any],
    ) -> None:
        self.model, self.history, self.settings = model, history, settings
        self.forward_drift, self.backward_drift = forward_drift, backward_drift
        reference = model.problem().reference
        kernels = [drift.kernel(reference) for drift in (forward_drift, backward_drift)]
        self._prior = derived.observing(derived.governed(derived.moving(model, *kernels), None), ())
        self._mixing = cache(partial(Mixing.of, model.problem(), self.process()))  # built on use

    @property
    def times(self) -> Tensor:
        """The grid times, in float64."""
        return self.model.times

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The name of each coordinate, if the model has them."""
        return self.model.state_names

    @property
    def posterior(self) -> dict[str, Tensor]:
        """Draws ``[num_draws, ...]`` of each constant and deterministic site, by name.

        Those of the ``memory`` are among them, unless it is infinite.
        """
        learned, memory = self.model.learned, self.model.memory
        draws = (
            {}
            if memory is None or memory.isinf().all()
            else {"memory": memory.to(self.model.dtype)}
        )
        draws |= {} if learned is None else learned.estimate.draws
        return {name: values.clone() for name, values in draws.items()}

    @property
    def effects(self) -> dict[str, Tensor]:
        """Draws ``[num_draws, num_individuals, ...]`` of each site in ``each_individual()``.

        They belong to the draws of :attr:`posterior`, and to the labels in :attr:`individuals`.
        """
        learned = self.model.learned
        return (
            {} if learned is None else {k: v.clone() for k, v in learned.estimate.effects.items()}
        )

    @property
    def individuals(self) -> list[Any]:
        """The labels of the individuals that were seen at two times or more, in order."""
        return [t.labels[k] for t in self.model.tracks for k in t.owners.unique().tolist()]

    @property
    def log_evidence(self) -> float | None:
        """The log probability of the observations under the whole model, priors included.

        It is ``None`` where rows are states, or where there were no constants to learn.
        """
        learned = self.model.learned
        chains = None if learned is None else learned.estimate.sampler.get("log_evidence")
        return None if chains is None else float(chains.logsumexp(0)) - math.log(len(chains))

    def unwrapped(self) -> "Bridge":
        """Return this bridge with longitudes that run on past 180 degrees, for means and lines.

        Example:
            >>> paths = bridge.unwrapped().sample(10)
        """
        if self.model.places is None:
            return self
        return with_model(self, derived.seamless(self.model))

    def __call__(self) -> Tensor:
        return self.process()()

    def process(self, direction: str = "forward") -> Process:
        """Return the learned process as a Pyro program, whose ``kernel`` has the noise in use.

        Args:
            direction: ``"forward"`` or ``"backward"``.

        Example:
            >>> trace = pyro.poutine.trace(bridge.process("backward")).get_trace()
        """
        return self._prior.process(direction)

    @torch.no_grad()
    def sample(
        self,
        num_samples: int | None = None,
        *,
        times: Any = None,
        start: Any = None,
        start_time: float | None = None,
        direction: str = "forward",
        weights: bool = False,
        memory: Any = None,
        seed: int | None = None,
    ) -> Any:
        """Draw paths ``[num_times, num_samples, *event]`` of the learned SDE, with no filtering.

        For a series and no ``start``, they are its smoothed paths, each under its own draw of the
        constants. With individual effects, or with no noise, they are new individuals under those
        draws. The fit keeps 1,000 such paths, so more samples repeat them.

        Args:
            num_samples: How many paths: by default 1,000, or one per row of ``start``.
            times: Any times, in any order; by default the grid times on the way, increasing.
            start: Points ``[n, *event]`` to continue, used in turn; by default draws from the end.
            start_time: When ``start`` holds; by default the end from which paths set out.
            direction: ``"backward"`` runs from later times to earlier ones.
            weights: Also return each path's expected descendants, ``[num_times, num_samples]``.
            memory: Another value or prior than the model's. Each path has its own draw.
            seed: Fixes the draws.

        Example:
            >>> bridge.sample(100, times=[0.5, 2.0], seed=0).shape
            torch.Size([2, 100, 2])
            >>> futures = bridge.sample(50, start=[[1.0, 0.5]], start_time=1.0)
        """
        process, seed = self.process(direction), resolve_seed(seed)
        points = None if start is None else as_states(self.model, start, "start")
        count = path_count(num_samples, points)
        grid, first, wanted = route(process, times, start_time, points is not None)
        require_room(count, len(wanted), self.model.example)
        process = replace(process, grid=grid)
        space, asked = self.model.space, grid.times[wanted]
        if points is None:
            paths = self._kept(count, asked, seed)
        else:
            points = space.inward(points, grid.times[first])
            paths = self._with_effects(points, count, grid.times[first], asked, process, seed)
        # Mixing changes no marginal, so it can wait for the first time at which paths are seen.
        seen = (
            grid.times[first]
            if points is not None
            else asked[(np.argmax, np.argmin)[process.forward](asked)]
        )
        log_weights, mix = None, self._mix(memory, count, seen, seed)
        with seeded(seed):
            if paths is None and weights:
                paths, log_weights = simulate_weighted(process, count, wanted, points, first, mix)
            elif paths is None:
                paths = simulate(process, count, wanted, points, first, mix)
        if not weights:
            return space.outward(paths)
        descendants = paths.new_ones(paths.shape[:2]) if log_weights is None else log_weights.exp()
        return space.outward(paths), descendants

    def population(
        self,
        num_samples: int = 1000,
        *,
        times: Any = None,
        direction: str = "forward",
        seed: int | None = None,
    ) -> Tensor:
        """Draw snapshots ``[num_times, num_samples, *event]``, as an experiment would see them.

        Under growth, :meth:`sample` follows the individuals of the start, while these points stand
        for all their descendants. They are then not paths.

        Args:
            num_samples: Points at each time.
            times: By default every time of the grid.
            direction: ``"backward"`` runs from the last time to earlier ones.
            seed: Fixes the draws.

        Example:
            >>> bridge.population(100, times=[1.5]).shape
            torch.Size([1, 100, 2])
        """
        process, count = self.process(direction), require_count(num_samples, "num_samples")
        grid, first, wanted = route(process, times, None, False)
        require_room(count, len(wanted), self.model.example)
        if (clouds := self._kept(count, grid.times[wanted], seed)) is None:
            with seeded(seed):
                clouds = populate(replace(process, grid=grid), count, wanted, None, first)
        return self.model.space.outward(clouds)

    @torch.no_grad()
    def growth(self, x: Any, t: Any) -> Tensor:
        """Return births less deaths ``[*batch]``, per individual and unit of time.

        Args:
            x: States ``[*batch, *event]``.
            t: One time, or one for each state.

        Example:
            >>> bridge.growth([[1.0, 0.5]], 1.0)  # this model has no growth
            tensor([0.])
        """
        states, times = self._states_and_times(x, t)
        rate, found = self.process().rate, states.new_zeros(len(states))
        if rate is not None:
            for time in np.unique(times):
                rows = np.broadcast_to(times == time, len(states)).copy()
                found[rows] = rate_at(rate, states[rows], float(time), states.dim() - 1)
        return found.reshape(np.shape(x)[: np.ndim(x) - len(self.model.event_shape)])

    def drift(self, x: Any, t: Any, *, direction: str = "forward") -> Tensor:
        """Return the learned velocity, shaped like ``x``, per unit of time travelled.

        It is constant within each step of the grid.

        Args:
            x: States ``[*batch, *event]``.
            t: One time, or one for each state.
            direction: ``"backward"`` gives the drift that retraces the paths.

        Example:
            >>> bridge.drift([[1.0, 0.5]], 1.0).shape
            torch.Size([1, 2])
        """
        require_choice(direction, "direction", ("forward", "backward"))
        drift = self.forward_drift if direction == "forward" else self.backward_drift
        states, times = self._states_and_times(x, t)
        steps = torch.as_tensor(drift.grid.step_from(times, drift.is_forward), device=states.device)
        velocity, space = drift.velocity(states, steps), self.model.space
        if space.bends:
            noise, g = torch.zeros_like(states), self.process(direction).kernel.diffusion
            for step in steps.unique().tolist():
                rows = (steps == step).expand(len(states))
                noise[rows] = evaluate(g, drift.grid.midpoints[step], states[rows])
            velocity = outward_velocity(space, states, velocity, noise)
        return velocity.reshape(np.shape(x))

    def as_model(
        self, observations: Observations | Iterable[Observations] = (), *, initial: Any = None
    ) -> BridgeModel:
        """Return a model with this bridge as the prior for one new individual.

        Args:
            observations: That individual's readings, pooled by ``Product`` unless they name a
                rule.
            initial: Its start, if that is known: states ``[n, *event]`` or a distribution.

        Example:
            >>> own = bridge.as_model(readings, initial=[[0.0, 0.0]])
            >>> result = isb.ParticleFilter(own, num_particles=100).run(seed=0)
        """
        if self.model.has_effects:
            raise ValueError(
                "as_model() and filter() do not work with each_individual(), since one drift "
                "cannot carry a new individual's effects. Add its rows to the fit, and use "
                "paths_of()."
            )
        items = [observations] if isinstance(observations, Observations) else list(observations)
        items = [copy.copy(item) for item in items]
        for item in items:
            if isinstance(item, Observations) and item.pooling is None:
                item.pooling = Product()
        model = derived.growing(derived.observing(self._prior, items), None)
        if model.places is not None and not isinstance(initial, Distribution | None):
            initial = model.places.unwrap(as_states(model, initial, "initial"), model.time_span[0])
        return model if initial is None else derived.starting(model, initial)

    def filter(
        self,
        observations: Observations | Iterable[Observations],
        *,
        seed: int | None = None,
        **options: Any,
    ) -> FilterResult:
        """Filter one new individual, with this bridge as the prior.

        The prior is the paths of ``sample(memory=math.inf)``. If individuals forget their places
        between the readings, its intervals there are too narrow: declare a ``diffusion`` instead.

        Args:
            observations: That individual's readings.
            seed: Fixes the draws.
            options: For :class:`ParticleFilter`.

        Example:
            >>> paths = bridge.filter(readings, num_particles=100, seed=0).smooth(20)
            >>> paths.shape[1:]
            torch.Size([20, 2])
        """
        return ParticleFilter(self.as_model(observations), **options).run(seed)

    def forecast(
        self,
        num_samples: int | None = None,
        *,
        times: Any,
        start: Any = None,
        start_time: float | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draw paths past the last time, under the learned dynamics and their uncertainty.

        Paths that the fit keeps go on as :meth:`sample` gives them for the same number and seed.
        Under growth and with no ``start``, each time's points are equally weighted, as in
        :meth:`population`, and are not paths.

        Args:
            num_samples: How many paths: by default 1,000, or one per row of ``start``.
            times: Any times from ``start_time`` on.
            start: Points ``[n, *event]`` to continue, used in turn; by default the population.
            start_time: When paths set out; by default the last time. From then on they follow the
                dynamics alone, and no snapshot corrects them.
            seed: Fixes the draws.

        Returns:
            Paths ``[num_times, num_samples, *event]``.

        Example:
            >>> bridge.forecast(100, times=[3.0, 4.0], seed=0).shape
            torch.Size([2, 100, 2])
        """
        model, times = self.model, as_times(times, "times")
        points = None if start is None else as_states(model, start, "start")
        count, seed = path_count(num_samples, points), resolve_seed(seed)
        begin = float(
            as_times(model.time_span[1] if start_time is None else start_time, "start_time")[0]
        )
        problem, learned, draws, numbers = model.problem(), model.learned, None, None
        grows = points is None and model.growth is not None
        size = max(count, _GROWING_STARTS * grows)
        if points is not None:
            points = _in_turn(model.space.inward(points, begin), count)
        elif begin == model.time_span[1] and (learned is None or learned.paths is None):
            with seeded(seed):
                points = marginals.draw_spread(problem.terminal, size)
        else:
            within_span(np.array([begin]), model.time_span, "start_time", "Pass `start` too.")
            points = internal(self).population(size, times=[begin], seed=seed)[0]
            if learned is not None and learned.paths is not None:
                draws = posterior_indices(count, seed)
                numbers = None if learned.path_numbers is None else learned.path_numbers[draws]
        with seeded(seed, 1):
            if grows:
                return model.space.outward(
                    forecast_population(problem, points, begin, times, count)
                )
            return model.space.outward(forecast(problem, points, begin, times, draws, numbers))

    def predict(
        self, num_samples: int = 1000, *, times: Any, seed: int | None = None, **options: Any
    ) -> Any:
        """Draw observations ``[num_times, num_samples, *obs_event]`` along unfiltered paths.

        Each path is seen under its own draw of the likelihood's constants.

        Args:
            num_samples: How many paths.
            times: Any times within the span.
            seed: Fixes the draws. The states behind them are ``bridge.sample`` with the same
                seed.
            name: Which ``Observations``, if there are several.
            covariates: One value for all the draws. By default each covariate is drawn from the
                rows of the nearest observed time.

        Example:
            >>> bridge.predict(100, times=[1.0], seed=0).shape
            torch.Size([1, 100, 2])
        """
        from pyro_isb.analysis.observed import predict

        return predict(self, num_samples, times=times, seed=seed, **options)

    def states_of(self, observations: Observations, **options: Any) -> Tensor:
        """Return each row's posterior mean state ``[m, *event]``, with the bridge as the prior.

        A row is weighed against ``num_samples`` paths. Where it is too sharp for that, its
        posterior mode stands in for the mean. Under a `support` or `transform`, the mean is taken
        on the fit's scale. One individual's readings (``Product``) are smoothed together.

        Args:
            observations: The ``m`` rows, with their times.
            num_samples: Paths against which a row is weighed; by default 4,000.
            seed: Fixes the paths.

        Example:
            >>> bridge.states_of(readings).shape
            torch.Size([2, 2])
        """
        from pyro_isb.analysis.observed import states_of

        return states_of(self, observations, **options)

    def fates(self, start: Any, start_time: float, **options: Any) -> Any:
        """Return, for each start, the share of its descendants that end nearest to each label.

        Args:
            start: States ``[n, *event]``.
            start_time: When they hold.
            states: Labelled states ``[m, *event]``, as a rule the rows of ``time``.
            labels: One for each of those. Those that are missing count as ``"unlabelled"``.
            time: When to look; by default the last time. An earlier one gives the ancestors.
            num_samples: Paths from each start.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.

        Returns:
            A data frame with a row for each start, and a column for each label.

        Example:
            >>> last = cells[cells.day == 2]
            >>> ends = {"states": last[["pc1", "pc2"]], "labels": last.type}
            >>> list(bridge.fates([[0.0, 0.0]], 0.0, **ends).columns)
            ['high', 'low']
        """
        from pyro_isb.analysis.fates import fates

        return fates(self, start, start_time, **options)

    def transitions(self, data: Any, *, label: str, **options: Any) -> Any:
        """Return a table from the labels at one time (rows) to those at a later one (columns).

        Args:
            data: AnnData, a data frame or a path, read as the fit's data were.
            label: The column of labels. Missing ones count as ``"unlabelled"``.
            start_time: A time of the data; by default the first.
            end_time: Likewise; by default the last.
            of: ``"descendants"``: each row sums to one, and a label that leaves almost none
                ``"dies"``. ``"ancestors"``: each column does. ``"population"``: shares of the
                later population, which sum to one in all.
            intervals: Return a long table instead: ``from``, ``to``, ``share``, the 90% interval
                from ``low`` to ``high``, and the ``cells`` of the first label. The interval
                covers the sampling of the cells at both times, and the memory.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.
            options: For the reader, such as ``time`` and ``basis``.

        Example:
            >>> list(bridge.transitions(adata, label="type", intervals=True).columns)
            ['from', 'to', 'share', 'low', 'high', 'cells']
        """
        from pyro_isb.analysis.transitions import transitions

        return transitions(self, data, label=label, **options)

    def paths_of(
        self, individual: Any, num_samples: int = 100, *, seed: int | None = None
    ) -> Tensor:
        """Draw paths ``[num_times, num_samples, *event]`` of a tracked individual, on the grid.

        They are the dynamics' paths given that individual's own readings, each under its own draw
        of the constants.

        Args:
            individual: Its label, one of :attr:`individuals`.
            num_samples: How many paths.
            seed: Fixes the draws.

        Example:
            >>> tracks = isb.BridgeModel.from_table(fixes, time="day", individual="animal")
            >>> isb.fit(tracks, seed=0).paths_of("a", 20).shape[1:]
            torch.Size([20, 2])
        """
        from pyro_isb.analysis.fates import paths_of

        return paths_of(self, individual, num_samples, seed)

    def annotate(self, adata: Any, *, label: str | None = None, **options: Any) -> None:
        """Write each cell's velocity, growth and fates into ``adata``, in place.

        Args:
            adata: AnnData, read as the fit's data were.
            label: The column of cell types. Fates are shares of the types at the last time.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.
            options: For the reader, such as ``time`` and ``basis``.

        Example:
            >>> bridge.annotate(adata, label="type")
            >>> adata.obsm["velocity_pca"].shape, list(adata.obsm["fate_probabilities"])
            ((240, 2), ['high', 'low'])
        """
        from pyro_isb.analysis.annotation import annotate

        annotate(self, adata, label=label, **options)

    def couplings(self, adata: Any, **options: Any) -> Any:
        """Return a sparse coupling from the cells of each time to those of the next.

        Each is AnnData, keyed by the two times as ``adata.obs`` spells them, and sums to one.
        That is the ``couplings`` of CellRank's ``RealTimeKernel``, which needs the time column to
        be categorical, so it is made so.

        Args:
            adata: AnnData, read as the fit's data were.
            memory: Another value or prior than the model's.
            seed: Fixes the paths.
            options: For the reader, such as ``time`` and ``basis``.

        Example:
            >>> bridge.couplings(adata)[0, 1].shape
            (80, 80)
        """
        from pyro_isb.analysis.annotation import couplings

        return couplings(self, adata, **options)

    def to_arviz(self, **options: Any) -> Any:
        """Export the constants, the paths, predictions, the data and the training record to ArviZ.

        Under SMC, the constants' chains are independent runs. Only a series has a
        ``log_likelihood`` group: other paths are not a posterior given the rows, so ``az.loo``
        would mislead. Use :func:`compare` on held-out rows.

        Args:
            num_samples: Draws in all four chains together; by default 1,000.
            times: Those of the paths; by default every time of the grid.
            seed: Fixes the draws.

        Example:
            >>> bridge.to_arviz(times=[1.0], num_samples=100).posterior["x"].dims
            ('chain', 'draw', 'time', 'state')
        """
        from pyro_isb.diagnostics.export import bridge_to_arviz

        return bridge_to_arviz(self, **options)

    def summary(self, **options: Any) -> Any:
        """Compare ``num_samples`` unfiltered paths with both ends and with every observed time.

        ``ess`` and ``pareto_k`` describe the weights that the observations would give those
        paths. ``log_density`` is the mean log predictive density of the rows. ``divergence`` is
        the Sinkhorn divergence from the paths, or from observations drawn at them, to the data;
        ``floor`` is what sampling alone would give. ``alone`` is the divergence if the paths
        follow only the learned dynamics from the observed time before.

        Args:
            num_samples: How many paths; by default 2,000.
            seed: Fixes them.

        Returns:
            A :class:`~pyro_isb.diagnostics.summary.Summary`. Print it, or show it in a notebook.

        Example:
            >>> bridge.summary(num_samples=200).table["time"].tolist()
            [0.0, 1.0, 2.0]
        """
        from pyro_isb.diagnostics.summary import summarise

        return summarise(self, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bridge to one file, atomically. :func:`load` reads it.

        Args:
            path: The file. It also holds the ends and the observations.

        Example:
            >>> bridge.save("bridge.safetensors")
        """
        from pyro_isb.storage.saving import save

        save(self, path)

    def __repr__(self) -> str:
        return f"Bridge({self.model!r}, best_iteration={self.history.best_iteration})"

    def _kept(self, count: int, times: Times, seed: int | None) -> Tensor | None:
        """Return the paths that the fit keeps at these times, or ``None`` if it keeps none."""
        model, seed = self.model, resolve_seed(seed)
        if model.learned is None or model.learned.paths is None:
            return None
        draws, reference = posterior_indices(count, seed), model.problem().reference
        with seeded(seed, 2):
            return read_paths(model.learned.paths, draws, model.grid, reference, times)

    def _mix(self, memory: Any, count: int, since: float, seed: int) -> Mix | None:
        """Return what mixes so many paths after the time ``since``, unless none ever forgets."""
        if isinstance(memory, Tensor) and memory.shape == (count,):
            own = memory.double().cpu()
        elif (draws := self.model.memory if memory is None else as_memory(memory)) is not None:
            own = draws[posterior_indices(count, seed)]
        if (memory is None and self.model.memory is None) or own.isinf().all():
            return None
        if self.model.learned is not None and self.model.learned.paths is not None:
            raise ValueError(KEEPS_PATHS)

        def mix(x: Tensor, before: float, time: float) -> Tensor:
            if (time - since) * (time - before) <= 0:
                return x
            return self.model.space.reflect(self._mixing()(x, before, time, own))

        return mix

    def _with_effects(
        self, x: Tensor, count: int, begin: float, times: Times, process: Process, seed: int | None
    ) -> Tensor | None:
        """Return paths from ``x`` that keep effects of their own, if individuals have any."""
        if not self.model.has_effects:
            return None
        if not process.forward:
            raise ValueError(
                "direction='backward' from a `start` does not work with each_individual(). Draw "
                "whole paths with no `start`, and keep those that pass near your points."
            )
        with seeded(seed):
            return forecast(self.model.problem(), _in_turn(x, count), float(begin), times)

    def _states_and_times(self, x: Any, t: Any) -> tuple[Tensor, Times]:
        states = as_states(self.model, x, "x")
        times = within_span(as_times(t, "t"), self.model.time_span, "t", INSIDE)
        if len(times) not in (1, len(states)):
            raise ValueError(
                f"`t` has {len(times)} times for {len(states)} states; pass one, or one each."
            )
        return self.model.space.inward(states, times), times


def internal(bridge: Bridge) -> Bridge:
    """Return the bridge that takes and gives the internal states, on which it was fitted."""
    if bridge.model.places is None and not bridge.model.space.bends:
        return bridge
    return with_model(bridge, derived.internal(bridge.model))


def remembering(bridge: Bridge, memory: Tensor) -> Bridge:
    """Return the bridge with other draws of its memory."""
    return with_model(bridge, derived.remembering(bridge.model, memory))


def with_model(bridge: Bridge, model: BridgeModel) -> Bridge:
    """Return the same process, as seen through a model that is derived from its own."""
    drifts = bridge.forward_drift, bridge.backward_drift
    other = Bridge(model, *drifts, bridge.history, bridge.settings)
    vars(other)["_mixing"] = vars(bridge)["_mixing"]
    return other


def _in_turn(points: Tensor, count: int) -> Tensor:
    return points[torch.arange(count, device=points.device) % len(points)]
