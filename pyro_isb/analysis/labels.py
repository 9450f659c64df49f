"""Classifying the endpoints of paths by label, with a correction that preserves rare types."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_isb._support.arrays import canonical_order, flatten, nearest
from pyro_isb._support.random import seeded
from pyro_isb.analysis.deaths import DIES
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model.defaults import PLENTIFUL

UNLABELLED = "unlabelled"
GREYS = {UNLABELLED: "#b3b3b3", DIES: "#404040"}  # the colours of the two fates that are no label

_NEIGHBOURS = 10
_MAX_STATES, _MIN_PER_LABEL = 4000, 50  # labelled states that are kept for the neighbour search
_SCALING_STEPS, _MAX_SCALE = 100, 1e3
_BLOCK = 4096


def with_unlabelled(labels: pd.Categorical) -> pd.Categorical:
    """Return ``labels`` without unused categories, and with "unlabelled" for missing values."""
    labels = labels.remove_unused_categories()
    if labels.isna().any() and UNLABELLED not in labels.categories:
        labels = labels.add_categories([UNLABELLED])
    return labels.fillna(UNLABELLED) if labels.isna().any() else labels


@dataclass(frozen=True, eq=False)
class Classifier:
    """A kernel-weighted nearest-neighbour classifier of states, with a correction for label shift.

    In many dimensions the nearest state is mostly of a common type, so rare types are predicted too
    seldom. One factor for each label corrects that (Saerens et al., 2002). Fewer than 20 states are
    treated as prototypes rather than as a sample, and the nearest one alone decides.

    Attributes:
        points: The labelled internal states, flattened and divided by the model's ``spread``.
        codes: The index of each point's label.
        shares: Each label's frequency among all the labelled states.
        scales: The factor on each label's votes.
    """

    spread: Tensor
    points: Tensor
    codes: Tensor
    shares: Tensor
    scales: Tensor

    @classmethod
    def of(
        cls, fitted: Fitted, time: float, states: Tensor, labels: pd.Categorical
    ) -> "Classifier":
        """Build an uncalibrated classifier from labelled ``states`` at ``time``, in user units.

        It keeps a random 4,000 of the states, and more where a label would have under 50.
        """
        spread = fitted.model.spread
        points = flatten(fitted.model.space.inward(states, time) / spread)
        codes = torch.tensor(labels.codes, dtype=torch.long, device=points.device)
        shares = codes.bincount(minlength=len(labels.categories)).double() / len(codes)
        with seeded(0):
            rows = canonical_order(points)[torch.randperm(len(points), device=points.device)]
        shuffled = pd.Series(codes[rows].cpu().numpy())
        rank_in_label = shuffled.groupby(shuffled).cumcount().to_numpy()
        is_kept = (np.arange(len(rows)) < _MAX_STATES) | (rank_in_label < _MIN_PER_LABEL)
        rows = rows[torch.tensor(is_kept, device=rows.device)]
        return cls(spread, points[rows], codes[rows], shares, torch.ones_like(shares))

    @property
    def is_sample(self) -> bool:
        """Whether there are at least 20 labelled states, enough to estimate label frequencies."""
        return len(self.points) >= PLENTIFUL

    def __call__(self, x: Tensor) -> Tensor:
        """Return the label probabilities ``[n, labels]`` of the internal states ``x``."""
        return self.scaled(self.votes(x))

    def votes(self, x: Tensor) -> Tensor:
        """Return the label probabilities ``[n, labels]`` of internal states, before calibration.

        Each of the ten nearest points votes with a weight proportional to ``exp(−d² / d₁²)``, for
        its distance ``d`` and the smallest distance ``d₁``. So the kernel widens with the
        dimension, and labels stay sharp where the states are dense. With under 20 labelled points,
        the nearest alone decides.
        """
        votes = []
        for block in flatten(x / self.spread).split(_BLOCK):
            near = nearest(block, self.points, _NEIGHBOURS if self.is_sample else 1)
            squares = (block[:, None] - self.points[near]).square().sum(2).double()
            kernel = (-squares / squares[:, :1].clamp_min(1e-30)).softmax(1)
            zeros = kernel.new_zeros(len(block), len(self.shares))
            votes.append(zeros.scatter_add_(1, self.codes[near], kernel))
        return torch.cat(votes)

    def scaled(self, votes: Tensor) -> Tensor:
        """Return calibrated probabilities: ``votes`` times each label's factor, renormalised."""
        weighted = votes * self.scales
        return weighted / weighted.sum(1, keepdim=True)

    def calibrated(self, votes: Tensor, weights: Tensor) -> "Classifier":
        """Return a classifier whose mean prediction over a sample matches the label frequencies.

        The sample has these :meth:`votes`, ``[n, labels]``, and ``weights``, ``[n]``. Iterative
        proportional fitting repeats ``scales ← scales × shares / mean prediction``. The factors are
        bounded, so a type that no path approaches stays empty.
        """
        classifier = self
        for _ in range(_SCALING_STEPS):
            predicted = weights / weights.sum() @ classifier.scaled(votes)
            scales = classifier.scales * self.shares / predicted.clamp_min(1e-300)
            classifier = replace(self, scales=scales.clamp(1 / _MAX_SCALE, _MAX_SCALE))
        return classifier
