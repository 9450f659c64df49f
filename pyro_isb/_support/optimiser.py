"""One run of gradient descent: a schedule and a fused update."""

import time
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim.adam import adam

from pyro_isb._support import deadline


class Optimiser:
    """Adam, with a rate that ramps up briefly and then falls linearly to zero.

    It calls torch's functional Adam, because the class imports the compiler, which takes seconds.
    """

    def __init__(self, parameters: Iterable[Tensor], rate: float, steps: int) -> None:
        self.parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self.means = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.squares = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.counts = [
            parameter.new_zeros((), dtype=torch.float32) for parameter in self.parameters
        ]
        # The fused kernel walks memory, so it needs every tensor in the order of its gradient.
        self.fused = all(parameter.is_contiguous() for parameter in self.parameters)
        self.rate, self.steps, self.done = rate, steps, 0
        self._planned, self._began = steps, time.perf_counter()

    def keep_to_deadline(self, stage: str) -> None:
        """Shorten the schedule, so that the rate falls to zero in the time that is left."""
        each = (time.perf_counter() - self._began) / self.done
        self.steps = self.done + deadline.affordable(stage, self._planned - self.done, each)

    def step(self, loss: Tensor) -> Tensor:
        """Descend on ``loss``, and return its value."""
        self.apply(torch.autograd.grad(loss, self.parameters, materialize_grads=True))
        return loss.detach()

    def apply(self, gradients: Iterable[Tensor]) -> None:
        """Descend along these gradients, one for each parameter."""
        ramp = min(1.0, (self.done + 1) / (0.03 * self.steps + 1))
        with torch.no_grad():
            adam(
                self.parameters,
                [gradient.contiguous() for gradient in gradients],
                self.means,
                self.squares,
                [],
                self.counts,
                fused=self.fused,
                amsgrad=False,
                beta1=0.9,
                beta2=0.99,
                lr=self.rate * ramp * (1 - self.done / self.steps),
                weight_decay=0.0,
                eps=1e-8,
                maximize=False,
            )
        self.done += 1
