"""Everything that a fit has learned so far, and its checkpoint."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pyro_isb._support import files
from pyro_isb._support.files import prefixed, section
from pyro_isb.history import History
from pyro_isb.nn.drift import Drift
from pyro_isb.training.identity import differences
from pyro_isb.training.options import Options
from pyro_isb.training.scoring import Score
from pyro_isb.training.tempering import Tempering

_BUDGETS = ("num_particles", "steps", "warm_start_steps")  # whose defaults depend on `iterations`


@dataclass(eq=False)
class State:
    """The current drifts, and a copy of the best ones.

    Every stage draws from its own random stream and starts a new optimiser, so this is all that
    a resumed fit needs to end exactly as an uninterrupted one.
    """

    forward: Drift
    backward: Drift
    likelihood_parameters: list[Tensor]
    history: History
    tempering: Tempering
    prepared: dict[str, Tensor]  # what was learned before the drifts
    best: dict[str, Tensor] = field(default_factory=dict)
    best_score: Score | None = None

    def weights(self) -> dict[str, Tensor]:
        """Return a copy of all that is learned."""
        parameters = {str(number): p for number, p in enumerate(self.likelihood_parameters)}
        return (
            prefixed("forward", self.forward.state_dict())
            | prefixed("backward", self.backward.state_dict())
            | prefixed("likelihood", parameters)
        )

    @torch.no_grad()
    def restore(self, weights: dict[str, Tensor]) -> None:
        """Invert :meth:`weights`."""
        self.forward.restore(section("forward", weights))
        self.backward.restore(section("backward", weights))
        for number, value in section("likelihood", weights).items():
            self.likelihood_parameters[int(number)].copy_(value)

    def save(self, path: Path, identity: dict[str, Any]) -> None:
        """Write the checkpoint."""
        tensors = prefixed("current", self.weights()) | prefixed("best", self.best)
        tensors |= prefixed("prepared", self.prepared)
        tensors |= {f"ledger.{k}": entry.held for k, entry in enumerate(self.tempering.factors)}
        if self.best_score is not None:
            tensors["influence"] = self.best_score.influence
        content = {"identity": identity, "history": self.history.to_dict()}
        files.write(path, "checkpoint", tensors, content)

    def resume(self, saved: "Checkpoint") -> None:
        """Go on from a checkpoint."""
        tensors = saved.tensors
        self.restore(section("current", tensors))
        self.best, self.history = section("best", tensors), saved.history
        for number, entry in enumerate(self.tempering.factors):
            if f"ledger.{number}" in tensors:
                entry.held.copy_(tensors[f"ledger.{number}"])
            elif self.history.passes:  # format 1, whose first pass applied all of it
                entry.held[0] = entry.wanted
        if (best := self.history.best_iteration) is not None:
            self.best_score = Score(self.history.scores.get(best, math.inf), tensors["influence"])


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What :meth:`State.save` wrote."""

    path: Path
    tensors: dict[str, Tensor]
    identity: dict[str, Any]
    history: History

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        tensors, content = files.read(path, "checkpoint")
        return cls(path, tensors, content["identity"], History.from_dict(content["history"]))

    def completing(self, options: Options) -> Options:
        """Return the options, with this fit's budgets for those that are left open."""
        kept = {name: self.identity[name] for name in _BUDGETS if getattr(options, name) is None}
        return replace(options, **kept)

    def require_same(self, identity: dict[str, Any]) -> None:
        """Raise if it belongs to another fit."""
        if changed := differences(self.identity, identity):
            raise ValueError(
                f"The checkpoint {self.path} is of another fit: it differs in "
                f"{', '.join(changed)}. Resume with the same data and options, or start again "
                "without resuming."
            )

    def prepared(self, device: torch.device) -> dict[str, Tensor]:
        """Return what was learned before the drifts."""
        return {key: value.to(device) for key, value in section("prepared", self.tensors).items()}
