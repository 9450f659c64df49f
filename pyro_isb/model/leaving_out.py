"""Leave-one-time-out validation: a model's measured snapshots, and the model without one."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.likelihoods.program import Likelihood
from pyro_isb.likelihoods.rows import map_values
from pyro_isb.model import marginals
from pyro_isb.model.bridge_model import BridgeModel, declare
from pyro_isb.model.growth import RowRates
from pyro_isb.model.observations import Observations, default_names
from pyro_isb.model.posterior import posterior_indices
from pyro_isb.model.snapshot import sees_whole_state

_MIN_ROWS = 4  # of a left-out snapshot, so that each of its halves has a variance


@dataclass(frozen=True, eq=False)
class Course:
    """The measured snapshots of a model, against which predictions at left-out times are scored.

    Attributes:
        name: The name of ``observations``.
        observations: The model's largest set of observations that is not one individual's series.
        clouds: That set's rows with no NaN, ``[m, entries]``, by increasing time. If it has no
            likelihood, the other such sets are pooled with it. If its rows are in the coordinates
            of the state, samples of any given initial and terminal marginal are included.
    """

    model: BridgeModel
    name: str
    observations: Observations
    clouds: dict[float, Tensor]

    @classmethod
    def of(cls, model: BridgeModel) -> "Course":
        """Collect, by time, the measured rows of ``model`` against which predictions are scored.

        Only the largest set of observations that is not one individual's series is used; if it has
        no likelihood, the other such sets are pooled with it. Rows with any NaN are dropped. If the
        rows observe the whole state, up to 2048 samples of each given end marginal are the snapshot
        at its time. There are no snapshots if the model has only series.
        """
        sets = dict(zip(model.observation_names, model.observations, strict=True))
        sets = {name: item for name, item in sets.items() if not item.is_series}
        if not sets:
            return cls(model, "", Observations([], []), {})
        name = max(sets, key=lambda name: len(sets[name]))
        largest = sets[name]
        of_states = [item for item in sets.values() if item.likelihood is None]
        times, values = [], []
        for item in of_states if largest.likelihood is None else [largest]:
            times.append(item.times)
            values.append(side_by_side(item.values))
        row_times = torch.cat(times)
        rows = torch.cat(values).cpu()
        is_complete = ~rows.isnan().any(1)
        clouds = {
            t: rows[is_complete & (row_times == t)]
            for t in row_times[is_complete].unique().tolist()
        }
        for time, end in zip(model.time_span, (model.initial, model.terminal), strict=True):
            if end is not None and not marginals.is_unlearned(end) and sees_whole_state(largest):
                clouds[time] = flatten(marginals.typical_points(end))
        return cls(model, name, largest, dict(sorted(clouds.items())))

    @property
    def inner_times(self) -> list[float]:
        """The times that can be left out: the interior snapshots that have 4 or more rows."""
        return [t for t in list(self.clouds)[1:-1] if len(self.clouds[t]) >= _MIN_ROWS]

    def neighbours(self, time: float) -> tuple[float, float]:
        """Return the snapshot times just before and just after the interior snapshot ``time``."""
        times = list(self.clouds)
        return times[times.index(time) - 1], times[times.index(time) + 1]

    def name_without(self, time: float) -> str | None:
        """Return the name that ``self.observations`` has in the model without the rows at ``time``.

        Default names (``obs0``, ``obs1``, ...) are numbered, so they change if another set loses
        all its rows. The result is ``None`` if this set does.
        """
        sets = zip(self.model.observation_names, self.model.observations, strict=True)
        given = {name: item.name for name, item in sets if (item.times != time).any()}
        return dict(zip(given, default_names([*given.values()]), strict=True)).get(self.name)

    def read(self, states: Tensor, seed: int, posterior: Mapping[str, Tensor]) -> Tensor:
        """Simulate one observation of each of ``states`` from the likelihood: ``[n, entries]``.

        The states are in the user's units. Each takes the covariates of a random row of the first
        snapshot, and its own draw of the likelihood's constants that are in ``posterior``. Other
        constants have the values that the unfitted model holds.
        """
        snapshot = next(item for item in self.model.all_snapshots if item.name == self.name)
        program, x = snapshot.program, self.model.space.inward(states)[:, None]
        draws = posterior_indices(len(x), seed)
        fitted = {name: posterior[name][draws] for name in program.constants if name in posterior}
        held = {k: value.expand(len(x), *value.shape) for k, value in program.constants.items()}
        with seeded(seed):
            rows = snapshot.rows[torch.randint(len(snapshot), (len(states), 1))]
            drawn = program.draw_under(held | fitted, x, rows) if fitted else program.draw(x, rows)
        return side_by_side(drawn)


def side_by_side(values: Tensor | dict[str, Tensor]) -> Tensor:
    """Flatten observed values to a float64 matrix ``[rows, entries]``.

    The tensors of a dictionary are joined column-wise, in the sorted order of its keys.
    """
    parts = [values] if isinstance(values, Tensor) else [values[key] for key in sorted(values)]
    return torch.cat([flatten(part).double() for part in parts], 1)


def without_time(model: BridgeModel, time: float) -> BridgeModel:
    """Return a new model without the observations at ``time``.

    The grid, state transform and other data-dependent defaults are chosen again from what remains.
    A population size declared at ``time`` is dropped too, as are the rows' category labels.
    """
    declared = model.declaration
    masks = [item.times != time for item in model.observations]
    observations = [
        _subset(item, kept)
        for item, kept in zip(model.observations, masks, strict=True)
        if kept.any()
    ]
    growth, clones, sizes = declared.growth, declared.clones, declared.sizes
    if isinstance(growth, RowRates):  # these and clones come from a table, so there is one set
        growth = replace(growth, observed=growth.observed[masks[0]])
    if clones is not None:
        clones = replace(clones, observed=clones.observed[masks[0]])
    if sizes is not None:
        sizes = {t: size for t, size in sizes.items() if not np.isclose(float(t), time)}
    return declare(
        replace(
            declared,
            observations=observations,
            growth=growth,
            clones=clones,
            sizes=sizes if sizes is not None and len(sizes) > 1 else None,
            labels=None,
            table=None,
            layout=None,
        )
    )


def _subset(item: Observations, kept: Tensor) -> Observations:
    """Return a copy of ``item`` with the rows where the mask ``kept`` is true.

    An unnamed set is not given its default name: a name prefixes the sites of the likelihood's
    global latents, which would then no longer be shared with other sets.
    """
    subset = copy.copy(item)
    subset.times = item.times[kept]
    subset.values = map_values(lambda values: values[kept], item.values)
    subset.covariates = {key: values[kept] for key, values in item.covariates.items()}
    subset.likelihood = _own_copy(item.likelihood)
    if (individuals := item.individuals) is not None:
        rows = kept.numpy()
        subset.individuals = replace(
            individuals, codes=individuals.codes[rows], times=individuals.times[rows]
        )
    return subset


def _own_copy(likelihood: Likelihood | None) -> Likelihood | None:
    """Deep-copy a likelihood that is an ``nn.Module``; return any other unchanged.

    A fit may update a module's parameters in place, which must not affect the original model.
    """
    return copy.deepcopy(likelihood) if isinstance(likelihood, torch.nn.Module) else likelihood
