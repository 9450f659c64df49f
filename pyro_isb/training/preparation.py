"""What a fit learns before it trains any drift: likelihoods, scale, dynamics and the clouds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from pyro_isb._support.files import prefixed, section
from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.bridge import Bridge
from pyro_isb.equation.dynamics import FAMILIES, Dynamics
from pyro_isb.learning.decoder import decoder_of, learn_decoder
from pyro_isb.learning.likelihoods import ascend, likelihood_parameters
from pyro_isb.likelihoods import Counts
from pyro_isb.model import defaults, derived, marginals
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.learned import Estimate, Learned, program_name
from pyro_isb.model.marginals import Free, is_open
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import by_index
from pyro_isb.model.windows import in_windows
from pyro_isb.nn.rate import Rate
from pyro_isb.smc.forecast import new_individuals
from pyro_isb.training.dynamics import Learner
from pyro_isb.training.growth import learn_rate
from pyro_isb.training.progress import Progress
from pyro_isb.training.settings import Settings
from pyro_isb.warm_start.bridges import Clouds, ReferenceBridges
from pyro_isb.warm_start.clouds import find_clouds
from pyro_isb.warm_start.free_ends import rough_clouds
from pyro_isb.warm_start.matching import reference_bridges
from pyro_isb.warm_start.stored_paths import StoredPaths
from pyro_isb.warm_start.tracked import tracked_segments

_DECODER = ("loadings", "offsets", "concentration")
_MOST_ROUNDS = 8  # of EM
_SETTLED = 0.002  # gain in log-likelihood per row
_GUESSED = 8  # times of a series, at which its states are guessed to find their scale


@dataclass(eq=False)
class Preparation:
    """Turns the declared problem into one whose ends, likelihoods and dynamics are all known.

    ``learned`` is everything that this takes, so a resumed fit need not learn it again.
    """

    model: BridgeModel
    problem: Problem
    settings: Settings
    families: Sequence[str] = FAMILIES  # that are tried, if no dynamics are given
    given: Callable[[Learner], Estimate] | None = None  # the posterior, if it was found elsewhere
    learned: dict[str, Tensor] = field(default_factory=dict)
    clouds: Clouds | None = None
    bridges: ReferenceBridges | None = None  # through the clouds, if they were needed already

    def __post_init__(self) -> None:
        model, start = self.model, self.settings.initial_drift
        self.decoder, self.series = decoder_of(self.problem), model.is_series
        self.dynamics = model.dynamics
        self._learned: Learned | None = None
        earlier = start.model.learned if isinstance(start, Bridge) else None
        if self.dynamics is None and model.reference_is_open and earlier is not None:
            self.dynamics = earlier.name if earlier.estimate.family else earlier.program
        prior = model.prior
        self.declared = Dynamics() if prior is None else prior.at(prior.centres).dynamics
        wanted = self.settings.learn_likelihood
        self.parameters = likelihood_parameters(self.problem) if wanted else []
        if wanted and not self.parameters and self.decoder is None:
            raise ValueError(
                "`learn_likelihood=True`, but no likelihood has a parameter. Use pyro.param, a "
                "module, or a ready likelihood with learn=True."
            )

    def learner(self, progress: Progress) -> Learner:
        """Learn all that the constants need first, and return what learns those from every row."""
        rough: Clouds = {}
        if self.decoder is not None:
            progress.note("learning the map from states to counts")
            self._learn_decoder(self.decoder)
        if self.problem.free_ends:
            progress.note("finding the states")
            rough = self._guess_states()
        if self.parameters and not self.series:
            self._learn_likelihoods(rough)
        model, whole = self.model, self.model.problem()
        problem = replace(
            self._moving(), terminal=whole.terminal, snapshots=whole.snapshots, tracks=whole.tracks
        )
        find, silent = (
            partial(self._clouds, rough),
            model.kernel().is_deterministic(model.grid, model.states),
        )
        facts = self.series, self.declared.initial is not None, model.has_effects, silent
        return Learner(problem, self.settings, find, rough, progress, *facts, self.parameters)

    def learn(self, world: World, progress: Progress) -> None:
        """Learn from the problem's rows. Every rank does so, and then takes the first's result."""
        learner = self.learner(progress)
        rough = learner.rough
        self._learn_constants(learner)
        if (paths := self._paths()) is not None:
            self.learned["spread"] = defaults.spread([paths[:, :32].flatten(0, 1)])
            self.learned |= {f"cloud.{index}": paths[index] for index in self.problem.free_ends}
        elif self.problem.free_ends:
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
        self.learned, self._learned = world.copy_named(self.learned, self.model.device), None
        world.copy_from_first(self.parameters)

    def apply(self) -> Problem:
        """Return the problem with all that was learned."""
        if self.decoder is not None:
            self.decoder.assign(*(self.learned[f"decoder.{name}"] for name in _DECODER))
        problem = self._moving()
        if (growth := problem.growth) is not None:
            level = {"levels": problem.example.new_zeros(problem.grid.num_steps)}
            rate = Rate.of(section("rate", self.learned) or level, growth.known, problem.grid)
            problem = replace(problem, growth=replace(growth, fitted=rate))
        if (paths := self._paths()) is not None:
            self.bridges = StoredPaths(problem, paths)
            if self.series:
                first, last = (
                    Free(*problem.example.shape, points=x) for x in (paths[0], paths[-1])
                )
                return replace(problem, initial=first, terminal=last)
        for index in problem.free_ends:
            end = Free(*problem.example.shape, points=self.learned[f"cloud.{index}"])
            problem = replace(problem, terminal=end) if index else replace(problem, initial=end)
        return problem

    def fitted(self, problem: Problem) -> BridgeModel:
        """Return the model of the result, given what :meth:`apply` returned."""
        model, learned = derived.fitted(self.model, problem), self._learned_dynamics()
        return model if learned is None else derived.governed(model, learned)

    @property
    def unexplained(self) -> dict[str, float]:
        """The share of the change between snapshots that each family tried has left."""
        return {name: float(value) for name, value in section("tried", self.learned).items()}

    def _paths(self) -> Tensor | None:
        learned = self._learned_dynamics()
        return None if learned is None else learned.paths

    def _guess_states(self) -> Clouds:
        """Return rough clouds, and set the scale by them. A series needs them at few times."""
        problem, declared = in_windows(self.problem), self.declared
        simulated = self.series or self.model.follows_its_dynamics
        if simulated and declared.initial is not None and declared.diffusion is not None:
            self.learned |= {"spread": problem.spread, "diffusion": problem.spread}  # unused
            return {}
        if self.series:
            every = self.model.snapshots
            some = list(every)[:: math.ceil(len(every) / _GUESSED)]
            problem = replace(problem, snapshots={index: every[index] for index in some})
        rough, self.learned["spread"], self.learned["diffusion"] = rough_clouds(problem)
        return rough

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

    def _learn_constants(self, learner: Learner) -> None:
        """Learn the dynamics and all constants, unless they are known already."""
        model, dynamics, rough, has_start = (
            self.model,
            self.dynamics,
            learner.rough,
            learner.declares_start,
        )
        kept = isinstance(self.settings.initial_drift, Bridge) and dynamics is None
        searches = model.reference_is_open and (self.families or dynamics) and not kept
        if model.learned is not None or not (self.series or model.prior is not None or searches):
            return
        estimate: Estimate | None
        with seeded(0, int(torch.initial_seed() % 2**31)):  # so that it moves no other stream
            if self.given is not None:
                estimate = self.given(learner)
            elif isinstance(dynamics, str) or (dynamics is None and model.reference_is_open):
                estimate = learner.learn_family(dynamics, self.families)
            else:
                estimate = learner.learn(dynamics)
        scores = {k: self.problem.spread.new_tensor(v) for k, v in learner.unexplained.items()}
        self.learned |= prefixed("tried", scores)
        if estimate is None:
            return
        self.learned |= prefixed("dynamics", estimate.tensors())
        self.clouds = None
        if model.follows_its_dynamics:
            start = None if has_start else learner.clouds.get(0, rough.get(0))
            with seeded(0, int(torch.initial_seed() % 2**31), 1):
                self.learned |= prefixed("dynamics.states", new_individuals(self._moving(), start))
            self._learned = None
        elif learner.clouds:
            problem = in_windows(self._moving())
            problem = replace(problem, initial=learner.clouds[0]) if has_start else problem
            known = {
                k: v
                for k, v in learner.clouds.items()
                if k in (0, problem.grid.num_steps, *problem.snapshots)
            }
            self.clouds = find_clouds(problem, known, predicted=True)

    def _learned_dynamics(self) -> Learned | None:
        if self._learned is None and (tensors := section("dynamics", self.learned)):
            program = None if isinstance(self.dynamics, str) else self.dynamics
            states = marginals.typical_points(self.problem.terminal, 32)
            estimate, name = Estimate.of(tensors), program_name(program)
            self._learned = Learned.of(
                estimate, name, program, states, self.problem.grid, self.problem.space
            )
        return self._learned or self.model.learned

    def _moving(self) -> Problem:
        """Return the problem with the scale and the dynamics that are known so far."""
        problem, learned = self._scaled(), self._learned_dynamics()
        if learned is None or learned is self.model.learned:
            return problem
        if problem.growth is not None and learned.growth is not None:
            problem = replace(problem, growth=replace(problem.growth, known=learned.growth))
        constants = learned.estimate.instrument
        return replace(
            problem,
            reference=learned.kernel(problem.reference, problem.spread, problem.grid),
            snapshots=by_index(item.given(constants) for item in problem.all_snapshots),
            assumed=False,
            learned=learned,
        )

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
