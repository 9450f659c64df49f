"""Stochastic gradient descent to the neighbourhood of the posterior's mode."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb._support.optimiser import Optimiser
from pyro_isb.learning.target import Target

_LEARNING_RATE = 0.1
_ADAPT_EVERY = 20  # gradient steps between two tunings of the solver and the likelihoods
_CLIPPING_MARGIN = 1000.0  # particles are clipped this many times the data's range outside it


def descend(
    target: Target, units: Tensor, steps: int, advance: Callable[[int], object], rate: float = 1.0
) -> Target:
    """Minimise the negative log posterior with Adam, and return the target with ``point`` moved.

    Gradients are clipped to twice their running mean norm. After one that is zero or not finite,
    the iterate moves a tenth of the way back to its start. Simulated states are clipped far outside
    the data's range, so unstable dynamics give a large loss and no overflow.

    Args:
        units: The scale of each unknown, by which Adam's steps are multiplied.
        advance: A progress callback, called with 1 after each step.
        rate: A factor on the learning rate.
    """
    origin = target.point
    states = torch.cat([part.states for part in target.parts])
    margin = _CLIPPING_MARGIN * (states.amax(0) - states.amin(0) + target.parts[0].problem.spread)
    bounds = states.amin(0) - margin, states.amax(0) + margin
    shift = torch.zeros_like(origin).requires_grad_()
    optimiser = Optimiser([shift], rate * _LEARNING_RATE, steps)
    average_norm = math.inf
    for step in range(steps):
        if step and is_late("the descent on the dynamics"):
            break
        vector = (origin + units * shift).detach()
        if step % _ADAPT_EVERY == 0:
            # A term whose coefficient is zero here, as a new network's is, still has a gradient.
            # So the solver also has to suit the equation one step further on.
            near = torch.stack([vector, vector + rate * _LEARNING_RATE * units])
            solver = replace(target.with_solver(near, rough=True).solver, bounds=bounds)
            draw = target.at(vector)
            parts = [
                replace(p, share=1.0).adapted(draw.of_arm(p.arm), solver) for p in target.parts
            ]
            target = replace(target, parts=parts)
        with torch.enable_grad():
            draw = target.at(vector.requires_grad_())
            losses = [part.loss(draw.of_arm(part.arm), solver, step / steps) for part in parts]
            loss = sum(losses) - draw.log_prior
            gradient = torch.autograd.grad(loss + 0 * vector.sum(), vector)[0] * units
        norm = float(gradient.norm())
        if math.isfinite(norm) and norm > 0:
            optimiser.apply([gradient * min(1.0, 2 * average_norm / norm)])
            if average_norm == math.inf:
                average_norm = norm
            else:
                average_norm = 0.9 * average_norm + 0.1 * min(norm, 2 * average_norm)
        else:
            shift.detach().mul_(0.9)
        advance(1)
    parts = [replace(part, share=0.0) for part in target.parts]
    return replace(target, parts=parts, point=origin + units * shift.detach())
