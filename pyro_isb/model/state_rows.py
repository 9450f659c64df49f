"""The distribution of rows that are states, given the noise of the paths that lead to them.

An exact state has no likelihood to condition on. Following Pedersen (1995), a path takes the
solver's steps until one step before the row, and the row has the Gaussian density of that last
step. That tends to the true transition density as the steps shrink.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times, flatten
from pyro_isb._support.density import log_density
from pyro_isb.equation.flow import Flow, Transition
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Step
from pyro_isb.model.cohorts import Cohort

Arrival = Callable[[int, Tensor, Transition], Tensor]
"""Returns the states at a stage, given its number, and its last step's start and transition."""


def last_steps(cohort: Cohort, longest: float) -> Times:
    """Return when the last step before each stage begins: ``[stages, individuals]``."""
    before, after = cohort.readings.times[:-1], cohort.readings.times[1:]
    if not cohort.holds_states:
        return after
    return np.where(after - before > 1.01 * longest, after - longest, before)


class StateRows(dist.TorchDistribution):
    """The rows ``[m, *event]`` of a cohort, in the user's units.

    In a track, a row's density is conditional on the row before it, so the batch is not
    independent.

    Args:
        x: The internal states ``[individuals, *event]`` from which the paths set out.
        start: The distribution of those in the user's units, or ``None`` if they are points.
        steps: For each stage, the solver's steps up to the last one.
        last: When that last one begins, as :func:`last_steps` gives it.
        noise: Standard normal, ``[individuals, all those steps, *event]``.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(
        self,
        cohort: Cohort,
        kernel: Kernel,
        x: Tensor,
        start: Any,
        steps: Sequence[Sequence[Step]],
        last: Times,
        noise: Tensor,
    ) -> None:
        self.cohort, self.kernel, self.x, self.start = cohort, kernel, x, start
        self.steps, self.last, self.noise = steps, last, noise
        self.flow, self.space = Flow(kernel, noisy=True), kernel.space.seamless
        readings = cohort.readings
        self.places = readings.stages[0], readings.owners[0]  # of each row, in tables by stage
        super().__init__(torch.Size([len(readings.sets[0])]), x.shape[1:], validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if sample_shape:
            draws = [self.rsample() for _ in range(torch.Size(sample_shape).numel())]
            return torch.stack(draws).unflatten(0, tuple(sample_shape))
        given = self._by_stage(self.cohort.readings.sets[0].rows.tensors[0])

        def arrival(stage: int, start: Tensor, transition: Transition) -> Tensor:
            drawn = self.flow.states(transition.draw(torch.randn_like(transition.mean)))
            return given[stage].where(self._is_given(stage), self.kernel.confined(drawn))

        return self.space.outward(torch.stack(list(self._walk(arrival)))[self.places])

    def log_prob(self, value: Tensor) -> Tensor:
        states, terms = self.space.inward(value), []
        seen = self._by_stage(states)

        def arrival(stage: int, start: Tensor, transition: Transition) -> Tensor:
            terms.append(self.flow.log_density(start, transition, self.flow.vectors(seen[stage])))
            return seen[stage].nan_to_num()

        list(self._walk(arrival))
        jacobian = flatten(self.space.slope(states.nan_to_num()).log() * ~states.isnan()).sum(1)
        log_prob = torch.stack(terms)[self.places].to(value) - jacobian
        times = self.cohort.readings.times
        is_at_start = self._as_mask((times[1:] == times[:-1])[self.places])
        has_start = (
            self.start is not None
            and not self.cohort.readings.sets[0].rows.tensors[0].isnan().any()
        )
        at_start = log_density(self.start, value) if has_start and is_at_start.any() else 0.0
        return log_prob.where(~is_at_start, at_start) * self._is_counted()

    def _walk(self, arrival: Arrival) -> Iterator[Tensor]:
        """Yield the states ``[individuals, *event]`` at each stage."""
        x, noise, times = self.x, iter(self.noise.unbind(1)), self.cohort.readings.times
        for stage, steps in enumerate(self.steps):
            start = self.flow.vectors(self.kernel.path(x, steps, noise)[-1])
            transition = self.flow.between(start, self.last[stage], times[stage + 1])
            yield (x := arrival(stage, start, transition))

    def _by_stage(self, rows: Tensor) -> Tensor:
        """Return rows as ``[stages, individuals, *event]``. A short track repeats its last."""
        numbers = np.full(self.cohort.is_given.shape, -1)
        numbers[self.places] = np.arange(len(rows))
        stages = np.arange(len(numbers))[:, None]
        latest = np.maximum.accumulate(np.where(numbers >= 0, stages, 0), 0)
        return rows[np.take_along_axis(numbers, latest, 0)]

    def _is_given(self, stage: int) -> Tensor:
        return self._as_mask(self.cohort.is_given[stage]).view(-1, *(1,) * len(self.event_shape))

    def _is_counted(self) -> Tensor:
        """Return which rows have a density: not a path's start, nor a state's second listing."""
        is_counted = np.zeros(self.batch_shape, bool)
        is_counted[np.unique(np.stack(self.places), axis=1, return_index=True)[1]] = True
        return self._as_mask(is_counted & ~self.cohort.is_given[self.places])

    def _as_mask(self, flags: Any) -> Tensor:
        return torch.as_tensor(flags, device=self.x.device)
