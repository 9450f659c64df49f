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

MAX_PARETO_K = 0.7  # above which importance weights are unreliable (Vehtari et al., 2024)
NO_DRAW_FITS = (
    "No draw of the constants can explain the data: the likelihood is zero or NaN, or the "
    "dynamics blow up, under each of them. Check the priors, the start, and the rows."
)

_TEMPERED_ESS_FRACTION = 0.15  # the ESS to which weights are tempered, over a round's draws
_DRAWS_PER_DIMENSION = 8  # effective draws that each mixture component needs per dimension
_MAX_COMPONENTS = 16
_DEFENSIVE_WEIGHT = 0.25  # the mixture weight of one broad t distribution, fitted to all the draws
_DEFENSIVE_SCALE = 1.6  # the factor by which it is then widened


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
        """Concatenate rounds of draws of one target, weighting each round by its effective size."""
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
        """The effective sample size divided by the number of draws."""
        return self.ess / self.log_weights.numel()

    @property
    def pareto_k(self) -> float:
        return pareto_k(self.log_weights.flatten())

    @property
    def log_evidence(self) -> Tensor:
        """Each chain's log mean weight ``[CHAINS]``, an estimate of the log marginal likelihood."""
        return self.log_weights.logsumexp(1) - math.log(self.log_weights.shape[1])

    @property
    def best(self) -> Tensor:
        """The draw ``[D]`` with the highest target density."""
        return self.draws.flatten(0, 1)[self.log_density.argmax()]

    def reweighted(self, log_factors: Tensor) -> "WeightedSample":
        """Return the sample with ``log_factors`` added to its log densities and its log-weights."""
        return WeightedSample(
            self.draws, self.log_density + log_factors, self.log_weights + log_factors
        )

    def resampled(self, count: int) -> Tensor:
        """Resample each chain to unweighted draws ``[CHAINS, count, D]``, with copies adjacent.

        Systematic resampling runs along a space-filling order, which stratifies it in space. A
        chain whose weights are all zero resamples from the draws of all the chains.
        """
        chains = []
        for draws, log_weights in zip(self.draws, self.log_weights, strict=True):
            if not log_weights.isfinite().any():
                draws, log_weights = self.draws.flatten(0, 1), self.log_weights.flatten()
            order = spatial_order(draws / (draws.std(0) + 1e-30))
            ancestors = order[systematic_indices(log_weights[order], count)]
            chains.append(draws[ancestors.sort().values])
        return torch.stack(chains)

    def typical(self, count: int) -> tuple[Tensor, Tensor]:
        """Resample up to ``count`` distinct draws, and return them with their log densities.

        Weights whose effective sample size is below ``count`` are tempered first.
        """
        rows = systematic_indices(self.tempered(count), count).unique()
        return self.draws.flatten(0, 1)[rows], self.log_density.flatten()[rows]

    def tempered(self, ess: float) -> Tensor:
        """Return the flat log-weights times the largest ``β ≤ 1`` that keeps the ESS at ``ess``.

        ``ess`` is capped at half the number of nonzero weights.
        """
        log_weights = self.log_weights.flatten()
        goal = min(ess, float(log_weights.isfinite().sum()) / 2)
        return largest_power(log_weights.mul, goal) * log_weights


class ImportanceSampler:
    """An adaptive importance sampler: a mixture proposal, and its rounds of weighted draws."""

    def __init__(self, proposal: StudentMixture) -> None:
        self.proposal = proposal
        self.rounds: list[WeightedSample] = []
        self.is_adapted = False  # whether the latest round needed no tempering
        self._proposals: list[StudentMixture] = []  # that of each round

    @property
    def sample(self) -> WeightedSample:
        return WeightedSample.pooled(self.rounds)

    def retarget(self) -> None:
        """Discard the weighted draws but keep the proposal, before the target density changes."""
        self.rounds, self._proposals = [], []
        self.is_adapted = False

    def step(self, density: Density, count: int, *, differs_by_chain: bool) -> None:
        """Draw ``count`` points for each chain, weight them by ``density``, and refit the proposal.

        ``differs_by_chain`` says that each chain's log density has its own fixed simulation error.
        The chains are then given equal total weight, so the sample is of the mixture of their
        posteriors.
        """
        draws = torch.stack([self.proposal.sample_evenly(count) for _ in range(CHAINS)])
        log_density = density(draws)
        if not log_density.isfinite().any():
            raise FilterError(NO_DRAW_FITS)
        log_proposal = self.proposal(draws.flatten(0, 1)[None]).view_as(log_density)
        latest = WeightedSample(draws, log_density, log_density - log_proposal)
        if differs_by_chain and latest.log_evidence.isfinite().all():
            latest = latest.reweighted(latest.log_evidence.mean() - latest.log_evidence[:, None])
        self.rounds.append(latest)
        self._proposals.append(self.proposal)
        required_ess = max(_TEMPERED_ESS_FRACTION * log_density.numel(), 2 * draws.shape[2])
        self.is_adapted = self.sample.ess >= required_ess
        recycled = self._recycled()
        self.proposal = fitted_proposal(
            recycled.draws.flatten(0, 1), recycled.tempered(required_ess)
        )

    def _recycled(self) -> WeightedSample:
        """Return all rounds' draws with the weights ``p / Σ_r q_r``, to which to fit a proposal.

        ``q_r`` is round r's proposal (Cornuet et al., 2012). A round that finds mass in the tails
        has a low efficiency, so pooling by efficiency would hide that mass from the next proposal.
        The estimates do not use these weights, since each ``q_r`` was fitted to the earlier draws.
        """
        sample = self.sample
        log_proposals = torch.stack([q(sample.draws.flatten(0, 1)[None]) for q in self._proposals])
        log_mixture = log_proposals.logsumexp(0).view_as(sample.log_density)
        return WeightedSample(sample.draws, sample.log_density, sample.log_density - log_mixture)


def fitted_proposal(draws: Tensor, log_weights: Tensor) -> StudentMixture:
    """Fit a mixture of t distributions to weighted ``draws`` ``[n, D]``, by EM.

    The number of components grows with the effective sample size. One more, wider than the draws,
    makes it a defensive mixture (Hesterberg, 1995), which reaches tails that they have missed.
    """
    ess = float(effective_sample_size(log_weights))
    x = draws[None]
    weights = ess * log_weights.softmax(0)[None]
    count = min(int(ess / (_DRAWS_PER_DIMENSION * (draws.shape[1] + 1))), _MAX_COMPONENTS)
    single = StudentMixture.fit(x, weights, 1)
    mixture = StudentMixture.fit(x, weights, count) if count > 1 else single
    return mixture.joined(single.widened(_DEFENSIVE_SCALE), _DEFENSIVE_WEIGHT)
