"""Finding posterior modes by gradient ascent, for many states at once."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import seeded
from pyro_isb.model.snapshot import Snapshot

LogDensity = Callable[[Tensor], Tensor]  # (C, d) -> (C,), with no dependence between the rows


def state_log_likelihood(snapshot: Snapshot, rows: Tensor | None, shape: torch.Size) -> LogDensity:
    """Return a function from flat states ``[C, d]`` to their log-likelihoods ``[C]`` in a snapshot.

    Terms that do not depend on the state may be left out.

    Args:
        rows: For each state, the index of the one observation that scores it, ``[C]``. With
            ``None``, each state gets the sum over all the snapshot's observations.
        shape: The event shape of a state.
    """
    observed = snapshot.rows[None] if rows is None else snapshot.rows[rows][:, None]
    log_prob = partial(snapshot.program.log_prob, rows=observed, relative=True)
    return lambda x: log_prob(x.reshape(-1, 1, *shape)).sum(1).to(x)


def value_and_gradient(log_density: LogDensity, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``log_density(x)`` and its gradient, with non-finite entries set to -inf and to 0."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = log_density(x)
        (gradient,) = torch.autograd.grad(value.sum() + 0 * x.sum(), x)
    value = value.detach().nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return value, gradient.nan_to_num(0, 0, 0)


def find_mode(log_density: LogDensity, start: Tensor, steps: int = 50) -> Tensor:
    """Return a local maximum of ``log_density(z) - |z - start|² / 2``, for each row of ``start``.

    This is Rprop (Riedmiller and Braun, 1993). It uses only the gradient's sign, with step sizes
    that grow or shrink geometrically, so it copes with a likelihood of any width at any distance.
    """
    z, best = start.clone(), start.clone()
    best_value = torch.full_like(start[:, 0], -torch.inf)
    step_size = torch.full_like(z, 0.2)
    previous_direction = torch.zeros_like(z)
    for _ in range(steps):
        with seeded(0):  # common random numbers for any latents keep the objective fixed
            value, gradient = value_and_gradient(log_density, z)
        value = value - flatten(z - start).square().sum(1) / 2
        best = torch.where((value > best_value)[:, None], z, best)
        best_value = torch.maximum(value, best_value)
        direction = (gradient - (z - start)).sign()
        agreement = direction * previous_direction
        step_size = step_size * torch.where(
            agreement > 0, 1.3, torch.where(agreement < 0, 0.4, 1.0)
        )
        previous_direction = direction.masked_fill(agreement < 0, 0)
        z = z + step_size * direction
    return best
