"""Observations placed on the time grid, with their likelihood checked and their defaults chosen."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_isb._support.arrays import first_true, flatten, require_positive
from pyro_isb._support.private_api import rightmost_dim_is_free
from pyro_isb._support.random import draw_rows
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.space import Space
from pyro_isb.equation.support import require_inside
from pyro_isb.errors import FilterError, LikelihoodError
from pyro_isb.likelihoods import Counts
from pyro_isb.likelihoods.checks import check_likelihood
from pyro_isb.likelihoods.program import Program, Unsaved
from pyro_isb.likelihoods.ready import Gaussian, StudentT, covariates_taken
from pyro_isb.likelihoods.rows import Rows
from pyro_isb.model import defaults
from pyro_isb.model.marginals import convert
from pyro_isb.model.observations import Observations
from pyro_isb.pooling import Pooling, Population, logsumexp

_BLOCK_ENTRIES = 2**20  # the limit on particles × rows × dimensions in one evaluation


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The rows of one :class:`Observations` that fall on one grid time, with their likelihood.

    Attributes:
        name: The name of the observation set.
        index: The index of the grid time.
        time: The grid time.
        rows: The ``M`` observed values, with their covariates.
        row_numbers: The rows' positions ``[M]`` in the user's arrays.
        program: The likelihood.
        pooling: The rule that combines the rows' log-likelihoods into one log-weight per particle.
        holds_states: Whether no likelihood was declared, so the values are states themselves.
        temperature: The divisor of the log-likelihoods in :meth:`weigh`.
    """

    name: str
    index: int
    time: float
    rows: Rows
    row_numbers: Tensor
    program: Program
    pooling: Pooling
    holds_states: bool
    temperature: float = 1.0

    @staticmethod
    def join(parts: Sequence["Snapshot"]) -> "Snapshot":
        """Concatenate the rows of ``parts``, snapshots of one observation set, into one snapshot.

        It takes the time and grid index of the part that is nearest to the mean time of all rows.
        """
        centre = sum(len(item) * item.time for item in parts) / sum(map(len, parts))
        return replace(
            min(parts, key=lambda item: abs(item.time - centre)),
            rows=Rows.join([item.rows for item in parts]),
            row_numbers=torch.cat([item.row_numbers for item in parts]),
        )

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __getitem__(self, selection: Any) -> "Snapshot":
        return replace(self, rows=self.rows[selection], row_numbers=self.row_numbers[selection])

    def given(self, constants: Mapping[str, Tensor]) -> "Snapshot":
        """Return the snapshot with its likelihood's global latents set to ``constants``."""
        program = self.program.given(constants)
        return self if program is self.program else replace(self, program=program)

    def thinned(self, count: int) -> "Snapshot":
        """Subsample at random to at most ``count`` rows, unless all are of one individual."""
        if len(self) <= count or self.pooling.one_individual:
            return self
        return self[draw_rows(len(self), count, self.row_numbers.device)]

    @property
    def is_large_sample(self) -> bool:
        """Whether the rows are 20 or more independent draws, enough to be fitted as a marginal."""
        return self.pooling.independent_rows and len(self) >= defaults.PLENTIFUL

    @property
    def is_conditioned_once(self) -> bool:
        """Whether a fit conditions on the rows by Bayes' rule, rather than matching their marginal.

        That holds for one individual's readings, and for fewer than 20 independent rows with a
        declared likelihood. Their likelihood then counts once over all the iterations of the fit,
        whereas other snapshots are matched anew in each iteration.
        """
        is_small_sample = self.pooling.independent_rows and not self.is_large_sample
        return self.pooling.one_individual or (is_small_sample and not self.holds_states)

    @property
    def states(self) -> Tensor | None:
        """The rows without NaN, as a sample ``[M', *event]`` of the state's marginal, or ``None``.

        It is ``None`` unless the rows are directly observed states, are independent draws numerous
        enough to be fitted as a marginal, and at least 90% of them are complete.
        """
        if not (self.holds_states and self.is_large_sample):
            return None
        values = self.rows.tensors[0]
        complete = values[~flatten(values).isnan().any(1)]
        return complete if len(complete) >= 0.9 * len(values) else None

    @cached_property
    def row_terms(self) -> Tensor | None:
        """The state-independent term ``c(y)`` ``[1, M]`` of each row's ``Counts`` log-likelihood.

        ``log_prob(relative=True)`` omits this term, which is cached because it is costly for many
        genes. It is ``None`` for other likelihoods, and while the concentration is being learned.
        """
        likelihood = self.program.likelihood
        if not isinstance(likelihood, Counts) or likelihood.concentration.requires_grad:
            return None
        return likelihood.row_terms(self.rows[None]) if self.program.has_fast_path else None

    def log_likelihoods(
        self, x: Tensor, *, allow_unexplained: bool = False, relative: bool = False
    ) -> Iterator[Tensor]:
        """Yield ``L[i, j] = log p(y_j | x_i)`` in blocks of columns ``[N, m]``, to bound memory.

        Args:
            x: States ``[N, *event]``.
            allow_unexplained: Whether to accept a row with zero likelihood under every state, and
                to read NaN as ``-inf`` unless the whole column is NaN. Otherwise both raise.
            relative: Whether terms that do not depend on the state may be omitted.
        """
        width = max(self.rows.width, math.prod(x.shape[1:]))
        per_row = len(x) + width if self.program.has_fast_path else len(x) * width
        size = max(1, _BLOCK_ENTRIES // per_row)
        for start in range(0, len(self), size):
            rows = self.rows[None, start : start + size]
            block = self.program.log_prob(x[:, None], rows, relative=relative)
            best = block.detach().amax(0)  # (m,), NaN if the column has a NaN
            if allow_unexplained and best.isnan().any():  # such as the log of a negative state
                block = block.masked_fill(block.isnan() & ~block.isnan().all(0), -math.inf)
                best = block.detach().amax(0)
            if allow_unexplained:
                best = best.clamp_min(0)
            if not best.isfinite().all():
                column = first_true(~best.isfinite())
                raise self.failure(start + column, float(best[column]))
            yield block.to(x.dtype)

    def log_predictive(self, x: Tensor) -> Tensor:
        """Return ``log mean_i p(y_j | x_i)`` for each row ``j``, given states ``x``: ``[M]``."""
        blocks = self.log_likelihoods(x, allow_unexplained=True)
        return torch.cat([logsumexp(block, 0) for block in blocks]) - math.log(len(x))

    def weigh(self, x: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """Reweight the particles ``x`` ``[N, *event]`` by this snapshot's rows ``y_j``.

        The ``pooling`` rule reduces the matrix ``log p(y_j | x_i) / temperature`` to one increment
        for each of the normalised ``log_weights`` ``[N]``. Return the new normalised log-weights,
        and the increment of the log evidence.
        """
        blocks = (block / self.temperature for block in self.log_likelihoods(x))
        increments, log_evidence = self.pooling.pool(blocks, log_weights)
        log_weights = log_weights + increments
        if not log_weights.detach().max().isfinite():
            raise FilterError(
                f"The weights are all zero at time {self.time:g}: no particle explains the rows "
                f"{self.row_numbers[:10].tolist()} of {self.name!r} together. Use a likelihood "
                "with wider support, or pooling.Population()."
            )
        return log_weights.log_softmax(0), log_evidence

    def failure(self, row: int, value: float) -> ValueError:
        """Return the error for a ``row`` whose maximum log-likelihood ``value`` is not finite."""
        where = f"row {int(self.row_numbers[row])} of {self.name!r}, at time {self.time:g}"
        if value == -math.inf:
            return FilterError(
                f"No particle can explain {where}: the weights are all zero. Check that row, "
                "or use a likelihood with wider support, a larger diffusion or more particles."
            )
        return LikelihoodError(
            f"The log-likelihood (sites {list(self.program.sites)}) is {value} for {where}. Keep "
            "scales and rates positive and finite for every state; a pyro.factor must mask "
            "missing values itself."
        )

    def observe(self, x: Tensor, batch: torch.Size, *, predict: bool) -> Any:
        """Run the likelihood as sites of the enclosing Pyro model, and return its result.

        ``x`` holds states ``[*batch, *event]``. The rows get a plate at dimension -1 if that is
        free, and otherwise an event dimension. With ``predict`` they are sampled, not observed.
        """
        label = f"{self.name}_{self.index}"
        plated = rightmost_dim_is_free() and batch[-1:] in ((), (1,))
        if not plated or not batch:
            x, batch = x.unsqueeze(len(batch)), torch.Size([*batch, 1])
        batch = torch.Size([*batch[:-1], len(self)])
        rows = self.rows[(None,) * (len(batch) - 1)] if len(batch) > 1 else self.rows
        with pyro.plate(label, len(self), dim=-1) if plated else nullcontext():
            return self.program.expose(
                x, rows, batch, suffix=f"_{label}", folded=int(not plated), predict=predict
            )


def by_index(snapshots: Iterable[Snapshot]) -> dict[int, list[Snapshot]]:
    """Group snapshots by increasing grid index, keeping their order within each."""
    groups: dict[int, list[Snapshot]] = {}
    for snapshot in snapshots:
        groups.setdefault(snapshot.index, []).append(snapshot)
    return dict(sorted(groups.items()))


def place(
    observations: Observations,
    name: str,
    grid: TimeGrid,
    states: Tensor,
    scale: Tensor,
    constants: Mapping[str, Tensor],
    space: Space,
) -> list[Snapshot]:
    """Split ``observations`` into one snapshot per grid time, and validate their likelihood.

    Rows that are entirely NaN are dropped. With no declared likelihood, the rows are mapped to
    internal coordinates and get a default Gaussian one. Each row goes to its nearest grid time. The
    list is empty if the likelihood's code was not saved with a loaded model.

    Args:
        name: The name of the observation set.
        states: A few internal states ``[n, *event]``, on which the likelihood is checked.
        scale: The states' typical spread ``[*event]``, which sets the default Gaussian's scale.
        constants: The values of any of the likelihood's global latents that have been learned.
        space: The map from internal states to the user's, which a declared likelihood receives.
    """
    rows = aligned_rows(observations, name, states)
    space = space.seamless
    if observations.likelihood is None:
        require_inside(space, rows.tensors[0], "values")
        rows = replace(rows, values=space.inward(rows.tensors[0]))
        space = Space()
    elif isinstance(observations.likelihood, Counts) and not space.is_flat:
        raise ValueError(
            "`support` and `transform` do not work with Counts, whose states are coordinates of "
            "its own that can take any value. Drop them."
        )
    groups = group_rows(observations, grid, states.device)
    if not groups or isinstance(observations.likelihood, Unsaved):
        return []
    likelihood = observations.likelihood
    if likelihood is None:
        clouds = [rows.tensors[0][numbers[:1024]] for numbers in groups.values()]
        likelihood = Gaussian(defaults.observation_noise(clouds, scale))
    if isinstance(likelihood, Counts) and "exposure" in rows.covariates:
        require_positive(rows.covariates["exposure"], "covariates['exposure']")
    prefix = f"{observations.name}_" if observations.name else ""
    draws = observations.latent_draws
    program = check_likelihood(likelihood, space.outward(states), rows, draws, constants, prefix)
    program = program if space.is_flat else replace(program, outward=space.outward)
    pooling = observations.pooling or Population()
    holds_states = observations.likelihood is None
    return [
        Snapshot(
            name, k, float(grid.times[k]), rows[numbers], numbers, program, pooling, holds_states
        )
        for k, numbers in groups.items()
    ]


def group_rows(
    observations: Observations, grid: TimeGrid, device: torch.device
) -> dict[int, Tensor]:
    """Group the indices of the rows that are not entirely NaN by their nearest grid index."""
    present = [~flatten(value).isnan().all(1).cpu() for value in observations.rows.tensors]
    numbers = torch.stack(present).any(0).nonzero()[:, 0].numpy()
    indices = grid.nearest(observations.times.numpy()[numbers])
    return {
        int(index): torch.from_numpy(numbers[indices == index]).to(device)
        for index in np.unique(indices)
    }


def aligned_rows(observations: Observations, name: str, states: Tensor) -> Rows:
    """Return the observed values and their likelihood's covariates, in the form of ``states``.

    They get the device and floating dtype of ``states`` ``[n, *event]``. Values that observe the
    whole state are reshaped to ``[m, *event]`` if they are empty or scalar. With no likelihood, any
    other mismatch of shape raises an error that cites the observations' ``name``.
    """
    taken = covariates_taken(observations.likelihood, observations.covariates)
    covariates = {key: value for key, value in observations.covariates.items() if key in taken}
    rows = Rows(observations.values, covariates)
    rows = rows.map(lambda value: convert(value, states.device, states.dtype))
    values = rows.values
    event_shape = states.shape[1:]
    if isinstance(values, Tensor) and sees_whole_state(observations):
        if values.shape[1:] == event_shape:
            return rows
        if len(values) == 0 or rows.width == 1 == event_shape.numel():
            return Rows(values.reshape(-1, *event_shape), rows.covariates)
    if observations.likelihood is None:
        shape = f"shape {list(values.shape[1:])}" if isinstance(values, Tensor) else "several parts"
        raise ValueError(
            f"Each row of `values` in {name!r} has {shape}, but a state has shape "
            f"{list(event_shape)}. Pass a `likelihood` that maps the state to the observation."
        )
    return rows


def sees_whole_state(observations: Observations) -> bool:
    """Whether each row is the state itself, or the state plus Gaussian or Student-t noise."""
    likelihood = observations.likelihood
    if isinstance(likelihood, Gaussian | StudentT):
        return likelihood.settings()["transform"] is None
    return likelihood is None
