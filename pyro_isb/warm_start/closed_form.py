"""The warm start in closed form: an ensemble of bridges between the clouds' Gaussian mixtures."""

from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import canonical_order, flatten, nearest
from pyro_isb._support.block_diagonal import BlockDiagonal
from pyro_isb._support.deadline import is_late
from pyro_isb._support.dimensions import MODERATE_DIMENSIONS
from pyro_isb.equation.solver import Euler
from pyro_isb.groups.groups import Groups
from pyro_isb.groups.lineages import Lineages
from pyro_isb.groups.mixture import CORRELATED
from pyro_isb.mixtures.basis import Basis
from pyro_isb.mixtures.ensemble import MixtureEnsemble
from pyro_isb.mixtures.fitting import fit_ensemble
from pyro_isb.mixtures.growth import GrowthEvidence
from pyro_isb.mixtures.reference import AffineGaussian
from pyro_isb.model import marginals
from pyro_isb.model.defaults import PLENTIFUL
from pyro_isb.model.problem import Problem
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.linear_sde import linearised
from pyro_isb.warm_start.segment_noise import MIN_NOISE_FACTOR, local_diffusions, squared_extent
from pyro_isb.warm_start.segments import Segment, group_blur
from pyro_isb.warm_start.trend import spline_offsets

MEMBERS = 16  # bridges in the ensemble
_MAX_CLUSTERED_STATES = 1000  # a larger cloud is thinned before its clusters are found
_PROBES = 128  # states on which a drift is linearised, beyond two for each dimension
_TOLERATED_KL = 0.01  # between the reference and its linearisation, over a whole path
_OFF_BLOCK = 1e-4  # entries below this fraction of a matrix's largest one count as zero


def closed_form(
    problem: Problem, clouds: Clouds, smooth_mean: bool
) -> tuple[MixtureEnsemble, Tensor] | None:
    """Fit an ensemble of Schrödinger bridges between Gaussian mixtures of the ``clouds``.

    Return it with the mixtures' mean negative log-likelihood before each EM step, or ``None`` if
    the reference's drift is not affine, or if there is a drift in over 64 dimensions. To test the
    former, the drift is linearised on the clouds, and compared with its linearisation there and
    along the ensemble's own paths. With ``smooth_mean``, the mean follows a cubic spline between
    the clouds.
    """
    clouds = {knot: clouds[knot][canonical_order(clouds[knot])] for knot in sorted(clouds)}
    scales = problem.step_variances().sum(0).sqrt()
    basis = Basis.principal(list(clouds.values()), scales, problem.reference.correlation)
    if problem.reference.drift is None:
        steps: AffineGaussian | None = _brownian_steps(problem, clouds, basis)
    else:
        steps = _linearised_steps(problem, clouds, basis)
    if steps is None:
        return None
    reference_steps = steps
    if smooth_mean:
        shifts = basis.analysis(flatten(spline_offsets(problem, clouds)).double().diff(dim=0))
        steps = steps._replace(c=steps.c + shifts)
    is_hurried = problem.effort < 1 or is_late("the ensemble of mixtures")
    members = MEMBERS // 4 if is_hurried else MEMBERS
    ensemble, losses = fit_ensemble(
        problem.grid,
        basis,
        steps,
        clouds,
        {knot: find_groups(problem, cloud) for knot, cloud in clouds.items()},
        members=members,
        has_real_noise=not problem.assumed,
        growth=None if problem.growth is None else _growth_evidence(problem, clouds, members),
    )
    if problem.reference.drift is None:
        return ensemble, losses
    error = _linearisation_error(problem, ensemble, reference_steps, clouds[0])
    return (ensemble, losses) if error < _TOLERATED_KL else None


