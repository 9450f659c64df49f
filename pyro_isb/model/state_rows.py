"""The distribution of exactly observed states, given the noise of the paths that lead to them.

An exact observation has no likelihood to condition on. Following Pedersen (1995), a path takes the
solver's steps until one step before the observation, which then has the Gaussian density of that
last step. Averaged over the noise, this tends to the true transition density as the steps shrink.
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
"""Returns the states at a stage, given its index, and its last step's start and transition."""


def last_steps(cohort: Cohort, longest: float) -> Times:
    """Return the time at which the last solver step before each observation starts.

    The result is ``[k, n]`` for a ``cohort`` of ``n`` individuals with up to ``k`` observation
    times each. An exactly observed state is scored by that step's Gaussian density (Pedersen,
    1995). Its step starts ``longest`` (the step size) before it, or at the previous time if the
    interval is a single step. Rows with a likelihood need no such step, and get their own time.
    """
    before, after = cohort.readings.times[:-1], cohort.readings.times[1:]
    if not cohort.holds_states:
        return after
    return np.where(after - before > 1.01 * longest, after - longest, before)


class StateRows(dist.TorchDistribution):
    """The distribution of a cohort's exactly observed states ``[m, *event]``, in the user's units.

    A stage is each individual's ``k``-th observation time. From the previous observation, a path is
    solved with the given ``noise`` up to the state ``x'`` one step before the next, ``y``. Then::

        log p(y) = log N(z; mean(x'), covariance(x')) - log |det dy/dz|

    where ``z`` is ``y`` in internal coordinates, and the moments are those of the linearised SDE
    (Pedersen, 1995). Each row is conditional on the one before, so the batch is not independent.

    Args:
        x: The initial states ``[individuals, *event]``, in internal coordinates.
        start: The initial distribution in the user's units, or ``None`` for a point mass.
        steps: For each stage, the solver's steps before the last step.
        last: The start time of each last step, from :func:`last_steps`.
        noise: Standard normal, ``[individuals, total number of steps, *event]``.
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
        self.flow = Flow(kernel, noisy=True)
        self.space = kernel.space.seamless
        readings = cohort.readings
        self.places = readings.stages[0], readings.owners[0]  # each row's stage and individual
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
        states = self.space.inward(value)
        seen = self._by_stage(states)
        terms = []

        def arrival(stage: int, start: Tensor, transition: Transition) -> Tensor:
            terms.append(self.flow.log_density(start, transition, self.flow.vectors(seen[stage])))
            return seen[stage].nan_to_num()

        list(self._walk(arrival))
        log_slopes = self.space.slope(states.nan_to_num()).log()
        log_jacobian = flatten(log_slopes * ~states.isnan()).sum(1)
        log_prob = torch.stack(terms)[self.places].to(value) - log_jacobian
        times = self.cohort.readings.times
        is_at_start = self._as_mask((times[1:] == times[:-1])[self.places])
        has_start = (
            self.start is not None
            and not self.cohort.readings.sets[0].rows.tensors[0].isnan().any()
        )
        at_start = log_density(self.start, value) if has_start and is_at_start.any() else 0.0
        return log_prob.where(~is_at_start, at_start) * self._is_counted()

    def _walk(self, arrival: Arrival) -> Iterator[Tensor]:
        """Solve the paths, and yield the states ``[individuals, *event]`` at each observation time.

        ``arrival(stage, start, transition)`` supplies those states, given the last step's starting
        point and Gaussian transition. The paths continue from what it returns.
        """
        x = self.x
        noise = iter(self.noise.unbind(1))
        times = self.cohort.readings.times
        for stage, steps in enumerate(self.steps):
            start = self.flow.vectors(self.kernel.path(x, steps, noise)[-1])
            transition = self.flow.between(start, self.last[stage], times[stage + 1])
            yield (x := arrival(stage, start, transition))

    def _by_stage(self, rows: Tensor) -> Tensor:
        """Rearrange ``rows`` ``[m, *event]`` as a table ``[stages, individuals, *event]``.

        An individual with fewer observation times than the others repeats its last row. Stage ``k``
        is each individual's ``k``-th distinct observation time.
        """
        numbers = np.full(self.cohort.is_given.shape, -1)
        numbers[self.places] = np.arange(len(rows))
        stages = np.arange(len(numbers))[:, None]
        latest = np.maximum.accumulate(np.where(numbers >= 0, stages, 0), 0)
        return rows[np.take_along_axis(numbers, latest, 0)]

    def _is_given(self, stage: int) -> Tensor:
        """Return a mask ``[individuals, 1, ...]`` of the paths that start from an observed state.

        It is true where the individual's ``stage``-th observation is that fixed start, and so is
        not drawn.
        """
        return self._as_mask(self.cohort.is_given[stage]).view(-1, *(1,) * len(self.event_shape))

    def _is_counted(self) -> Tensor:
        """Return a mask ``[m]`` of the rows that contribute to the log density.

        It excludes a row at which a path starts, and duplicates of one individual at one time.
        """
        is_counted = np.zeros(self.batch_shape, bool)
        is_counted[np.unique(np.stack(self.places), axis=1, return_index=True)[1]] = True
        return self._as_mask(is_counted & ~self.cohort.is_given[self.places])

    def _as_mask(self, flags: Any) -> Tensor:
        return torch.as_tensor(flags, device=self.x.device)
