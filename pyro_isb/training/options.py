"""The options of a fit: their validation, and the defaults that depend on the problem."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor, nn

from pyro_isb._arrays import require_choice, require_count, require_positive
from pyro_isb._memory import require_memory
from pyro_isb.bridge import Bridge
from pyro_isb.model import defaults
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.likelihoods import Gaussian
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.ot_resampler import OTResampler
from pyro_isb.training.regression import Budget
from pyro_isb.training.schedules import Exponential, Schedule

_MOST_ITERATIONS = 12
_BYTES_PER_ROW, _BYTES_PER_ENTRY = 8000, 400  # of a batch, with the network's activations


@dataclass
class Options:
    """The arguments of :func:`fit`, which documents them. :meth:`resolve` fills in each None."""

    iterations: Any
    warm_start: Any
    initial_drift: Any
    smooth_mean: Any
    network: nn.Module | None
    schedule: Schedule | None
    resampler: Callable[[Tensor, Tensor], Tensor] | None
    num_particles: Any
    steps: Any
    warm_start_steps: Any
    batch_size: Any
    learning_rate: Any
    refresh_every: int
    loss: str
    min_ess: float
    held_back: float
    keep: str
    patience: Any
    learn_likelihood: bool
    cache_megabytes: float

    def resolve(self, model: BridgeModel, processes: int) -> None:
        """Choose what the caller left open, and check everything."""
        self._resolve_start(model)
        image, warm = is_image(model), self.warm_start
        scratch = not warm and not isinstance(self.initial_drift, Bridge)
        if self.patience is None and self.iterations is None:
            self.patience = 1 if warm else 2
        segments = len(model.snapshots) + 1
        plentiful = [item.is_distribution for item in model.all_snapshots]
        chosen: dict[str, Any] = {
            "smooth_mean": warm and model._reference_is_open and any(plentiful) and all(plentiful),
            "iterations": _MOST_ITERATIONS,
            "num_particles": 256 if image else max(250, 1000 // processes),
            "steps": 600 if scratch or not (warm or image) else 200,
            "warm_start_steps": 2000 if image else min(max(1000 + 125 * segments, 1500), 3000),
            "batch_size": 64 if image else 256,
            "learning_rate": 2e-3 if image else 8e-3,
        }
        if self.batch_size is None and not image:
            # A step of the MLP is cheaper than a message, so take fewer steps on larger batches.
            share = min(processes, 2)
            chosen["batch_size"] *= share
            for name in ("steps", "warm_start_steps"):
                chosen[name] //= share
        for name, value in chosen.items():
            if getattr(self, name) is None:
                setattr(self, name, value)
        self._check()
        per_row = _BYTES_PER_ROW + _BYTES_PER_ENTRY * model.event_shape.numel()
        request = f"A batch of {self.batch_size:,}"
        require_memory(per_row * self.batch_size, request, "Lower `batch_size`.")
        if self.resampler is None:
            # A blur of about the gap between neighbouring particles.
            gap = self.num_particles ** (-2 / model.event_shape.numel())
            self.resampler = OTResampler(epsilon=round(min(max(gap / 4, 0.005), 0.02), 4))

    def _resolve_start(self, model: BridgeModel) -> None:
        start = self.initial_drift
        if start is not None and self.warm_start:
            raise ValueError("`initial_drift` replaces the warm start; drop `warm_start=True`.")
        self.warm_start = start is None if self.warm_start is None else bool(self.warm_start)
        if isinstance(start, Bridge):
            old = start.model
            if (old.event_shape, old.time_span) != (model.event_shape, model.time_span):
                raise ValueError(
                    f"`initial_drift` has states {list(old.event_shape)} over {old.time_span}, but "
                    f"the model has {list(model.event_shape)} over {model.time_span}. Use the same."
                )
            if self.network is not None:
                raise ValueError("`initial_drift` brings its own networks; drop `network`.")
        elif start is not None:
            require_choice(start, "initial_drift", ("zero", "reference"))
        elif not self.warm_start:
            self.initial_drift = "reference"

    def _check(self) -> None:
        require_count(self.iterations, "iterations", minimum=0 if self.warm_start else 1)
        for name in ("steps", "warm_start_steps", "batch_size", "refresh_every"):
            require_count(getattr(self, name), name)
        require_count(self.num_particles, "num_particles", minimum=2)
        if self.patience is not None:
            require_count(self.patience, "patience")
        require_positive(self.learning_rate, "learning_rate")
        require_positive(self.cache_megabytes, "cache_megabytes")
        require_choice(self.loss, "loss", ("exact", "paper"))
        require_choice(self.keep, "keep", ("best", "last"))
        if not 0 <= self.held_back <= 0.5:
            raise ValueError(f"`held_back` is a share in [0, 0.5], not {self.held_back}.")
        if self.schedule is not None:
            if not callable(self.schedule) or isinstance(self.schedule, type):
                raise TypeError("`schedule` must be one such as schedules.Exponential(1.0, 1.25).")
            for iteration in range(1, min(self.iterations, 1000) + 1):
                require_positive(self.schedule(iteration), f"schedule({iteration})")

    def noise_factor(self, iteration: int, snapshot: Snapshot) -> float:
        """Return κ for one snapshot.

        By default a snapshot that is matched as a distribution needs none. For any other, each
        pass multiplies the likelihood in again with the power 1/κ², and those powers have a finite
        sum: under one after a warm start, which has already applied it once.
        """
        if self.schedule is not None:
            return self.schedule(iteration)
        if snapshot.is_distribution:
            return 1.0
        return Exponential(2.0 if self.warm_start else 1.0, 1.5)(iteration)

    def warm_start_budget(self) -> Budget:
        return Budget(self.warm_start_steps, self.batch_size, self.learning_rate)

    def budget(self) -> Budget:
        """Return the budget of a half-iteration; drifts that are already trained move gently."""
        share = 0.03 if self.warm_start else 0.3 if isinstance(self.initial_drift, Bridge) else 0.5
        return Budget(self.steps, self.batch_size, share * self.learning_rate, self.refresh_every)

    def describe(self, model: BridgeModel) -> dict[str, Any]:
        """Return the options, and what the model chose from the data, as plain values."""
        settings = {item.name: _plain(getattr(self, item.name)) for item in fields(self)}
        varying = callable(model.diffusion)
        noises = {
            item.name: _plain(item.program.likelihood.scale)
            for item in model.all_snapshots
            if isinstance(item.program.likelihood, Gaussian)
        }
        return settings | {
            "diffusion": "a function of time" if varying else _plain(model.diffusion),
            "observation_noise": noises,
            "epsilon": getattr(self.resampler, "epsilon", None),
            "spread": _plain(model.spread),
        }


def is_image(model: BridgeModel) -> bool:
    """Whether states look like ``[height, width]`` or ``[channels, height, width]``."""
    return len(model.event_shape) in (2, 3) and min(model.event_shape[-2:]) >= 8


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        value = defaults.simplify(value.detach())
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "__dataclass_fields__"):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)
