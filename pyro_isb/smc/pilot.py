"""A small pilot run of a particle filter, which says how many particles the real one needs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_isb.likelihoods.program import IMPOSSIBLE
from pyro_isb.model.readings import Readings
from pyro_isb.smc.batch_filter import BatchFilter

_SORTING_GAIN = 2.0  # factor by which quasi-random noise cuts the variance, in one coordinate


class Pilot(NamedTuple):
    """The result of a pilot run.

    Attributes:
        particles: The number that gives the log-likelihood a variance of one.
        states: Some draws ``[n, *event]`` from the filtering distributions.
    """

    particles: float
    states: Tensor


def run_pilot(particle_filter: BatchFilter, start: Any, fitted: Readings, total: int) -> Pilot:
    """Run ``particle_filter`` from the initial state ``start``, and extrapolate its variance.

    With N particles, a reading whose weights have the effective sample size E adds about
    ``(N / E - 1) / N`` to the variance of the log-likelihood. That is averaged over as many first
    stages and individuals as ``fitted`` has, since the filter's constants are known to explain
    those, and multiplied by the ``total`` number of readings. It is halved for a bootstrap filter
    in one coordinate, whose quasi-random noise gains that much.
    """
    count, is_guided = particle_filter.noise.count, particle_filter.guided
    stages = list(particle_filter.run(start))
    log_weights = torch.stack([stage.log_weights for stage in stages], 1)
    inverse_ess = (2 * log_weights).exp().sum(0).nan_to_num(1.0)
    for k, stage in enumerate(stages):
        if is_guided and (ancestors := stage.moved) is not None:  # they show the look-ahead weights
            copies = torch.zeros_like(ancestors).scatter_add(
                0, ancestors, torch.ones_like(ancestors)
            )
            inverse_ess[k] += (copies * (copies - 1)).sum(0) / count**2
    inverse_ess = inverse_ess[: len(fitted), : fitted.individuals]
    # A stage that leaves a single particle says only that many more are needed.
    excess = (count * inverse_ess - 1) / (1 - inverse_ess).clamp_min(0.01)
    gain = _SORTING_GAIN if particle_filter.kernel.example.numel() == 1 and not is_guided else 1.0

    chosen = log_weights.nan_to_num(IMPOSSIBLE).flatten(1).T.softmax(1).multinomial(2, True).T
    particles = torch.stack([stage.particles for stage in stages], 1).flatten(1, 2)
    visited = particles[chosen, torch.arange(chosen.shape[1], device=chosen.device)]
    return Pilot(float(excess.mean()) * total / gain, visited.flatten(0, 1))
