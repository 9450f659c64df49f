"""Resamplers for many filters at once: particles ``[N, individuals, *event]``, under ``vmap``."""

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb.smc.noise import Stratified
from pyro_isb.smc.resampler import Resampled, Resampler


def sorted_systematic(particles: Tensor, log_weights: Tensor, noise: Stratified) -> Tensor:
    """Return systematic ancestors ``[N, individuals]``, in order of their first coordinate.

    That has no bias, and a small change of the weights swaps only near neighbours.
    """
    order = flatten(particles, 2)[..., 0].T.contiguous().argsort(1)
    cumulative = log_weights.T.gather(1, order).exp().cumsum(1)
    levels = noise.levels(len(order)) * cumulative[:, -1:]
    return order.gather(1, torch.searchsorted(cumulative, levels).clamp_max(len(particles) - 1)).T


class MomentResampler(Resampler):
    """Moves the particles by one affine map onto their weighted mean and covariance.

    That is what :class:`OTResampler` does in the limit of a wide blur, where it needs no solver.
    It is differentiable and smooth, but keeps only two moments, so it serves to find a mode.
    """

    def resample(
        self, particles: Tensor, log_weights: Tensor, carry: Tensor | None = None
    ) -> Resampled:
        flat = flatten(particles, 2).transpose(0, 1).double()  # (individuals, N, d)
        weights = log_weights.T.double().exp()[..., None]
        mean, centred = (weights * flat).sum(1, keepdim=True), flat - flat.mean(1, keepdim=True)
        now, goal = (
            centred.mT @ centred / len(particles),
            (weights * (flat - mean)).mT @ (flat - mean),
        )
        floor = torch.diag_embed(1e-6 * now.detach().diagonal(dim1=1, dim2=2) + 1e-200)
        now, goal = (torch.linalg.cholesky_ex(part + floor)[0] for part in (now, goal))
        moved = mean + (goal @ torch.linalg.solve_triangular(now, centred.mT, upper=False)).mT
        return Resampled(moved.transpose(0, 1).to(particles).reshape(particles.shape))


def take(values: Tensor, particles: Tensor) -> Tensor:
    """Return ``[n, individuals, ...]``: each individual's values at its own ``particles``."""
    index = particles.reshape(*particles.shape, *(1,) * (values.dim() - 2))
    return values.gather(0, index.expand(*particles.shape, *values.shape[2:]))