def find_groups(problem: Problem, cloud: Tensor, sample: Tensor | None = None) -> Tensor:
    """Return the index ``[n]`` of each state's well-separated cluster, by :meth:`Groups.find`.

    The clusters are found on ``cloud``, or on a given ``sample`` of it. A cloud of under 20 states
    is treated as a set of point masses, so each state is its own cluster.
    """
    if len(cloud) < PLENTIFUL:
        return torch.arange(len(cloud), device=cloud.device)
    clustered = cloud[:: 1 + len(cloud) // _MAX_CLUSTERED_STATES] if sample is None else sample
    groups = Groups.find(clustered / problem.spread, blur=group_blur(problem))
    return groups(cloud / problem.spread).unique(return_inverse=True)[1]


def _brownian_steps(problem: Problem, clouds: Clouds, basis: Basis) -> AffineGaussian:
    """Return the transitions ``x' ~ N(x, Q)`` of a driftless reference on each grid step.

    ``Q`` is in the coordinates of ``basis``. If the diffusion is only a default, it is rescaled
    between each two neighbouring ``clouds`` by :func:`_noise_factors`.
    """
    deviations = _step_deviations(problem, clouds)
    Q = _noise_in_basis(problem, deviations, basis)
    Q = Q.with_block_size(_smallest_block(basis, Q))
    block_size = Q.block_size
    for start, end in pairwise(clouds if problem.assumed else ()):
        variances = Q[start:end].diagonal().sum(0)
        factors = _noise_factors(basis.inward(clouds[start]), basis.inward(clouds[end]), variances)
        scaled = BlockDiagonal.from_diagonal(factors, block_size).congruence(Q[start:end])
        Q.block[start:end], Q.tail[start:end] = scaled.block, scaled.tail
    identity = BlockDiagonal.from_diagonal(torch.ones_like(deviations), block_size)
    return AffineGaussian(identity, torch.zeros_like(deviations), Q)


def _noise_factors(first: Tensor, last: Tensor, variances: Tensor) -> Tensor:
    """Return factors ``[d]`` on the default noise's standard deviation between two clouds.

    ``first`` and ``last`` are ``[n, d]`` on their principal axes, and ``variances`` ``v`` is the
    noise variance on each axis over the time between them. The new variance is::

        min(v max(1, δ² / Σ v), squared_extent(first, last))

    ``δ²`` is the larger of the clouds' mean squared nearest-neighbour distances, since the data
    support no finer coupling. The six leading axes are not raised, as noise along them would carry
    paths between clusters. The upper limit keeps tight clouds tight, and a constant column
    constant.
    """
    gaps = [
        _squared_neighbour_distance(cloud) for cloud in (first, last) if len(cloud) >= PLENTIFUL
    ]
    raised = variances * max([1.0, *(gap / float(variances.sum()) for gap in gaps)])
    raised[:CORRELATED] = variances[:CORRELATED]
    extent = squared_extent(first, last)
    return (raised.minimum(extent) / variances).sqrt().clamp_min(MIN_NOISE_FACTOR)


def _squared_neighbour_distance(cloud: Tensor) -> float:
    """Return the mean squared nearest-neighbour distance in ``cloud``, over up to 128 points."""
    probes = cloud[:: 1 + len(cloud) // _PROBES]
    return float((probes - cloud[nearest(probes, cloud, 2)[:, 1]]).square().sum(1).mean())


def _linearised_steps(problem: Problem, clouds: Clouds, basis: Basis) -> AffineGaussian | None:
    """Fit transitions ``x' ~ N(F x + c, Q)`` to the reference on each grid step, in ``basis``.

    ``F`` and ``c`` come from a least-squares regression of the step's mean on jittered points of
    the ``clouds``. Return ``None`` if its residuals show the drift to be nonlinear, or if there are
    too many dimensions.
    """
    size = len(basis.centre)
    process = problem.process(problem.reference)
    if size > MODERATE_DIMENSIONS:
        return None
    count = _PROBES + 2 * size
    x = marginals.draw(torch.cat([marginals.draw(c, count) for c in clouds.values()]), count)
    x = x + problem.spread * torch.randn_like(x)
    y = basis.inward(x)
    means = [basis.inward(process.moments(x, index)[0]) for index in process.indices[1:]]
    arrivals = torch.stack(means).nan_to_num(1e30, 1e30, -1e30)
    A, c = linearised(y, arrivals)
    deviations = _step_deviations(problem, clouds)
    Q = _noise_in_basis(problem, deviations, basis)
    if not _path_kl(arrivals - y @ A.mT - c[:, None], Q) < _TOLERATED_KL:
        return None

    F = BlockDiagonal.of(A, size)
    if not isinstance(problem.reference.solver, Euler):
        # The drift acts on the noise within a step: Q = ∫ F(u) Q F(u)ᵀ du, with F(u) from I to F.
        middle = (F + F.identity()) * 0.5
        Q = (Q + middle.congruence(Q) * 4.0 + F.congruence(Q)) * (1 / 6)  # Simpson's rule
    block_size = _smallest_block(basis, F - F.identity(), Q)
    return AffineGaussian(F.with_block_size(block_size), c, Q.with_block_size(block_size))


def _linearisation_error(
    problem: Problem, ensemble: MixtureEnsemble, steps: AffineGaussian, start: Tensor
) -> float:
    """Return the KL divergence between the reference and its linearisation ``steps``.

    The expectation is over paths of the ``ensemble`` that begin in the cloud ``start``.
    """
    process = problem.process(problem.reference)
    basis = ensemble.basis
    x = marginals.draw(start, _PROBES)
    members = torch.arange(len(x), device=x.device)
    errors = []
    for step in range(problem.grid.num_steps):
        F, c, _ = steps.at(step)
        errors.append(basis.inward(process.moments(x, step + 1)[0]) - F(basis.inward(x)) - c)
        x = ensemble.step(x, *process.step_times(step + 1), members).states
    return _path_kl(torch.stack(errors), steps.Q)


def _path_kl(errors: Tensor, Q: BlockDiagonal) -> float:
    """Return ``E Σₖ eₖᵀ Qₖ⁻¹ eₖ / 2``, the KL divergence between two Gaussian chains (Girsanov).

    They share the step covariances ``Q``, and their means differ by ``errors`` ``[steps, n, d]``.
    """
    whitened = errors @ Q.cholesky().inverse().dense().mT
    return float(whitened.square().sum((0, 2)).mean()) / 2


def _smallest_block(basis: Basis, *matrices: BlockDiagonal) -> int:
    """Return the size of the leading dense block that is needed to store the ``matrices``.

    That is the basis's usual block size, unless a matrix has a non-negligible off-diagonal entry
    outside it. Then it is that matrix's own block size.
    """
    for matrix in matrices:
        outside = matrix.block - BlockDiagonal.of(matrix.block, basis.block_size).dense()
        if outside.abs().max() > _OFF_BLOCK * matrix.block.abs().max():
            return matrix.block_size
    return basis.block_size


def _step_deviations(problem: Problem, clouds: Clouds) -> Tensor:
    """Return the standard deviation of each coordinate's noise on each step, ``[K, d]``.

    If the diffusion is only a default, that of a longitude is rescaled to the latitude of the
    ``clouds``.
    """
    if problem.assumed:
        lengths = problem.reference.noise(problem.grid)[0]
        return flatten(local_diffusions(problem, clouds) * lengths.sqrt()).double()
    return flatten(problem.step_variances()).double().sqrt()


def _noise_in_basis(problem: Problem, deviations: Tensor, basis: Basis) -> BlockDiagonal:
    """Return the covariance of each step's noise, ``A D C D Aᵀ``, in the coordinates of ``basis``.

    ``D`` is the diagonal matrix of the step's standard ``deviations`` ``[K, d]``, ``C`` is the
    reference's noise correlation, and ``A`` maps states into the basis.
    """
    root = BlockDiagonal.from_diagonal(deviations, basis.analysis.block_size)
    if (correlation := problem.reference.correlation) is not None:
        root = root @ BlockDiagonal.of(correlation.double(), root.block_size)
    root = basis.analysis @ root
    return root @ root.T


def _growth_evidence(problem: Problem, clouds: Clouds, members: int) -> dict[int, GrowthEvidence]:
    """Return what determines the growth between neighbouring clouds, by the earlier grid index.

    That is, for each of the ensemble's ``members``, an assignment of both clouds' points to
    lineages (sets of clusters linked by descent); and each earlier point's log growth factor under
    the known or prior rates.
    """
    evidence = {}
    process = problem.process(problem.reference)
    for start, end in pairwise(clouds):
        segment = Segment(problem, start, end, clouds[start], clouds[end])
        moved = clouds[start]
        for step in range(start, end) if problem.reference.drift is not None else ():
            moved = process.moments(moved, step + 1)[0]
        duration = problem.grid.times[end] - problem.grid.times[start]
        log_prior = duration * segment.rate(clouds[start], 0.0)
        attempts = segment.sample_lineages(moved, members // 2)
        evidence[start] = GrowthEvidence(_interquartile_lineages(attempts), log_prior)
    return evidence


def _interquartile_lineages(attempts: list[Lineages]) -> list[Lineages]:
    """Return ``2 len(attempts)`` lineage assignments, repeating the middle half of ``attempts``.

    Each attempt is an independent clustering of two clouds into lineages (sets of clusters linked
    by descent). They are ranked by how much the lineages' proportions change between the clouds.
    Keeping the middle half drops the runs in which EM missed a clear split or found a false one,
    while a split that is really in doubt still appears in some results.
    """
    ranked = sorted(attempts, key=lambda lineages: lineages.changed_share)
    middle = ranked[len(ranked) // 4 : len(ranked) - len(ranked) // 4]
    # With this stride, any few consecutive members span the range of ranks, and a member's rank is
    # unrelated to its stratified draw of the memory.
    return [middle[3 * member % len(middle)] for member in range(2 * len(attempts))]
