"""What training recorded."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class HalfIteration:
    """One filter pass, and the fit of the opposite drift to its particles.

    Attributes:
        iteration: From 1.
        direction: That of the filter.
        noise_factor: κ, by which the observations' noise was multiplied; the largest, if several.
        ess: The filter's effective sample size at each observation time.
        sinkhorn_error: That of the resampler at each of those times, like ``sinkhorn_steps``.
        loss: The mean-matching loss, averaged over stretches of training steps.
        seconds: How long it took.
        power: The progress of tempering from 0 to 1, for the likelihood that has come least far.
        powers: The exponent of each tempered likelihood by now, by its set's name and its time.

    Example:
        >>> [item.direction for item in bridge.history][:2]
        ['forward', 'backward']
    """

    iteration: int
    direction: str
    noise_factor: float
    ess: list[float]
    sinkhorn_error: list[float]
    sinkhorn_steps: list[int]
    loss: list[float]
    seconds: float
    power: float = 1.0
    powers: dict[str, float] = field(default_factory=dict)


@dataclass
class History:
    """The record of a fit. Iterating over it gives the half-iterations.

    Attributes:
        observation_times: The times that each ``ess`` refers to.
        passes: Two half-iterations per iteration.
        warm_start_loss: The warm start's loss, averaged over stretches of steps. For the closed
            form it is the mixtures' negative log-likelihood, by step of EM.
        scores: The held-back score by iteration, where 0 is the warm start. Lower is better.
        best_iteration: The iteration whose drifts the bridge holds.
        stopped: Why training ended.

    Example:
        >>> bridge.history.observation_times
        [1.0]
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
        """Return the filter's ESS by iteration and observation time.

        Args:
            direction: ``"forward"`` or ``"backward"``.

        Example:
            >>> len(bridge.history.ess()[0])
            1
        """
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
