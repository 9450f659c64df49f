"""What the summary says about the dynamics: which they are, and how far the data support them."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.errors import DivergenceError
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.model.posterior import GIVEN
from pyro_isb.smc.sampling import populate

_PATHS = 500


def dynamics_notes(fitted: Fitted) -> list[str]:
    """Say which dynamics were taken, and what was only assumed."""
    model, posterior = fitted.model, fitted.posterior
    if not model.reference_is_open and posterior.name == GIVEN:
        return []
    shares = fitted.settings.get("unexplained", {})
    tried = ", ".join(f"{name} {min(share, 1):.0%}" for name, share in shares.items())
    tried = f" Unexplained share of the change between snapshots: {tried}." if tried else ""
    if posterior.name == GIVEN:
        why = "no family explains" if shares else "no family can be checked on"
        why = f"{why} these snapshots"
        if model.tracks or (model.declaration.clones and not shares and len(model.snapshots) > 1):
            known = "tracks" if model.tracks else "clones"
            why = f"a bridge with memory describes the {known} better than a learned family"
        return [
            f"Dynamics: brownian, as {why}.{tried} The diffusion is assumed, so "
            "any forecast is a guess; `dynamics` declares your own."
        ]
    varying = ", with noise that depends on the state" * ("varying" in posterior.estimate.family)
    notes = [f"Dynamics: {posterior.name}{varying}, learned.{tried}"]
    if posterior.path_noise is not None:
        why = "individuals keep their effects" if posterior.has_effects else "there is no noise"
        notes.append(f"As {why}, paths follow the dynamics alone, and no snapshot corrects them.")
    if posterior.lacks_code:
        notes.append("The dynamics alone were not checked: pass `dynamics` to load().")
    elif posterior.best.dynamics.diffusion is None:
        notes.append("The program gives no diffusion, so that is assumed.")
    return notes


def memory_notes(fitted: Fitted, seed: int) -> list[str]:
    """Say what is known of the memory, and how far an individual's future depends on it."""
    model, memory = fitted.model, fitted.memory
    if not fitted.has_finite_memory:
        return []
    low, high = memory.quantile(memory.new_tensor([0.05, 0.95])).tolist()
    values = memory.new_tensor([low, high]).repeat_interleave(_PATHS)
    half = [model.time_span[0], sum(model.time_span) / 2]
    paths = flatten(fitted.paths(len(values), half, memory=values, seed=seed).states, 2)
    z = paths.unflatten(1, (2, -1)) - paths.unflatten(1, (2, -1)).mean(2, keepdim=True)
    sizes = z.square().sum(2).prod(0).sqrt()
    short, long = (z.prod(0).sum(1) / sizes).nanmean(1).nan_to_num(1.0).tolist()
    kept = "the correlation of a state at the start with the same path's halfway"
    if low == high:
        return [f"Memory: {low:.3g}, as stated; {kept} is {(short + long) / 2:.2f}."]
    source = "from its prior alone" if model.declaration.clones is None else "from the clones"
    source = "from the tracks" if any(t.are_states for t in model.tracks) else source
    return [
        f"Memory: {low:.3g} to {high:.3g} (90%), {source}. Across that range, {kept} runs from "
        f"{short:.2f} to {long:.2f}. Paths and fates carry this; `memory=` tries one value."
    ]


def moved_alone(fitted: Fitted, x: Tensor, start: float, end: float) -> Tensor | None:
    """Return the states ``x`` moved on by the learned dynamics, if there are any to run."""
    posterior, problem = fitted.posterior, fitted.problem
    if posterior.program is None or posterior.paths is not None or start >= end:
        return None
    first, last = problem.grid.nearest(np.array([start, end]))
    process = replace(problem.process(problem.reference), origin=x)
    try:
        return populate(process, len(x), np.array([last]), x, int(first))[0]
    except DivergenceError:
        return None
