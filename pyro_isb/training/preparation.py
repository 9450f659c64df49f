"""What a fit learns before it trains any drift: likelihoods, the scale, and the clouds."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from pyro_isb._support.parallel import World
from pyro_isb.bridge import Bridge
from pyro_isb.learning.decoder import decoder_of, learn_decoder
from pyro_isb.learning.likelihoods import ascend, likelihood_parameters
from pyro_isb.likelihoods import Counts
from pyro_isb.model import defaults
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.marginals import Free, is_open
from pyro_isb.model.problem import Problem
from pyro_isb.model.windows import in_windows
from pyro_isb.training.progress import Progress
from pyro_isb.training.settings import Settings
from pyro_isb.warm_start.clouds import find_clouds
from pyro_isb.warm_start.free_ends import rough_clouds

_DECODER = ("loadings", "offsets", "concentration")
_MOST_ROUNDS = 8  # of EM
_SETTLED = 0.002  # gain in log-likelihood per row


@dataclass(eq=False)
class Preparation:
    """Turns the declared problem into one whose ends and likelihoods are all known.

    ``learned`` is everything that this takes, so a resumed fit need not learn it again.
    """

    model: BridgeModel
    problem: Problem
    settings: Settings
    learned: dict[str, Tensor] = field(default_factory=dict)
    clouds: dict[int, Tensor] | None = None

    def __post_init__(self) -> None:
        self.decoder = decoder_of(self.problem)
        wanted = self.settings.learn_likelihood
        self.parameters = likelihood_parameters(self.problem) if wanted else []
        if wanted and not self.parameters and self.decoder is None:
            raise ValueError(
                "`learn_likelihood=True`, but no likelihood has a parameter. Use pyro.param, a "
                "module, or a ready likelihood with learn=True."
            )

    def learn(self, world: World, progress: Progress) -> None:
        """Learn from the problem's rows. Every rank does so, and then takes the first's result."""
        problem = self.problem
        rough: dict[int, Tensor] = {}
        if self.decoder is not None:
            progress.note("learning the map from states to counts")
            self._learn_decoder(self.decoder)
        if problem.free_ends:
            progress.note("finding the states")
            rough, self.learned["spread"], self.learned["diffusion"] = rough_clouds(
                in_windows(problem)
            )
            problem = self._scaled()
        if problem.free_ends or self.parameters:
            joined = in_windows(problem)
            self.clouds = find_clouds(joined, rough)
            for _ in range(_MOST_ROUNDS if self.parameters else 0):
                gain = ascend(self.parameters, joined, self.clouds)
                self.clouds = find_clouds(joined, rough)
                if gain < _SETTLED:
                    break
            self.learned |= {f"cloud.{index}": self.clouds[index] for index in problem.free_ends}
        world.copy_from_first([*self.learned.values(), *self.parameters])

    def apply(self) -> Problem:
        """Return the problem with all that was learned."""
        if self.decoder is not None:
            self.decoder.assign(*(self.learned[f"decoder.{name}"] for name in _DECODER))
        problem = self._scaled()
        for index in problem.free_ends:
            end = Free(*problem.example.shape, points=self.learned[f"cloud.{index}"])
            problem = replace(problem, terminal=end) if index else replace(problem, initial=end)
        return problem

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
