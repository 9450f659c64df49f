"""What a fit learns before it trains any drift: likelihoods, scale, dynamics and the clouds."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from pyro_isb._support.files import prefixed, section
from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.bridge import Bridge
from pyro_isb.learning.decoder import decoder_of, learn_decoder
from pyro_isb.learning.likelihoods import ascend, likelihood_parameters
from pyro_isb.likelihoods import Counts
from pyro_isb.model import defaults, derived
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.learned import Estimate, Learned
from pyro_isb.model.marginals import Free, is_open
from pyro_isb.model.problem import Problem
from pyro_isb.model.windows import in_windows
from pyro_isb.nn.rate import Rate
from pyro_isb.training.dynamics import Study
from pyro_isb.training.growth import learn_rate
from pyro_isb.training.progress import Progress
from pyro_isb.training.settings import Settings
from pyro_isb.warm_start.bridges import Bridges, Clouds
from pyro_isb.warm_start.clouds import find_clouds
from pyro_isb.warm_start.free_ends import rough_clouds
from pyro_isb.warm_start.matching import reference_bridges
from pyro_isb.warm_start.tracked import tracked_segments

_DECODER = ("loadings", "offsets", "concentration")
_MOST_ROUNDS = 8  # of EM
_SETTLED = 0.002  # gain in log-likelihood per row


@dataclass(eq=False)
class Preparation:
    """Turns the declared problem into one whose ends, likelihoods and dynamics are all known.

    ``learned`` is everything that this takes, so a resumed fit need not learn it again.
    """

    model: BridgeModel
    problem: Problem
    settings: Settings
    learned: dict[str, Tensor] = field(default_factory=dict)
    clouds: Clouds | None = None
    bridges: Bridges | None = None  # through the clouds, if they were needed already

    def __post_init__(self) -> None:
        self.decoder, start = decoder_of(self.problem), self.settings.initial_drift
        earlier = start.model.learned if isinstance(start, Bridge) else None
        same = earlier is not None and self.model.dynamics in (None, earlier.name, earlier.program)
        self._inherited = earlier if same and self.model.reference_is_open else None
        wanted = self.settings.learn_likelihood
        self.parameters = likelihood_parameters(self.problem) if wanted else []
        if wanted and not self.parameters and self.decoder is None:
            raise ValueError(
                "`learn_likelihood=True`, but no likelihood has a parameter. Use pyro.param, a "
                "module, or a ready likelihood with learn=True."
            )

    def learn(self, world: World, progress: Progress) -> None:
        """Learn from the problem's rows. Every rank does so, and then takes the first's result."""
        rough: Clouds = {}
        if self.decoder is not None:
            progress.note("learning the map from states to counts")
            self._learn_decoder(self.decoder)
        if self.problem.free_ends:
            progress.note("finding the states")
            rough, self.learned["spread"], self.learned["diffusion"] = rough_clouds(
                in_windows(self.problem)
            )
        if self.parameters:
            self._learn_likelihoods(rough)
        self._learn_dynamics(rough, progress)
        if self.problem.free_ends:
            clouds = self._clouds(rough)
            if self.problem.tracks:
                segments = tracked_segments(self._moving(), clouds)
                clouds = {0: segments[0].cloud(0), segments[-1].end: segments[-1].cloud(1)}
            self.learned |= {f"cloud.{index}": clouds[index] for index in self.problem.free_ends}
        if (growth := self.problem.growth) is not None and growth.known is None:
            progress.note("learning the growth")
            problem = in_windows(self._moving())
            self.bridges = reference_bridges(problem, self._clouds(rough), False, 1)
            rate = learn_rate(problem, self.bridges, self.settings.dynamics_steps)
            self.learned |= prefixed("rate", rate.tensors())
        world.copy_from_first([*self.learned.values(), *self.parameters])

    def apply(self) -> Problem:
        """Return the problem with all that was learned."""
        if self.decoder is not None:
            self.decoder.assign(*(self.learned[f"decoder.{name}"] for name in _DECODER))
        problem = self._moving()
        if (growth := problem.growth) is not None:
            level = {"levels": problem.example.new_zeros(problem.grid.num_steps)}
            rate = Rate.of(section("rate", self.learned) or level, growth.known, problem.grid)
            problem = replace(problem, growth=replace(growth, fitted=rate))
        for index in problem.free_ends:
            end = Free(*problem.example.shape, points=self.learned[f"cloud.{index}"])
            problem = replace(problem, terminal=end) if index else replace(problem, initial=end)
        return problem

    def fitted(self, problem: Problem) -> BridgeModel:
        """Return the model of the result, given what :meth:`apply` returned."""
        model, learned = derived.fitted(self.model, problem), self._learned_law()
        return model if learned is None else derived.governed(model, learned)

    @property
    def unexplained(self) -> dict[str, float]:
        """The share of the change between snapshots that each family tried has left."""
        return {name: float(value) for name, value in section("tried", self.learned).items()}

    def _clouds(self, rough: Clouds) -> Clouds:
        if self.clouds is None:
            self.clouds = find_clouds(in_windows(self._moving()), rough)
        return self.clouds

    def _learn_likelihoods(self, rough: Clouds) -> None:
        for _ in range(math.ceil(_MOST_ROUNDS * self.problem.effort)):
            gain = ascend(self.parameters, in_windows(self._moving()), self._clouds(rough))
            self.clouds = None
            if gain < _SETTLED:
                break

    def _learn_dynamics(self, rough: Clouds, progress: Progress) -> None:
        """Learn them, unless they are known already."""
        model, start = self.model, self.settings.initial_drift
        if model.learned is not None or not model.reference_is_open:
            return
        if self._inherited is not None or (isinstance(start, Bridge) and model.dynamics is None):
            return
        find = partial(self._clouds, rough)
        study = Study(
            in_windows(self._moving()), self.settings.dynamics_steps, find, rough, progress
        )
        with seeded(0, int(torch.initial_seed() % 2**31)):  # so that it moves no other stream
            estimate = study.learn(model.dynamics if isinstance(model.dynamics, str) else model.law)
        scores = {k: self.problem.spread.new_tensor(v) for k, v in study.unexplained.items()}
        self.learned |= prefixed("tried", scores)
        if estimate is None:
            return
        self.learned |= prefixed("dynamics", estimate.tensors())
        self.clouds = None
        if study.particles:
            self.clouds = find_clouds(in_windows(self._moving()), study.particles, predicted=True)

    def _learned_law(self) -> Learned | None:
        if tensors := section("dynamics", self.learned):
            return Learned.of(Estimate.of(tensors), self.model.law, self.problem.grid)
        return self.model.learned or self._inherited

    def _moving(self) -> Problem:
        """Return the problem with the scale and the dynamics that are known so far."""
        problem, learned = self._scaled(), self._learned_law()
        if learned is None or learned is self.model.learned:
            return problem
        if problem.growth is not None and learned.growth is not None:
            problem = replace(problem, growth=replace(problem.growth, known=learned.growth))
        return replace(problem, reference=learned.kernel(problem.reference), assumed=False)

    def _learn_decoder(self, decoder: Counts) -> None:
        """Learn it, unless an earlier bridge has already decided what the states mean."""
        start = self.settings.initial_drift
        earlier = start.model.observations if isinstance(start, Bridge) else ()
        known = [item.likelihood for item in earlier if isinstance(item.likelihood, Counts)]
        if known and known[0].loadings.shape == decoder.loadings.shape:
            decoder.assign(*(getattr(known[0], name).clone() for name in _DECODER))
        else:
            learn_decoder(decoder, self.problem)
        self.learned |= {f"decoder.{n}": getattr(decoder, n).contiguous() for n in _DECODER}

    def _scaled(self) -> Problem:
        """Return the problem with the states' own spread, and any diffusion that follows it."""
        problem = self.problem
        if not (is_open(problem.initial) or is_open(problem.terminal)):
            return problem
        problem = replace(problem, spread=self.learned["spread"])
        if self.model.diffusion_is_open:
            diffusion = defaults.simplify(self.learned["diffusion"])
            problem = replace(problem, reference=replace(problem.reference, diffusion=diffusion))
        return problem
