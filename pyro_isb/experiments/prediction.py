"""The bridge of a condition that was not measured."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.experiments.borrowing import measured_course, scale_of
from pyro_isb.experiments.interpolation import POINTS, QuantileCloud
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.forecast import forecast_population, new_individuals
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model import marginals
from pyro_isb.model.bridge_model import redeclare
from pyro_isb.model.observations import Observations
from pyro_isb.model.posterior import DRAWS, Posterior, program_name
from pyro_isb.training.options import Options
from pyro_isb.training.plan import make_plan
from pyro_isb.training.run import run_plan

_MOST_TIMES = 24


def times_of(arms: Iterable[Fitted]) -> list[float]:
    """Return the times at which any of the arms has data, or evenly many of them."""
    models = [arm.model for arm in arms]
    every = sorted({t for m in models for t in (*m.time_span, *(s.time for s in m.all_snapshots))})
    return [
        every[k] for k in np.unique(np.linspace(0, len(every) - 1, _MOST_TIMES).round().astype(int))
    ]


def fitted_course(fitted: Fitted, times: list[float]) -> dict[float, QuantileCloud]:
    """Return an arm's clouds at those of the times that it spans: its data's, or its bridge's."""
    (start, end), known = fitted.model.time_span, measured_course(fitted.model)
    inside = [time for time in times if start <= time <= end]
    if others := [time for time in inside if time not in known]:
        clouds = fitted.model.space.seamless.outward(fitted.marginals(2 * POINTS, others, seed=0))
        known |= dict(
            zip(others, map(QuantileCloud.of, scale_of(fitted.model).inward(clouds)), strict=True)
        )
    return {time: known[time] for time in inside}


def under(near: Fitted, program: Any) -> Posterior:
    """Return an arm's posterior of the constants alone, for the dynamics of another condition.

    With no ``program``, the arm's own dynamics serve.
    """
    posterior, model = near.posterior, near.model
    states = {k: v for k, v in posterior.estimate.states.items() if k == "visited"}
    estimate = replace(
        posterior.estimate, states=states, effects={}, effects_noise={}, residuals={}
    )
    if program is None:
        return replace(posterior, estimate=estimate)
    if isinstance(program.func, Unsaved):
        program()  # which names the argument of load() that it stands for
    return Posterior.of(
        estimate, program_name(program), program, model.states, model.grid, model.space
    )


def simulated(near: Fitted, posterior: Posterior, times: list[float]) -> Tensor:
    """Return the clouds that the dynamics give under the posterior, from the start of an arm."""
    problem, wanted = replace(near.problem, posterior=posterior), np.array(times)
    with seeded(0):
        if problem.growth is not None:
            x = marginals.draw_stratified(problem.initial, DRAWS)
            clouds = forecast_population(problem, x, times[0], wanted, DRAWS)
        else:
            origin = problem.initial if posterior.best.dynamics.initial is None else None
            clouds = new_individuals(problem, origin, wanted)["paths"]
    return near.model.space.seamless.outward(clouds)


def fit_through(near: Fitted, times: list[float], clouds: Tensor, program: Any) -> Fitted:
    """Fit predicted clouds ``[times, n, *event]`` with the dynamics and memory of the arm ``near``.

    A ``program`` is that of the new condition, and takes the place of the arm's own.
    """
    old, posterior = near.model, under(near, program)
    changes: dict[str, Any] = {"dynamics": None if posterior.estimate.family else posterior.program}
    if posterior.lacks_code or isinstance(old.given.drift, Unsaved):
        warnings.warn(
            "The file holds no code, so at() leaves out the arms' drift. For the bridge that the "
            "fit would give, pass your `dynamics` or `reference_drift` to load().",
            stacklevel=3,
        )
        posterior, changes["reference_drift"] = Posterior(), None
    declares_start = posterior.best.dynamics.initial is not None
    inner = slice(0 if declares_start else 1, -1)
    rows = np.repeat(times[inner], clouds.shape[1]), clouds[inner].flatten(0, 1)
    grid = TimeGrid.through(np.array(times), (times[0], times[-1]), old.num_steps)
    model = redeclare(
        old,
        initial=marginals.Free(*old.event_shape) if declares_start else clouds[0],
        terminal=clouds[-1],
        observations=Observations(*rows, name="predicted") if len(rows[0]) else (),
        time_span=grid.span,
        growth=None,
        sizes=None,
        memory=near.memory,
        source=None,
        table=None,
        layout=replace(old.layout, grid=grid),
        **changes,
    )
    budgets: Any = {
        k: near.settings[k] for k in ("warm_start_steps", "batch_size", "learning_rate")
    }
    options = Options(iterations=0, held_back=0.0, **budgets)
    with torch.no_grad(), seeded(0):
        plan = replace(
            make_plan(model, options, families=(), known=posterior), search=None, estimator=None
        )
        return run_plan(plan, near.settings["seed"], False, None, World())
