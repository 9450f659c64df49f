"""The check of a series or of tracks: whether each reading follows from the earlier ones."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyro_isb._support.arrays import Times
from pyro_isb.fitted.fitted import Fitted

_STANDARD_ERRORS = 3.5
_TOLERATED_CORRELATION, _TOLERATED_SPREAD = 0.25, 1.3


@dataclass(frozen=True, eq=False)
class Residuals:
    """One set's one-step residuals ``[rows, width]``, in order of individual and then of time."""

    name: str
    values: np.ndarray
    times: Times
    owners: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted) -> Iterator["Residuals"]:
        """Yield those of each set for which the fit has recorded any."""
        recorded, model = fitted.posterior.estimate.residuals, fitted.model
        for name, item in zip(model.observation_names, model.observations, strict=True):
            if name in recorded:
                values, tracked = recorded[name].cpu().numpy(), item.individuals
                times = item.times.numpy() if tracked is None else tracked.times
                owners = np.zeros(len(item), int) if tracked is None else tracked.codes
                rows = np.flatnonzero(~np.isnan(values).all(1))
                rows = rows[np.lexsort((times[rows], owners[rows]))]
                yield cls(name, values[rows], times[rows], owners[rows])

    @property
    def spread(self) -> float:
        """Their root mean square, which should be one."""
        return float(np.sqrt(np.nanmean(self.values**2)))

    @property
    def neighbours(self) -> np.ndarray:
        """The pairs ``[2, n]`` of an entry and the same one at the individual's next reading."""
        rows = np.flatnonzero(np.diff(self.owners) == 0)
        pairs = np.stack([self.values[rows].ravel(), self.values[rows + 1].ravel()])
        return pairs[:, ~np.isnan(pairs).any(0)]

    @property
    def correlation(self) -> float:
        """That of those pairs, which should be zero."""
        first, second = self.neighbours
        return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30))

    def faults(self) -> list[str]:
        """Say what is clearly off, beyond what chance would give."""
        chance = _STANDARD_ERRORS / math.sqrt(
            max(1, min(len(self.values), self.neighbours.shape[1]))
        )
        signs = {
            f"neighbours correlate at {self.correlation:.2f}": abs(self.correlation)
            > max(_TOLERATED_CORRELATION, chance),
            f"they are {self.spread:.1f} times too large": self.spread
            > max(_TOLERATED_SPREAD, 1 + chance),
        }
        return [f"{self.name!r} ({text})" for text, applies in signs.items() if applies]
