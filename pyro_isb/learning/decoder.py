"""Fitting the count likelihood's map from latent states to genes, before the dynamics are learned.

This is variational factor analysis. Each row has a mean-field Gaussian posterior over its state,
and each time a Gaussian prior. Adam maximises the ELBO, from the counts' principal components.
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
_LEARNING_RATE = 0.05
_MAX_ENTRIES = 2**22  # rows x genes, to which the count matrix is subsampled
_STEPS_PER_DISPERSION = 8  # steps between updates of the dispersion, which need the slow lgamma
_PRIOR_ROWS = 10.0  # pseudo-rows that shrink each time's covariance towards the pooled one


def decoder_of(problem: Problem) -> Counts | None:
    """Return the problem's ``Counts`` likelihood whose loadings are to be learned, if any.

    Raise ``ValueError`` if there are several.
    """
    likelihoods = (item.program.likelihood for item in problem.all_snapshots)
    learned = {item for item in likelihoods if isinstance(item, Counts) and item.learn}
    if len(learned) > 1:
        raise ValueError(
            "`observations` has several Counts to learn, and each would define the state in its "
            "own way. Share one Counts between the sets, or give all but one their `loadings`."
        )
    return next(iter(learned), None)


def learn_decoder(counts: Counts, problem: Problem) -> None:
    """Fit the loadings, offsets and concentration of ``counts`` in place, by variational inference.

    Large snapshots are subsampled. The latent states are identified only up to an affine map. It is
    chosen so that the states of all times together have mean 0 and covariance I; or, if both end
    distributions are given, so that they follow the straight line between the ends' means.
    """
    snapshots = [item for item in problem.all_snapshots if item.program.likelihood is counts]
    max_rows = max(64, max(1000, _MAX_ENTRIES // counts.num_genes) // len(snapshots))
    parts = [item.thinned(max_rows) for item in snapshots]
    y = torch.cat([item.rows.tensors[0] for item in parts])
    exposure = torch.cat([_exposure(item) for item in parts])
    times = torch.cat([torch.full_like(item.row_numbers, n) for n, item in enumerate(parts)])
    mean_exposure = exposure.mean()
    with torch.enable_grad():
        states, variances = _maximise_elbo(counts, y, exposure / mean_exposure, times)
    centre = states.mean(0)
    covariance = torch.atleast_2d(states.T.cov()) + torch.diag(variances.mean(0))
    root = torch.linalg.cholesky(covariance)  # old state = centre + root @ new state
    # Rotate, so that the loadings' columns are orthogonal and in order of decreasing norm.
    root = root @ torch.linalg.svd(counts.loadings @ root, full_matrices=False)[2].T
    if not problem.free_ends:
        grid = problem.grid
        fractions = y.new_tensor([grid.fraction(grid.times)[s.index] for s in parts])
        whitened = torch.linalg.solve(root, (states - centre).T).T
        mean, mapping = _onto_ends(problem, whitened, fractions[times])
        root = root @ torch.linalg.inv(mapping)
        centre = centre - root @ mean
    loadings = counts.loadings
    offsets = counts.offsets + loadings @ centre - mean_exposure.log()
    counts.assign(loadings @ root, offsets, counts.concentration / mean_exposure)


def _exposure(snapshot: Snapshot) -> Tensor:
    """Return each row's ``exposure`` covariate (its size factor) ``[rows, 1]``, or ones."""
    y = snapshot.rows.tensors[0]
    return flatten(snapshot.rows.covariates.get("exposure", torch.ones_like(y[:, 0])).to(y))


