"""The caller's options for a fit, and their validation."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor, nn

from pyro_isb._support.arrays import require_choice, require_count, require_positive
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.schedules import Exponential, Schedule
from pyro_isb.smc.ot_resampler import OTResampler


@dataclass(frozen=True)
class Options:
    """The validated arguments of :func:`fit`, which documents them. ``None`` is the default."""

    iterations: int | None = None
    max_seconds: float | None = None
    warm_start: bool | None = None
    initial_drift: str | Fitted | None = None
    smooth_mean: bool | None = None
    network: nn.Module | None = None
    schedule: Schedule | None = None
    resampler: Callable[[Tensor, Tensor], Tensor] | None = None
    num_particles: int | None = None
    steps: int | None = None
    warm_start_steps: int | None = None
    dynamics_steps: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    refresh_every: int = 500
    loss: str = "exact"
    min_ess: float = 0.05
    held_back: float = 0.1
    keep: str = "best"
    patience: int | None = None
    learn_likelihood: bool = False
    posterior: str | None = None
    growth_penalty: float = 1.0
    cache_megabytes: float = 512

    @classmethod
    def of(cls, recipe: str | None, **given: Any) -> "Options":
        """Return the options of a ``recipe`` such as ``"paper"``, overridden by those ``given``.

        A given value of ``None`` is ignored.
        """
        given = {name: value for name, value in given.items() if value is not None}
        if recipe is None:
            return cls(**given)
        require_choice(recipe, "recipe", ("paper",))
        published: dict[str, Any] = {
            "initial_drift": None if given.get("warm_start") else "zero",
            "iterations": 6,
            "steps": 5000,
            "learning_rate": 0.002,  # of which half-iterations take half
            "loss": "paper",
            "schedule": Exponential(1.0, 1.25),
            "resampler": OTResampler(0.01, correct_shrinkage=False),
            "min_ess": 0.0,
            "held_back": 0.0,
            "keep": "last",
        }
        return cls(**published | given)

    def __post_init__(self) -> None:
        """Raise if an option has an invalid value, or conflicts with another."""
        self._check_start()
        minimums = dict.fromkeys(("steps", "warm_start_steps", "dynamics_steps", "batch_size"), 1)
        minimums |= {"iterations": 0 if self.starts_warm else 1, "num_particles": 2, "patience": 1}
        for name, minimum in minimums.items():
            if getattr(self, name) is not None:
                require_count(getattr(self, name), name, minimum)
        require_count(self.refresh_every, "refresh_every")
        for name in ("learning_rate", "max_seconds"):
            if getattr(self, name) is not None:
                require_positive(getattr(self, name), name)
        require_positive(self.growth_penalty, "growth_penalty")
        require_positive(self.cache_megabytes, "cache_megabytes")
        require_choice(self.loss, "loss", ("exact", "paper"))
        if self.posterior is not None:
            require_choice(self.posterior, "posterior", ("smc", "laplace"))
        require_choice(self.keep, "keep", ("best", "last"))
        if not 0 <= self.held_back <= 0.5:
            raise ValueError(f"`held_back` is a share in [0, 0.5], not {self.held_back}.")
        schedule = self.schedule
        if schedule is not None and (not callable(schedule) or isinstance(schedule, type)):
            raise TypeError("`schedule` must be one such as schedules.Exponential(1.0, 1.25).")

    def given(self) -> dict[str, str]:
        """Return the options that differ from the defaults, each as its repr or its type's name."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {
            name: repr(value) if isinstance(value, int | float | str) else type(value).__name__
            for name, value in values.items()
            if value is not getattr(Options, name) and value != getattr(Options, name)
        }

    @property
    def starts_warm(self) -> bool:
        """Whether the fit begins with the warm start."""
        return self.initial_drift is None if self.warm_start is None else bool(self.warm_start)

    @property
    def earlier(self) -> Fitted | None:
        """The earlier fit that was passed as ``initial_drift``, or ``None``."""
        return self.initial_drift if isinstance(self.initial_drift, Fitted) else None

    def _check_start(self) -> None:
        """Raise if ``initial_drift`` is invalid or conflicts with ``warm_start`` or ``network``."""
        start = self.initial_drift
        if start is not None and self.warm_start:
            raise ValueError("`initial_drift` replaces the warm start; drop `warm_start=True`.")
        if isinstance(start, Fitted):
            if self.network is not None:
                raise ValueError("`initial_drift` brings its own networks; drop `network`.")
        elif start is not None:
            require_choice(start, "initial_drift", ("zero", "reference"))
