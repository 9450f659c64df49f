"""What the training of the drifts has learned so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyro_isb._support.files import prefixed, section
from pyro_isb.history import History
from pyro_isb.nn.drift import Drifts
from pyro_isb.training.scoring import Score
from pyro_isb.training.tempering import Tempering


@dataclass(eq=False)
class State:
    """The mutable state of drift training: the current drifts, and a copy of the best weights.

    Every stage draws from its own random stream and starts a new optimiser, so this is all that a
    resumed fit needs to end exactly as an uninterrupted one.
    """

    drifts: Drifts
    likelihood_parameters: Sequence[Tensor]
    history: History
    tempering: Tempering
    best: dict[str, Tensor] = field(default_factory=dict)
    best_score: Score | None = None

    def weights(self) -> dict[str, Tensor]:
        """Return a copy of both drifts' weights and buffers and the likelihoods' parameters."""
        parameters = {str(number): p for number, p in enumerate(self.likelihood_parameters)}
        return self.drifts.tensors() | prefixed("likelihood", parameters)

    @torch.no_grad()
    def restore(self, weights: dict[str, Tensor]) -> None:
        """Load ``weights``, from :meth:`weights`, into the drifts and likelihoods in place."""
        self.drifts.restore(weights)
        for number, value in section("likelihood", weights).items():
            self.likelihood_parameters[int(number)].copy_(value)

    def tensors(self) -> dict[str, Tensor]:
        """Return the state of training as named tensors, for a checkpoint.

        They are the current and the best weights, each tempered likelihood's power and row weights,
        and the terms of the best score's standard error.
        """
        tensors = prefixed("current", self.weights()) | prefixed("best", self.best)
        tensors |= {
            f"tempering.{k}": factor.applied for k, factor in enumerate(self.tempering.factors)
        }
        if self.best_score is not None:
            tensors["influence"] = self.best_score.influence
        return tensors

    def resume(self, tensors: dict[str, Tensor], history: History) -> None:
        """Load a checkpoint: the output of :meth:`tensors`, and the ``history`` saved with it.

        If it has filter passes but no tempering state, each likelihood counts as fully applied.
        """
        self.restore(section("current", tensors))
        self.best = section("best", tensors)
        self.history = history
        for number, factor in enumerate(self.tempering.factors):
            if f"tempering.{number}" in tensors:
                factor.applied.copy_(tensors[f"tempering.{number}"])
            elif history.passes:
                factor.applied[0] = factor.target_power
        if (best := history.best_iteration) is not None:
            self.best_score = Score(history.scores.get(best, math.inf), tensors["influence"])
