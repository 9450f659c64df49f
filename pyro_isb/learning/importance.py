"""Adaptive importance sampling of the constants.

Each round draws from a mixture of t distributions, and refits it to the weighted draws. While the
weights ``w = p / q`` are too uneven for that, the fit is to ``w^β`` with the largest ``β`` that
leaves enough effective draws, which moves ``q`` to ``q^(1 - β) p^β``. The weights stay valid if
``p`` is only an unbiased estimate (Tran et al., 2013).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.random import spatial_order
from pyro_isb.errors import FilterError
from pyro_isb.learning.metropolis import Density
from pyro_isb.learning.proposals import StudentMixture
from pyro_isb.model.posterior import CHAINS
from pyro_isb.smc.resampler import (
    effective_sample_size,
    largest_power,
    pareto_k,
    systematic_indices,
)

MOST_PARETO_K = 0.7  # above which importance weights are unreliable (Vehtari et al., 2024)
NO_DRAW_FITS = (
    "No draw of the constants can explain the data: the likelihood is zero or NaN, or the "
    "dynamics blow up, under each of them. Check the priors, the start, and the rows."
)

_FITTED_SHARE = 0.15  # of a round's draws, which tempering leaves effective
_DRAWS_PER_ENTRY, _MOST_COMPONENTS = 8, 16  # effective draws for each number of a component's mean
_DEFENSIVE = 0.3  # the share of the proposal that is one t distribution over all the draws


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Draws ``[CHAINS, n, D]`` with their log densities and log importance weights ``[CHAINS, n]``.

    Given their proposals the chains are independent. A chain's mean weight estimates the evidence.
    """

    draws: Tensor
    log_density: Tensor
    log_weights: Tensor

    @classmethod
    def pooled(cls, rounds: list["WeightedSample"]) -> "WeightedSample":
        """Join rounds under one target, each in proportion to its effective sample size."""
        efficiencies = torch.tensor([item.share for item in rounds], device="cpu").double()
        sizes = efficiencies.new_tensor([item.log_weights.numel() for item in rounds])
        log_factors = (efficiencies * sizes.sum() / (efficiencies @ sizes)).log()
        log_weights = [item.log_weights + c for item, c in zip(rounds, log_factors, strict=True)]
        return cls(
            torch.cat([item.draws for item in rounds], 1),
            torch.cat([item.log_density for item in rounds], 1),
            torch.cat(log_weights, 1),
        )

    @property
    def ess(self) -> float:
        return float(effective_sample_size(self.log_weights.flatten()))

    @property
    def share(self) -> float:
        """The ESS as a share of the draws."""
        return self.ess / self.log_weights.numel()

    @property
    def pareto_k(self) -> float:
        return pareto_k(self.log_weights.flatten())

    @property
    def log_evidence(self) -> Tensor:
        """Each chain's estimate of the log of the target's integral."""
        return self.log_weights.logsumexp(1) - math.log(self.log_weights.shape[1])

    @property
    def best(self) -> Tensor:
        """The most probable draw."""
        return self.draws.flatten(0, 1)[self.log_density.argmax()]

    def reweighted(self, log_factors: Tensor) -> "WeightedSample":
        """Return the draws as those of a target that is greater by these log factors."""
        return WeightedSample(
            self.draws, self.log_density + log_factors, self.log_weights + log_factors
        )

    def resampled(self, count: int) -> Tensor:
        """Return equally weighted draws ``[CHAINS, count, D]``, in which copies are adjacent.

        Systematic resampling runs along a space-filling order, so every region has its share.
        """
        chains = []
        for draws, log_weights in zip(self.draws, self.log_weights, strict=True):
            if not log_weights.isfinite().any():
                draws, log_weights = self.draws.flatten(0, 1), self.log_weights.flatten()
            order = spatial_order(draws / (draws.std(0) + 1e-30))
            chains.append(draws[order[systematic_indices(log_weights[order], count)].sort().values])
        return torch.stack(chains)

    def typical(self, count: int) -> tuple[Tensor, Tensor]:
        """Return up to ``count`` distinct draws of the target, and their log densities."""
        rows = systematic_indices(self.tempered(count), count).unique()
        return self.draws.flatten(0, 1)[rows], self.log_density.flatten()[rows]

    def tempered(self, ess: float) -> Tensor:
        """Return the flat log-weights, at the largest power up to one that leaves this ESS."""
        log_weights = self.log_weights.flatten()
        goal = min(ess, float(log_weights.isfinite().sum()) / 2)
        return largest_power(log_weights.mul, goal) * log_weights


class ImportanceSampler:
    """Holds the proposal, and the rounds that count towards the present target."""

    def __init__(self, proposal: StudentMixture) -> None:
        self.proposal = proposal
        self.rounds: list[WeightedSample] = []
        self.is_adapted = False  # whether the latest round needed no tempering

    @property
    def sample(self) -> WeightedSample:
        return WeightedSample.pooled(self.rounds)

    def retarget(self) -> None:
        """Forget the draws, since the target is about to change. The proposal stays."""
        self.rounds, self.is_adapted = [], False

    def step(self, density: Density, count: int, *, differs_by_chain: bool) -> None:
        """Weigh ``count`` new draws for each chain, and refit the proposal.

        If the density ``differs_by_chain``, the sample is of the even mixture of their posteriors.
        """
        draws = torch.stack([self.proposal.sample_evenly(count) for _ in range(CHAINS)])
        log_density = density(draws)
        if not log_density.isfinite().any():
            raise FilterError(NO_DRAW_FITS)
        log_proposal = self.proposal(draws.flatten(0, 1)[None]).view_as(log_density)
        latest = WeightedSample(draws, log_density, log_density - log_proposal)
        if differs_by_chain and latest.log_evidence.isfinite().all():
            latest = latest.reweighted(latest.log_evidence.mean() - latest.log_evidence[:, None])
        # A round that is far worse than the latest had a proposal that missed some of the target.
        self.rounds = [*(item for item in self.rounds if item.share > latest.share / 2), latest]
        needed = max(_FITTED_SHARE * log_density.numel(), 2 * draws.shape[2])
        sample = self.sample
        self.is_adapted = sample.ess >= needed
        self.proposal = fitted_proposal(sample.draws.flatten(0, 1), sample.tempered(needed))


def fitted_proposal(draws: Tensor, log_weights: Tensor) -> StudentMixture:
    """Fit a proposal to weighted draws ``[n, D]``, with the components that their ESS supports."""
    ess = float(effective_sample_size(log_weights))
    x, weights = draws[None], ess * log_weights.softmax(0)[None]
    single = StudentMixture.fit(x, weights, 1)
    count = min(int(ess / (_DRAWS_PER_ENTRY * (draws.shape[1] + 1))), _MOST_COMPONENTS)
    return single if count < 2 else StudentMixture.fit(x, weights, count).joined(single, _DEFENSIVE)
