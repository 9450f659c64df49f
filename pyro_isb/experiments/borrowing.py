"""Letting an arm that was seen at few times borrow its course between them from the other arms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_isb.equation.space import Space
from pyro_isb.experiments.interpolation import Course, Interpolator, QuantileCloud
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.observations import Observations


def scale_of(model: BridgeModel) -> Space:
    """Return the map to the scale on which arms are interpolated: that of any ``transform``."""
    return Space() if model.transform is None else model.space.seamless


def measured_course(model: BridgeModel) -> dict[float, QuantileCloud]:
    """Return the clouds that an arm's data give directly: its ends, and its plentiful states."""
    points: dict[float, list[Tensor]] = {}
    for item in model.all_snapshots:
        if (states := item.states) is not None:
            points.setdefault(item.time, []).append(model.space.seamless.outward(states))
    ends = zip(model.time_span, (model.initial, model.terminal), strict=True)
    points |= {time: [end] for time, end in ends if isinstance(end, Tensor)}
    scale = scale_of(model)
    return {
        t: QuantileCloud.of(scale.inward(torch.cat(parts))) for t, parts in sorted(points.items())
    }


def borrowed(models: Mapping[Any, BridgeModel]) -> dict[Any, Observations]:
    """Return further snapshots for each arm that lacks over half of the times that others have.

    They are the other arms' prediction, moved by as much as it misses at the arm's own times. So
    the bridge is the least change to that prediction.
    """
    courses = {label: measured_course(model) for label, model in models.items()}
    found, interpolator = {}, None
    for label, model in models.items():
        own, (start, end) = sorted(courses[label]), model.time_span
        others = {t for other in courses.values() for t in other if start < t < end} - set(own)
        plain = model.reference_is_open and model.dynamics is None and model.growth is None
        seen = {start, end, *(item.time for item in model.all_snapshots)}
        if not plain or model.tracks or seen != set(own) or len(others) <= len(own):
            continue
        interpolator = interpolator or Interpolator.tuned(courses)
        missing = _filled(interpolator, label, sorted(others))
        if len(missing) > len(own):
            points = torch.cat(list(missing.values())).to(model.example)
            values = scale_of(model).outward(points.view(-1, *model.event_shape))
            times = np.repeat(list(missing), len(points) // len(missing))
            found[label] = Observations(times, _within(model, values), name="borrowed")
    return found


def _filled(interpolator: Interpolator, label: Any, times: list[float]) -> dict[float, Tensor]:
    """Predict each time from the arms that have it and the own times on both sides of it."""
    course: Course = interpolator.courses[label]
    own, filled = sorted(course), {}
    for time in times:
        before, after = (own[np.searchsorted(own, time) + side] for side in (-1, 0))
        donors = {k: c for k, c in interpolator.courses.items() if {before, time, after} <= {*c}}
        local = Interpolator(
            {k: donors.get(k, {}) for k in interpolator.courses}, interpolator.width
        )
        first, guess, last = (local.predict(label, t) for t in (before, time, after))
        if first is not None and guess is not None and last is not None:
            misses = (
                course[before].quantiles - first.quantiles,
                course[after].quantiles - last.quantiles,
            )
            miss = misses[0].lerp(misses[1], (time - before) / (after - before))
            filled[time] = QuantileCloud(guess.quantiles + miss, guess.ranks).points
    return filled


def _within(model: BridgeModel, values: Tensor) -> Tensor:
    """Keep moved states within the range of the arm's support that its own data reach."""
    if model.space.is_flat or model.transform is not None:
        return values
    seen = torch.cat([cloud.quantiles for cloud in measured_course(model).values()]).to(values)
    flat, scales = values.view(len(values), -1), model.space.scales
    bounds = flat.new_tensor([(scale.lower, scale.upper) for scale in scales]).T
    flat = flat.where(flat > bounds[0], seen.amin(0)).where(flat < bounds[1], seen.amax(0))
    return flat.view_as(values)
