"""The fitted bridge, and sampling from it."""

import copy
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_isb._arrays import as_array, as_times, require_choice, require_count, require_finite
from pyro_isb._memory import require_memory
from pyro_isb._random import seeded
from pyro_isb.history import History
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.diffusion import StepDiffusion
from pyro_isb.model.grid import TimeGrid, within_span
from pyro_isb.model.handlers import hide_samples
from pyro_isb.model.observations import Observations
from pyro_isb.model.pooling import Product
from pyro_isb.nn.drift import Drift
from pyro_isb.smc.filter import ParticleFilter, require_finite_particles
from pyro_isb.smc.result import FilterResult

_INSIDE = "The bridge is defined only within it."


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
        self._prior = model._replace(
            observations=(),
            snapshots={},
            diffusion=StepDiffusion(model.grid, model.step_diffusions()),
            reference_drift=forward_drift,
            _learned_backward=backward_drift,
        )

    @property
    def times(self) -> Tensor:
        """The grid times, in float64."""
        return self.model.times

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The name of each coordinate, if the model has them."""
        return self.model.state_names

    def __call__(self) -> Tensor:
        return self._prior()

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
        require_choice(direction, "direction", ("forward", "backward"))
        model = self._prior if direction == "forward" else self._prior._reversed()
        points = None if start is None else self._as_states(start, "start")
        if num_samples is None:
            num_samples = 1000 if points is None else len(points)
        count = require_count(num_samples, "num_samples")
        grid, first, wanted = self._route(model, times, start_time, points is not None)
        model, size = model._replace(grid=grid), model.event_shape.numel()
        require_memory(
            (len(wanted) + 6) * count * size * model.dtype.itemsize,
            f"{count:,} samples x {len(wanted):,} times x {size:,} dimensions",
            "Lower `num_samples`, or ask for fewer `times`.",
        )
        paths = model._states.new_empty(len(wanted), count, *model.event_shape)
        step = 1 if model.forward else -1
        last = int(wanted.max() if model.forward else wanted.min())
        plate = pyro.plate("paths", count, dim=-1, device=str(model.device))
        with seeded(seed), hide_samples(), plate:
            if points is None:
                x = model.start()
            else:
                x = points[torch.arange(count, device=points.device) % len(points)]
            for index in range(first, last + step, step):
                x = x if index == first else model.transition(x, index)
                for row in np.flatnonzero(wanted == index):
                    paths[row] = x
        require_finite_particles(x, float(grid.times[last]))
        return paths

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
        model = self._prior._observing(items)
        if initial is not None:
            model._set_ends(initial, model.terminal, model.device)
        return model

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
        from pyro_isb.io.saving import save

        save(self, path)

    def __repr__(self) -> str:
        return f"Bridge({self.model!r}, best_iteration={self.history.best_iteration})"

    def _as_states(self, value: Any, name: str) -> Tensor:
        """Return ``[*batch, *event]`` as ``[n, *event]``, in the model's dtype."""
        if not isinstance(value, Tensor):
            value = torch.from_numpy(as_array(value, name))
        states, shape = value.to(self.model._states), self.model.event_shape
        if states.shape[max(states.dim() - len(shape), 0) :] != shape or states.numel() == 0:
            raise ValueError(
                f"`{name}` has shape {list(states.shape)}, but a state has shape {list(shape)}. "
                "Pass at least one state, as [n, *event]."
            )
        states = states.reshape(-1, *shape)
        require_finite(states, name)
        return states

    def _route(
        self, model: BridgeModel, times: Any, start_time: float | None, has_start: bool
    ) -> tuple[TimeGrid, int, Any]:
        """Return a grid that holds every time involved, the first index, and those wanted."""
        end = model.time_span[0 if model.forward else 1]
        begin = as_times(end if start_time is None else start_time, "start_time")
        begin = within_span(begin, model.time_span, "start_time", _INSIDE)
        if begin[0] != end and not has_start:
            raise ValueError("`start_time` needs `start`: the points to continue from that time.")
        grid = model.grid.including(begin)
        if times is None:
            first = int(grid.nearest(begin)[0])
            wanted = np.arange(first, len(grid.times)) if model.forward else np.arange(first + 1)
            return grid, first, wanted
        asked = within_span(as_times(times, "times"), model.time_span, "times", _INSIDE)
        if len(asked) == 0:
            raise ValueError("`times` is empty; pass at least one time, or None for all.")
        grid = grid.including(asked)
        first, wanted = int(grid.nearest(begin)[0]), grid.nearest(asked)
        behind = wanted < first if model.forward else wanted > first
        if behind.any():
            raise ValueError(
                f"`times` holds {asked[behind][0]:g}, which paths that leave {begin[0]:g} in this "
                "`direction` never reach. Change `direction` or `start_time`."
            )
        return grid, first, wanted
