"""Refusing models that cannot be fitted: code is missing, or no path can reach the data."""

from dataclasses import replace

from pyro_isb._support.arrays import first_true, flatten
from pyro_isb._support.quantiles import kolmogorov_smirnov
from pyro_isb._support.random import seeded
from pyro_isb.equation.dynamics import takes_condition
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
    on_grid = replace(kernel, solver=replace(kernel.solver, times=model.grid.times))
    with seeded(0):
        start, end = (marginals.typical_points(e, _POINTS) for e in model.ends)
        first, second = (flatten(on_grid.draw(start, *model.grid.span)) for _ in range(2))
    statistics = kolmogorov_smirnov(first, flatten(end), _TOLERANCE * problem.spread.flatten())
    is_point = min(len(start), len(end)) == 1  # which has no sampling error
    is_noiseless = ((first == second) & first.isfinite()).all(0)  # a blow-up has its own error
    missed = is_noiseless & (statistics > (0 if is_point else _KS_CRITICAL_VALUE))
    if missed.any():
        raise ValueError(
            f"No noise reaches {model.coordinate_names[first_true(missed)]!r}, and the drift alone "
            "does not carry `initial` to `terminal` there, so no path can join them. Give it a "
            "`diffusion`, or pass terminal=isb.Free(...)."
        )
