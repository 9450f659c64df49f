"""Between states and observations, through the likelihoods that a bridge was fitted with."""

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
from pyro_isb.smc.modes import chain_likelihood, climb
from pyro_isb.smc.resampler import SystematicResampler

_ENOUGH = 16  # effective paths that explain a row
_CLIMB_ENTRIES = 2**21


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
    """Do the work of :meth:`Bridge.predict`, which describes the arguments."""
    snapshots, count = _fitted_set(fitted, name, "name"), require_count(num_samples, "num_samples")
    times, first = as_times(times, "times"), snapshots[0]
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
    """Do the work of :meth:`Bridge.states_of`, and return internal states."""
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
    means = paths.mean(1)[positions]  # which an empty row keeps
    with seeded(seed, 1):
        for snapshot in snapshots:
            cloud = paths[positions[snapshot.row_numbers[0]]]
            means[snapshot.row_numbers] = _posterior_means(snapshot, cloud)
    return means


def as_fitted(fitted: Fitted, observations: Observations, argument: str) -> list[Snapshot]:
    """Return new rows under the likelihood of the fit's set of that name, or of its only set.

    The default likelihood lies on the fit's own scale, so rows that are states become internal.
    """
    model, rows = fitted.model, copy.copy(observations)
    arguments.as_observations(rows, model.time_span)
    space, holds_states = model.space, False
    if model.all_snapshots or (rows.likelihood is None and model.observations):
        own = _fitted_set(fitted, rows.name, argument)[0]
        rows.likelihood, holds_states = own.program.likelihood, own.holds_states
        rows.name = own.name if own.program.prefix else None  # which names its constants
        rows.covariates = _with_exposure(own, rows, argument)
    rows = unwrapped(model, rows)
    if holds_states and space.bends:
        values = rows.rows.tensors[0].reshape(-1, *model.event_shape)
        require_inside(space, values, argument)
        rows.values, space = space.inward(values), space.internal
    constants, grid = fitted.posterior.estimate.instrument, grid_with(model, [rows])
    found = place(rows, rows.name or "obs", grid, model.states, model.spread, constants, space)
    return [replace(item, holds_states=item.holds_states or holds_states) for item in found]


def _with_exposure(own: Snapshot, rows: Observations, argument: str) -> dict[str, Tensor]:
    """Return the new rows' covariates. If the fit's exposure was the total count, so is theirs."""
    missing = own.rows.covariates.keys() - rows.covariates.keys()
    if missing == {"exposure"} and isinstance(rows.likelihood, Counts):
        totals = own.rows.tensors[0].nansum(1)
        if torch.allclose(own.rows.covariates["exposure"].to(totals), totals):
            return rows.covariates | {"exposure": rows.rows.tensors[0].nansum(1)}
    if missing:
        raise ValueError(
            f"`{argument}` lacks the covariates {sorted(missing)}, which the bridge was fitted "
            "with. Pass them as Observations(..., covariates=...)."
        )
    return rows.covariates


def _fitted_set(fitted: Fitted, name: str | None, argument: str) -> list[Snapshot]:
    model = fitted.model
    names = model.observation_names
    if not names:
        raise ValueError("The bridge was fitted without observations; use sample() for states.")
    if len(names) > 1 and name not in names:
        raise ValueError(f"Give `{argument}` one of the names {names}, to pick a likelihood.")
    chosen = name if name in names else names[0]
    if isinstance(likelihood := model.observations[names.index(chosen)].likelihood, Unsaved):
        likelihood()
    snapshots = [item for item in fitted.problem.all_snapshots if item.name == chosen]
    if not snapshots:
        raise ValueError(
            f"The observations {chosen!r} have no rows, so nothing was fitted to them."
        )
    return snapshots


def _posterior_means(snapshot: Snapshot, cloud: Tensor) -> Tensor:
    flat, means, starts, sharp = flatten(cloud), [], [], []
    for block in snapshot.log_likelihoods(cloud, relative=True):  # (N, m)
        weights = block.softmax(0)
        means.append(weights.T @ flat)
        starts.append(flat[block.topk(min(_ENOUGH, len(flat)), 0).indices].mean(0))
        sharp.append(weights.square().sum(0) > 1 / _ENOUGH)
    mean, start, scale = torch.cat(means), torch.cat(starts), flat.std(0)
    rows = torch.cat(sharp).nonzero()[:, 0]
    for part in rows.split(max(1, _CLIMB_ENTRIES // snapshot.rows.width)) if len(rows) else ():
        of_states = chain_likelihood(snapshot, part, cloud.shape[1:])
        z = climb(lambda z: of_states(start[part] + scale * z), 0 * start[part], 25)  # noqa: B023
        mean[part] = start[part] + scale * z
    return mean.reshape(-1, *cloud.shape[1:])
