"""The bridge of a condition that was not measured."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.bridge import Bridge
from pyro_isb.equation.support import as_support
from pyro_isb.experiments.borrowing import measured_course, scale_of
from pyro_isb.experiments.interpolation import POINTS, Cloud
from pyro_isb.model import derived, marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.learned import DRAWS, Learned, program_name
from pyro_isb.model.observations import Observations
from pyro_isb.smc.forecast import forecast, forecast_population
from pyro_isb.training.job import Job
from pyro_isb.training.options import Options

_MOST_TIMES = 24


def times_of(bridges: Any) -> list[float]:
    """Return the times at which any of the bridges has data, or evenly many of them."""
    models = [bridge.model for bridge in bridges]
    every = sorted({t for m in models for t in (*m.time_span, *(s.time for s in m.all_snapshots))})
    return [
        every[k] for k in np.unique(np.linspace(0, len(every) - 1, _MOST_TIMES).round().astype(int))
    ]


def fitted_course(bridge: Bridge, times: list[float]) -> dict[float, Cloud]:
    """Return an arm's clouds at those of the times that it spans: its data's, or its bridge's."""
    (start, end), known = bridge.model.time_span, measured_course(bridge.model)
    inside = [time for time in times if start <= time <= end]
    if others := [time for time in inside if time not in known]:
        clouds = bridge.unwrapped().population(2 * POINTS, times=others, seed=0)
        known |= dict(
            zip(others, map(Cloud.of, scale_of(bridge.model).inward(clouds)), strict=True)
        )
    return {time: known[time] for time in inside}


def simulated(near: Bridge, program: Any, times: list[float]) -> Tensor:
    """Return the clouds that the dynamics give under the posterior, from the start of an arm."""
    model, problem = near.model, near.model.problem()
    assert model.learned is not None
    learned = Learned.of(
        model.learned.estimate,
        program_name(program),
        program,
        model.states,
        model.grid,
        model.space,
    )
    problem, wanted = replace(problem, learned=learned), np.array(times)
    with seeded(0):
        x, draws = marginals.draw_spread(problem.initial, DRAWS), torch.arange(DRAWS, device="cpu")
        if problem.growth is not None:
            clouds = forecast_population(problem, x, times[0], wanted, DRAWS)
        else:
            start = x if learned.best.dynamics.initial is None else None
            numbers = x.new_empty(DRAWS, learned.best.num_effects).normal_()
            clouds = forecast(problem, start, times[0], wanted, draws, numbers)
    return model.space.seamless.outward(clouds)


def bridge_through(near: Bridge, times: list[float], clouds: Tensor, program: Any) -> Bridge:
    """Fit a bridge through predicted clouds ``[times, n, *event]``, as the arm ``near`` was fitted.

    Under a ``program``, its reference and its posterior are those of the experiment.
    """
    old, settings, given = near.model, near.settings, None
    initial: Any = clouds[0]
    if program is not None and old.learned is not None:
        estimate = old.learned.estimate
        estimate = replace(
            estimate, states={"visited": estimate.states["visited"]}, effects={}, numbers={}
        )
        given = lambda _: estimate  # noqa: E731
        initial = (
            initial
            if old.learned.best.dynamics.initial is None
            else marginals.Free(*old.event_shape)
        )
    inner = slice(0 if isinstance(initial, marginals.Free) else 1, -1)
    seen = Observations(
        np.repeat(times[inner], clouds.shape[1]), clouds[inner].flatten(0, 1), name="predicted"
    )
    names = ("num_steps", "state_names", "time_name", "time_origin", "transform")
    model = BridgeModel(
        initial,
        clouds[-1],
        seen if len(seen) else (),
        time_span=(times[0], times[-1]),
        dynamics=program,
        support=None if old.transform else as_support(old.space),
        **{name: getattr(old, name) for name in names},
    )
    model = model if old.places is None else derived.on_the_globe(model, old.places)
    model = derived.remembering(model, old.memory if old.learned is None else None)
    kept: Any = {
        name: settings[name] for name in ("warm_start_steps", "batch_size", "learning_rate")
    }
    options = Options(iterations=0, held_back=0.0, **kept)
    with torch.no_grad(), seeded(0):
        return Job(model, options, settings["seed"], False, None, World(), (), given).run()
