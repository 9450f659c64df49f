"""Learning a law: stochastic descent to the neighbourhood of the mode, and Newton steps to it."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from pyro_isb._support.optimiser import Optimiser
from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.learning.laplace import Surface
from pyro_isb.learning.objective import Objective
from pyro_isb.learning.unknowns import Unknowns
from pyro_isb.model.dynamics import Settle, assign, run
from pyro_isb.model.law import Law
from pyro_isb.model.learned import Estimate

DRAWS = 1000
_SCREENED = 64
_RATE = 0.1
_ADAPT_EVERY = 20
_ROUGH, _FINE = 1.0, 0.6  # how far neighbouring states may part in one step of the integrator
_MOST_ROUNDS = 4
_NEAR = 0.3  # units, within which the curvature stays as it was


class Learner:
    """Holds the current values of a law's unknowns, which it can improve on any objective."""

    def __init__(self, law: Law, objective: Objective, interval: float) -> None:
        self.unknowns = Unknowns(law, objective.nuisance, objective.motion, interval)
        self.vector = self.unknowns.start.clone()

    def on(self, objective: Objective, interval: float) -> "Learner":
        """Return a learner that has got as far, for an objective with other unknowns of its own."""
        other = Learner(self.unknowns.law, objective, interval)
        sampled, parameters = self.unknowns.sampled, self.unknowns.split(self.vector)[2]
        other.vector[:sampled] = self.vector[:sampled]
        if count := sum(parameter.numel() for parameter in parameters):
            other.vector[-count:] = self.vector[-count:]
            other.unknowns.units[-count:] = self.unknowns.units[-count:]
        return other

    def promising(self, objective: Objective) -> Iterator[Tensor]:
        """Yield values from around the prior, those with the lowest loss first."""
        unknowns = self.unknowns
        widths = unknowns.widths.minimum(1.5 * unknowns.units)
        vectors = unknowns.start + widths * torch.randn_like(widths.expand(_SCREENED, -1))

        def loss(vector: Tensor) -> float:
            dynamics, own, log_prior = unknowns.at(vector)
            with seeded(0):
                objective.motion.adapt(dynamics, _ROUGH)
                return float((objective.loss(dynamics, own, 1.0) - log_prior).nan_to_num(math.inf))

        yield from sorted(vectors, key=loss)

    def descend(
        self, objective: Objective, steps: int, advance: Callable[[int], object], rate: float = 1.0
    ) -> None:
        """Take Adam steps. A gradient that is not finite is skipped, and a wild one is clipped."""
        unknowns, origin = self.unknowns, self.vector
        shift = torch.zeros_like(origin).requires_grad_()
        optimiser, usual = Optimiser([shift], rate * _RATE, steps, World()), math.inf
        for step in range(steps if len(origin) else 0):
            with torch.enable_grad():
                vector = self.vector.detach().requires_grad_()
                dynamics, own, log_prior = unknowns.at(vector)
                if step % _ADAPT_EVERY == 0:
                    objective.motion.adapt(dynamics, _ROUGH)
                loss = objective.loss(dynamics, own, step / steps) - log_prior
                gradient = unknowns.gradient(loss, vector) * unknowns.units
            size = float(gradient.norm())
            if math.isfinite(size) and size > 0:
                optimiser.apply([gradient * min(1.0, 2 * usual / size)])
                usual = size if usual == math.inf else 0.9 * usual + 0.1 * min(size, 2 * usual)
            else:
                shift.detach().mul_(0.9)
            self.vector = origin + unknowns.units * shift.detach()
            advance(1)
        unknowns.at(self.vector)

    def conclude(self, objective: Objective) -> Estimate:
        """Find the mode of the constants' posterior, and draw from its Laplace approximation."""
        unknowns = self.unknowns
        narrowing, vectors = torch.zeros_like(self.vector), self.vector.repeat(2, 0, 1)
        if count := len(unknowns.widths):
            surface, shift = self._climb(objective)
            narrowing[:count] = surface.covariance.diagonal().sqrt() / unknowns.widths
        if unknowns.sampled:
            vectors, shifts = self.vector.repeat(2, DRAWS, 1), surface.draws(shift, DRAWS)
            vectors[..., :count] += surface.units * (torch.stack(shifts) - shift)
        mode, _, parameters = unknowns.split(self.vector)
        assign(unknowns.law.parameters, parameters)
        wide, plausible = ([unknowns.split(vector)[0] for vector in part] for part in vectors)
        settled = list(map(Settle, wide))
        for settle in settled:
            run(unknowns.law.program, settle)
        return Estimate(
            mode,
            _stacked(plausible),
            _stacked([settle.values for settle in settled]),
            unknowns.split(narrowing)[0],
            {str(number): value for number, value in enumerate(parameters)},
        )

    def _climb(self, objective: Objective) -> tuple[Surface, Tensor]:
        """Move to the mode. Return the last surface, and the mode as a shift on it."""
        for _ in range(_MOST_ROUNDS):
            dynamics, own, _ = self.unknowns.at(self.vector)
            objective.motion.adapt(dynamics, _FINE)
            surface = Surface(self.unknowns, objective.terms(dynamics, own), self.vector)
            shift = surface.climb()
            self.vector = surface.vector(shift)
            if shift.abs().max() < _NEAR:
                break
        return surface, shift


def _stacked(draws: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.stack([d[name] for d in draws]).detach() for name in next(iter(draws), ())}
