"""Stochastic gradient descent to the neighbourhood of the posterior's mode."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb._support.optimiser import Optimiser
from pyro_isb.learning.target import Target

_RATE = 0.1
_ADAPT_EVERY = 20
_REACH = 1000.0  # times the data's range, beyond which no particle goes


def descend(
    target: Target, units: Tensor, steps: int, advance: Callable[[int], object], rate: float = 1.0
) -> Target:
    """Return the target with its ``point`` after Adam's steps, each measured in ``units``.

    A gradient that is not finite is skipped, and a wild one is clipped. Particles are kept finite,
    so that a wild trial only scores badly.
    """
    origin, states = target.point, torch.cat([part.states for part in target.parts])
    margin = _REACH * (states.amax(0) - states.amin(0) + target.parts[0].problem.spread)
    bounds = states.amin(0) - margin, states.amax(0) + margin
    shift = torch.zeros_like(origin).requires_grad_()
    optimiser, usual = Optimiser([shift], rate * _RATE, steps), math.inf
    for step in range(steps):
        if step and is_late("the descent on the dynamics"):
            break
        vector = (origin + units * shift).detach()
        if step % _ADAPT_EVERY == 0:
            # A term whose coefficient is zero here, as a new network's is, still has a gradient.
            # So the solver also has to suit the equation one step further on.
            near = torch.stack([vector, vector + rate * _RATE * units])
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
        size = float(gradient.norm())
        if math.isfinite(size) and size > 0:
            optimiser.apply([gradient * min(1.0, 2 * usual / size)])
            usual = size if usual == math.inf else 0.9 * usual + 0.1 * min(size, 2 * usual)
        else:
            shift.detach().mul_(0.9)
        advance(1)
    parts = [replace(part, share=0.0) for part in target.parts]
    return replace(target, parts=parts, point=origin + units * shift.detach())
