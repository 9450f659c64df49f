"""Learning the map from states to counts, before anything is known about the states.

Each row gets a Gaussian over its state, and each time a Gaussian over its population. Adam raises
the variational bound on their evidence, from the principal components of the counts.
"""

import math

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.deadline import is_late
from pyro_isb._support.optimiser import Optimiser
from pyro_isb.likelihoods import Counts
from pyro_isb.likelihoods.rows import Rows
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot

_STEPS = 400
_RATE = 0.05
_ENTRIES = 2**22  # of rows x genes that take part
_STEPS_PER_DISPERSION = 8  # whose gradient needs the slow gamma function
_PRIOR_ROWS = 10.0  # at every time, that stand for the pooled population


def decoder_of(problem: Problem) -> Counts | None:
    """Return the likelihood whose parameters are to be learned, if there is one."""
    likelihoods = (item.program.likelihood for item in problem.all_snapshots)
    found = {item for item in likelihoods if isinstance(item, Counts) and item.learn}
    if len(found) > 1:
        raise ValueError(
            "`observations` has several Counts to learn, and each would define the state in its "
            "own way. Share one Counts between the sets, or give all but one their `loadings`."
        )
    return next(iter(found), None)


def learn_decoder(counts: Counts, problem: Problem) -> None:
    """Set the parameters of ``counts``. The pooled states get mean 0 and variance 1.

    Where both ends are given, the states are instead mapped onto the straight way between them.
    """
    snapshots = [item for item in problem.all_snapshots if item.program.likelihood is counts]
    most = max(64, max(1000, _ENTRIES // counts.num_genes) // len(snapshots))
    parts = [item.thinned(most) for item in snapshots]
    y = torch.cat([item.rows.tensors[0] for item in parts])
    exposure = torch.cat([_exposure(item) for item in parts])
    times = torch.cat([torch.full_like(item.row_numbers, n) for n, item in enumerate(parts)])
    unit = exposure.mean()
    with torch.enable_grad():
        states, variances = _ascend(counts, y, exposure / unit, times)
    centre = states.mean(0)
    covariance = torch.atleast_2d(states.T.cov()) + torch.diag(variances.mean(0))
    root = torch.linalg.cholesky(covariance)  # old state = centre + root @ new state
    root = root @ torch.linalg.svd(counts.loadings @ root, full_matrices=False)[2].T  # by size
    if not problem.free_ends:
        when = y.new_tensor([problem.grid.fraction(problem.grid.times)[s.index] for s in parts])
        whitened = torch.linalg.solve(root, (states - centre).T).T
        mean, mapping = _onto_ends(problem, whitened, when[times])
        root = root @ torch.linalg.inv(mapping)
        centre = centre - root @ mean
    loadings = counts.loadings
    offsets = counts.offsets + loadings @ centre - unit.log()
    counts.assign(loadings @ root, offsets, counts.concentration / unit)


def _exposure(snapshot: Snapshot) -> Tensor:
    y = snapshot.rows.tensors[0]
    return flatten(snapshot.rows.covariates.get("exposure", torch.ones_like(y[:, 0])).to(y))


def _ascend(counts: Counts, y: Tensor, exposure: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Fit ``counts``, and return the mean and the variance of each row's state."""
    states, loadings, offsets = _principal_components(y, exposure, counts.state_dim)
    log_widths, log_concentration = torch.full_like(states, -1.0), torch.ones_like(offsets)
    fast = [item.requires_grad_() for item in (states, log_widths, loadings, offsets)]
    optimiser = Optimiser(fast, _RATE, _STEPS)
    slow = Optimiser(
        [log_concentration.requires_grad_()], 4 * _RATE, _STEPS // _STEPS_PER_DISPERSION
    )
    rows = Rows(y[:, None], {"exposure": exposure[:, None]})

    def log_likelihood(concentration: Tensor, *, relative: bool) -> Tensor:
        counts.assign(loadings, offsets, concentration)
        x = states + log_widths.exp() * torch.randn_like(states)
        return counts.inner_product(x[:, None], rows, relative=relative).sum()

    for step in range(_STEPS):
        if is_late("the map from states to counts"):
            break
        bound = log_likelihood(log_concentration.detach().exp(), relative=True) + log_widths.sum()
        bound = bound + _log_prior(states, (2 * log_widths).exp(), times)
        optimiser.step(loadings.square().sum() / 2 - bound)  # a rare gene's loadings stay small
        if step % _STEPS_PER_DISPERSION == 0:
            vague = (log_concentration - 1).square().sum() / 18
            slow.step(vague - log_likelihood(log_concentration.exp(), relative=False))
    counts.assign(loadings.detach(), offsets.detach(), log_concentration.detach().exp())
    return states.detach(), (2 * log_widths.detach()).exp()


def _log_prior(states: Tensor, variances: Tensor, times: Tensor) -> Tensor:
    """Return the expected log density of the states under each time's best Gaussian.

    The pooled moments count as 0 and 1, which fixes the scale that the counts leave free.
    """
    total = (states.square() + variances).sum() / -2
    centred = states - states.mean(0)
    pooled = centred.T @ centred / len(states) + torch.diag(variances.mean(0))
    total = total + len(states) * pooled.logdet() / 2
    for time in times.unique():
        own = centred[times == time]
        own = own - own.sum(0) / (len(own) + 1)
        scatter = own.T @ own + torch.diag(variances[times == time].sum(0)) + _PRIOR_ROWS * pooled
        total = total - len(own) * (scatter / (len(own) + _PRIOR_ROWS)).logdet() / 2
    return total


def _principal_components(y: Tensor, exposure: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return states, loadings and offsets from the counts' residuals about each gene's mean."""
    rates = (y.nansum(0) + 0.5) / (exposure * ~y.isnan()).sum(0).clamp_min(1e-6)
    expected = (exposure * rates).clamp_min(1e-12)
    weights = (expected / (1 + expected)).sqrt()
    residuals = ((y - expected) / (1 + expected)).log1p().nan_to_num() / weights.clamp_min(0.1)
    centred = torch.cat([residuals - residuals.mean(0), 0 * residuals[:1].expand(rank, -1)])
    left, sizes, right = torch.svd_lowrank(centred, q=min(rank + 10, *centred.shape), niter=4)
    root = math.sqrt(len(y))
    loadings = right[:, :rank] * sizes[:rank] / root / weights.mean(0).clamp_min(0.1)[:, None]
    states = (root * left[: len(y), :rank]).clamp(-4, 4)
    return states.contiguous(), loadings.clamp(-1, 1).contiguous(), rates.log()


def _onto_ends(problem: Problem, states: Tensor, when: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shift and the map that give whitened states the ends' size and direction."""
    first, last = (
        flatten(marginals.typical_points(e)) for e in (problem.initial, problem.terminal)
    )
    way = first.mean(0).lerp(last.mean(0), when[:, None])
    within = (first.var(0, correction=0) + last.var(0, correction=0)) / 2
    scale = (within + way.var(0, correction=0)).sqrt().maximum(problem.spread.flatten() / 2)
    left, _, right = torch.linalg.svd(((way - way.mean(0)) / scale).T @ states)
    return way.mean(0), scale[:, None] * (left @ right)
