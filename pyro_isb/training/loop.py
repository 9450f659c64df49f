"""The ISB's loop: filter in one direction, fit the opposite drift, and alternate.

This is Algorithm 1 of Tamir, Trapp and Solin (2023), after a warm start.
"""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support import deadline
from pyro_isb._support.parallel import World
from pyro_isb._support.random import seeded
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.errors import ConvergenceWarning, DivergenceError
from pyro_isb.fitted.fitted import Fitted
from pyro_isb.fitted.learned_sde import LearnedSDE
from pyro_isb.history import HalfIteration
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.model.snapshot import Snapshot, by_index
from pyro_isb.model.windows import in_windows
from pyro_isb.nn.base import TwoHeadedNetwork
from pyro_isb.nn.regression import regress
from pyro_isb.smc.filter import ParticleFilter
from pyro_isb.smc.result import FilterResult
from pyro_isb.smc.sampling import populate, simulate
from pyro_isb.training.mean_matching import SIGNAL_SHARE, MeanMatching
from pyro_isb.training.progress import Progress
from pyro_isb.training.residual_matching import ResidualMatching
from pyro_isb.training.scoring import NUM_PATHS, HeldBack
from pyro_isb.training.settings import Settings, is_image
from pyro_isb.training.state import State
from pyro_isb.warm_start import matching
from pyro_isb.warm_start.bridges import Clouds, ReferenceBridges
from pyro_isb.warm_start.clouds import find_clouds
from pyro_isb.warm_start.correction import correct

_WARM_START, _HALF_ITERATION, _CORRECTION = 1, 2, 4  # random streams
_MAX_ROWS = 2048  # of a population snapshot, in one filter pass
_FILTERED_MEMBERS = 4  # how many of the closed form's ensemble members the filter simulates
_TARGETS_PER_STEP = 512  # the filter's grid is coarsened to leave about this many on each step
_CALIBRATION_PATHS = 256
_CACHE_COPIES = 5  # particles and step means, each listed and then stacked, and the old cache


