"""The settings of a fit: the caller's options, and defaults that depend on the problem."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from pyro_isb._support.arrays import require_positive
from pyro_isb._support.dimensions import FEW_DIMENSIONS
from pyro_isb._support.memory import require_memory
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.likelihoods import Gaussian
from pyro_isb.model import defaults
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.posterior import GIVEN, Posterior, program_name
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.nn.regression import Budget
from pyro_isb.schedules import Exponential
from pyro_isb.smc.ot_resampler import OTResampler
from pyro_isb.training.options import Options

DYNAMICS_STEPS = 400
_MAX_ITERATIONS = 12
_SERIES_STEPS = 300  # of the warm start, if iterations are asked of a fit that stores its paths
_FULL_EFFORT_STEPS = 100  # a shorter warm start also shortens the stages before it
_BYTES_PER_ROW, _BYTES_PER_ENTRY = 8000, 400  # of a batch, with the network's activations


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """The :class:`Options` of a fit, with the defaults for its model filled in.

    Some stay ``None``: ``network`` for the built-in one, ``schedule`` for the rule of
    :meth:`noise_factor`, ``patience`` to run all the iterations, and ``posterior`` to choose by the
    number of constants. The fields that are never ``None`` are redeclared for the type checker.
    """

    iterations: int
    warm_start: bool
    smooth_mean: bool
    resampler: Callable[[Tensor, Tensor], Tensor]
    num_particles: int
    steps: int
    warm_start_steps: int
    dynamics_steps: int
    batch_size: int
    learning_rate: float

    def __post_init__(self) -> None:
        """Skip the validation in :class:`Options`, which the caller's values have passed."""

    def noise_factor(self, iteration: int, snapshot: Snapshot) -> float:
        """Return κ in an iteration: the filter divides the snapshot's log-likelihood by κ².

        A ``schedule`` gives κ directly. Otherwise κ is 1 for a large sample, which is matched as a
        marginal, and for a likelihood that tempering applies only once. Any other likelihood is
        applied again in every filter pass, so iteration ``l`` uses ``κ = 1.5^(l − 1)`` to keep its
        total power ``Σ 1 / κ²`` finite. After a warm start, which has already applied it once, κ is
        doubled, so that the passes add a power under 1.
        """
        if self.schedule is not None:
            return self.schedule(iteration)
        if snapshot.is_large_sample or snapshot.is_conditioned_once:
            return 1.0
        return Exponential(2.0 if self.warm_start else 1.0, 1.5)(iteration)

    @property
    def effort(self) -> float:
        """The fraction of their usual steps that the stages before the warm start take.

        It is ``min(1, warm_start_steps / 100)``, or 1 with no warm start. A very short warm start
        could not use accurate estimates of the states anyway.
        """
        return min(1.0, self.warm_start_steps / _FULL_EFFORT_STEPS) if self.warm_start else 1.0

    def warm_start_budget(self) -> Budget:
        """Return the steps, batch size and learning rate of the warm start's regression."""
        return Budget(self.warm_start_steps, self.batch_size, self.learning_rate)

    def budget(self) -> Budget:
        """Return the steps, batch size and learning rate of one half-iteration's regression.

        The learning rate is scaled by 0.03 after a warm start, by 0.3 from an earlier bridge, and
        by 0.5 from scratch.
        """
        scale = 0.03 if self.warm_start else 0.3 if isinstance(self.initial_drift, Fitted) else 0.5
        return Budget(self.steps, self.batch_size, scale * self.learning_rate, self.refresh_every)

    def describe(self, model: BridgeModel, problem: Problem) -> dict[str, Any]:
        """Return the settings as JSON values, with the diffusion, dynamics and noise in use."""
        settings = {item.name: _plain(getattr(self, item.name)) for item in fields(self)}
        diffusion = problem.reference.diffusion
        varies = "the state" if problem.reference.noise_varies else "time"
        programs = {item.name: item.program for item in problem.all_snapshots}
        noises = {
            name: _plain(program.constants.get(f"{program.prefix}scale", program.likelihood.scale))
            for name, program in programs.items()
            if isinstance(program.likelihood, Gaussian)
        }
        return settings | {
            "diffusion": f"a function of {varies}" if callable(diffusion) else _plain(diffusion),
            "dynamics": _dynamics_name(model, problem.posterior),
            "observation_noise": noises,
            "epsilon": getattr(self.resampler, "epsilon", None),
            "spread": _plain(problem.spread),
        }


def resolve(
    options: Options, model: BridgeModel, processes: int, *, stores_paths: bool
) -> Settings:
    """Return ``options`` with defaults for ``model`` filled in, or raise if they do not suit it.

    ``processes`` is the number of ranks that share the fit. ``stores_paths`` says that the result
    is paths of the dynamics, so that by default no iteration is run.
    """
    values = _defaults(options, model, processes, stores_paths)
    values |= {name: value for name, value in vars(options).items() if value is not None}
    values["warm_start"] = options.starts_warm
    if options.resampler is None:  # ε follows N^(−2/d), the squared gap between particles
        squared_gap = values["num_particles"] ** (-2 / model.event_shape.numel())
        values["resampler"] = OTResampler(epsilon=round(min(max(squared_gap / 4, 0.005), 0.02), 4))
    settings = Settings(**values)
    _check(settings, model)
    return settings


