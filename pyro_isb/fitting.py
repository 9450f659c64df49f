"""``fit``: documents and checks its arguments, makes the plan, and has it carried out."""

import math
import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from pyro_isb._support import deadline
from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.bridge import Bridge
from pyro_isb.bridges import Bridges
from pyro_isb.experiments.experiment import Experiment
from pyro_isb.experiments.fitting import fit_arms
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.schedules import Schedule
from pyro_isb.training.options import Options
from pyro_isb.training.plan import make_plan
from pyro_isb.training.run import run_plan


@torch.no_grad()
def fit(
    model: Any,
    *,
    seed: int | None = None,
    recipe: str | None = None,
    iterations: int | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
    warm_start: bool | None = None,
    initial_drift: str | Bridge | None = None,
    smooth_mean: bool | None = None,
    network: nn.Module | None = None,
    schedule: Schedule | None = None,
    resampler: Callable[[Tensor, Tensor], Tensor] | None = None,
    num_particles: int | None = None,
    steps: int | None = None,
    warm_start_steps: int | None = None,
    dynamics_steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    refresh_every: int = 500,
    loss: str | None = None,
    min_ess: float | None = None,
    held_back: float | None = None,
    keep: str | None = None,
    patience: int | None = None,
    learn_likelihood: bool = False,
    posterior: str | None = None,
    growth_penalty: float = 1.0,
    cache_megabytes: float = 512,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    device: torch.device | str | None = None,
) -> Any:
    """Learn the SDE that joins the model's ends and passes by its observations.

    Each iteration filters forward and fits the backward drift, then the reverse. With no
    observations that is iterative proportional fitting for the Schrödinger bridge. ``None`` means
    chosen from the problem; ``Bridge.settings`` holds the choices. A diverging loss or Ctrl-C ends
    the fit with a warning and the best result so far.

    Args:
        model: A :class:`BridgeModel` with a ``terminal`` end, which gives a :class:`Bridge`; or an
            :class:`Experiment`, which gives :class:`Bridges`.
        seed: Fixes the result.
        recipe: ``"paper"`` runs the published algorithm: six iterations of 5,000 steps from a zero
            drift, with its losses, resampler and rising noise. Any other argument overrides it.
        iterations: How many to run. By default up to 12, stopping when the score stops improving;
            for a series, individual effects or dynamics with no noise, none.
        max_seconds: The time that the stages share. The fit then returns the best that it has,
            and the summary says what was cut short. The result depends on the machine's speed.
        progress: Show a bar, and the score and ESS of each iteration.
        warm_start: Begin with the closed form between Gaussian mixtures, or else with
            bridge matching. On unless ``initial_drift`` is given.
        initial_drift: Begin from ``"zero"``, the ``"reference"`` drift, or an earlier bridge.
        smooth_mean: Let the warm start's mean follow a spline through plentiful snapshots, rather
            than straight lines. On if no drift is given or learned, and no diffusion is given.
        network: A module ``network(x, t)`` from standardised states ``[B, *event]`` and times
            ``[B]`` in [0, 1] to ``[B, *event]``. It is copied for each direction, and learns the
            whole drift, with no closed form.
        schedule: The factor on the observation noise by iteration; see ``schedules``.
        resampler: The filter's resampler; by default OT.
        num_particles: The filter's particles, on each process.
        steps: Gradient steps per half-iteration.
        warm_start_steps: Gradient steps of bridge matching. Under 100 also shorten the search for
            the states at the observed times, and leave the closed form four members of its 16.
        dynamics_steps: Gradient steps for neural dynamics, by default 400; smaller ones take a
            share of them. The sampler's particles grow and shrink with it.
        batch_size: Rows per gradient step, over all processes.
        learning_rate: The warm start's peak rate. Half-iterations use a share of it.
        refresh_every: Gradient steps between filter passes, within a half-iteration.
        loss: Mean matching on the ``"exact"`` reversal of each step, which is the default; or with
            the ``"paper"``'s two losses, one between observations and one at them.
        min_ess: The share of the particles below which the filter flattens its weights; 0.05.
        held_back: The share of each large snapshot, up to 500 rows, that only the score sees; 0.1.
        keep: Return the ``"best"`` iteration, by default, or the ``"last"``.
        patience: Stop after this many iterations without a better score.
        learn_likelihood: Also learn the likelihoods' parameters, in place.
        posterior: What proposes the constants: ``"smc"``, which samples from the priors, or the
            ``"laplace"`` approximation, which is the default above 32 constants. Either is then
            weighted under the particle estimate of the likelihood.
        growth_penalty: Above 1, groups must lie further apart before they may grow at different
            rates; below 1, less far.
        cache_megabytes: The most memory for cached trajectories.
        checkpoint: A file to write after every half-iteration.
        resume: Go on from ``checkpoint`` if it exists.
        device: Where to compute; by default where the model is.

    Example:
        >>> bridge = isb.fit(model, seed=0, checkpoint="fit.checkpoint", resume=True)
        >>> bridge.settings["seed"]
        0
    """
    if not isinstance(model, BridgeModel | Experiment):
        raise TypeError(
            f"`model` must be a BridgeModel or an Experiment, not a {type(model).__name__}."
        )
    if isinstance(initial_drift, Bridge):
        initial_drift = initial_drift.fitted  # type: ignore[assignment]
    arguments = locals()
    options = Options.of(recipe, **{item.name: arguments[item.name] for item in fields(Options)})
    path = _checkpoint_path(checkpoint, resume)
    # Every stage has its own random stream, and nothing between them sees an autocast.
    with seeded(0), deadline.within(max_seconds or math.inf):
        if isinstance(model, Experiment):
            arms = {k: arm if device is None else arm.to(device) for k, arm in model.items()}
            return Bridges(fit_arms(arms, options, seed, progress, path), model.dynamics)
        model = model if device is None else model.to(device)
        world = World.join(model.device)
        return Bridge(run_plan(make_plan(model, options, world.size), seed, progress, path, world))


def _checkpoint_path(checkpoint: str | os.PathLike[str] | None, resume: bool) -> Path | None:
    if checkpoint is None:
        if resume:
            raise ValueError("`resume=True` needs `checkpoint`, the file to resume from.")
        return None
    path = Path(checkpoint)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"`checkpoint` {path} cannot be written; name a file in a writable folder."
        )
    if path.exists() and not resume:
        raise FileExistsError(f"`checkpoint` {path} exists. Pass resume=True, or delete it.")
    return path
