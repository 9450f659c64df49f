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
from pyro_isb.model.marginals import Free, is_unlearned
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
    """The results of the stages before drift training. Each stage returns an updated copy.

    Attributes:
        plan: The plan that is being run.
        declared: The problem as the model declares it, without the held-back rows.
        posterior: The posterior of the constants; a point mass until it has been learned.
        decoder: The learned parameters of a ``Counts`` likelihood, by name.
        spread: The states' estimated standard deviation within one time, if an end is free.
        diffusion: The default diffusion that was estimated together with ``spread``.
        unexplained: For each family of dynamics that was tried, the fraction of the change between
            snapshots that it does not explain.
        ends: Samples of the states at each free end, by grid index.
        mixtures: The closed-form bridge between Gaussian mixtures, if there is one.
        losses: The negative log-likelihood of those mixtures at each step of EM.
        rate: The tensors of a learned growth rate; empty if ``mixtures`` gives the rate.
        guesses: Rough samples of the states by grid index, if an end is free. Not checkpointed.
        clouds: The cache of :meth:`find_clouds`. Not checkpointed.
        bridges: The paths on which the warm start regresses, if a stage has already built them. Not
            checkpointed.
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
        """The declared problem with the estimated spread and diffusion, at the posterior's mode."""
        reference = replace(self.declared.reference, **self._estimated_diffusion)
        return replace(self.declared, spread=self._spread, reference=reference).under(
            self.posterior
        )

    @cached_property
    def complete(self) -> Problem:
        """The problem for drift training: at the posterior's mode, with learned ends and growth."""
        ends = {name: Free(*x.shape[1:], points=x) for name, x in self._named_ends.items()}
        return with_rate(replace(self.problem, **ends), self.rate, self.mixtures)

    @property
    def settings(self) -> Settings:
        """The plan's settings, except that ``smooth_mean`` defaults to off under a reference drift.

        That option makes the warm start's mean follow a spline through the snapshots' means.
        """
        has_drift = (
            self.plan.options.smooth_mean is None and self.problem.reference.drift is not None
        )
        return replace(self.plan.settings, smooth_mean=False) if has_drift else self.plan.settings

    @property
    def grows_in_closed_form(self) -> bool:
        """Whether the closed-form bridge between mixtures gives the growth rate, with no network.

        Mixtures taken from an earlier bridge do so only if it was fitted to the same model and had
        no rate network itself.
        """
        earlier = self.plan.options.earlier
        has_rates = earlier is None or (earlier.model is self.plan.model and not earlier.rate)
        return self.mixtures is not None and has_rates

    def find_clouds(self) -> Clouds:
        """Return samples of the latent states at both ends and each observed time, by grid index.

        They are inferred on the first call and cached.
        """
        if not self.clouds:
            self.clouds.update(find_clouds(in_windows(self.problem), self.guesses))
        return self.clouds

    def completed_model(self) -> BridgeModel:
        """Return the model with its learned free ends, and a frozen copy of any ``Counts``.

        ``Counts`` is the likelihood whose parameters a fit learns in place. The model also gets the
        estimated spread of the states and default diffusion.
        """
        model = self.plan.model
        changes: dict[str, object] = {
            name: Free(*x.shape[1:], points=model.space.seamless.outward(x))
            for name, x in self._named_ends.items()
            if isinstance(getattr(model, name), Free)
        }
        if any(isinstance(item.likelihood, Counts) for item in model.observations):
            changes["observations"] = observations = list(map(copy.copy, model.observations))
            for item in (item for item in observations if isinstance(item.likelihood, Counts)):
                item.likelihood = copy.deepcopy(item.likelihood)  # safe from later fits
                item.likelihood.learn = False  # type: ignore[union-attr]
        layout = replace(
            model.layout,
            spread=self._spread,
            fixed={**model.layout.fixed, **self._estimated_diffusion},
        )
        return redeclare(model, layout=layout, **changes) if changes else model

    def with_estimate(self, estimate: Estimate) -> "Prepared":
        """Return a copy whose posterior of the constants is built from ``estimate``.

        The cached samples of the latent states are dropped, since they depend on it.
        """
        problem, search = self.declared, self.plan.search
        program = self.plan.known.program if search is None else search.program
        states = marginals.typical_points(problem.terminal, 32)
        posterior = Posterior.of(
            estimate, program_name(program), program, states, problem.grid, problem.space
        )
        return replace(self, posterior=posterior, clouds={})

    def tensors(self) -> Tensors:
        """Return the learned results as named tensors, for a checkpoint or a broadcast."""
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
        """Return a copy with the results in ``tensors``, the output of :meth:`tensors`.

        The parameters of a learned ``Counts`` likelihood are also assigned in place.
        """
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
        """Whether an end is free and not learned yet, so the states' scale must be estimated."""
        return is_unlearned(self.declared.initial) or is_unlearned(self.declared.terminal)

    @property
    def _spread(self) -> Tensor:
        """The estimated spread of the states if an end is free, and otherwise the declared one."""
        return self.spread if self.spread is not None and self._is_open else self.declared.spread

    @property
    def _estimated_diffusion(self) -> dict[str, Any]:
        """``{"diffusion": g}`` if an estimated default replaces the reference's, else ``{}``."""
        if (
            self.diffusion is None
            or not self._is_open
            or self.plan.model.given.diffusion is not None
        ):
            return {}
        return {"diffusion": defaults.simplify(self.diffusion)}

    @property
    def _named_ends(self) -> dict[str, Tensor]:
        """The samples of the free ends, keyed by ``"initial"`` or ``"terminal"``."""
        return {"terminal" if index else "initial": x for index, x in self.ends.items()}
