"""The particle filter: a process's Pyro program, run on a batch of particles."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_isb._support.arrays import require_choice, require_count, require_positive
from pyro_isb._support.memory import require_memory
from pyro_isb._support.random import draw_near, seeded
from pyro_isb.errors import WeightCollapseWarning
from pyro_isb.likelihoods.handlers import Copies, hide_samples
from pyro_isb.model.bridge_model import BridgeModel
from pyro_isb.model.process import Process
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.core import particle_filter
from pyro_isb.smc.ot_resampler import OTResampler
from pyro_isb.smc.proposal import guided_steps
from pyro_isb.smc.resampler import (
    Resampled,
    Resampler,
    effective_sample_size,
    systematic_indices,
    temper_weights,
)
from pyro_isb.smc.result import FilterResult, Update
from pyro_isb.smc.sampling import require_finite_particles

_COLLAPSED_ESS = 2.0
_WORKING_COPIES = 20  # of the particles, that one step holds in memory


class ParticleFilter:
    """A particle filter for a :class:`BridgeModel`, forward or backward in time.

    With ``Product`` pooling and systematic resampling the evidence is unbiased, and the particles
    converge to the filtering distribution. With the OT resampler the log evidence is also
    differentiable with respect to whatever in the model requires a gradient.

    Args:
        model: The model to run, or a process, which has its own direction.
        num_particles: How many particles.
        resampler: ``resampler(particles, log_weights)``; by default ``OTResampler()``.
        direction: ``"backward"`` starts from the terminal end, and steps against the model's drift.
        proposal: ``"guided"`` steers particles towards the next observation, for sharp likelihoods.
        ess_threshold: Resample only when the ESS is below this share of the particles.
        noise_factor: κ. Log-likelihoods are divided by κ², which for a Gaussian multiplies its
            scale by κ. Also a function of the snapshot.
        min_ess: Temper the weights until their ESS is this share of the particles. That biases the
            filter, but avoids collapse in many dimensions. The ESS is reported before tempering.
        keep: Record at most this many of the particles at each time, to bound memory.

    Example:
        >>> track = isb.BridgeModel([[0.0, 0.0]], None, readings, time_span=(0, 2), diffusion=1.0)
        >>> isb.ParticleFilter(track, num_particles=100).run(seed=0).ess.shape
        torch.Size([2])
    """

    def __init__(
        self,
        model: BridgeModel | Process,
        *,
        num_particles: int = 1000,
        resampler: Callable[[Tensor, Tensor], Tensor] | None = None,
        direction: str = "forward",
        proposal: str = "bootstrap",
        ess_threshold: float = 1.0,
        noise_factor: float | Callable[[Snapshot], float] = 1.0,
        min_ess: float = 0.0,
        keep: int | None = None,
    ) -> None:
        if not isinstance(model, BridgeModel | Process):
            raise TypeError(f"`model` must be a BridgeModel, not a {type(model).__name__}.")
        require_choice(direction, "direction", ("forward", "backward"))
        require_choice(proposal, "proposal", ("bootstrap", "guided"))
        for name, share in (("ess_threshold", ess_threshold), ("min_ess", min_ess)):
            if not 0 <= share <= 1:
                raise ValueError(f"`{name}` is a share of the particles, in [0, 1], not {share}.")
        if not callable(noise_factor):
            require_positive(noise_factor, "noise_factor")
        if resampler is not None and (not callable(resampler) or isinstance(resampler, type)):
            raise TypeError(f"`resampler` must be one such as OTResampler(), not {resampler!r}.")
        self.model = model if isinstance(model, BridgeModel) else None
        if self.model is not None and self.model.has_effects:
            raise ValueError(
                "ParticleFilter does not work with each_individual(), since its particles have no "
                "effects of their own. Fit the rows with `individuals`, and use Bridge.paths_of."
            )
        process = model.process(direction) if isinstance(model, BridgeModel) else model
        if proposal == "guided" and process.matches_kernel:
            process = replace(process, drawn=None)  # as the proposal tilts Gaussian steps
        elif proposal == "guided":
            warnings.warn(
                "`proposal='guided'` cannot steer steps that carry a `memory` or the posterior's "
                "draws, so the bootstrap proposal is used. For sharp readings raise "
                "`num_particles`, or filter with memory=math.inf.",
                stacklevel=2,
            )
            proposal = "bootstrap"
        if proposal == "guided" and process.rate is not None:
            raise ValueError("`proposal='guided'` does not work with `growth`; use 'bootstrap'.")
        self.process = _tempered(process, noise_factor)
        self.num_particles = require_count(num_particles, "num_particles")
        self.resampler = OTResampler() if resampler is None else resampler
        self.proposal, self.ess_threshold = proposal, ess_threshold
        self.noise_factor, self.min_ess = noise_factor, min_ess
        kept = self.num_particles if keep is None else require_count(keep, "keep")
        self._kept = slice(None, None, math.ceil(self.num_particles / kept))
        self._require_memory(self.num_particles if process.drawn else min(kept, self.num_particles))

    def run(self, seed: int | None = None, *, keep_means: bool = False) -> FilterResult:
        """Filter once, and return a :class:`FilterResult`.

        Args:
            seed: Fixes the draws.
            keep_means: Also record what training needs: the mean of each Gaussian transition, and
                each particle's posterior draw. Particles are then stored as they were propagated,
                with no extra resampling to equalise their weights.

        Example:
            >>> result = isb.ParticleFilter(bridge.as_model(readings), num_particles=100).run(0)
        """
        process, count = self.process, self.num_particles
        indices = process.indices
        recorder = _MeanRecorder(self._kept)
        particles: list[Tensor] = []
        updates: list[Update] = []
        draws: list[Tensor] = []
        recording = recorder if keep_means and process.drawn is None else nullcontext()
        with seeded(seed), hide_samples(), Copies(count), recording:
            x = process.start()
            move = _Move(process, x, guided=self.proposal == "guided", records_paths=not keep_means)
            resample = partial(self._resample, recorder, move)
            for step in particle_filter(x, None, indices, move, self._weigh, resample):
                x = unweighted = step.particles
                if step.resampled is not None:
                    updates.append(replace(step.resampled, log_evidence=step.weighed))
                    move.set_origin(x, step.resampled.index)
                if step.log_weights is not None and not keep_means:
                    unweighted = x[systematic_indices(step.log_weights, count)]
                particles.append(unweighted[self._kept].contiguous())
                draws.append(move.draws[self._kept])
            lines = move.ancestral_paths(step.log_weights, self._kept)
        require_finite_particles(x, float(process.grid.times[indices[-1]]))
        order = 1 if process.forward else -1
        means = torch.stack([*recorder.means.values()][::order]) if recorder.means else None
        tempered = self.noise_factor != 1 or self.min_ess > 0
        path = process.space.outward(torch.stack(particles[::order]))
        kept_draws = torch.stack(draws[::order]) if keep_means else None
        return FilterResult(
            self.model, process, path, tuple(updates[::order]), tempered, means, lines, kept_draws
        )

    def _require_memory(self, kept: int) -> None:
        """Raise if storing ``kept`` particles at every grid time would not fit in memory."""
        process, count = self.process, self.num_particles
        times = len(process.grid.times)
        size = process.example.numel()
        states = 2 * kept * times + count * (_WORKING_COPIES + 2 * len(process.snapshots))
        require_memory(
            states * size * process.example.dtype.itemsize,
            f"{count:,} particles x {times:,} times x {size:,} dimensions",
            "Lower `num_particles` or `num_steps`.",
        )

    def _weigh(self, x: Tensor, log_weights: Any, index: int) -> tuple[Tensor, Any, Any]:
        """Weight the particles by the likelihood of any observations at grid ``index``.

        Return the particles, their normalised log-weights, and the observations' log evidence,
        which is ``None`` if there are no observations.
        """
        if index not in self.process.snapshots:
            return x, log_weights, None
        require_finite_particles(x, float(self.process.grid.times[index]))
        return x, *self.process.weigh(x, log_weights, index)

    def _resample(
        self, recorder: "_MeanRecorder", move: "_Move", x: Tensor, log_weights: Any, index: int
    ) -> tuple[Tensor, Any, Update | None]:
        """Resample the particles if grid ``index`` has observations and the ESS is low enough.

        Warn if the weights have collapsed, and temper them up to ``min_ess``. Return the particles,
        their log-weights (``None`` for equal weights), and an :class:`Update` that records the step
        (``None`` if there are no observations).
        """
        if index not in self.process.snapshots:
            return x, log_weights, None
        time = float(self.process.grid.times[index])
        ess = effective_sample_size(log_weights)
        if ess < min(_COLLAPSED_ESS, len(x) / 10):
            remedy = "were flattened to `min_ess`" if self.min_ess else "may need proposal='guided'"
            warnings.warn(
                f"The weights fell on one particle at time {time:g} (ESS {ess:.1f} of {len(x)}), "
                f"and {remedy}. A wider likelihood or more particles would help.",
                WeightCollapseWarning,
                stacklevel=4,
            )
        if ess < self.min_ess * len(x):
            log_weights = temper_weights(log_weights, self.min_ess * len(x))
        due = self.ess_threshold == 1 or ess < self.ess_threshold * len(x)
        if not due or (log_weights.min() == log_weights.max() and not log_weights.requires_grad):
            new = Resampled(x)
        elif isinstance(self.resampler, Resampler):
            new = self.resampler.resample(x, log_weights, recorder.latest)
        else:
            new = Resampled(self.resampler(x, log_weights))
        move.inherit(x, new)
        carried = None if new.carried is None else new.carried[self._kept]
        update = Update(index, x, log_weights, ess, due, new.error, new.steps, carried)
        return new.particles, None if due else log_weights, update


class _Move:
    """The filter's propagation step: a callable that moves the particles to the next grid index.

    It also keeps what later steps need: the particles at the last observation, from which the
    guided proposal starts; each particle's index into the posterior draws (``draws``), on which a
    fitted process's steps depend; and, if ``records_paths``, the particles' genealogy.
    """

    def __init__(self, process: Process, x: Tensor, guided: bool, records_paths: bool) -> None:
        self.process, self.guided = process, guided
        self.records_paths = records_paths and process.drawn is not None
        self.draws = process.draws_at(x)
        self.history: list[list[Tensor]] = []  # per time: [states], or [states, ancestor indices]
        self.set_origin(x, process.indices[0])

    def set_origin(self, x: Tensor, index: int) -> None:
        """Record the particles ``x`` at grid ``index`` as the start of the next guided proposal."""
        self.origin = x
        self.origin_position = self.process.indices.index(index)

    def inherit(self, x: Tensor, new: Resampled) -> None:
        """Give each resampled particle in ``new`` the posterior draw of its ancestor among ``x``.

        In a fitted process each particle moves under its own draw from the posterior, whose index
        is in ``self.draws``. The ancestors are also recorded in the genealogy. Do nothing if the
        process has no such draws.
        """
        if self.process.drawn is None or new.particles is x:
            return
        ancestors = new.ancestors
        if ancestors is None:  # the resampler names none, so take the nearest old particle
            scale = x.detach().std(0).clamp_min(1e-30)
            ancestors = draw_near(new.particles.detach() / scale, x.detach() / scale)
        self.draws = self.draws[ancestors.cpu()]
        if self.history:
            self.history[-1].append(ancestors)

    def ancestral_paths(self, log_weights: Tensor | None, kept: slice) -> Tensor | None:
        """Resample the final particles, and trace the subset ``kept`` back through their ancestors.

        Return their paths ``[num_times, n, *event]`` by increasing time, or ``None`` if no
        genealogy was recorded. ``log_weights`` of ``None`` are equal.
        """
        if not self.history:
            return None
        count = len(self.draws)
        equal = torch.zeros_like(self.draws, dtype=torch.float32)
        rows = systematic_indices(equal if log_weights is None else log_weights, count)[kept]
        paths = []
        for states, *ancestors in reversed(self.history):
            rows = ancestors[0].to(rows)[rows] if ancestors else rows
            paths.append(states.detach()[rows])
        return torch.stack(paths[:: -1 if self.process.forward else 1])

    def __call__(self, x: Tensor, log_weights: Any, index: int) -> tuple[Tensor, Any, None]:
        """Propagate the particles to grid ``index``, and add any growth or proposal log-weights.

        If the proposal is guided and ``index`` has observations, the particles are instead
        propagated anew from the previous observation time, under that proposal. Return them, their
        log-weights (``None`` for equal weights), and ``None`` as the operation's extra output.
        """
        process = self.process
        position = process.indices.index(index)
        growth = None
        # A mixture bridge's step draws a discrete component, which has no gradient. Where one is
        # needed, the kernel's Gaussian step is taken instead.
        is_gaussian = process.drawn is None or (x.requires_grad and process.matches_kernel)
        if position and not is_gaussian:
            x, growth = process.advance(x, index, self.draws)
        elif position:  # through a Pyro site, so that its mean can be recorded
            before, x = x, process.transition(x, index)
            growth = process.rate and process.log_growth(before, x, index, self.draws)
        if self.records_paths:
            self.history.append([x])
        if growth is not None:
            log_weights = (growth if log_weights is None else log_weights + growth).log_softmax(0)
        if index in process.snapshots:
            if log_weights is None:
                log_weights = x.new_full((len(x),), -math.log(len(x)))
            if self.guided and position:
                indices = process.indices[self.origin_position + 1 : position + 1]
                x, log_ratio = guided_steps(process, self.origin, indices)
                log_weights = log_weights + log_ratio
        return x, log_weights, None


def _tempered(process: Process, noise_factor: float | Callable[[Snapshot], float]) -> Process:
    """Return the process with each snapshot's log-likelihoods divided by ``noise_factor²``."""

    def temper(snapshot: Snapshot) -> Snapshot:
        factor = noise_factor(snapshot) if callable(noise_factor) else noise_factor
        return replace(snapshot, temperature=snapshot.temperature * factor**2)

    snapshots = {index: list(map(temper, group)) for index, group in process.snapshots.items()}
    return replace(process, snapshots=snapshots)


class _MeanRecorder(Messenger):
    """A Pyro handler that records the mean of each sample site after the first, the initial state.

    ``means`` holds the means of the particles ``kept`` by site, and ``latest`` is the last for them
    all. Where the guided proposal draws a site again, ``means`` keeps the first, which belongs to
    the stored particles.
    """

    def __init__(self, kept: slice) -> None:
        super().__init__()
        self.kept = kept
        self.started = False
        self.latest: Tensor | None = None
        self.means: dict[str, Tensor] = {}

    def _pyro_post_sample(self, message: Any) -> None:
        if self.started:
            self.latest = mean = message["fn"].mean
            self.means.setdefault(message["name"], mean[self.kept].contiguous())
        self.started = True
