"""Between states and observations, through the likelihoods that a bridge was fitted with."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.arrays import as_tensor, as_times, flatten, require_count
from pyro_isb._support.memory import require_memory
from pyro_isb._support.random import draw_rows, resolve_seed, seeded
from pyro_isb.bridge import Bridge, internal
from pyro_isb.equation.support import require_inside
from pyro_isb.likelihoods import Counts
from pyro_isb.likelihoods.program import Unsaved
from pyro_isb.likelihoods.rows import Rows, Values, map_values
from pyro_isb.model.derived import observing
from pyro_isb.model.learned import posterior_indices
from pyro_isb.model.observations import Observations
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import chain_likelihood, climb

_ENOUGH = 16  # effective paths that explain a row
_CLIMB_ENTRIES = 2**21


@torch.no_grad()
def predict(
    bridge: Bridge,
    num_samples: int,
    *,
    times: Any,
    seed: int | None = None,
    name: str | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> Values:
    """Do the work of :meth:`Bridge.predict`, which describes the arguments."""
    snapshots, count = _fitted_set(bridge, name, "name"), require_count(num_samples, "num_samples")
    times, first = as_times(times, "times"), snapshots[0]
    request = f"{count:,} samples x {len(times):,} times x {first.rows.width:,} entries"
    require_memory(8 * (len(times) + 4) * count * first.rows.width, request, "Lower `num_samples`.")
    fixed = {
        key: as_tensor(value, f"covariates[{key!r}]") for key, value in (covariates or {}).items()
    }
    seed = resolve_seed(seed)
    paths = internal(bridge).population(count, times=times, seed=seed)
    if first.holds_states:
        return bridge.model.space.outward(paths)
    by_time = []
    with seeded(seed, 1):
        for time in times:
            near = min(snapshots, key=lambda item: abs(item.time - time))
            rows = near.rows[draw_rows(len(near), count, paths.device)]
            given = {k: value.to(paths).expand(count, *value.shape) for k, value in fixed.items()}
            by_time.append(Rows(rows.values, rows.covariates | given)[None])
        rows = Rows.join(by_time).map(lambda value: value.transpose(0, 1))
        constants = constants_of_samples(bridge, count, seed)
        drawn = first.program.draw_under(constants, paths.transpose(0, 1), rows)
    values = map_values(lambda value: value.transpose(0, 1).contiguous(), drawn)
    places = bridge.model.places
    if places is not None and isinstance(values, Tensor) and values.shape == paths.shape:
        return places.wrap(values)
    return values


def constants_of_samples(bridge: Bridge, count: int, seed: int) -> dict[str, Tensor]:
    """Return the posterior's draw for each of ``count`` paths that are sampled with this seed."""
    draws = posterior_indices(count, seed)
    return {name: values[draws] for name, values in bridge.posterior.items()}


@torch.no_grad()
def states_of(
    bridge: Bridge, observations: Observations, *, num_samples: int = 4000, seed: int = 0
) -> Tensor:
    """Do the work of :meth:`Bridge.states_of`, which describes the arguments."""
    if not isinstance(observations, Observations):
        raise TypeError("`observations` must be Observations(times, values).")
    space, (seen_by, rows) = bridge.model.space, as_fitted(bridge, observations, "observations")
    if rows.is_series:
        result = seen_by.filter(rows, seed=seed, proposal="guided")
        indices = result.process.grid.nearest(rows.times.numpy())
        return space.outward(seen_by.model.space.inward(result.smooth(seed=seed)).mean(1)[indices])
    snapshots = observing(seen_by.model, rows).all_snapshots
    times, positions = rows.times.unique(return_inverse=True)
    paths = internal(bridge).population(num_samples, times=times, seed=seed)
    means = paths.mean(1)[positions]  # which an empty row keeps
    with seeded(seed, 1):
        for snapshot in snapshots:
            cloud = paths[positions[snapshot.row_numbers[0]]]
            means[snapshot.row_numbers] = _posterior_means(snapshot, cloud)
    return space.outward(means)


def as_fitted(
    bridge: Bridge, observations: Observations, argument: str
) -> tuple[Bridge, Observations]:
    """Return new rows under the likelihood of the bridge's set of that name, or of its only set.

    Also return the bridge to score them with. The default likelihood lies on the fit's own scale,
    so for rows that are states, both are internal.
    """
    if not bridge.model.all_snapshots and (
        observations.likelihood is not None or not bridge.model.observations
    ):
        return bridge, observations
    fitted, rows = _fitted_set(bridge, observations.name, argument)[0], copy.copy(observations)
    rows.likelihood = fitted.program.likelihood
    rows.name = fitted.name if fitted.program.prefix else None  # which names its constants
    missing = fitted.rows.covariates.keys() - rows.covariates.keys()
    if missing == {"exposure"} and isinstance(rows.likelihood, Counts):
        totals = fitted.rows.tensors[0].nansum(1)
        if torch.allclose(fitted.rows.covariates["exposure"].to(totals), totals):
            rows.covariates = rows.covariates | {"exposure": rows.rows.tensors[0].nansum(1)}
            return bridge, rows
    if missing:
        raise ValueError(
            f"`{argument}` lacks the covariates {sorted(missing)}, which the bridge was fitted "
            "with. Pass them as Observations(..., covariates=...)."
        )
    if fitted.holds_states and (space := bridge.model.space).bends:
        values = rows.rows.tensors[0].reshape(-1, *bridge.model.event_shape)
        require_inside(space, values, argument)
        rows.values, bridge = space.inward(values, rows.times.numpy()), internal(bridge)
    return bridge, rows


def _fitted_set(bridge: Bridge, name: str | None, argument: str) -> list[Snapshot]:
    model = bridge.model
    names = model.observation_names
    if not names:
        raise ValueError("The bridge was fitted without observations; use sample() for states.")
    if len(names) > 1 and name not in names:
        raise ValueError(f"Give `{argument}` one of the names {names}, to pick a likelihood.")
    chosen = name if name in names else names[0]
    if isinstance(likelihood := model.observations[names.index(chosen)].likelihood, Unsaved):
        likelihood()
    snapshots = [item for item in model.all_snapshots if item.name == chosen]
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
