"""Refusing models that cannot be fitted: code is missing, or no path can reach the data."""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.arrays import first_true, flatten
from pyro_isb._support.random import seeded
from pyro_isb.equation.dynamics import takes_condition
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.model import marginals
from pyro_isb.model.bridge_model import BridgeModel

_POINTS = 1000
_KS_CRITICAL_VALUE = 2.5  # of the Kolmogorov-Smirnov test, at a level of about 1e-5
_TOLERANCE = 0.05  # in spreads; a smaller difference between quantiles is ignored


def require_fittable(model: BridgeModel) -> None:
    """Raise, before any long work, if no fit of this model could succeed.

    That is so if its dynamics take an experiment's condition, if code that was not saved with it is
    missing, or if it has too little noise for any path to pass through the data.
    """
    if takes_condition(model.dynamics):
        raise ValueError(
            "`dynamics` takes a condition, which only an Experiment gives. Put this model in one, "
            "or pass a program of no arguments."
        )
    declared = model.declaration
    likelihoods = (item.likelihood for item in model.observations)
    for code in (declared.reference_drift, declared.dynamics, declared.growth, *likelihoods):
        if isinstance(code, Unsaved):
            code()  # raises, naming the argument of load() that supplies the code
    _require_joinable(model)


def _require_joinable(model: BridgeModel) -> None:
    """Raise if the reference has too little noise for any path to pass through the data.

    That is so for tracks of exact states under a zero diffusion, and for a noiseless coordinate
    that the drift does not carry from the initial to the terminal distribution. The second check is
    skipped with unknown constants, random effects, a free end or growth.
    """
    problem, kernel = model.problem(), model.kernel()
    if kernel.has_plain_noise(model.grid):
        return
    if any(t.are_states for t in problem.tracks) and kernel.is_deterministic(
        model.grid, model.states
    ):
        raise ValueError(
            "The dynamics have no noise, so no path passes exactly through each tracked row. Give "
            "those Observations a `likelihood`, such as likelihoods.Gaussian, or a `diffusion`."
        )
    unknown = model.prior is not None and (model.prior.centres or model.prior.parameters)
    if unknown or model.has_effects or problem.free_ends or problem.growth is not None:
        return
    with seeded(0):
        start, end = (marginals.typical_points(e, _POINTS) for e in model.ends)
        first, second = (flatten(_arrivals(kernel, start, model.grid)) for _ in range(2))
    missed = (first == second).all(0) & _differ(first, flatten(end), problem.spread.flatten())
    if missed.any():
        raise ValueError(
            f"No noise reaches {model.coordinate_names[first_true(missed)]!r}, and the drift alone "
            "does not carry `initial` to `terminal` there, so no path can join them. Give it a "
            "`diffusion`, or pass terminal=isb.Free(...)."
        )


def _arrivals(kernel: Kernel, x: Tensor, grid: TimeGrid) -> Tensor:
    """Simulate ``kernel`` from the states ``x`` over the grid, and return the final states."""
    steps = replace(kernel.solver, times=grid.times).steps(*grid.span, kernel.breaks)
    return kernel.path(x, steps, (torch.randn_like(x) for _ in steps))[-1]


def _differ(first: Tensor, second: Tensor, spread: Tensor) -> Tensor:
    """Return, by column, whether two samples ``[n, d]`` and ``[m, d]`` differ in distribution.

    This is a two-sample Kolmogorov-Smirnov test with a tolerance. With the critical distance
    ``s = 2.5 √(1/n + 1/m)``, a column differs if one sample's quantile at some level ``q`` exceeds
    the other's at ``q + s`` by more than ``_TOLERANCE × spread``.
    """
    slack = (
        _KS_CRITICAL_VALUE
        * (1 / len(first) + 1 / len(second)) ** 0.5
        * (min(len(first), len(second)) > 1)
    )
    levels = torch.linspace(0, 1, 41, device=first.device).to(first)
    low, high = levels[levels + slack <= 1], levels[levels + slack <= 1] + slack
    gaps = [a.quantile(low, 0) - b.quantile(high, 0) for a, b in ((first, second), (second, first))]
    return (torch.cat(gaps) > _TOLERANCE * spread).any(0)
