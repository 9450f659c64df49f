"""``Fitted``: the immutable result of a fit, from which ``Bridge`` computes every answer."""

import math
import warnings
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.random import resolve_seed, seeded
from pyro_isb.equation.grid import within_span
from pyro_isb.fitted.displacement import Displacement
from pyro_isb.fitted.forecast import forecast, forecast_population
from pyro_isb.fitted.learned_sde import LearnedSDE
from pyro_isb.fitted.paths import (
    Departure,
    FittedProcess,
    Paths,
    Request,
    members_of,
    repeat_cyclically,
)
from pyro_isb.fitted.posterior_dynamics import PosteriorDynamics
from pyro_isb.fitted.requests import forecast_times, path_times
from pyro_isb.history import History
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.growth import rate_at
from pyro_isb.model.memory import as_memory, require_positive_memory
from pyro_isb.model.posterior import Posterior, Tensors, posterior_indices
from pyro_isb.model.problem import Problem
from pyro_isb.nn.drift import Drifts
from pyro_isb.nn.rate import EnsembleRate, with_rate
from pyro_isb.smc.sampling import require_memory_for_paths

_MIN_GROWING_STARTS = 4096  # minimum number of start states to forecast a growing population


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model together with everything that a fit learned about it.

    Unless they say otherwise, its methods take and return internal states: those in the coordinates
    of ``model.space`` in which the fit ran, such as the logarithm of a positive quantity.

    Attributes:
        model: The declared model, with any free ends and any count likelihood filled in.
        posterior: The posterior of the constants and individual effects, with any stored paths.
        mixtures: The ensemble of closed-form Gaussian-mixture bridges, if the warm start used one.
        drifts: The learned forward and backward drifts, which add to the steps of ``mixtures``.
            ``None`` if the posterior stores the paths.
        rate: The parameters of the fitted growth rate, unless ``mixtures`` give that rate.
        memory: The relaxation time of mixing within a group, for each posterior draw; infinite for
            no mixing.
        displacement: The maps from states at the posterior mode to states under each draw.
        history: The losses and scores of the training.
        settings: Every option of the fit, as plain values.
    """

    model: BridgeModel
    posterior: Posterior
    mixtures: MixtureEnsemble | None
    drifts: Drifts | None
    rate: Tensors
    memory: Tensor
    displacement: Displacement
    history: History
    settings: dict[str, Any]

    @cached_property
    def problem(self) -> Problem:
        """The model's ``Problem`` at the posterior mode, with the fitted growth rate."""
        return with_rate(self.model.problem().under(self.posterior), self.rate, self.mixtures)

    @cached_property
    def law(self) -> FittedProcess:
        """The sampler of paths: ``PosteriorDynamics`` if paths are stored, else ``LearnedSDE``.

        A fit stores one path for each posterior draw if it has a series, individual effects or no
        noise. Otherwise paths are simulated from the learned bridge.
        """
        if self.posterior.paths is not None:
            return PosteriorDynamics(self.problem, self.posterior.paths)
        assert self.drifts is not None
        return LearnedSDE(self.problem, self.mixtures, self.drifts, self.displacement)

    @torch.no_grad()
    def paths(
        self, count: int, times: Any = None, *, weighted: bool = False, **request: Any
    ) -> Paths:
        """Draw ``count`` paths at ``times``; if ``weighted``, with their log-weights under growth.

        The other keyword arguments are those of :meth:`request`.
        """
        return self.law.paths(self.request(count, times, **request), weighted=weighted)

    @torch.no_grad()
    def population(self, count: int, times: Any = None, **request: Any) -> Tensor:
        """Draw equally weighted samples ``[times, count, *event]`` of the population at each time.

        Without growth they form paths; with growth they are resampled by their weights. The keyword
        arguments are those of :meth:`request`.
        """
        return self.law.population(self.request(count, times, **request))

    def marginals(
        self, count: int, times: Any, *, seed: int | None, forward: bool = True
    ) -> Tensor:
        """Draw samples ``[times, count, *event]`` of the population's marginal at each time.

        This is faster than :meth:`population`, but only the marginals are right, and not the joint
        law over time: it skips the moves that mix paths within the population, and a closed-form
        Gaussian-mixture bridge takes the longest steps it can.
        """
        return self.population(
            count, times, seed=seed, forward=forward, memory=math.inf, resolution=1
        )

    @torch.no_grad()
    def forecast(
        self,
        count: int,
        times: Any,
        start: Tensor | None,
        start_time: float | None,
        seed: int | None,
    ) -> Tensor:
        """Simulate states ``[times, count, *event]`` of the dynamics, without the bridge's control.

        Paths begin at ``start_time``, by default the end of the span, from the states ``start`` in
        the user's units. If ``start`` is ``None`` they begin from the fitted population, and any
        growth is applied by resampling at each time, so that ``result[:, i]`` is then not one path.
        """
        problem = self.problem
        seed = resolve_seed(seed)
        begin, times = forecast_times(problem.grid, times, start_time)
        grows = start is None and problem.growth is not None
        if start is None:
            within_span(np.array([begin]), problem.grid.span, "start_time", "Pass `start` too.")
            size = max(count, _MIN_GROWING_STARTS * grows)
            departure = self.law.departure(self.request(size, [begin], seed=seed, memory=math.inf))
        else:
            departure = Departure(repeat_cyclically(self.model.space.inward(start, begin), count))
        self._warn_of_forecast()
        with seeded(seed, 1):
            if grows:
                return forecast_population(problem, departure.states, begin, times, count)
            return forecast(problem, departure, begin, times).states

    @torch.no_grad()
    @seeded(0)  # so that threads take turns, and no autocast rounds the rates
    def growth(self, x: Tensor, times: Times, *, intervals: bool = False) -> Tensor:
        """Return the growth rates ``[n]`` of the states ``x``, at one time or at one time each.

        With ``intervals``, return ``[3, n]``: the rate, and the bounds of its 90% interval. Only a
        rate from the ensemble of mixture bridges has one; otherwise the bounds equal the rate.
        """
        growth = self.problem.growth
        rates = x.new_zeros(3, len(x))
        for time in np.unique(times) if growth is not None else ():
            assert growth is not None
            rows = np.broadcast_to(times == time, len(x)).copy()
            if intervals and isinstance(growth.rate, EnsembleRate):
                rates[:, rows] = growth.rate.with_interval(x[rows], float(time))
            elif growth.rate is not None:
                rates[:, rows] = rate_at(growth.rate, x[rows], float(time), x.dim() - 1)
        return rates if intervals else rates[0]

    @property
    def has_growth_intervals(self) -> bool:
        """Whether the growth rate comes from the mixture ensemble, which gives it an interval."""
        return isinstance(getattr(self.problem.growth, "rate", None), EnsembleRate)

    def request(
        self,
        count: int,
        times: Any,
        *,
        seed: int | None,
        forward: bool = True,
        start: Tensor | None = None,
        start_time: float | None = None,
        memory: Any = None,
        members: Tensor | None = None,
        resolution: int | None = None,
    ) -> Request:
        """Validate the arguments of ``Bridge.sample``, and return a request for ``count`` paths.

        Args:
            start: States in the fit's internal coordinates, repeated cyclically to ``count`` rows.
            memory: The relaxation time of the paths' mixing: a value or a prior; a tensor
                ``[count]`` with one value for each path; or ``None`` for the fit's own.
            members: Each path's index in the ensemble of closed-form Gaussian-mixture bridges; by
                default set by its posterior draw.
            resolution: About how many steps those bridges take between two snapshots; by default
                they take every step of the grid.
        """
        seed = resolve_seed(seed)
        begin, times = path_times(
            self.model.grid, times, start_time, forward=forward, has_start=start is not None
        )
        require_memory_for_paths(count, len(times), self.model.example)
        if isinstance(memory, Tensor) and memory.shape == (count,):
            memory = require_positive_memory(memory.double().cpu())
        else:
            memory = self.memory_or(memory)[posterior_indices(count, seed)]
        start = None if start is None else repeat_cyclically(start, count)
        members = members_of(posterior_indices(count, seed)) if members is None else members
        return Request(count, times, seed, forward, start, begin, memory, members, resolution)

    def memory_or(self, other: Any) -> Tensor:
        """Return the memory ``[DRAWS]`` that ``other`` specifies, or the fit's own for ``None``.

        The memory is the relaxation time of a path's position within its cluster of states, with
        one value for each posterior draw. ``other`` is a value to repeat or a prior to sample.
        """
        return self.memory if other is None else as_memory(other)

    def with_memory(self, memory: Tensor) -> "Fitted":
        """Return a copy of the fit with a new ``memory`` ``[DRAWS]``, one for each posterior draw.

        The memory is the relaxation time of a path's position within its cluster of states.
        """
        other = replace(self, memory=memory)
        vars(other).update(problem=self.problem, law=self.law)  # reuse the slow cached properties
        return other

    @property
    def draws(self) -> Tensors:
        """The posterior draws of the constants by name, including ``"memory"`` if it is finite.

        The memory is the relaxation time of a path's position within its cluster of states.
        """
        memory = {"memory": self.memory.to(self.model.dtype)} if self.has_finite_memory else {}
        return memory | self.posterior.estimate.draws

    @property
    def has_finite_memory(self) -> bool:
        """Whether under any draw Langevin moves mix the paths within their clusters of states."""
        return bool(self.memory.isfinite().any())

    @property
    def individuals(self) -> list[Any]:
        """The labels of the individuals that were seen at two times or more, in order."""
        return [t.labels[k] for t in self.model.tracks for k in t.owners.unique().tolist()]

    def _warn_of_forecast(self) -> None:
        """Warn if a forecast has no learned dynamics to follow, or will ignore a finite memory.

        A finite memory makes the fit's paths mix within the population, which forecasts leave out.
        """
        if self.problem.assumed:
            warnings.warn(
                "No dynamics were learned, so this forecast only spreads the states by an assumed "
                "diffusion. Declare `dynamics` for a forecast that follows the data.",
                stacklevel=5,
            )
        elif self.has_finite_memory:
            warnings.warn(
                "A forecast follows the dynamics alone, so it leaves out the `memory`, by which "
                "individuals mix within the fitted population.",
                stacklevel=5,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, tuple(getattr(self, item.name) for item in fields(self))
