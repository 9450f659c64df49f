"""What a fit has found, as one value from which every answer is drawn."""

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
from pyro_isb.fitted.paths import Departure, FittedProcess, Paths, Request, in_turn, members_of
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
from pyro_isb.smc.sampling import require_room

_GROWING_STARTS = 4096  # the fewest points from which a growing population is forecast


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model with all that was learned about it. States, in and out, are internal ones.

    Attributes:
        model: As it was declared, with any free ends and any map to counts filled in.
        mixtures: The bridge in closed form, where the warm start had one.
        drifts: The learned ones, which add to that. A fit that stores its paths needs none.
        rate: The tensors of the fitted rate of growth, unless the mixtures give it.
        memory: Its value under each draw from the posterior; infinite if paths never forget.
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
        """The model's problem at the most probable constants, with the fitted growth."""
        return with_rate(self.model.problem().under(self.posterior), self.rate, self.mixtures)

    @cached_property
    def law(self) -> FittedProcess:
        """What draws the paths."""
        if self.posterior.paths is not None:
            return PosteriorDynamics(self.problem, self.posterior.paths)
        assert self.drifts is not None
        return LearnedSDE(self.problem, self.mixtures, self.drifts, self.displacement)

    @torch.no_grad()
    def paths(
        self, count: int, times: Any = None, *, weighted: bool = False, **request: Any
    ) -> Paths:
        """Draw paths. The other arguments are those of :meth:`request`."""
        return self.law.paths(self.request(count, times, **request), weighted=weighted)

    @torch.no_grad()
    def population(self, count: int, times: Any = None, **request: Any) -> Tensor:
        """Draw equally weighted states at each time, which without growth are :meth:`paths`."""
        return self.law.population(self.request(count, times, **request))

    def marginals(
        self, count: int, times: Any, *, seed: int | None, forward: bool = True
    ) -> Tensor:
        """Draw the population where each time is looked at alone, which no memory changes."""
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
        """Draw paths of the dynamics alone, from the user's ``start`` or from the population."""
        problem, seed = self.problem, resolve_seed(seed)
        begin, times = forecast_times(problem.grid, times, start_time)
        grows = start is None and problem.growth is not None
        if start is None:
            within_span(np.array([begin]), problem.grid.span, "start_time", "Pass `start` too.")
            size = max(count, _GROWING_STARTS * grows)
            departure = self.law.departure(self.request(size, [begin], seed=seed, memory=math.inf))
        else:
            departure = Departure(in_turn(self.model.space.inward(start, begin), count))
        self._warn_of_forecast()
        with seeded(seed, 1):
            if grows:
                return forecast_population(problem, departure.states, begin, times, count)
            return forecast(problem, departure, begin, times).states

    @torch.no_grad()
    @seeded(0)  # so that threads take turns, and no autocast rounds the rates
    def growth(self, x: Tensor, times: Times, *, intervals: bool = False) -> Tensor:
        """Return the rate of growth of states at one time, or at one each.

        With ``intervals`` it is the first of three rows, and its 90% interval the others.
        """
        growth, rates = self.problem.growth, x.new_zeros(3, len(x))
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
        """Whether the rate of growth is that of an ensemble, which shows how sure it is."""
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
        """Check a request for ``count`` paths, whose arguments are as for ``Bridge.sample``.

        ``members`` names each path's member of the ensemble, in place of that of its draw.
        :class:`Request` describes ``resolution``.
        """
        seed, grid = resolve_seed(seed), self.model.grid
        begin, times = path_times(
            grid, times, start_time, forward=forward, has_start=start is not None
        )
        require_room(count, len(times), self.model.example)
        if isinstance(memory, Tensor) and memory.shape == (count,):
            memory = require_positive_memory(memory.double().cpu())
        else:
            memory = self.memory_or(memory)[posterior_indices(count, seed)]
        start = None if start is None else in_turn(start, count)
        members = members_of(posterior_indices(count, seed)) if members is None else members
        return Request(count, times, seed, forward, start, begin, memory, members, resolution)

    def memory_or(self, other: Any) -> Tensor:
        """Return the draws of another value or prior of the memory, or for ``None`` the fit's."""
        return self.memory if other is None else as_memory(other)

    def with_memory(self, memory: Tensor) -> "Fitted":
        """Return the same fit with other draws of its memory."""
        other = replace(self, memory=memory)
        vars(other).update(problem=self.problem, law=self.law)  # which are slow to make again
        return other

    @property
    def draws(self) -> Tensors:
        """The posterior's draws by name, with those of the memory unless it is infinite."""
        memory = {"memory": self.memory.to(self.model.dtype)} if self.forgets else {}
        return memory | self.posterior.estimate.draws

    @property
    def forgets(self) -> bool:
        """Whether the memory is finite."""
        return bool(self.memory.isfinite().any())

    @property
    def individuals(self) -> list[Any]:
        """The labels of the individuals that were seen at two times or more, in order."""
        return [t.labels[k] for t in self.model.tracks for k in t.owners.unique().tolist()]

    def _warn_of_forecast(self) -> None:
        if self.problem.assumed:
            warnings.warn(
                "No dynamics were learned, so this forecast only spreads the states by an assumed "
                "diffusion. Declare `dynamics` for a forecast that follows the data.",
                stacklevel=5,
            )
        elif self.forgets:
            warnings.warn(
                "A forecast follows the dynamics alone, so it leaves out the `memory`, by which "
                "individuals mix within the fitted population.",
                stacklevel=5,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, tuple(getattr(self, item.name) for item in fields(self))