def _maximise_elbo(
    counts: Counts, y: Tensor, exposure: Tensor, times: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit ``counts`` in place, and return the variational mean and variance of each row's state.

    With ``q(x) = N(m, diag(s²))`` for each row, Adam maximises::

        E_q[log p(y | x) + log p(x | time)] + Σ log s - |loadings|² / 2

    Args:
        y: The counts ``[rows, genes]``.
        exposure: The size factors ``[rows, 1]``.
        times: The index of each row's snapshot.
    """
    states, loadings, offsets = _principal_components(y, exposure, counts.state_dim)
    log_scales = torch.full_like(states, -1.0)
    log_concentration = torch.ones_like(offsets)
    parameters = [item.requires_grad_() for item in (states, log_scales, loadings, offsets)]
    optimiser = Optimiser(parameters, _LEARNING_RATE, _STEPS)
    dispersion_optimiser = Optimiser(
        [log_concentration.requires_grad_()], 4 * _LEARNING_RATE, _STEPS // _STEPS_PER_DISPERSION
    )
    rows = Rows(y[:, None], {"exposure": exposure[:, None]})

    def log_likelihood(concentration: Tensor, *, relative: bool) -> Tensor:
        counts.assign(loadings, offsets, concentration)
        x = states + log_scales.exp() * torch.randn_like(states)
        return counts.inner_product(x[:, None], rows, relative=relative).sum()

    for step in range(_STEPS):
        if is_late("the map from states to counts"):
            break
        elbo = log_likelihood(log_concentration.detach().exp(), relative=True) + log_scales.sum()
        elbo = elbo + _log_prior(states, (2 * log_scales).exp(), times)
        optimiser.step(loadings.square().sum() / 2 - elbo)  # a rare gene's loadings stay small
        if step % _STEPS_PER_DISPERSION == 0:
            penalty = (log_concentration - 1).square().sum() / 18  # the prior N(1, 3²)
            dispersion_optimiser.step(
                penalty - log_likelihood(log_concentration.exp(), relative=False)
            )
    counts.assign(loadings.detach(), offsets.detach(), log_concentration.detach().exp())
    return states.detach(), (2 * log_scales.detach()).exp()


def _log_prior(states: Tensor, variances: Tensor, times: Tensor) -> Tensor:
    """Return the ELBO's expected log prior of the states, with a Gaussian fitted to each time.

    ``states`` and ``variances`` ``[n, d]`` are the variational moments ``m`` and ``v``. Up to a
    constant, the result is::

        -Σ (m² + v) / 2 + n log det(S) / 2 - Σ_t n_t log det(S_t) / 2

    ``S`` is the pooled covariance, and ``S_t`` that of the ``n_t`` rows at time ``t``, shrunk
    towards ``S``. The first two terms favour pooled moments 0 and I, which the counts do not
    identify.
    """
    total = (states.square() + variances).sum() / -2
    centred = states - states.mean(0)
    pooled = centred.T @ centred / len(states) + torch.diag(variances.mean(0))
    total = total + len(states) * pooled.logdet() / 2
    for time in times.unique():
        at_time = centred[times == time]
        at_time = at_time - at_time.sum(0) / (len(at_time) + 1)
        scatter = (
            at_time.T @ at_time + torch.diag(variances[times == time].sum(0)) + _PRIOR_ROWS * pooled
        )
        total = total - len(at_time) * (scatter / (len(at_time) + _PRIOR_ROWS)).logdet() / 2
    return total


def _principal_components(y: Tensor, exposure: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return initial states, loadings and offsets for a log-linear model of the counts ``y``.

    They come from a truncated SVD of ``log((1 + y) / (1 + expected))``, scaled to similar
    variances, where ``expected`` is the row's ``exposure`` times the gene's mean rate. The shapes
    are ``[rows, rank]``, ``[genes, rank]`` and ``[genes]``.
    """
    rates = (y.nansum(0) + 0.5) / (exposure * ~y.isnan()).sum(0).clamp_min(1e-6)
    expected = (exposure * rates).clamp_min(1e-12)
    weights = (expected / (1 + expected)).sqrt()
    residuals = ((y - expected) / (1 + expected)).log1p().nan_to_num() / weights.clamp_min(0.1)
    centred = torch.cat([residuals - residuals.mean(0), 0 * residuals[:1].expand(rank, -1)])
    left, singular_values, right = torch.svd_lowrank(
        centred, q=min(rank + 10, *centred.shape), niter=4
    )
    sqrt_rows = math.sqrt(len(y))
    gene_weights = weights.mean(0).clamp_min(0.1)[:, None]
    loadings = right[:, :rank] * singular_values[:rank] / sqrt_rows / gene_weights
    states = (sqrt_rows * left[: len(y), :rank]).clamp(-4, 4)
    return states.contiguous(), loadings.clamp(-1, 1).contiguous(), rates.log()


def _onto_ends(problem: Problem, states: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``(b, A)`` such that ``b + A z`` aligns whitened states ``z`` with the two given ends.

    ``fractions`` gives each state's time as a fraction of the span, and so a point on the line from
    the initial mean to the terminal one. ``A`` is the orthogonal Procrustes rotation onto those
    points, scaled in each coordinate by the standard deviation within and between the ends.
    """
    first, last = (
        flatten(marginals.typical_points(e)) for e in (problem.initial, problem.terminal)
    )
    line = first.mean(0).lerp(last.mean(0), fractions[:, None])
    within = (first.var(0, correction=0) + last.var(0, correction=0)) / 2
    scale = (within + line.var(0, correction=0)).sqrt().maximum(problem.spread.flatten() / 2)
    left, _, right = torch.linalg.svd(((line - line.mean(0)) / scale).T @ states)
    return line.mean(0), scale[:, None] * (left @ right)
