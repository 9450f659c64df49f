"""What the summary says about the dynamics: which they are, and how far the data support them."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from pyro_isb.bridge import Bridge
from pyro_isb.errors import DivergenceError
from pyro_isb.model.learned import GIVEN
from pyro_isb.smc.sampling import populate


def dynamics_notes(bridge: Bridge) -> list[str]:
    """Say which dynamics were taken, and what was only assumed."""
    model, learned = bridge.model, bridge.model.learned
    if not model.reference_is_open and (learned is None or learned.name == GIVEN):
        return []
    shares = bridge.settings.get("unexplained", {})
    tried = ", ".join(f"{name} {min(share, 1):.0%}" for name, share in shares.items())
    tried = f" Unexplained share of the change between snapshots: {tried}." if tried else ""
    if learned is None:
        why = "no family explains" if shares else "no family can be checked on"
        return [
            f"Dynamics: brownian, as {why} these snapshots.{tried} The diffusion is assumed, so "
            "the spread of single paths and any forecast are guesses; `dynamics` declares your own."
        ]
    varying = ", with noise that depends on the state" * ("varying" in learned.estimate.family)
    notes = [f"Dynamics: {learned.name}{varying}, learned.{tried}"]
    if learned.path_numbers is not None:
        why = "individuals keep their effects" if learned.has_effects else "there is no noise"
        notes.append(f"As {why}, paths follow the dynamics alone, and no snapshot corrects them.")
    if not learned.has_diffusion:
        notes.append("The program gives no diffusion, so that is assumed.")
    if learned.prior is None:
        notes.append("The dynamics alone were not checked: pass `dynamics` to load().")
    return notes


def moved_alone(bridge: Bridge, x: Tensor, start: float, end: float) -> Tensor | None:
    """Return the states ``x`` moved on by the learned dynamics, if there are any to run."""
    learned, problem = bridge.model.learned, bridge.model.problem()
    if learned is None or learned.program is None or learned.paths is not None or start >= end:
        return None
    first, last = problem.grid.nearest(np.array([start, end]))
    process = replace(problem.process(problem.reference), origin=x)
    try:
        return populate(process, len(x), np.array([last]), x, int(first))[0]
    except DivergenceError:
        return None
