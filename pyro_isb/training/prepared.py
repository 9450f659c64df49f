"""What a fit learns before it trains any drift."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support.files import prefixed, section
from pyro_isb.likelihoods import Counts
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.model import defaults, marginals
from pyro_isb.model.bridge_model import BridgeModel, redeclare
from pyro_isb.model.marginals import Free, is_open
from pyro_isb.model.posterior import Estimate, Posterior, Tensors, program_name
from pyro_isb.model.problem import Problem
from pyro_isb.model.windows import in_windows
from pyro_isb.nn.rate import with_rate
from pyro_isb.training.plan import Plan
from pyro_isb.training.settings import Settings
from pyro_isb.warm_start.bridges import Clouds, ReferenceBridges
from pyro_isb.warm_start.clouds import find_clouds

DECODER = ("loadings", "offsets", "concentration")


@dataclass(frozen=True, eq=False)
class Prepared:
    """The value that the stages of a fit pass on. Each returns it with its own part filled in.

    Attributes:
        declared: The model's problem, less the rows that are held back.
        decoder: The parameters of a learned map from states to counts.
        spread: The states' own, if an end is free; like the ``diffusion`` that is then assumed.
        unexplained: The share of the change between snapshots that each family tried has left.
        ends: States for each free end, by grid index.
        mixtures: The bridge in closed form, if there is one; ``losses`` are those of its EM.
        rate: The tensors of a learned rate of growth, unless the mixtures give it.
        guesses: First guesses of the clouds, if an end is free. This and the two below only save
            work for later stages, so a checkpoint leaves them out.
        clouds: The states at the observed times under :attr:`problem`, once they have been found.
        bridges: Those through the clouds, if a stage has needed them.
    """

    plan: Plan
    declared: Problem
    posterior: Posterior
    decoder: Tensors = field(default_factory=dict)
    spread: Tensor | None = None
    diffusion: Tensor | None = None
    unexplained: dict[str, float] = field(default_factory=dict)
    ends: Clouds = field(default_factory=dict)
    mixtures: MixtureEnsemble | None = None
    losses: list[float] = field(default_factory=list)
    rate: Tensors = field(default_factory=dict)
    guesses: Clouds = field(default_factory=dict)
    clouds: dict[int, Tensor] = field(default_factory=dict)
    bridges: ReferenceBridges | None = None

    @cached_property
    def problem(self) -> Problem:
        """The problem with the scale and the dynamics that are known so far."""
        reference = replace(self.declared.reference, **self._assumed)
        return replace(self.declared, spread=self._spread, reference=reference).under(
            self.posterior
        )

    @cached_property
    def complete(self) -> Problem:
        """That problem with its learned ends and growth too, on which the drifts are trained."""
        ends = {name: Free(*x.shape[1:], points=x) for name, x in self._named_ends.items()}
        return with_rate(replace(self.problem, **ends), self.rate, self.mixtures)

    @property
    def settings(self) -> Settings:
        """The plan's, in which a drift that was learned takes the place of a smooth mean."""
        has_drift = (
            self.plan.options.smooth_mean is None and self.problem.reference.drift is not None
        )
        return replace(self.plan.settings, smooth_mean=False) if has_drift else self.plan.settings

    @property
    def grows_in_closed_form(self) -> bool:
        """Whether the mixtures were fitted to this model, so that they give its learned rate."""
        earlier = self.plan.options.earlier
        has_rates = earlier is None or (earlier.model is self.plan.model and not earlier.rate)
        return self.mixtures is not None and has_rates

    def find_clouds(self) -> Clouds:
        """Return the states at the observed times, which are found when they are first needed."""
        if not self.clouds:
            self.clouds.update(find_clouds(in_windows(self.problem), self.guesses))
        return self.clouds

    def completed_model(self) -> BridgeModel:
        """Return the declared model, with any free ends and any map to counts filled in."""
        model = self.plan.model
        changes: dict[str, object] = {
            name: Free(*x.shape[1:], points=model.space.seamless.outward(x))
            for name, x in self._named_ends.items()
            if isinstance(getattr(model, name), Free)
        }
        if any(isinstance(item.likelihood, Counts) for item in model.observations):
            changes["observations"] = observations = list(map(copy.copy, model.observations))
            for item in (item for item in observations if isinstance(item.likelihood, Counts)):
                item.likelihood = copy.deepcopy(item.likelihood)  # which a later fit cannot change
                item.likelihood.learn = False  # type: ignore[union-attr]
        layout = replace(
            model.layout, spread=self._spread, fixed={**model.layout.fixed, **self._assumed}
        )
        return redeclare(model, layout=layout, **changes) if changes else model

    def with_estimate(self, estimate: Estimate) -> "Prepared":
        """Return this value under a posterior of the planned dynamics, with no clouds yet."""
        problem, search = self.declared, self.plan.search
        program = self.plan.known.program if search is None else search.program
        states = marginals.typical_points(problem.terminal, 32)
        posterior = Posterior.of(
            estimate, program_name(program), program, states, problem.grid, problem.space
        )
        return replace(self, posterior=posterior, clouds={})

    def tensors(self) -> Tensors:
        """Return what a checkpoint holds, and what one process sends to the others."""
        scale = {"spread": self.spread, "diffusion": self.diffusion}
        shares = {k: torch.tensor(v, device="cpu") for k, v in self.unexplained.items()}
        return (
            prefixed("decoder", self.decoder)
            | {name: value for name, value in scale.items() if value is not None}
            | prefixed("dynamics", self.posterior.estimate.tensors())
            | prefixed("tried", shares)
            | prefixed("cloud", {str(index): x for index, x in self.ends.items()})
            | prefixed("mixtures", {} if self.mixtures is None else self.mixtures.tensors())
            | prefixed("rate", self.rate)
        )

    def restored(self, tensors: Tensors) -> "Prepared":
        """Invert :meth:`tensors`."""
        tensors = {name: value.to(self.plan.model.device) for name, value in tensors.items()}
        if self.plan.decoder is not None:
            self.plan.decoder.assign(*(tensors[f"decoder.{name}"] for name in DECODER))
        estimate, mixtures = section("dynamics", tensors), section("mixtures", tensors)
        return replace(
            self.with_estimate(Estimate.of(estimate)) if estimate else self,
            decoder=section("decoder", tensors),
            spread=tensors.get("spread"),
            diffusion=tensors.get("diffusion"),
            unexplained={name: float(share) for name, share in section("tried", tensors).items()},
            ends={int(index): x for index, x in section("cloud", tensors).items()},
            mixtures=MixtureEnsemble.of(mixtures) if mixtures else None,
            rate=section("rate", tensors),
            clouds=self.clouds,
        )

    @property
    def _is_open(self) -> bool:
        """Whether the model could not work out the states' scale, for want of an end."""
        return is_open(self.declared.initial) or is_open(self.declared.terminal)

    @property
    def _spread(self) -> Tensor:
        return self.spread if self.spread is not None and self._is_open else self.declared.spread

    @property
    def _assumed(self) -> dict[str, Any]:
        """The reference's diffusion, if it follows from the scale that was learned."""
        if (
            self.diffusion is None
            or not self._is_open
            or self.plan.model.given.diffusion is not None
        ):
            return {}
        return {"diffusion": defaults.simplify(self.diffusion)}

    @property
    def _named_ends(self) -> dict[str, Tensor]:
        return {"terminal" if index else "initial": x for index, x in self.ends.items()}