def _defaults(
    options: Options, model: BridgeModel, processes: int, stores_paths: bool
) -> dict[str, Any]:
    """Return the default value of each option that depends on the model, by name.

    ``processes`` is the number of ranks that share the fit. ``stores_paths`` says that the result
    is paths of the dynamics, and not of a trained drift.
    """
    image = is_image(model.example)
    warm = options.starts_warm
    scratch = not warm and not isinstance(options.initial_drift, Fitted)
    plain = model.growth is None and not model.tracks  # a spline mean would distort either
    segments = len(model.snapshots) + 1
    snapshots = model.all_snapshots
    plentiful = bool(snapshots) and all(item.is_large_sample for item in snapshots)
    # A step of the MLP is hardly quicker on half a batch, so ranks take fewer and larger steps.
    batch_multiple = min(processes, 2) if options.batch_size is None and not image else 1
    warm_start_steps = 2000 if image else min(max(1000 + 125 * segments, 1500), 3000)
    plentiful_states = plentiful and all(item.states is not None for item in snapshots)
    # The warm start already fits large snapshots of states, tracks, and large snapshots under
    # declared dynamics. There the iterations get a light budget, unless they are asked for.
    warm_start_suffices = (
        plentiful_states or bool(model.tracks) or (plentiful and model.program is not None)
    )
    light = warm and warm_start_suffices and options.iterations is None and not image
    particles = 256 if image or light else max(250, 1000 // processes)
    if light and model.event_shape.numel() <= FEW_DIMENSIONS:
        clouds = len({item.index for item in snapshots if item.is_large_sample})
        warm_start_steps = min(warm_start_steps, 275 * max(clouds + 1, 4))
    smoothed = warm and stores_paths and options.schedule is None
    steps = 30 if light else 600 if scratch or not (warm or image) else 200
    return {
        "iterations": 0 if smoothed else _MAX_ITERATIONS,
        "initial_drift": None if warm else "reference",
        "smooth_mean": warm and plain and model.reference_is_open and plentiful,
        "num_particles": particles,
        "steps": steps // batch_multiple,
        "warm_start_steps": (_SERIES_STEPS if smoothed else warm_start_steps) // batch_multiple,
        "dynamics_steps": DYNAMICS_STEPS,
        "batch_size": (64 if image else 256) * batch_multiple,
        "learning_rate": 2e-3 if image else 8e-3,
        "patience": None if options.iterations is not None else 1 if warm else 2,
    }


def _check(settings: Settings, model: BridgeModel) -> None:
    """Raise or warn if the settings conflict with the model, or a batch would not fit in RAM.

    A noise ``schedule`` must also be positive in every iteration.
    """
    if isinstance(settings.initial_drift, Fitted):
        old = settings.initial_drift.model
        if settings.initial_drift.drifts is None:
            raise ValueError(
                "`initial_drift` is a fit whose paths follow its dynamics, so it has no learned "
                "drift to start from. Drop it, or pass its program as the model's `dynamics`."
            )
        if (old.event_shape, old.time_span) != (model.event_shape, model.time_span):
            raise ValueError(
                f"`initial_drift` has states {list(old.event_shape)} over {old.time_span}, but "
                f"the model has {list(model.event_shape)} over {model.time_span}. Use the same."
            )
    if settings.smooth_mean and model.growth is not None:
        raise ValueError("`smooth_mean` does not work with `growth`; drop one of them.")
    if model.tracks and (settings.smooth_mean or isinstance(settings.initial_drift, str)):
        warnings.warn(
            "Tracked `individuals` are paired by the warm start, and replace `smooth_mean`. Keep "
            "both options at their defaults, or pass individual=False to the reader.",
            stacklevel=6,
        )
    if settings.schedule is not None:
        for iteration in range(1, min(settings.iterations, 1000) + 1):
            require_positive(settings.schedule(iteration), f"schedule({iteration})")
    per_row = _BYTES_PER_ROW + _BYTES_PER_ENTRY * model.event_shape.numel()
    request = f"A batch of {settings.batch_size:,}"
    require_memory(per_row * settings.batch_size, request, "Lower `batch_size`.")


def is_image(state: Tensor) -> bool:
    """Whether a state looks like ``[height, width]`` or ``[channels, height, width]``."""
    return state.dim() in (2, 3) and min(state.shape[-2:]) >= 8


def _dynamics_name(model: BridgeModel, posterior: Posterior) -> str:
    """Return the name under which the learned, declared or default dynamics are reported."""
    if posterior.name != GIVEN:
        return posterior.name
    if model.program is not None:
        return program_name(model.dynamics)
    return str(model.dynamics or "brownian") if model.reference_is_open else GIVEN


def _plain(value: Any) -> Any:
    """Return a setting as a value that JSON can hold. Objects become their repr or their name."""
    if isinstance(value, Fitted):
        return "Bridge"
    if isinstance(value, Tensor):
        value = defaults.simplify(value.detach())
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "__dataclass_fields__"):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)
