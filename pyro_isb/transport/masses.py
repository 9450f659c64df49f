"""Unbalanced transport: how much each point must multiply to make up the next cloud.

The later cloud is met exactly. The earlier one's log masses pay for their size, as in semi-relaxed
transport, and for their slope along its neighbour graph. Without that second price the leading edge
of any moving cloud would seem to multiply. With it, mass changes freely between groups that lie
apart, and hardly within one.
"""

import torch
from torch import Tensor

from pyro_isb.transport.sinkhorn import squared_distances

_SIZE, _SLOPE = 0.25, 10.0  # the two prices, where the clouds' largest variance is one
_BLUR = 0.04
_NEIGHBOURS = 10
_ROUNDS, _STEPS = 4, 30
_WIDEST = 6.0  # of a log mass, about its prior


def log_masses(first: Tensor, second: Tensor, log_prior: Tensor, penalty: float = 1.0) -> Tensor:
    """Return the log mass ``[n]`` of each of the flat points ``first``; the masses average one.

    A shift of the whole cloud is free. A larger ``penalty`` keeps them nearer to ``log_prior``.
    """
    first, second = (cloud.double() - cloud.double().mean(0) for cloud in (first, second))
    log_prior = log_prior.double().log_softmax(0)
    variance = sum(float(torch.linalg.matrix_norm(c, 2)) ** 2 / len(c) for c in (first, second)) / 2
    if len(first) == 1 or variance == 0:
        return log_prior + torch.full_like(log_prior, len(first)).log()
    first, second = first / variance**0.5, second / variance**0.5
    identity = torch.diag(torch.ones_like(log_prior))
    price = 2 * penalty * (_SIZE * identity + _SLOPE * _laplacian(first))
    # Sinkhorn's step for the rows, with the price's response in place of a fixed marginal
    response = identity - _BLUR * torch.linalg.inv(price + _BLUR * identity)
    potential, shift = torch.zeros_like(log_prior), log_prior.exp() @ first
    for _ in range(_ROUNDS):
        kernel = (
            squared_distances(first - shift, second)
            .div_(-_BLUR)
            .add_((potential + log_prior)[:, None])
        )
        kernel = kernel.sub_(kernel.amax(0)).clamp_min_(-300).exp_()
        log_scaling = torch.zeros_like(potential)
        for _ in range(_STEPS):
            rows = (kernel @ (1 / (log_scaling.exp() @ kernel))).log() - log_prior - potential
            wanted = -response @ rows.clamp(-300, 300) - potential
            log_scaling = (wanted - wanted.mean()).clamp(-100, 100)
        masses = log_scaling.exp() * (kernel @ (1 / (log_scaling.exp() @ kernel)))
        potential, shift = potential + log_scaling, masses @ first / masses.sum()
    change = (masses / masses.sum()).log() - log_prior
    log_mass = (log_prior + change.clamp(-_WIDEST, _WIDEST)).log_softmax(0)
    return log_mass + torch.full_like(log_mass, len(first)).log()


def _laplacian(points: Tensor) -> Tensor:
    """Return ``L`` such that ``fᵀ L f / n`` is about the mean squared slope of ``f``."""
    count = min(_NEIGHBOURS, len(points) - 1)
    distances = squared_distances(points, points).fill_diagonal_(torch.inf)
    lengths, neighbours = distances.topk(count, largest=False)
    reach = lengths.mean(1).clamp_min(1e-4)
    weights = 2 * points.shape[1] / count / (reach[:, None] + reach[neighbours])
    graph = torch.zeros_like(distances).scatter_(1, neighbours, weights)
    graph = graph + graph.T
    return torch.diag(graph.sum(1)) - graph
