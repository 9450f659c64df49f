"""What other arms predict for a condition: their clouds' quantiles, interpolated between doses.

Interpolating quantiles moves a cloud, where mixing the clouds would split it. Each coordinate is
taken by itself, and their joint shape is that of the nearest arm.
"""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows, seeded

POINTS = 1000  # of a predicted cloud
_WIDTHS = (0.0, 0.7, 1.2, 2.0)  # of the smoothing, in typical gaps between doses; 0 for none


@dataclass(frozen=True, eq=False)
class QuantileCloud:
    """Points as each coordinate's quantiles ``[POINTS, d]``, and each point's ranks among them."""

    quantiles: Tensor
    ranks: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "QuantileCloud":
        x = flatten(points).double()
        places = ((torch.arange(POINTS, device=x.device) + 0.5) * len(x) / POINTS - 0.5).clamp_min(
            0
        )
        ranked, below = x.sort(0).values, places.long()
        above, shares = (below + 1).clamp_max(len(x) - 1), (places - below).double()[:, None]
        with seeded(0):
            some = x[draw_rows(len(x), POINTS, x.device)]
        return cls(ranked[below].lerp(ranked[above], shares), some.argsort(0).argsort(0))

    @property
    def points(self) -> Tensor:
        return self.quantiles.sort(0).values.gather(0, self.ranks)

    def distance(self, other: "QuantileCloud") -> Tensor:
        """Return the one-dimensional W1 of each coordinate."""
        return (self.quantiles.sort(0).values - other.quantiles).abs().mean(0)


Course = Mapping[float, QuantileCloud]
"""An arm's clouds, by time."""


def blend(clouds: Sequence[QuantileCloud], weights: Any) -> QuantileCloud:
    """Return the weighted mean of some clouds, within the range that they cover."""
    every = torch.stack([cloud.quantiles for cloud in clouds])
    mean = torch.tensordot(every.new_tensor(weights), every, 1)
    return QuantileCloud(
        mean.clamp(every.amin((0, 1)), every.amax((0, 1))), clouds[int(np.argmax(weights))].ranks
    )


def are_numbers(labels: Any) -> bool:
    """Whether all the labels are numbers, between which one can interpolate."""
    return all(isinstance(label, numbers.Real) and not isinstance(label, bool) for label in labels)


@dataclass(frozen=True, eq=False)
class Interpolator:
    """Predicts a condition's clouds from the courses of other arms.

    Attributes:
        width: Of a local linear smoother over the doses; at 0 only the two neighbours count.
    """

    courses: Mapping[Any, Course]
    width: float = 0.0

    @classmethod
    def tuned(cls, courses: Mapping[Any, Course]) -> "Interpolator":
        """Return the one that best predicts each inner arm from the others."""
        inner = sorted(courses)[1:-1] if are_numbers(courses) else []
        options = [cls(courses, width) for width in _WIDTHS[: 1 + 3 * (len(inner) > 2)]]
        return min(options, key=lambda option: np.nansum([option.error(k) for k in inner]))

    def predict(self, value: Any, time: float, without: Any = None) -> QuantileCloud | None:
        """Return the cloud at one time, from the arms that have it, if there are any."""
        labels = [k for k, course in self.courses.items() if time in course and k != without]
        if not labels:
            return None
        return blend([self.courses[label][time] for label in labels], self._weights(labels, value))

    def error(self, label: Any) -> float:
        """Return the mean W1, in standard deviations, of predicting an arm after its first time."""
        course = self.courses[label]
        every = torch.cat([cloud.quantiles for cloud in course.values()])
        pairs = [(self.predict(label, t, label), course[t]) for t in sorted(course)[1:]]
        errors = [
            guess.distance(cloud) / every.std(0) for guess, cloud in pairs if guess is not None
        ]
        return float(torch.stack(errors).nanmean()) if errors else np.nan

    def position(self, doses: Any) -> np.ndarray:
        """Return doses on the scale on which the arms are more evenly spaced: linear, or log."""
        known, doses = np.array(sorted(self.courses), float), np.asarray(doses, float)
        if known[0] < 0 or (known > 0).sum() < 2:
            return doses
        positive = known[known > 0]
        unevenness = [np.diff(x).std() / np.diff(x).mean() for x in (np.log(positive), known)]
        if len(positive) == 2:  # whose one gap is as even on either scale
            unevenness[0] = 0.0 if positive[1] > 3 * positive[0] else np.inf
            unevenness[1] += 1e-9
        return np.arcsinh(3 * doses / positive[0]) if unevenness[0] < unevenness[1] else doses

    def _weights(self, labels: list[Any], value: Any) -> np.ndarray:
        if not are_numbers([*self.courses, value]) or len(labels) == 1:
            return np.full(len(labels), 1 / len(labels))
        places = self.position(labels)
        # Responses saturate, so beyond the doses the last one stands for all.
        order, here = np.argsort(places), self.position(value).clip(places.min(), places.max())
        linear = np.array(
            [np.interp(here, places[order], row[order]) for row in np.eye(len(labels))]
        )
        if self.width == 0:
            return linear
        gaps = (places - here) / (self.width * np.median(np.diff(places[order])))
        kernel = np.exp(-(gaps**2) / 2) + 1e-6 * linear
        slope = gaps - np.average(gaps, weights=kernel)
        tilt = np.average(gaps, weights=kernel) * slope / (kernel @ slope**2 + 1e-12)
        return kernel * (1 / kernel.sum() - tilt)