@dataclass(eq=False)
class Loop:
    """Trains the drifts in ``state`` by the warm start and the ISB's iterations, or resumes that.

    Attributes:
        whole: The training problem. ``problem`` is the same without the snapshots at its ends.
        held_back: The rows on which each iteration is scored.
        settings: The budgets and switches of the fit.
        state: The drifts, history and tempering, which are updated in place.
        seed: The seed from which each stage derives its random stream.
        world: The processes that share the fit.
        progress: The progress bar.
        checkpoint: Saves ``state``; called after the warm start and each half-iteration.
        clouds: Samples of the states by grid index for the warm start, if already inferred.
        bridges: The paths on which the warm start regresses, if already built.
        mixtures: The closed-form bridge to which the drifts are added, if there is one.
    """

    whole: Problem
    held_back: HeldBack
    settings: Settings
    state: State
    seed: int
    world: World
    progress: Progress
    checkpoint: Callable[[], None]
    clouds: Clouds | None = None
    bridges: ReferenceBridges | None = None
    mixtures: MixtureEnsemble | None = None

    def __post_init__(self) -> None:
        self.problem = self.whole.inner()
        self.grid = self._simulated_grid()
        self.filtered = self.mixtures and self.mixtures.reduced(_FILTERED_MEMBERS, self.grid)

    def train(self) -> None:
        """Run the warm start and the ISB's iterations, and then restore the best drifts.

        Divergence or a keyboard interrupt only warns, if there are usable weights by then.
        """
        state, history = self.state, self.state.history
        try:
            history.stopped = self.run()
        except (DivergenceError, KeyboardInterrupt) as error:
            if not state.best:
                raise
            interrupted = isinstance(error, KeyboardInterrupt)
            best = history.best_iteration
            history.stopped = "interrupted" if interrupted else f"diverged: {error}"
            if interrupted and best is None:
                state.best = state.weights()
            names = {None: "an unfinished first stage", 0: "the warm start"}
            cause = "The fit was interrupted." if interrupted else error
            warnings.warn(
                f"{cause} The result is {names.get(best, f'iteration {best}')}.",
                ConvergenceWarning,
                stacklevel=7,
            )
        finally:
            self.progress.close()
        state.restore(state.best)

    def run(self) -> str:
        """Run the warm start and the iterations that remain, and return why training stopped."""
        settings, history = self.settings, self.state.history
        if settings.warm_start and 0 not in history.scores:
            self.warm_start() if self.mixtures is None else self.start_from_closed_form()
            self.evaluate(0)
            self.checkpoint()
        elif self._imitates_earlier and not history.passes:
            self.warm_start()
        for half in range(len(history), 2 * settings.iterations):
            iteration = half // 2 + 1
            forward = half % 2 == 0
            if forward and self._out_of_patience():
                return "the held-back score stopped improving"
            if forward and self._has_no_time_for_more():
                return "`max_seconds` was reached"
            self.half_iteration(iteration, forward)
            if not forward:
                self.evaluate(iteration)
            self.checkpoint()
        return "all iterations were run"

    def warm_start(self) -> None:
        """Initialise both drifts by bridge matching: regression on bridges of the reference SDE.

        The paths join samples of the states at consecutive observed times, unless ``self.bridges``
        supplies others. A default diffusion and the marginals' means and variances may then be
        corrected to match the paths, except when those come from an earlier fit.
        """
        state, budget = self.state, self.settings.warm_start_budget()
        forward, backward = drifts = state.drifts
        self.progress.stage("warm start", budget.steps)
        with seeded(self.seed, _WARM_START, self.world.rank):
            bridges = self.bridges
            if bridges is None:
                clouds = self.clouds or find_clouds(in_windows(self.problem), {})
                smooth = self.settings.smooth_mean
                bridges = matching.reference_bridges(self.whole, clouds, smooth, self.world.size)
            matching.calibrate(*drifts, bridges)
            self.world.copy_from_first(table for drift in drifts for table in drift.buffers())
            state.best = state.weights()
            if isinstance(forward.network, TwoHeadedNetwork):
                backward.network = forward.network
            losses = regress(drifts, bridges, budget, self.world, self.progress.advance)
        if backward.network is forward.network:
            backward.network = copy.deepcopy(forward.network)
        with seeded(self.seed, _CORRECTION, self.world.rank):
            if self._imitates_earlier:  # take only its drift, and keep this model's noise
                for drift in drifts:
                    drift.noise.fill_(1)
            else:
                correct(*drifts, bridges, self.problem)
        self.world.copy_from_first(table for drift in drifts for table in drift.buffers())
        state.history.warm_start_loss = losses

    def start_from_closed_form(self) -> None:
        """Take the closed-form bridge between mixtures as the warm start, with both networks off.

        The networks' inputs and outputs are scaled to its paths, ready for the iterations.
        """
        assert self.mixtures is not None
        state, problem = self.state, self.problem
        deviations = (
            self.mixtures.step_deviations().to(problem.example).view(-1, *problem.example.shape)
        )
        for drift in state.drifts:
            drift.network_mask.zero_()
        with seeded(self.seed, _WARM_START):
            indices = self.grid.nearest(problem.grid.times)
            paths = simulate(self._process(forward=True), _CALIBRATION_PATHS, indices)
        for drift in state.drifts:
            drift.calibrate_residual(paths, deviations, SIGNAL_SHARE)
            if problem.assumed:
                drift.noise.copy_(deviations / problem.step_variances().sqrt())
        state.best = state.weights()

    def half_iteration(self, iteration: int, forward: bool) -> None:
        """Filter in one direction, fit the opposite drift by mean matching, and record the pass."""
        began = time.perf_counter()
        settings, budget = self.settings, self.settings.budget()
        direction = "forward" if forward else "backward"
        learner = self.state.drifts.towards(not forward)
        self.progress.stage(f"iteration {iteration}, {direction}", budget.steps)
        with seeded(self.seed, _HALF_ITERATION, iteration, forward, self.world.rank):
            sampler = self._sampler(iteration, forward)
            if self.mixtures is not None:
                learner.network_mask.fill_(1)
            if self._from_scratch or self._refits_affine_part:
                sampler.calibrate(learner, self.problem, trained=not self._from_scratch)
                self.world.copy_from_first(learner.buffers())
                if self.state.best_score is None:
                    self.state.best = self.state.weights()
            losses = regress([learner], sampler, budget, self.world, self.progress.advance)
        observed = self._on_simulated_grid(list(self.problem.snapshots))
        updates = [item for item in sampler.first_updates if item.index in observed]
        factors = [settings.noise_factor(iteration, item) for item in self.problem.all_snapshots]
        self.state.history.passes.append(
            HalfIteration(
                iteration,
                direction,
                noise_factor=float(max(factors, default=1.0)),
                ess=[update.ess for update in updates],
                sinkhorn_error=[update.sinkhorn_error for update in updates],
                sinkhorn_steps=[update.sinkhorn_steps for update in updates],
                loss=losses,
                seconds=time.perf_counter() - began,
                power=self.state.tempering.close(self.world),
                powers=self.state.tempering.powers,
            )
        )

    def filter(self, iteration: int, forward: bool) -> FilterResult:
        """Run one particle filter pass under the current drift, keeping the mean of each step.

        A population snapshot of over ``_MAX_ROWS`` rows (fewer with several ranks) is subsampled at
        random. A likelihood that must count only once over all the passes (one individual's
        readings, or a small noisy sample) is applied by one step of tempering. Any other small
        snapshot of tracked individuals is ignored.
        """
        seed = int(torch.randint(2**31, (), device="cpu"))
        max_rows = _MAX_ROWS // min(self.world.size, 4)
        tracked = {tracks.readings.name for tracks in self.problem.tracks}
        snapshots = [  # a few tracked individuals do not represent the population at their time
            item.thinned(max_rows)
            if item.is_large_sample or item.name not in tracked
            else _IgnoredSnapshot(**vars(item))
            for item in self.problem.all_snapshots
        ]
        passes_left = 2 * (self.settings.iterations - iteration) + 1 + forward
        snapshots = self.state.tempering.snapshots(snapshots, passes_left)
        indices = self._on_simulated_grid([item.index for item in snapshots]).tolist()
        snapshots = [replace(item, index=k) for item, k in zip(snapshots, indices, strict=True)]
        process = replace(self._process(forward), snapshots=by_index(snapshots))
        if self.settings.loss == "paper":  # this loss is defined only for Euler steps
            process = replace(process, drawn=None)
        return particle_filter(process, self.settings, iteration).run(seed, keep_means=True)

    def evaluate(self, iteration: int) -> None:
        """Score the forward drift's unfiltered paths, and keep the drifts if they are the best.

        The score is a loss on the held-back rows, recorded under ``iteration`` (0 is the warm
        start). To replace the warm start, it must be lower by about two standard errors. The drifts
        are kept regardless with ``keep="last"``, or if the best so far date from before the
        likelihoods' tempering was complete.
        """
        state, history = self.state, self.state.history
        count = min(NUM_PATHS, max(256, self.settings.num_particles))
        process = self._process(forward=True)
        indices = self._on_simulated_grid(self.held_back.indices)
        with seeded(self.seed):  # common random numbers across the iterations
            paths = populate(process, count, indices)
        with seeded(self.seed):
            score = self.held_back.score(paths)
        # The warm start is free of the filter's noise, so it must be beaten by two standard errors.
        margin = 2.0 if history.best_iteration == 0 else 0.0
        better = state.best_score is None or score.beats(state.best_score, margin)
        better |= history.power(history.best_iteration) < 1  # the best is only partly tempered
        history.scores[iteration] = score.value
        if self.world.agree(better or self.settings.keep == "last"):
            state.best, state.best_score = state.weights(), score
            history.best_iteration = iteration
        self.progress.report(history, iteration)

    def _sampler(self, iteration: int, forward: bool) -> MeanMatching | ResidualMatching:
        """Return the sampler of mean-matching targets from filter passes in the given direction."""
        settings, budget = self.settings, self.settings.budget()
        run_filter = partial(self.filter, iteration, forward)
        rows = min(settings.refresh_every, budget.steps) * budget.batch_size // self.world.size
        if self.mixtures is not None and settings.loss == "exact":
            return ResidualMatching(run_filter, rows, self.problem.grid)
        return MeanMatching(run_filter, rows, settings.loss, self.filtered)

    def _process(self, forward: bool) -> Process:
        """Return the process to simulate in one direction, under the learned drift.

        The first pass of a fit from scratch uses the zero or the reference drift instead. Any
        constants are at their posterior mode.
        """
        problem, state = self.problem, self.state
        if self._from_scratch and not state.history.passes:
            zero = self.settings.initial_drift == "zero"
            kernel = replace(problem.reference, drift=None) if zero else problem.reference
            return problem.process(kernel, forward=forward)
        process = LearnedSDE(problem, self.filtered, state.drifts).at_the_mode(forward)
        return replace(process, grid=self.grid)

    def _simulated_grid(self) -> TimeGrid:
        """Return the time grid on which to filter and to score.

        It is the problem's grid, unless the warm start is the closed-form bridge between Gaussian
        mixtures and every snapshot is a large sample. That bridge is exact at any step size, so the
        grid is then coarsened to leave about ``_TARGETS_PER_STEP`` regression targets on each step.
        Observed times are kept.
        """
        grid, settings = self.problem.grid, self.settings
        matches_snapshots = settings.warm_start and all(
            s.is_large_sample for s in self.problem.all_snapshots
        )
        if self.mixtures is None or not matches_snapshots:
            return grid
        stride = grid.num_steps * _TARGETS_PER_STEP // (settings.steps * settings.batch_size)
        regular = range(0, grid.num_steps, max(stride, 1))
        needed = [*self.mixtures.knots, *self.problem.snapshots, *self.held_back.indices]
        return TimeGrid(grid.times[np.union1d(regular, needed)])

    def _on_simulated_grid(self, indices: list[int]) -> np.ndarray:
        """Map indices of the problem's grid to the nearest ones of the grid that is simulated."""
        return self.grid.nearest(self.problem.grid.times[indices])

    @property
    def _from_scratch(self) -> bool:
        """Whether training starts from the zero or the reference drift, with no warm start."""
        return isinstance(self.settings.initial_drift, str)

    @property
    def _imitates_earlier(self) -> bool:
        """Whether the networks must regress on paths of an earlier fit's closed-form bridge.

        That is so when ``initial_drift`` is such a fit and its noise differs from this model's, so
        that its bridge cannot be reused.
        """
        start = self.settings.initial_drift
        return isinstance(start, Fitted) and start.mixtures is not None and self.mixtures is None

    @property
    def _refits_affine_part(self) -> bool:
        """Whether each half-iteration first refits the drift's affine part by least squares.

        It does with tempered likelihoods and no warm start, as when fine-tuning an earlier bridge,
        since the network alone follows a change only in part. Tempering keeps the effective sample
        size large enough for that fit, except for images.
        """
        keeps_ess = bool(self.state.tempering.factors) and not is_image(self.problem.example)
        return keeps_ess and not self.settings.warm_start

    def _has_no_time_for_more(self) -> bool:
        """Whether a result is scored, and one more iteration would overrun ``max_seconds``."""
        history = self.state.history
        last_iteration_seconds = sum(item.seconds for item in history.passes[-2:])
        with deadline.within(deadline.seconds_left() - last_iteration_seconds):
            return bool(history.scores) and deadline.is_late("the iterations")

    def _out_of_patience(self) -> bool:
        """Whether ``patience`` iterations have passed since the one with the best score."""
        history, patience = self.state.history, self.settings.patience or math.inf
        best = history.best_iteration
        return best is not None and history.iterations - best >= patience


class _IgnoredSnapshot(Snapshot):
    """A snapshot that the filter ignores: it leaves the particles' weights unchanged."""

    is_large_sample = is_conditioned_once = False

    def weigh(self, x: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``log_weights`` unchanged, and a log evidence of zero."""
        return log_weights, x.new_zeros(())


def particle_filter(process: Process, settings: Settings, iteration: int) -> ParticleFilter:
    """Return the particle filter of ``process``, for the ISB's iteration number ``iteration``.

    The iteration sets each snapshot's noise factor κ: its log-likelihood is divided by κ². The
    filter records as many particles' paths as fit in ``settings.cache_megabytes``.
    """
    path_bytes = len(process.grid.times) * process.example.nbytes
    return ParticleFilter(
        process,
        num_particles=settings.num_particles,
        resampler=settings.resampler,
        noise_factor=partial(settings.noise_factor, iteration),
        min_ess=settings.min_ess,
        keep=max(2, int(1e6 * settings.cache_megabytes / (_CACHE_COPIES * path_bytes))),
    )
