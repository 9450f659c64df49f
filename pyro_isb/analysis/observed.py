"""Predicting observations from states, and inferring states from them, by a fit's likelihoods."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import as_tensor, as_times, flatten, require_count
from pyro_isb._support.memory import require_memory
from pyro_isb._support.random import draw_rows, resolve_seed, seeded
from pyro_isb.equation.space import Space
from pyro_isb.equation.support import require_inside
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.prior import grid_with, require_no_effects, unwrapped
from pyro_isb.likelihoods import Counts
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.likelihoods.rows import Rows, Values, map_values
from pyro_isb.model import arguments
from pyro_isb.model.observations import Observations
from pyro_isb.model.posterior import posterior_indices
from pyro_isb.model.snapshot import Snapshot, by_index, place
from pyro_isb.smc.filter import ParticleFilter
from pyro_isb.smc.modes import find_mode, state_log_likelihood
from pyro_isb.smc.resampler import SystematicResampler

_MIN_ESS = 16  # below this, a row's state is found by optimisation instead of importance sampling
_CLIMB_ENTRIES = 2**21  # rows × columns that are optimised in one batch


@torch.no_grad()
def predict(
    fitted: Fitted,
    space: Space,
    num_samples: int,
    *,
    times: Any,
    seed: int | None = None,
    name: str | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> Values:
    """Draw observations at ``times`` from the posterior predictive; see :meth:`Bridge.predict`.

    ``space`` maps internal states to the user's units. Covariates that are not given are resampled
    from the fitted snapshot that is nearest in time. If the observations are the states themselves,
    those are returned with no observation noise.
    """
    snapshots = _snapshots_named(fitted, name, "name")
    count = require_count(num_samples, "num_samples")
    times = as_times(times, "times")
    first = snapshots[0]
    request = f"{count:,} samples x {len(times):,} times x {first.rows.width:,} entries"
    require_memory(8 * (len(times) + 4) * count * first.rows.width, request, "Lower `num_samples`.")
    fixed = {
        key: as_tensor(value, f"covariates[{key!r}]") for key, value in (covariates or {}).items()
    }
    seed = resolve_seed(seed)
    paths = fitted.population(count, times, seed=seed)
    if first.holds_states:
        return space.outward(paths)
    by_time = []
    with seeded(seed, 1):
        for time in times:
            near = min(snapshots, key=lambda item: abs(item.time - time))
            rows = near.rows[draw_rows(len(near), count, paths.device)]
            given = {k: value.to(paths).expand(count, *value.shape) for k, value in fixed.items()}
            by_time.append(Rows(rows.values, rows.covariates | given)[None])
        rows = Rows.join(by_time).map(lambda value: value.transpose(0, 1))
        draws = posterior_indices(count, seed)
        constants = {name: values[draws] for name, values in fitted.draws.items()}
        drawn = first.program.draw_under(constants, paths.transpose(0, 1), rows)
    values = map_values(lambda value: value.transpose(0, 1).contiguous(), drawn)
    places = space.places
    if places is not None and isinstance(values, Tensor) and values.shape == paths.shape:
        return places.wrap(values)
    return values


@torch.no_grad()
def states_of(
    fitted: Fitted, observations: Observations, *, num_samples: int = 4000, seed: int = 0
) -> Tensor:
    """Return the posterior mean of each row's internal state; see :meth:`Bridge.states_of`.

    The rows of a series are smoothed jointly by a particle smoother. Other rows are independent,
    each with ``num_samples`` draws of the fitted marginal at its time as the prior.
    """
    if not isinstance(observations, Observations):
        raise TypeError("`observations` must be Observations(times, values).")
    snapshots = as_fitted(fitted, observations, "observations")
    if observations.is_series:
        require_no_effects(fitted)
        process = fitted.law.process(forward=True, memory=fitted.memory)
        grid = grid_with(fitted.model, [observations])
        process = replace(process, grid=grid, snapshots=by_index(snapshots))
        can_guide = process.matches_kernel and process.rate is None
        options: Any = (
            {"proposal": "guided"}
            if can_guide
            else {"num_particles": num_samples, "resampler": SystematicResampler()}
        )
        paths = ParticleFilter(process, **options).run(seed).smooth(seed=seed)
        return paths.mean(1)[grid.nearest(observations.times.numpy())]
    times, positions = observations.times.unique(return_inverse=True)
    paths = fitted.marginals(num_samples, times, seed=seed)
    means = paths.mean(1)[positions]  # a row with no values keeps the prior mean
    with seeded(seed, 1):
        for snapshot in snapshots:
            cloud = paths[positions[snapshot.row_numbers[0]]]
            means[snapshot.row_numbers] = _posterior_means(snapshot, cloud)
    return means


def as_fitted(fitted: Fitted, observations: Observations, argument: str) -> list[Snapshot]:
    """Return new ``observations`` as snapshots, with the fit's likelihood and fitted constants.

    The likelihood is that of the fit's observations of the same name, or of its only ones. Rows
    that are states are converted to internal coordinates, in which the default likelihood is
    defined. ``argument`` is the name of the user's argument, for error messages.
    """
    model = fitted.model
    rows = copy.copy(observations)
    arguments.as_observations(rows, model.time_span)
    space = model.space
    holds_states = False
    if model.all_snapshots or (rows.likelihood is None and model.observations):
        fitted_snapshot = _snapshots_named(fitted, rows.name, argument)[0]
        rows.likelihood, holds_states = (
            fitted_snapshot.program.likelihood,
            fitted_snapshot.holds_states,
        )
        rows.name = (
            fitted_snapshot.name if fitted_snapshot.program.prefix else None
        )  # the prefix of its constants' names
        rows.covariates = _with_exposure(fitted_snapshot, rows, argument)
    rows = unwrapped(model, rows)
    if holds_states and space.is_nonlinear:
        values = rows.rows.tensors[0].reshape(-1, *model.event_shape)
        require_inside(space, values, argument)
        rows.values = space.inward(values)
        space = space.internal
    constants = fitted.posterior.estimate.instrument
    grid = grid_with(model, [rows])
    snapshots = place(rows, rows.name or "obs", grid, model.states, model.spread, constants, space)
    return [replace(item, holds_states=item.holds_states or holds_states) for item in snapshots]


def _with_exposure(
    fitted_snapshot: Snapshot, rows: Observations, argument: str
) -> dict[str, Tensor]:
    """Return the new ``rows``' covariates, or raise if one that the fit used is missing.

    A missing exposure is set to each row's total count, if that is what the fit used.
    """
    missing = fitted_snapshot.rows.covariates.keys() - rows.covariates.keys()
    if missing == {"exposure"} and isinstance(rows.likelihood, Counts):
        totals = fitted_snapshot.rows.tensors[0].nansum(1)
        if torch.allclose(fitted_snapshot.rows.covariates["exposure"].to(totals), totals):
            return rows.covariates | {"exposure": rows.rows.tensors[0].nansum(1)}
    if missing:
        raise ValueError(
            f"`{argument}` lacks the covariates {sorted(missing)}, which the bridge was fitted "
            "with. Pass them as Observations(..., covariates=...)."
        )
    return rows.covariates


def _snapshots_named(fitted: Fitted, name: str | None, argument: str) -> list[Snapshot]:
    """Return the snapshots of the fit's observations called ``name``, or of its only observations.

    Raise if the choice is ambiguous, if they have no rows, or if their likelihood was not saved.
    ``argument`` is the name of the user's argument, for the error message.
    """
    model = fitted.model
    names = model.observation_names
    if not names:
        raise ValueError("The bridge was fitted without observations; use sample() for states.")
    if len(names) > 1 and name not in names:
        raise ValueError(f"Give `{argument}` one of the names {names}, to pick a likelihood.")
    chosen = name if name in names else names[0]
    if isinstance(likelihood := model.observations[names.index(chosen)].likelihood, Unsaved):
        likelihood()  # raises
    snapshots = [item for item in fitted.problem.all_snapshots if item.name == chosen]
    if not snapshots:
        raise ValueError(
            f"The observations {chosen!r} have no rows, so nothing was fitted to them."
        )
    return snapshots


def _posterior_means(snapshot: Snapshot, cloud: Tensor) -> Tensor:
    """Return each row's posterior mean state ``[rows, *event]``, given prior samples ``cloud``.

    Self-normalised importance sampling gives ``Σ_i w_i x_i``, with ``w_i ∝ p(y | x_i)``. A row
    whose effective sample size is under 16 gets a MAP estimate instead. Its prior is then Gaussian,
    with the cloud's standard deviation, about the mean of the 16 most likely samples.
    """
    flat = flatten(cloud)
    means, starts, is_degenerate = [], [], []
    for block in snapshot.log_likelihoods(cloud, relative=True):  # (N, m)
        weights = block.softmax(0)
        means.append(weights.T @ flat)
        starts.append(flat[block.topk(min(_MIN_ESS, len(flat)), 0).indices].mean(0))
        is_degenerate.append(weights.square().sum(0) > 1 / _MIN_ESS)
    mean, start = torch.cat(means), torch.cat(starts)
    scale = flat.std(0)
    rows = torch.cat(is_degenerate).nonzero()[:, 0]
    for part in rows.split(max(1, _CLIMB_ENTRIES // snapshot.rows.width)) if len(rows) else ():
        log_lik = state_log_likelihood(snapshot, part, cloud.shape[1:])
        z = find_mode(lambda z: log_lik(start[part] + scale * z), 0 * start[part], 25)  # noqa: B023
        mean[part] = start[part] + scale * z
    return mean.reshape(-1, *cloud.shape[1:])
