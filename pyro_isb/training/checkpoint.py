"""The file from which a fit goes on, and the check that it belongs to this fit."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from pyro_isb._support import deadline, files
from pyro_isb._support.parallel import World
from pyro_isb._support.random import resolve_seed
from pyro_isb.history import History
from pyro_isb.storage import migrations
from pyro_isb.training.identity import differences, identify
from pyro_isb.training.plan import Plan

_BUDGETS = ("num_particles", "steps", "warm_start_steps")  # whose defaults depend on `iterations`


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Where a fit records its progress, and what an earlier run has left there.

    Attributes:
        path: ``None`` if this process writes nothing.
        identity: What has to be the same for the fit to be resumed.
        tensors: Those that were saved, like the ``history``. A new fit has none.
        omitted: Which of a default ``"memory"`` and a ``"displacement"`` the result goes without,
            so that it is the one that this fit would have given when it was begun.
        max_seconds: The time that the fit was given.
        cut_short: The stages behind the ``tensors`` that ran out of it.
    """

    path: Path | None
    seed: int
    identity: dict[str, Any] = field(default_factory=dict)
    tensors: dict[str, Tensor] = field(default_factory=dict)
    history: History = field(default_factory=History)
    omitted: Sequence[str] = ()
    max_seconds: float | None = None
    cut_short: Sequence[str] = ()

    def write(self, tensors: dict[str, Tensor], history: History) -> None:
        if self.path is not None:
            content: dict[str, Any] = {"identity": self.identity, "omitted": list(self.omitted)}
            content |= {"max_seconds": self.max_seconds, "cut_short": deadline.cut_short()}
            files.write(self.path, "checkpoint", tensors, content | {"history": history.to_dict()})


def open_checkpoint(
    plan: Plan, path: Path | None, seed: int | None, world: World
) -> tuple[Plan, Checkpoint]:
    """Return the checkpoint, and the plan as it was when that was begun.

    If stages were cut short and there is more time now, the fit begins again with the same seed.
    """
    own_path, seconds = path if world.rank == 0 else None, plan.options.max_seconds
    if path is None or not path.exists():
        seed = world.agree(resolve_seed(seed)) if world.size > 1 else resolve_seed(seed)
        identity = _identity(plan, seed) if path else {}
        return plan, Checkpoint(own_path, seed, identity, max_seconds=seconds)
    tensors, content = migrations.read(path, "checkpoint")
    saved = content["identity"]
    seed = resolve_seed(saved["seed"] if seed is None else seed)
    budgets = {name: saved[name] for name in _BUDGETS if getattr(plan.options, name) is None}
    plan = _as_begun(plan.revised(options=replace(plan.options, **budgets)), seed, saved, path)
    fresh = Checkpoint(own_path, seed, saved, omitted=content["omitted"], max_seconds=seconds)
    if cut_short := content.get("cut_short", ()):
        if seconds is None or seconds > content["max_seconds"]:
            return plan, fresh
        fresh = replace(fresh, max_seconds=content["max_seconds"], cut_short=cut_short)
    return plan, replace(fresh, tensors=tensors, history=History.from_dict(content["history"]))


def _as_begun(plan: Plan, seed: int, saved: dict[str, Any], path: Path) -> Plan:
    """Return the plan of the fit that was saved, or raise if this is another."""
    changed = differences(saved, _identity(plan, seed))
    for model, warning in migrations.earlier_models(plan.model) if "data" in changed else ():
        earlier = plan.revised(model=model)
        if "data" not in (left := differences(saved, _identity(earlier, seed))):
            warnings.warn(warning, stacklevel=6)
            plan, changed = earlier, left
            break
    if changed:
        raise ValueError(
            f"The checkpoint {path} is of another fit: it differs in {', '.join(changed)}. Resume "
            "with the same data and options, or start again without resuming."
        )
    return plan


def _identity(plan: Plan, seed: int) -> dict[str, Any]:
    return identify(plan.model, plan.settings, {"seed": seed, "processes": plan.processes})
