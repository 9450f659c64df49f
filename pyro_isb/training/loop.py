"""The alternating loop: the paper's Algorithm 1."""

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
_MOST_ROWS = 2048  # of a population snapshot, in one filter pass
_FILTERED_MEMBERS = 4  # of the ensemble
_TARGETS_PER_STEP = 512  # the fewest that repay a step of the filter
_CALIBRATION_PATHS = 256
_CACHE_COPIES = 5  # particles and step means, each listed and then stacked, and the old cache


@dataclass(eq=False)
class Loop:
    """Trains ``state`` on ``problem``, from wherever ``state`` has got to."""

    whole: Problem
    held_back: HeldBack
    settings: Settings
    state: State
    seed: int
    world: World
    progress: Progress
    checkpoint: Callable[[], None]
    clouds: Clouds | None = None  # for the warm start, if they have been found already
    bridges: ReferenceBridges | None = None  # likewise
    mixtures: MixtureEnsemble | None = None  # the closed form, to which the drifts then add

    def __post_init__(self) -> None:
        self.problem = self.whole.inner()
        self.grid = self._simulated_grid()
        self.filtered = self.mixtures and self.mixtures.reduced(_FILTERED_MEMBERS, self.grid)

    def train(self) -> None:
        """Run the loop, and leave the best drifts in the state whatever happens."""
        state, history = self.state, self.state.history
        try:
            history.stopped = self.run()
        except (DivergenceError, KeyboardInterrupt) as error:
            if not state.best:
                raise
            interrupted, best = isinstance(error, KeyboardInterrupt), history.best_iteration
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
        """Alternate until the score stops improving, and return why training ended."""
        settings, history = self.settings, self.state.history
        if settings.warm_start and 0 not in history.scores:
            self.warm_start() if self.mixtures is None else self.start_from_closed_form()
            self.evaluate(0)
            self.checkpoint()
        elif self._imitates_earlier and not history.passes:
            self.warm_start()
        for half in range(len(history), 2 * settings.iterations):
            iteration, forward = half // 2 + 1, half % 2 == 0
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
        """Fit both drifts to reference bridges through the snapshots."""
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
            if self._imitates_earlier:  # whose drift is wanted, under this model's own noise
                for drift in drifts:
                    drift.noise.fill_(1)
            else:
                correct(*drifts, bridges, self.problem)
        self.world.copy_from_first(table for drift in drifts for table in drift.buffers())
        state.history.warm_start_loss = losses

    def start_from_closed_form(self) -> None:
        """Scale the networks' inputs and outputs to the closed form, and leave them unused."""
        assert self.mixtures is not None
        state, problem = self.state, self.problem
        deviations = (
            self.mixtures.step_deviations().to(problem.example).view(-1, *problem.example.shape)
        )
        for drift in state.drifts:
            drift.network_mask.zero_()
        with seeded(self.seed, _WARM_START):
            every = self.grid.nearest(problem.grid.times)
            paths = simulate(self._process(forward=True), _CALIBRATION_PATHS, every)
        for drift in state.drifts:
            drift.calibrate_residual(paths, deviations, SIGNAL_SHARE)
            if problem.assumed:
                drift.noise.copy_(deviations / problem.step_variances().sqrt())
        state.best = state.weights()

    def half_iteration(self, iteration: int, forward: bool) -> None:
        """Filter particles in one direction, and fit the opposite drift to retrace them."""
        began, settings, budget = time.perf_counter(), self.settings, self.settings.budget()
        direction = "forward" if forward else "backward"
        learner = self.state.drifts.towards(not forward)
        self.progress.stage(f"iteration {iteration}, {direction}", budget.steps)
        with seeded(self.seed, _HALF_ITERATION, iteration, forward, self.world.rank):
            sampler = self._sampler(iteration, forward)
            if self.mixtures is not None:
                learner.network_mask.fill_(1)
            if self._from_scratch or self._refits_tables:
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
            )
        )

    def filter(self, iteration: int, forward: bool) -> FilterResult:
        """Run one pass under the current drift. It sees a random part of a very large snapshot."""
        seed = int(torch.randint(2**31, (), device="cpu"))
        most_rows = _MOST_ROWS // min(self.world.size, 4)
        tracked = {tracks.readings.name for tracks in self.problem.tracks}
        snapshots = [  # a few rows of tracked individuals do not stand for all the others
            item.thinned(most_rows)
            if item.is_distribution or item.name not in tracked
            else _Idle(**vars(item))
            for item in self.problem.all_snapshots
        ]
        passes_left = 2 * (self.settings.iterations - iteration) + 1 + forward
        snapshots = self.state.tempering.snapshots(snapshots, passes_left)
        indices = self._on_simulated_grid([item.index for item in snapshots]).tolist()
        snapshots = [replace(item, index=k) for item, k in zip(snapshots, indices, strict=True)]
        process = replace(self._process(forward), snapshots=by_index(snapshots))
        if self.settings.loss == "paper":  # which is defined for Euler steps
            process = replace(process, drawn=None)
        return particle_filter(process, self.settings, iteration).run(seed, keep_means=True)

    def evaluate(self, iteration: int) -> None:
        """Score the forward drift's unfiltered paths, and keep the drifts if they are the best."""
        state, history = self.state, self.state.history
        count = min(NUM_PATHS, max(256, self.settings.num_particles))
        process, wanted = self._process(True), self._on_simulated_grid(self.held_back.indices)
        with seeded(self.seed):  # the same noise every time, so that differences are the drift's
            paths = populate(process, count, wanted)
        with seeded(self.seed):
            score = self.held_back.score(paths)
        # The warm start has no Monte Carlo error from the filter, so chance must not unseat it.
        margin = 2.0 if history.best_iteration == 0 else 0.0
        better = state.best_score is None or score.beats(state.best_score, margin)
        better |= history.power(history.best_iteration) < 1  # the best is of another model yet
        history.scores[iteration] = score.value
        if self.world.agree(better or self.settings.keep == "last"):
            state.best, state.best_score = state.weights(), score
            history.best_iteration = iteration
        self.progress.report(history, iteration)

    def _sampler(self, iteration: int, forward: bool) -> MeanMatching | ResidualMatching:
        """Return the targets of the drift that retraces a pass of the filter."""
        settings, budget = self.settings, self.settings.budget()
        run_filter = partial(self.filter, iteration, forward)
        rows = min(settings.refresh_every, budget.steps) * budget.batch_size // self.world.size
        if self.mixtures is not None and settings.loss == "exact":
            return ResidualMatching(run_filter, rows, self.problem.grid)
        return MeanMatching(run_filter, rows, settings.loss, self.filtered)

    def _process(self, forward: bool) -> Process:
        """Return the process of the learned drift, or of the initial one until there is that."""
        problem, state = self.problem, self.state
        if self._from_scratch and not state.history.passes:
            zero = self.settings.initial_drift == "zero"
            kernel = replace(problem.reference, drift=None) if zero else problem.reference
            return problem.process(kernel, forward=forward)
        process = LearnedSDE(problem, self.filtered, state.drifts).at_the_mode(forward)
        return replace(process, grid=self.grid)

    def _simulated_grid(self) -> TimeGrid:
        """Return the grid on which to filter and to score.

        The closed form is exact at any step size. So where the warm start already meets the rows,
        a light iteration takes only as many steps as its few targets can inform.
        """
        grid, settings = self.problem.grid, self.settings
        is_met = settings.warm_start and all(s.is_distribution for s in self.problem.all_snapshots)
        if self.mixtures is None or not is_met:
            return grid
        stride = grid.num_steps * _TARGETS_PER_STEP // (settings.steps * settings.batch_size)
        regular = range(0, grid.num_steps, max(stride, 1))
        needed = [*self.mixtures.knots, *self.problem.snapshots, *self.held_back.indices]
        return TimeGrid(grid.times[np.union1d(regular, needed)])

    def _on_simulated_grid(self, indices: list[int]) -> np.ndarray:
        return self.grid.nearest(self.problem.grid.times[indices])

    @property
    def _from_scratch(self) -> bool:
        return isinstance(self.settings.initial_drift, str)

    @property
    def _imitates_earlier(self) -> bool:
        """Whether networks have to learn an earlier closed form, which cannot itself be kept."""
        start = self.settings.initial_drift
        return isinstance(start, Fitted) and start.mixtures is not None and self.mixtures is None

    @property
    def _refits_tables(self) -> bool:
        """Whether an earlier bridge gets that help, as a network follows a change only in part.

        A line needs many effective particles: tempered steps keep them, except in images.
        """
        gentle = bool(self.state.tempering.factors) and not is_image(self.problem.example)
        return gentle and not self.settings.warm_start

    def _has_no_time_for_more(self) -> bool:
        """Whether another iteration would take too long, once there is a result to return."""
        history = self.state.history
        with deadline.within(deadline.seconds_left() - sum(p.seconds for p in history.passes[-2:])):
            return bool(history.scores) and deadline.is_late("the iterations")

    def _out_of_patience(self) -> bool:
        history, patience = self.state.history, self.settings.patience or math.inf
        best = history.best_iteration
        return best is not None and history.iterations - best >= patience


class _Idle(Snapshot):
    """Leaves the weights as they are."""

    is_distribution = counts_once = False

    def weigh(self, x: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        return log_weights, x.new_zeros(())


def particle_filter(process: Process, settings: Settings, iteration: int) -> ParticleFilter:
    """Return the filter of one pass, which records as many paths as the cache can hold."""
    path_bytes = len(process.grid.times) * process.example.nbytes
    return ParticleFilter(
        process,
        num_particles=settings.num_particles,
        resampler=settings.resampler,
        noise_factor=partial(settings.noise_factor, iteration),
        min_ess=settings.min_ess,
        keep=max(2, int(1e6 * settings.cache_megabytes / (_CACHE_COPIES * path_bytes))),
    )
