"""``validate``: how well a model predicts snapshots that are left out, beside trivial methods."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import as_times, flatten
from pyro_isb._support.random import resolve_seed
from pyro_isb.bridge import Bridge
from pyro_isb.experiments.experiment import Experiment
from pyro_isb.fitting import fit
from pyro_isb.likelihoods.rows import map_values
from pyro_isb.metrics import energy_distance, wasserstein
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.leaving_out import Course, side_by_side, without_time
from pyro_isb.tables.arms import as_text

_MOST_POINTS = 500  # on each side of one comparison
_POINTS_IN_ALL, _MOST_SPLITS = 2000, 20  # over the random splits of one snapshot
_TRANSPORTED = 2000  # rows of each neighbour, and points that the bridge predicts


def validate(
    model: Any, *, times: Any = None, seed: int | None = None, **fit_options: Any
) -> pd.DataFrame:
    """Fit without each inner snapshot in turn, and compare predictions with its rows.

    The rows are split at random into two halves of at most 500. Each method gives as many points
    as one half has, and is scored against the other half, as a mean over several splits. Rows are
    compared as they were measured, so the bridge's go through any likelihood.

    Args:
        model: A :class:`BridgeModel`; or an :class:`Experiment`, whose arms are each validated
            alone, with a further column ``condition``.
        times: Those to leave out; by default every inner time with four complete rows or more.
        seed: Fixes the result.
        fit_options: For :func:`fit`. Each fit adds its left-out time to any ``checkpoint``.

    Returns:
        A long table with ``time``, ``method``, the Wasserstein distance ``w1``, the ``energy``
        distance, and the total ``variance`` over that of the rows, which should be one. W1 rewards
        too little spread, so read it with the variance. The methods are ``"bridge"``;
        ``"previous"``, the snapshot before; ``"pooled"``, both neighbours; ``"transport"``,
        straight lines between their optimal pairs; and ``"floor"``, the first half of the rows.

    Example:
        >>> isb.validate(model, seed=0)["method"].tolist()
        ['bridge', 'previous', 'pooled', 'transport', 'floor']
    """
    rows, checkpoint = [], fit_options.pop("checkpoint", None)
    seed = resolve_seed(seed) if checkpoint is None else seed
    for number, (label, arm, course, time) in enumerate(folds(model, times)):
        path = checkpoint and f"{checkpoint}.{number}.without_{time:g}"
        bridge = fit(without_time(arm, time), seed=seed, checkpoint=path, **fit_options)
        scores = _scores(bridge, course, time, bridge.settings["seed"])
        own = {"condition": label} if isinstance(model, Experiment) else {}
        rows += [{"time": time, "method": name, **score, **own} for name, score in scores]
    return pd.DataFrame(rows)


def folds(model: Any, times: Any = None) -> list[tuple[Any, BridgeModel, Course, float]]:
    """Return each fit that :func:`validate` needs, as its arm's label, model, rows and time."""
    if not isinstance(model, BridgeModel | Experiment):
        raise TypeError(
            f"`model` must be a BridgeModel or an Experiment, not a {type(model).__name__}. For a "
            "fit, pass the model that it was fitted to."
        )
    arms: Mapping[Any, BridgeModel] = model if isinstance(model, Experiment) else {None: model}
    courses = {label: Course.of(arm) for label, arm in arms.items()}
    every = [(k, arms[k], course, t) for k, course in courses.items() for t in course.inner_times]
    if not every:
        whose = f" in any of the arms {list(map(as_text, arms))}" if len(arms) > 1 else ""
        raise ValueError(
            f"`model` has no inner snapshot{whose}, so validate has nothing to leave out. That "
            "takes four complete rows or more at a time, with data before and after it. For one "
            "series, the summary checks each reading against the earlier ones."
        )
    if times is None:
        return every
    asked, known = as_times(times, "times"), np.array([fold[-1] for fold in every])
    is_same = np.isclose(asked[:, None], known)
    if not (len(asked) and is_same.any(1).all()):
        raise ValueError(
            f"`times` is {asked.tolist()}; choose among the inner snapshots, "
            f"{np.unique(known)[:20].tolist()}."
        )
    return [fold for fold, is_asked in zip(every, is_same.any(0), strict=True) if is_asked]


def _scores(
    bridge: Bridge, course: Course, time: float, seed: int
) -> Iterator[tuple[str, dict[str, float]]]:
    """Yield each method's name and scores at a time that the ``bridge`` has not seen."""
    random, rows = np.random.default_rng(seed), _array(course.clouds[time])
    before, after = course.neighbours(time)
    first, last = _array(course.clouds[before]), _array(course.clouds[after])
    count = min(len(first), len(last))
    predictions = {
        "bridge": _predicted(bridge, course, time, seed),
        "previous": first,
        "pooled": np.concatenate([_some(first, count, random), _some(last, count, random)]),
        "transport": _interpolated(first, last, (time - before) / (after - before), random),
    }
    size = min(len(rows) // 2, _MOST_POINTS)
    splits = [random.permutation(rows) for _ in range(min(_POINTS_IN_ALL // size, _MOST_SPLITS))]
    for name in (*predictions, "floor"):
        points = predictions.get(name, rows)
        pairs = [
            (
                split[size : 2 * size] if name == "floor" else _some(points, size, random),
                split[:size],
            )
            for split in splits
        ]
        score = {
            "w1": float(np.mean([wasserstein(x, y, p=1) for x, y in pairs])),
            "energy": float(np.mean([energy_distance(x, y) for x, y in pairs])),
            "variance": float(points.var(0).sum() / max(rows.var(0).sum(), 1e-300)),
        }
        yield name, score


def _predicted(bridge: Bridge, course: Course, time: float, seed: int) -> np.ndarray:
    """Return rows that the bridge predicts, through the course's likelihood if it has one."""
    bridge, likelihood = bridge.unwrapped(), course.observations.likelihood
    if likelihood is None:
        return _array(bridge.population(_TRANSPORTED, times=[time], seed=seed)[0])
    if (name := course.name_without(time)) is not None:
        rows = bridge.predict(_TRANSPORTED, times=[time], seed=seed, name=name)
        return _array(side_by_side(map_values(lambda values: values[0], rows)))
    states = bridge.population(_TRANSPORTED, times=[time], seed=seed)[0]  # it had no other rows
    return _array(course.read(states, seed, bridge.fitted.draws))


def _interpolated(
    first: np.ndarray, last: np.ndarray, share: float, random: np.random.Generator
) -> np.ndarray:
    """Return McCann's interpolation ``(1 - share) x + share y`` of exact optimal pairs (x, y)."""
    import ot

    first, last = _some(first, _TRANSPORTED, random), _some(last, _TRANSPORTED, random)
    cost = ot.dist(first - first.mean(0), last - last.mean(0))
    plan = ot.emd([], [], cost / (cost.mean() or 1.0), numItermax=2**31 - 1)
    pairs = random.choice(plan.size, _TRANSPORTED, p=plan.ravel() / plan.sum())
    sources, targets = np.divmod(pairs, len(last))
    return (1 - share) * first[sources] + share * last[targets]


def _some(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    return points[random.permutation(len(points))[:count]]


def _array(points: Tensor) -> np.ndarray:
    return flatten(points).to("cpu", torch.float64).numpy()
