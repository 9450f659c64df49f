"""What training recorded."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class HalfIteration:
    """One filter pass in ``direction``, and the fit of the opposite drift to its particles."""

    iteration: int
    direction: str
    noise_factor: float  # κ; the largest, where it differs between times
    ess: list[float]  # one per observation time
    sinkhorn_error: list[float]
    sinkhorn_steps: list[int]
    loss: list[float]  # averaged over stretches of training steps
    seconds: float
    power: float = 1.0  # how much of the likelihoods that count once is applied by now; the least


@dataclass
class History:
    """The record of a fit. Iterating over it gives the half-iterations.

    Attributes:
        observation_times: The times that each ``ess`` refers to.
        passes: Two half-iterations per iteration.
        warm_start_loss: The warm start's loss, averaged over stretches of steps.
        scores: The held-back score by iteration, where 0 is the warm start. Lower is better.
        best_iteration: The iteration whose drifts the bridge holds.
        stopped: Why training ended.
    """

    observation_times: list[float] = field(default_factory=list)
    passes: list[HalfIteration] = field(default_factory=list)
    warm_start_loss: list[float] = field(default_factory=list)
    scores: dict[int, float] = field(default_factory=dict)
    best_iteration: int | None = None
    stopped: str = "running"

    def __iter__(self) -> Iterator[HalfIteration]:
        return iter(self.passes)

    def __len__(self) -> int:
        return len(self.passes)

    def __getitem__(self, index: int) -> HalfIteration:
        return self.passes[index]

    @property
    def iterations(self) -> int:
        """The number of whole iterations that were run."""
        return len(self.passes) // 2

    def ess(self, direction: str = "forward") -> list[list[float]]:
        """Return the filter's ESS by iteration and observation time."""
        return [item.ess for item in self.passes if item.direction == direction]

    def power(self, iteration: int | None) -> float:
        """Return how much of the likelihoods that count once was applied after an iteration."""
        return (
            0.0 if iteration is None else self.passes[2 * iteration - 1].power if iteration else 1.0
        )

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, which JSON can hold."""
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "History":
        """Invert :meth:`to_dict`."""
        passes = [HalfIteration(**item) for item in data["passes"]]
        scores = {int(iteration): score for iteration, score in data["scores"].items()}
        return cls(**{**data, "passes": passes, "scores": scores})
