"""The alternating loop: the paper's Algorithm 1."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from pyro_isb._parallel import World
from pyro_isb._random import seeded
from pyro_isb.bridge import Bridge
from pyro_isb.history import HalfIteration
from pyro_isb.model.bridge_model import BridgeModel, DriftFunction
from pyro_isb.nn.base import TwoHeadedNetwork
from pyro_isb.smc.filter import ParticleFilter
from pyro_isb.smc.result import FilterResult
from pyro_isb.training import likelihood_learning, warm_start
from pyro_isb.training.mean_matching import MeanMatching
from pyro_isb.training.options import Options
from pyro_isb.training.progress import Progress
from pyro_isb.training.regression import regress
from pyro_isb.training.scoring import NUM_PATHS, HeldBack
from pyro_isb.training.state import State

_WARM_START, _HALF_ITERATION, _LIKELIHOOD = 1, 2, 3  # random streams
_MOST_ROWS = 2048  # of a population snapshot, in one filter pass
_CACHE_COPIES = 5  # particles and step means, each listed and then stacked, and the old cache


@dataclass(eq=False)
class Loop:
    """Trains ``state`` on ``model``, from wherever ``state`` has got to."""

    model: BridgeModel
    held_back: HeldBack
    options: Options
    state: State
    seed: int
    world: World
    progress: Progress
    checkpoint: Callable[[], None]

    def run(self) -> str:
        """Alternate until the score stops improving, and return why training ended."""
        options, history = self.options, self.state.history
        if options.warm_start and 0 not in history.scores:
            self.warm_start()
            self.evaluate(0)
            self.checkpoint()
        for half in range(len(history), 2 * options.iterations):
            iteration, forward = half // 2 + 1, half % 2 == 0
            if forward and self._out_of_patience():
                return "the held-back score stopped improving"
            self.half_iteration(iteration, forward)
            if not forward:
                self.evaluate(iteration)
            self.checkpoint()
        return "all iterations were run"

    def warm_start(self) -> None:
        """Fit both drifts to reference bridges through the snapshots."""
        state, budget = self.state, self.options.warm_start_budget()
        drifts = (state.forward, state.backward)
        self.progress.stage("warm start", budget.steps)
        with seeded(self.seed, _WARM_START, self.world.rank):
            bridges = warm_start.reference_bridges(
                self.model, self.options.smooth_mean, self.world.size
            )
            warm_start.calibrate(*drifts, bridges)
            self.world.copy_from_first(table for drift in drifts for table in drift.buffers())
            state.best = state.weights()
            if isinstance(state.forward.network, TwoHeadedNetwork):
                state.backward.network = state.forward.network
            losses = regress(drifts, bridges, budget, self.world, self.progress.advance)
        if state.backward.network is state.forward.network:
            state.backward.network = copy.deepcopy(state.forward.network)
        state.history.warm_start_loss = losses

    def half_iteration(self, iteration: int, forward: bool) -> None:
        """Filter particles in one direction, and fit the opposite drift to retrace them."""
        began, options, budget = time.perf_counter(), self.options, self.options.budget()
        direction = "forward" if forward else "backward"
        learner = self.state.backward if forward else self.state.forward
        self.progress.stage(f"iteration {iteration}, {direction}", budget.steps)
        with seeded(self.seed, _HALF_ITERATION, iteration, forward, self.world.rank):
            sampler = MeanMatching(
                partial(self.filter, iteration, direction),
                refresh_rows=options.refresh_every * budget.batch_size // self.world.size,
                loss=options.loss,
            )
            if self._from_scratch:
                sampler.calibrate(learner)
                self.world.copy_from_first(learner.buffers())
                if self.state.best_score is None:
                    self.state.best = self.state.weights()
            losses = regress([learner], sampler, budget, self.world, self.progress.advance)
        updates = sampler.first_updates
        factors = [options.noise_factor(iteration, item) for item in self.model.all_snapshots]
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
            )
        )

    def filter(self, iteration: int, direction: str) -> FilterResult:
        """Run the filter under the current drift, with a seed from the current stream."""
        seed = int(torch.randint(2**31, (), device="cpu"))
        return self.particle_filter(iteration, direction).run(seed, keep_means=True)

    def particle_filter(self, iteration: int, direction: str) -> ParticleFilter:
        """Return the filter of one pass. It sees a random part of each very large snapshot."""
        options, model = self.options, self.model
        snapshots = {
            index: [item.thinned(_MOST_ROWS // min(self.world.size, 4)) for item in group]
            for index, group in model.snapshots.items()
        }
        drift: DriftFunction | None = self.state.forward
        if self._from_scratch and not self.state.history.passes:
            drift = model.reference_drift if options.initial_drift == "reference" else None
        path_bytes = len(model.grid.times) * model.event_shape.numel() * model.dtype.itemsize
        return ParticleFilter(
            model._replace(
                snapshots=snapshots, reference_drift=drift, _learned_backward=self.state.backward
            ),
            num_particles=options.num_particles,
            resampler=options.resampler,
            direction=direction,
            noise_factor=partial(options.noise_factor, iteration),
            min_ess=options.min_ess,
            keep=max(2, int(1e6 * options.cache_megabytes / (_CACHE_COPIES * path_bytes))),
        )

    def evaluate(self, iteration: int) -> None:
        """Score the forward drift's unfiltered paths, and keep the drifts if they are the best."""
        state, history = self.state, self.state.history
        if state.likelihood_parameters:
            with seeded(self.seed, _LIKELIHOOD, iteration):
                result = self.filter(max(iteration, 1), "forward")
                likelihood_learning.ascend(state.likelihood_parameters, result)
            self.world.copy_from_first(state.likelihood_parameters)
        bridge = Bridge(self.model, state.forward, state.backward, history, {})
        count = min(NUM_PATHS, max(256, self.options.num_particles))
        times = self.model.grid.times[self.held_back.indices]
        with seeded(self.seed):  # the same noise every time, so that differences are the drift's
            score = self.held_back.score(bridge.sample(count, times=times, seed=self.seed))
        # The warm start has no Monte Carlo error from the filter, so chance must not unseat it.
        margin = 2.0 if history.best_iteration == 0 else 0.0
        better = state.best_score is None or score.beats(state.best_score, margin)
        history.scores[iteration] = score.value
        if self.world.agree(better or self.options.keep == "last", self.model.device):
            state.best, state.best_score = state.weights(), score
            history.best_iteration = iteration
        self.progress.report(history, iteration)

    @property
    def _from_scratch(self) -> bool:
        return isinstance(self.options.initial_drift, str)

    def _out_of_patience(self) -> bool:
        history, patience = self.state.history, self.options.patience or math.inf
        best = history.best_iteration
        return best is not None and history.iterations - best >= patience
