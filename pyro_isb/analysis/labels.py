"""Giving labels to the states where paths end, so that rare types keep their shares."""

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
_MOST_STATES, _FEWEST_OF_A_LABEL = 4000, 50  # that are searched
_SCALING_STEPS, _LARGEST_SCALE = 100, 1e3
_BLOCK = 4096


def with_unlabelled(labels: pd.Categorical) -> pd.Categorical:
    """Return the labels that occur, with :data:`UNLABELLED` for any that is missing."""
    labels = labels.remove_unused_categories()
    if labels.isna().any() and UNLABELLED not in labels.categories:
        labels = labels.add_categories([UNLABELLED])
    return labels.fillna(UNLABELLED) if labels.isna().any() else labels


@dataclass(frozen=True, eq=False)
class Classifier:
    """Kernel-weighted nearest neighbours, with a correction for label shift.

    In many dimensions the nearest state is mostly of a common type, so rare types lose their share.
    One factor for each label gives it back (Saerens et al., 2002). Under 20 states are prototypes,
    and no sample of a population, so there the nearest one alone decides.

    Attributes:
        points: The labelled states on the fit's scale, divided by the model's ``spread``.
        codes: Their labels.
        shares: Each label's share of all the labelled states.
        scales: The factors.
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
        """Return the classifier with all factors one, for the user's ``states`` of one time."""
        spread = fitted.model.spread
        points = flatten(fitted.model.space.inward(states, time) / spread)
        codes = torch.tensor(labels.codes, dtype=torch.long, device=points.device)
        shares = codes.bincount(minlength=len(labels.categories)).double() / len(codes)
        with seeded(0):
            rows = canonical_order(points)[torch.randperm(len(points), device=points.device)]
        shuffled = pd.Series(codes[rows].cpu().numpy())
        rank_in_label = shuffled.groupby(shuffled).cumcount().to_numpy()
        is_kept = (np.arange(len(rows)) < _MOST_STATES) | (rank_in_label < _FEWEST_OF_A_LABEL)
        rows = rows[torch.tensor(is_kept, device=rows.device)]
        return cls(spread, points[rows], codes[rows], shares, torch.ones_like(shares))

    @property
    def is_sample(self) -> bool:
        """Whether the states are enough to show the labels' shares in a population."""
        return len(self.points) >= PLENTIFUL

    def __call__(self, x: Tensor) -> Tensor:
        """Return the probabilities ``[n, labels]`` of the internal states ``x``."""
        return self.scaled(self.votes(x))

    def votes(self, x: Tensor) -> Tensor:
        """Return the labels' unscaled weights among each state's neighbours, ``[n, labels]``.

        The kernel is Gaussian. Its variance is half the squared distance to the nearest neighbour,
        so it widens with the dimension, and labels stay sharp where the states are dense.
        """
        votes = []
        for block in flatten(x / self.spread).split(_BLOCK):
            near = nearest(block, self.points, _NEIGHBOURS if self.is_sample else 1)
            squares = (block[:, None] - self.points[near]).square().sum(2).double()
            kernel = (-squares / squares[:, :1].clamp_min(1e-30)).softmax(1)
            blank = kernel.new_zeros(len(block), len(self.shares))
            votes.append(blank.scatter_add_(1, self.codes[near], kernel))
        return torch.cat(votes)

    def scaled(self, votes: Tensor) -> Tensor:
        """Return the probabilities for these :meth:`votes`."""
        weighted = votes * self.scales
        return weighted / weighted.sum(1, keepdim=True)

    def calibrated(self, votes: Tensor, weights: Tensor) -> "Classifier":
        """Return the classifier under which a population has the labelled states' shares.

        Its paths have these ``votes`` and ``weights``. The factors come from iterative proportional
        fitting. They are bounded, so a type that no path approaches stays empty.
        """
        classifier = self
        for _ in range(_SCALING_STEPS):
            reached = weights / weights.sum() @ classifier.scaled(votes)
            scales = classifier.scales * self.shares / reached.clamp_min(1e-300)
            classifier = replace(self, scales=scales.clamp(1 / _LARGEST_SCALE, _LARGEST_SCALE))
        return classifier
