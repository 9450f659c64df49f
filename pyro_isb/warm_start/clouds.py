"""Inferring a sample of the states (a "cloud") at each observed time and each free end.

The clouds are the marginals of the path distribution that minimises the fit's objective: the KL
divergence from the reference, less the observations' log-likelihood terms.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_columns, draw_rows
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import state_log_likelihood, value_and_gradient
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.ensemble import CloudSampler
from pyro_isb.warm_start.matching import connect
from pyro_isb.warm_start.states import CHAINS, adjust_states, find_states
from pyro_isb.warm_start.terms import Frame, PathLikelihood, PopulationLikelihood
from pyro_isb.warm_start.transitions import LinearisedTransitions

_MAX_POINTS = 16_384  # in a cloud that is drawn from a given end or from observed states
_CLOUD_ENTRIES = 2**22  # budget of points × dimensions in such a cloud
_SAMPLER_ENTRIES = 2**17  # budget of times × points × dimensions in the Langevin sampler
_WIDENINGS = 48  # random perturbations, of growing scale, tried on a point of zero likelihood


def find_clouds(problem: Problem, rough: Clouds, *, predicted: bool = False) -> dict[int, Tensor]:
    """Return a sample of the states at both ends and at every observed time, by grid index.

    Given ends and directly observed states are fixed. They cut the span into runs of times that are
    conditionally independent, and each run is sampled jointly by :class:`CloudSampler`.

    Args:
        rough: Initial clouds by grid index. Each free end needs one.
        predicted: Whether ``rough`` was simulated from dynamics that were learned from the data. It
            is then nearly right, but not yet conditioned on the observations at each time.
    """
    fixed = given_clouds(problem)
    clouds = {**rough, **fixed}
    terms: dict[int, list[Snapshot]] = {}
    for index in (k for k in problem.snapshots if k not in fixed):
        for snapshot in problem.snapshots[index]:
            if not snapshot.is_conditioned_once and (predicted or index not in rough):
                condition = adjust_states if predicted else find_states
                clouds[index] = condition(snapshot, _initial_cloud(problem, clouds, index))
            if snapshot.is_conditioned_once or _needs_sampling(snapshot):
                terms.setdefault(index, []).append(snapshot)
        if index not in terms:
            fixed[index] = clouds[index]
    knots = sorted({0, problem.grid.num_steps, *problem.snapshots})
    for run in _independent_runs(knots, fixed):
        clouds |= _sample_run(problem, run, clouds, fixed, terms, predicted)
    return dict(sorted(clouds.items()))


def given_clouds(problem: Problem) -> dict[int, Tensor]:
    """Return a sample ``[N, *event]`` of each marginal that needs no inference, by grid index.

    These are the ends that are not free, and the snapshots of directly observed states that are
    large and complete enough to be a marginal (``Snapshot.states``). Such a snapshot at the time of
    an end replaces that end. A large sample is thinned, to at most 16,384 points.
    """
    size = max(CHAINS, min(_MAX_POINTS, _CLOUD_ENTRIES // problem.example.numel()))
    ends = {0: problem.initial, problem.grid.num_steps: problem.terminal}
    sources = {k: end for k, end in ends.items() if not isinstance(end, marginals.Free)}
    for index, snapshots in problem.snapshots.items():
        if given := [states for item in snapshots if (states := item.states) is not None]:
            sources[index] = torch.cat(given)
    return {
        index: marginals.draw(
            end, min(size, len(end)) if isinstance(end, Tensor) else size
        ).detach()
        for index, end in sources.items()
    }


def _needs_sampling(snapshot: Snapshot) -> bool:
    """Whether a population's snapshot enters the Langevin sampler as a likelihood term.

    It does if it has enough rows to be matched as a distribution, or if it observes states with
    missing coordinates. Otherwise the first guess of its cloud is final.
    """
    incomplete = snapshot.holds_states and bool(snapshot.rows.tensors[0].isnan().any())
    return snapshot.is_large_sample or incomplete


def _initial_cloud(problem: Problem, clouds: Clouds, index: int) -> Tensor:
    """Draw a first guess of the states at the grid ``index``.

    It resamples the cloud at that index if there is one, and otherwise comes from the reference's
    bridges between the nearest earlier and later ``clouds``.
    """
    if index in clouds:
        return marginals.draw(clouds[index], CHAINS)
    around = (max(k for k in clouds if k < index), min(k for k in clouds if k > index))
    return connect(problem, {k: clouds[k] for k in around}, 2).states_at(index, CHAINS)


def _independent_runs(knots: list[int], fixed: Clouds) -> Iterator[list[int]]:
    """Split the grid indices ``knots`` at the ``fixed`` clouds, and yield each run with a free one.

    A run is a list of consecutive ``knots``, not all fixed, with the fixed ones that bound it.
    """
    cuts = sorted({0, len(knots) - 1, *(n for n, knot in enumerate(knots) if knot in fixed)})
    for start, end in pairwise(cuts):
        if any(knot not in fixed for knot in knots[start : end + 1]):
            yield knots[start : end + 1]


def _sample_run(
    problem: Problem,
    run: list[int],
    clouds: Clouds,
    fixed: Clouds,
    terms: Mapping[int, Sequence[Snapshot]],
    predicted: bool,
) -> dict[int, Tensor]:
    """Sample the clouds at the grid indices ``run`` jointly, and return those that are not fixed.

    Args:
        clouds: Initial clouds. Those that are missing are drawn from the reference's bridges.
        fixed: The clouds that must not move.
        terms: The snapshots whose likelihoods act on each grid index.
        predicted: Whether the initial clouds are nearly right, so that fewer steps may do.
    """
    initial = {k: clouds[k] for k in run if k in clouds}
    if len(initial) < len(run):
        bridges = connect(problem, initial, 1)
        initial = {k: initial[k] if k in initial else bridges.states_at(k, CHAINS) for k in run}
    centre = torch.stack([cloud.mean(0) for cloud in initial.values()]).mean(0)
    frame = Frame(centre, problem.spread)
    population_terms: list[PopulationLikelihood] = []
    by_name: dict[str, list[tuple[int, Snapshot]]] = {}
    for knot, index in enumerate(run):
        for snapshot in terms.get(index, ()):
            if snapshot.is_conditioned_once or not has_gradient(snapshot, initial[index]):
                by_name.setdefault(snapshot.name, []).append((knot, snapshot))
            else:
                population_terms.append(PopulationLikelihood(knot, snapshot, initial[index], frame))
    count = _points_per_cloud(problem, len(run), population_terms)
    x = torch.stack([frame.coordinates(marginals.draw(initial[k], count)) for k in run])
    path_terms = [PathLikelihood(group, count, frame) for group in by_name.values()]
    x = _move_into_support(x, path_terms)
    transitions = LinearisedTransitions(problem, run, frame, x)
    sampler = CloudSampler(x, [k in fixed for k in run], transitions, path_terms, population_terms)
    x = sampler.run(nearly_converged=predicted)
    return {k: frame.states(cloud) for k, cloud in zip(run, x, strict=True) if k not in fixed}


def _points_per_cloud(
    problem: Problem, num_times: int, population_terms: Sequence[PopulationLikelihood]
) -> int:
    """Return how many points the Langevin sampler moves at each time: 512, 1,024 or 2,048.

    They are fewer for many times or dimensions, or if a population's likelihood takes EM steps.
    """
    limit = CHAINS // 2 if any(term.takes_em_steps for term in population_terms) else CHAINS
    affordable = _SAMPLER_ENTRIES // (num_times * problem.example.numel())
    return min(limit, max(512, 2 ** affordable.bit_length()))


def has_gradient(snapshot: Snapshot, cloud: Tensor) -> bool:
    """Whether the log-likelihood has a nonzero gradient at any of the first 256 ``cloud`` states.

    Each state is scored on one random row of the ``snapshot``.
    """
    rows = draw_rows(len(snapshot), len(cloud[:256]), cloud.device)
    log_likelihood = state_log_likelihood(snapshot, rows, cloud.shape[1:])
    return bool(value_and_gradient(log_likelihood, flatten(cloud[:256]))[1].any())


def _move_into_support(x: Tensor, path_terms: Sequence[PathLikelihood]) -> Tensor:
    """Return the clouds ``x`` ``[K, N, d]`` with every point of zero likelihood replaced.

    Gaussian perturbations of growing scale are tried first. A point that is still outside the
    support of ``path_terms`` becomes a copy of a valid one with the same time and the same assigned
    observations. If there is none, raise an error that names the observation.
    """
    if not path_terms:
        return x

    def in_support(points: Tensor) -> Tensor:
        return torch.stack([term(points) for term in path_terms]).sum(0).isfinite()

    is_valid = in_support(x)
    scale = x.std(1, keepdim=True).clamp_min(0.1)
    for attempt in range(_WIDENINGS):
        if is_valid.all():
            return x
        trial = x + 2 ** (attempt / 8) * scale * torch.randn_like(x)
        is_repaired = in_support(trial) & ~is_valid
        x = torch.where(is_repaired[..., None], trial, x)
        is_valid = is_valid | is_repaired
    for knot in (~is_valid).any(1).nonzero()[:, 0].tolist():
        invalid = (~is_valid[knot]).nonzero()[:, 0]
        donors = is_valid[knot].expand(len(invalid), -1)
        for term in (term for term in path_terms if term.is_population):
            for labels in term.labels[term.knots == knot]:
                donors = donors & (labels[invalid, None] == labels)
        if not donors.any(1).all():
            raise _support_error(x, path_terms, knot, int(invalid[~donors.any(1)][0]))
        x[knot, invalid] = x[knot, draw_columns(donors.to(x))[:, 0]]
    return x


def _support_error(
    x: Tensor, path_terms: Sequence[PathLikelihood], knot: int, point: int
) -> ValueError:
    """Return an error that names an observation of zero likelihood at ``x[knot, point]``."""
    for term in path_terms:
        values = term.factors(x)[:, point]
        for factor in ((term.knots == knot) & ~values.isfinite()).nonzero()[:, 0].tolist():
            snapshot, row = term.source(
                int(term.labels[factor, point if term.is_population else 0])
            )
            return snapshot.failure(row, float(values[factor]))
    return ValueError("The likelihoods rule out a state in some runs and not in others.")
