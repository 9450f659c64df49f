"""The fitted bridge, and sampling from it."""

import copy
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import (
    as_array,
    as_times,
    require_choice,
    require_count,
    require_finite,
)
from pyro_isb._support.random import seeded
from pyro_isb.history import History
from pyro_isb.model import derived
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.diffusion import StepDiffusion
from pyro_isb.model.grid import TimeGrid, within_span
from pyro_isb.model.observations import Observations
from pyro_isb.model.process import Process
from pyro_isb.nn.drift import Drift
from pyro_isb.pooling import Product
from pyro_isb.smc.filter import ParticleFilter
from pyro_isb.smc.forecast import forecast
from pyro_isb.smc.result import FilterResult
from pyro_isb.smc.sampling import simulate

_INSIDE = "The bridge is defined only within it; forecast() goes beyond its end."


class Bridge:
    """A learned SDE in both directions. :func:`fit` and :func:`load` make one.

    Calling it runs the forward SDE as a Pyro program, with the sites ``x_0``, ``x_1``, ...

    Attributes:
        model: The model that was fitted.
        history: What training recorded.
        settings: The options of the fit, with the values chosen from the data.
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
        diffusion = StepDiffusion(model.grid, model.step_diffusions())
        reference = model.problem().reference
        kernels = [
            replace(reference, drift=drift, diffusion=diffusion, precise=False)
            for drift in (forward_drift, backward_drift)
        ]
        self._prior = derived.observing(derived.governed(derived.moving(model, *kernels), None), ())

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
        """Draws ``[num_draws, ...]`` of each site of the dynamics, by name."""
        learned = self.model.learned
        return {} if learned is None else {k: v.clone() for k, v in learned.estimate.draws.items()}

    def __call__(self) -> Tensor:
        return self.process()()

    def process(self, direction: str = "forward") -> Process:
        """Return the learned process in one direction."""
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
        seed: int | None = None,
    ) -> Tensor:
        """Draw paths ``[num_times, num_samples, *event]`` of the learned SDE, with no filtering.

        Args:
            num_samples: How many paths: by default 1,000, or one per row of ``start``.
            times: Any times, in any order; by default the grid times on the way, increasing.
            start: Points ``[n, *event]`` to continue, used in turn; by default draws from the end.
            start_time: When ``start`` holds; by default the end from which paths set out.
            direction: ``"backward"`` runs from later times to earlier ones.
            seed: Fixes the draws.
        """
        process = self.process(direction)
        points = None if start is None else self._as_states(start, "start")
        count = _count(num_samples, points)
        grid, first, wanted = _route(process, times, start_time, points is not None)
        with seeded(seed):
            return simulate(replace(process, grid=grid), count, wanted, points, first)

    def drift(self, x: Any, t: Any, *, direction: str = "forward") -> Tensor:
        """Return the learned velocity at states ``[*batch, *event]``, per unit of time travelled.

        ``t`` is one time, or one per state. The drift is constant within each step of the grid.
        """
        require_choice(direction, "direction", ("forward", "backward"))
        drift = self.forward_drift if direction == "forward" else self.backward_drift
        states = self._as_states(x, "x")
        times = within_span(as_times(t, "t"), self.model.time_span, "t", _INSIDE)
        if len(times) not in (1, len(states)):
            raise ValueError(
                f"`t` has {len(times)} times for {len(states)} states; pass one, or one each."
            )
        steps = torch.as_tensor(drift.grid.step_from(times, drift.is_forward), device=states.device)
        return drift.velocity(states, steps).reshape(np.shape(x))

    def as_model(
        self, observations: Observations | Iterable[Observations] = (), *, initial: Any = None
    ) -> BridgeModel:
        """Return a model with this bridge as the prior for one new individual.

        Its ``observations`` are pooled by ``Product`` unless they name another rule. ``initial``
        replaces the initial distribution, for an individual whose start is known.
        """
        items = [observations] if isinstance(observations, Observations) else list(observations)
        items = [copy.copy(item) for item in items]
        for item in items:
            if isinstance(item, Observations) and item.pooling is None:
                item.pooling = Product()
        model = derived.observing(self._prior, items)
        return model if initial is None else derived.starting(model, initial)

    def filter(
        self,
        observations: Observations | Iterable[Observations],
        *,
        seed: int | None = None,
        **options: Any,
    ) -> FilterResult:
        """Filter one new individual; ``.smooth()`` on the result gives its whole paths.

        ``options`` go to :class:`ParticleFilter`.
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

        Args:
            num_samples: How many paths: by default 1,000, or one per row of ``start``.
            times: Any times from ``start_time`` on.
            start: Points ``[n, *event]`` to continue, used in turn; by default the population.
            start_time: When paths set out; by default the last time. From then on they follow the
                dynamics alone, and no snapshot corrects them.
            seed: Fixes the draws.
        """
        points = None if start is None else self._as_states(start, "start")
        count = _count(num_samples, points)
        first, last = self.model.time_span
        (begin,) = as_times(last if start_time is None else start_time, "start_time")
        if points is None and begin != last:
            within_span(np.array([begin]), (first, last), "start_time", "Pass `start` too.")
            points = self.sample(count, times=[begin], seed=seed)[0]
        with seeded(seed, 1):
            return forecast(self.model, count, as_times(times, "times"), points, float(begin))

    def predict(
        self, num_samples: int = 1000, *, times: Any, seed: int | None = None, **options: Any
    ) -> Any:
        """Draw observations; see :func:`pyro_isb.analysis.observed.predict`."""
        from pyro_isb.analysis.observed import predict

        return predict(self, num_samples, times=times, seed=seed, **options)

    def states_of(self, observations: Observations, **options: Any) -> Tensor:
        """Return each row's posterior mean; see :func:`pyro_isb.analysis.observed.states_of`."""
        from pyro_isb.analysis.observed import states_of

        return states_of(self, observations, **options)

    def to_arviz(self, **options: Any) -> Any:
        """Export to ArviZ; see :func:`pyro_isb.diagnostics.export.bridge_to_arviz`."""
        from pyro_isb.diagnostics.export import bridge_to_arviz

        return bridge_to_arviz(self, **options)

    def summary(self, **options: Any) -> Any:
        """Check the fit; see :func:`pyro_isb.diagnostics.summary.summarise`."""
        from pyro_isb.diagnostics.summary import summarise

        return summarise(self, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bridge to one file, atomically. :func:`load` reads it."""
        from pyro_isb.storage.saving import save

        save(self, path)

    def __repr__(self) -> str:
        return f"Bridge({self.model!r}, best_iteration={self.history.best_iteration})"

    def _as_states(self, value: Any, name: str) -> Tensor:
        """Return ``[*batch, *event]`` as ``[n, *event]``, in the model's dtype."""
        if not isinstance(value, Tensor):
            value = torch.from_numpy(as_array(value, name))
        states, shape = value.to(self.model.example), self.model.event_shape
        if states.shape[max(states.dim() - len(shape), 0) :] != shape or states.numel() == 0:
            raise ValueError(
                f"`{name}` has shape {list(states.shape)}, but a state has shape {list(shape)}. "
                "Pass at least one state, as [n, *event]."
            )
        states = states.reshape(-1, *shape)
        require_finite(states, name)
        return states


def _count(num_samples: int | None, start: Tensor | None) -> int:
    default = 1000 if start is None else len(start)
    return require_count(default if num_samples is None else num_samples, "num_samples")


def _route(
    process: Process, times: Any, start_time: float | None, has_start: bool
) -> tuple[TimeGrid, int, Any]:
    """Return a grid that holds every time involved, the first index, and those wanted."""
    end = process.grid.span[0 if process.forward else 1]
    begin = as_times(end if start_time is None else start_time, "start_time")
    begin = within_span(begin, process.grid.span, "start_time", _INSIDE)
    if begin[0] != end and not has_start:
        raise ValueError("`start_time` needs `start`: the points to continue from that time.")
    grid = process.grid.including(begin)
    if times is None:
        first = int(grid.nearest(begin)[0])
        wanted = np.arange(first, len(grid.times)) if process.forward else np.arange(first + 1)
        return grid, first, wanted
    asked = within_span(as_times(times, "times"), process.grid.span, "times", _INSIDE)
    if len(asked) == 0:
        raise ValueError("`times` is empty; pass at least one time, or None for all.")
    grid = grid.including(asked)
    first, wanted = int(grid.nearest(begin)[0]), grid.nearest(asked)
    behind = wanted < first if process.forward else wanted > first
    if behind.any():
        raise ValueError(
            f"`times` holds {asked[behind][0]:g}, which paths that leave {begin[0]:g} in this "
            "`direction` never reach. Change `direction` or `start_time`."
        )
    return grid, first, wanted
