"""The cloud of states that the objective gives each observed time and each free end."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_columns, draw_rows
from pyro_isb.model import marginals
from pyro_isb.model.problem import Problem
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import chain_likelihood, value_and_gradient
from pyro_isb.warm_start.bridges import Clouds
from pyro_isb.warm_start.ensemble import Ensemble
from pyro_isb.warm_start.matching import connect
from pyro_isb.warm_start.states import CHAINS, adjust_states, find_states
from pyro_isb.warm_start.terms import Frame, PopulationRows, TiedRows
from pyro_isb.warm_start.transitions import LinearisedTransitions

_CLOUD = 16_384  # points that stand for a distribution, and the most taken from samples
_CLOUD_ENTRIES = 2**22
_ENSEMBLE_ENTRIES = 2**17
_WIDENINGS = 48


def find_clouds(problem: Problem, rough: Clouds, *, predicted: bool = False) -> dict[int, Tensor]:
    """Return a cloud for both ends and every observed time, by grid index.

    ``rough`` holds first guesses, which the free ends need. If they are ``predicted`` by dynamics
    that were learned from the rows, they have not seen the rows yet, but are nearly right.

    Given ends and states cut the span
    into runs of times that do not affect one another, and each run is solved as one ensemble.
    """
    fixed = given_clouds(problem)
    clouds = {**rough, **fixed}
    terms: dict[int, list[Snapshot]] = {}
    for index in (k for k in problem.snapshots if k not in fixed):
        for snapshot in problem.snapshots[index]:
            if not snapshot.counts_once and (predicted or index not in rough):
                move = adjust_states if predicted else find_states
                clouds[index] = move(snapshot, _guess(problem, clouds, index))
            if snapshot.counts_once or _leaves_room(snapshot):
                terms.setdefault(index, []).append(snapshot)
        if index not in terms:
            fixed[index] = clouds[index]
    knots = sorted({0, problem.grid.num_steps, *problem.snapshots})
    for run in _runs(knots, fixed):
        clouds |= _solve(problem, run, clouds, fixed, terms, predicted)
    return dict(sorted(clouds.items()))


def given_clouds(problem: Problem) -> dict[int, Tensor]:
    """Return the clouds of the ends that are not free, and of the rows that are states."""
    size = max(CHAINS, min(_CLOUD, _CLOUD_ENTRIES // problem.example.numel()))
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


def _leaves_room(snapshot: Snapshot) -> bool:
    """Whether the objective, and not the rows alone, decides where the cloud goes."""
    incomplete = snapshot.holds_states and bool(snapshot.rows.tensors[0].isnan().any())
    return snapshot.is_distribution or incomplete


def _guess(problem: Problem, clouds: Clouds, index: int) -> Tensor:
    """Return the states at ``index`` of the bridges between the clouds around it."""
    if index in clouds:
        return marginals.draw(clouds[index], CHAINS)
    around = (max(k for k in clouds if k < index), min(k for k in clouds if k > index))
    return connect(problem, {k: clouds[k] for k in around}, 2).states_at(index, CHAINS)


def _runs(knots: list[int], fixed: Clouds) -> Iterator[list[int]]:
    cuts = sorted({0, len(knots) - 1, *(n for n, knot in enumerate(knots) if knot in fixed)})
    for start, end in pairwise(cuts):
        if any(knot not in fixed for knot in knots[start : end + 1]):
            yield knots[start : end + 1]


def _solve(
    problem: Problem,
    run: list[int],
    clouds: Clouds,
    fixed: Clouds,
    terms: Mapping[int, Sequence[Snapshot]],
    predicted: bool,
) -> dict[int, Tensor]:
    known = {k: clouds[k] for k in run if k in clouds}
    if len(known) < len(run):
        bridges = connect(problem, known, 1)
        known = {k: known[k] if k in known else bridges.states_at(k, CHAINS) for k in run}
    frame = Frame(torch.stack([cloud.mean(0) for cloud in known.values()]).mean(0), problem.spread)
    evidence: list[PopulationRows] = []
    sets: dict[str, list[tuple[int, Snapshot]]] = {}
    for knot, index in enumerate(run):
        for snapshot in terms.get(index, ()):
            if snapshot.counts_once or not has_gradient(snapshot, known[index]):
                sets.setdefault(snapshot.name, []).append((knot, snapshot))
            else:
                evidence.append(PopulationRows(knot, snapshot, known[index], frame))
    count = _size(problem, len(run), evidence)
    x = torch.stack([frame.coordinates(marginals.draw(known[k], count)) for k in run])
    tied = [TiedRows(group, count, frame) for group in sets.values()]
    x = _made_possible(x, tied)
    transitions = LinearisedTransitions(problem, run, frame, x)
    x = Ensemble(x, [k in fixed for k in run], transitions, tied, evidence).run(
        nearly_there=predicted
    )
    return {k: frame.states(cloud) for k, cloud in zip(run, x, strict=True) if k not in fixed}


def _size(problem: Problem, knots: int, evidence: Sequence[PopulationRows]) -> int:
    """Return the points per time: a power of two, smaller where a step would be costly."""
    most = CHAINS // 2 if any(term.moves for term in evidence) else CHAINS
    affordable = _ENSEMBLE_ENTRIES // (knots * problem.example.numel())
    return min(most, max(512, 2 ** affordable.bit_length()))


def has_gradient(snapshot: Snapshot, cloud: Tensor) -> bool:
    """Whether the likelihood has any slope at these states."""
    rows = draw_rows(len(snapshot), len(cloud[:256]), cloud.device)
    log_likelihood = chain_likelihood(snapshot, rows, cloud.shape[1:])
    return bool(value_and_gradient(log_likelihood, flatten(cloud[:256]))[1].any())


def _made_possible(x: Tensor, tied: Sequence[TiedRows]) -> Tensor:
    """Replace each point that its rows rule out: by ever wider draws, and then by a copy."""
    if not tied:
        return x

    def possible(points: Tensor) -> Tensor:
        return torch.stack([term(points) for term in tied]).sum(0).isfinite()

    good, scale = possible(x), x.std(1, keepdim=True).clamp_min(0.1)
    for attempt in range(_WIDENINGS):
        if good.all():
            return x
        trial = x + 2 ** (attempt / 8) * scale * torch.randn_like(x)
        better = possible(trial) & ~good
        x, good = torch.where(better[..., None], trial, x), good | better
    for knot in (~good).any(1).nonzero()[:, 0].tolist():
        lost = (~good[knot]).nonzero()[:, 0]
        alike = good[knot].expand(len(lost), -1)
        for term in (term for term in tied if term.shared):
            for labels in term.labels[term.knots == knot]:
                alike = alike & (labels[lost, None] == labels)
        if not alike.any(1).all():
            raise _unexplained(x, tied, knot, int(lost[~alike.any(1)][0]))
        x[knot, lost] = x[knot, draw_columns(alike.to(x))[:, 0]]
    return x


def _unexplained(x: Tensor, tied: Sequence[TiedRows], knot: int, point: int) -> ValueError:
    """Return the error that names a row which rules this point out."""
    for term in tied:
        values = term.each(x)[:, point]
        for tie in ((term.knots == knot) & ~values.isfinite()).nonzero()[:, 0].tolist():
            snapshot, row = term.source(int(term.labels[tie, point if term.shared else 0]))
            return snapshot.failure(row, float(values[tie]))
    return ValueError("The likelihoods rule out a state in some runs and not in others.")
