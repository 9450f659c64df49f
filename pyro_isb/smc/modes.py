"""Climbing a likelihood, for many states at once."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.model.snapshot import Snapshot

LogDensity = Callable[[Tensor], Tensor]  # (C, d) -> (C,), each row on its own


def chain_likelihood(snapshot: Snapshot, rows: Tensor | None, shape: torch.Size) -> LogDensity:
    """Return the log-likelihood of flat states: each of its own row, or all of every row."""
    observed = snapshot.rows[None] if rows is None else snapshot.rows[rows][:, None]
    log_prob = partial(snapshot.program.log_prob, rows=observed, relative=True)
    return lambda x: log_prob(x.reshape(-1, 1, *shape)).sum(1).to(x)


def value_and_gradient(log_density: LogDensity, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log density and its gradient, as -inf and 0 wherever they are not finite."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = log_density(x)
        (gradient,) = torch.autograd.grad(value.sum() + 0 * x.sum(), x)
    value = value.detach().nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return value, gradient.nan_to_num(0, 0, 0)


def climb(log_density: LogDensity, start: Tensor, steps: int = 50) -> Tensor:
    """Return a local maximum of ``log_density(z) - |z - start|² / 2`` for each row.

    The steps are resilient ones (Rprop): they use only the gradient's sign, and grow or shrink
    geometrically, so they reach a likelihood of any sharpness at any distance.
    """
    z, best = start.clone(), start.clone()
    best_value = torch.full_like(start[:, 0], -torch.inf)
    size, previous = torch.full_like(z, 0.2), torch.zeros_like(z)
    for _ in range(steps):
        with seeded(0):  # the same draws of any latents, so that the surface stays still
            value, gradient = value_and_gradient(log_density, z)
        value = value - flatten(z - start).square().sum(1) / 2
        best = torch.where((value > best_value)[:, None], z, best)
        best_value = torch.maximum(value, best_value)
        direction = (gradient - (z - start)).sign()
        turned = direction * previous
        size = size * torch.where(turned > 0, 1.3, torch.where(turned < 0, 0.4, 1.0))
        previous = direction.masked_fill(turned < 0, 0)
        z = z + size * direction
    return best
