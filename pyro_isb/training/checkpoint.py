"""Writing and resuming checkpoints, and checking that one belongs to the fit that resumes it."""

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

# The defaults of these depend on `iterations`, so a resumed fit takes their saved values.
_BUDGETS = ("num_particles", "steps", "warm_start_steps")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The file in which a fit saves its progress, and what an earlier run has saved there.

    Attributes:
        path: ``None`` if this process writes nothing.
        seed: The seed of the fit.
        identity: The fingerprint of the data and options, which must match to resume.
        tensors: The saved tensors; empty for a new fit.
        history: The saved history; empty for a new fit.
        omitted: The features, of a default ``"memory"`` and a ``"displacement"``, that the release
            which began this fit lacked. The result leaves them out, to be what it would have given.
        max_seconds: The time limit of the run that saved ``tensors``, or else of this one.
        cut_short: The stages that ran out of time in the run that saved ``tensors``.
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
        """Save ``tensors`` and ``history`` to this checkpoint's file, if it has one.

        The fit's fingerprint, its time limit and the stages that ran out of time are saved with
        them.
        """
        if self.path is not None:
            content: dict[str, Any] = {"identity": self.identity, "omitted": list(self.omitted)}
            content |= {"max_seconds": self.max_seconds, "cut_short": deadline.cut_short()}
            files.write(self.path, "checkpoint", tensors, content | {"history": history.to_dict()})


def open_checkpoint(
    plan: Plan, path: Path | None, seed: int | None, world: World
) -> tuple[Plan, Checkpoint]:
    """Return the plan to run and its checkpoint, which is loaded from ``path`` if that exists.

    A resumed plan gets the saved numbers of particles and steps where it gives none, and the saved
    seed if ``seed`` is ``None``. If saved stages ran out of time and there is more now, the fit
    restarts with the same seed. A checkpoint of other data or options raises ``ValueError``.
    """
    own_path = path if world.rank == 0 else None
    seconds = plan.options.max_seconds
    if path is None or not path.exists():
        seed = world.agree(resolve_seed(seed)) if world.size > 1 else resolve_seed(seed)
        identity = _identity(plan, seed) if path else {}
        return plan, Checkpoint(own_path, seed, identity, max_seconds=seconds)
    tensors, content = migrations.read(path, "checkpoint")
    saved = content["identity"]
    seed = resolve_seed(saved["seed"] if seed is None else seed)
    budgets = {name: saved[name] for name in _BUDGETS if getattr(plan.options, name) is None}
    plan = _matching_plan(plan.revised(options=replace(plan.options, **budgets)), seed, saved, path)
    fresh = Checkpoint(own_path, seed, saved, omitted=content["omitted"], max_seconds=seconds)
    if cut_short := content.get("cut_short", ()):
        if seconds is None or seconds > content["max_seconds"]:
            return plan, fresh
        fresh = replace(fresh, max_seconds=content["max_seconds"], cut_short=cut_short)
    return plan, replace(fresh, tensors=tensors, history=History.from_dict(content["history"]))


def _matching_plan(plan: Plan, seed: int, saved: dict[str, Any], path: Path) -> Plan:
    """Return the plan whose fingerprint equals a checkpoint's, ``saved``, or raise ``ValueError``.

    That is ``plan`` itself or, with a warning, the plan of the same model with its data interpreted
    as by an earlier release. ``path`` only names the checkpoint in the error.
    """
    changed = differences(saved, _identity(plan, seed))
    for model, warning in migrations.earlier_models(plan.model) if "data" in changed else ():
        earlier = plan.revised(model=model)
        if "data" not in (remaining := differences(saved, _identity(earlier, seed))):
            warnings.warn(warning, stacklevel=6)
            plan, changed = earlier, remaining
            break
    if changed:
        raise ValueError(
            f"The checkpoint {path} is of another fit: it differs in {', '.join(changed)}. Resume "
            "with the same data and options, or start again without resuming."
        )
    return plan


def _identity(plan: Plan, seed: int) -> dict[str, Any]:
    """Return the fingerprint of the plan's model, settings and number of ranks, with ``seed``."""
    return identify(plan.model, plan.settings, {"seed": seed, "processes": plan.processes})
