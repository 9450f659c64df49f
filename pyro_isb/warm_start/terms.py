"""The objective's terms for observations, on clouds of flat states in units of the spread."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_columns, draw_rows, seeded
from pyro_isb.likelihoods.rows import Rows
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import chain_likelihood, value_and_gradient
from pyro_isb.warm_start import matrices

IMPOSSIBLE = -1e12  # stands for a log-likelihood of -inf
_ENOUGH_OVERLAP = 10  # effective points that explain a typical row
_PAIRS_PER_STEP = 2**22  # of points x rows, or of their entries where no matrix product serves


@dataclass(frozen=True, eq=False)
class Frame:
    """The map between states and flat float64 coordinates of size one."""

    centre: Tensor  # (*event)
    spread: Tensor

    def coordinates(self, states: Tensor) -> Tensor:
        return flatten((states.double() - self.centre) / self.spread)

    def states(self, x: Tensor) -> Tensor:
        shaped = x.reshape(*x.shape[:-1], *self.centre.shape)
        return (self.centre + self.spread * shaped).to(self.centre.dtype)


class TiedRows:
    """Rows of one set that count once for each of their paths.

    One individual's readings are tied to every point at their time. A population's rows each own
    an equal share of the points.
    """

    def __init__(self, snapshots: Sequence[tuple[int, Snapshot]], count: int, frame: Frame) -> None:
        first, device = snapshots[0][1], frame.centre.device
        self.snapshots, self.frame, self.program = snapshots, frame, first.program
        self.shared = not first.pooling.one_individual
        self.rows = Rows.join([item.rows for _, item in snapshots])
        knots, labels, start = [], [], 0
        for knot, item in snapshots:
            every = torch.arange(len(item), device=device)[:, None]
            labels.append(
                start + (draw_rows(len(item), count, device)[None] if self.shared else every)
            )
            knots += [knot] * len(labels[-1])
            start += len(item)
        self.knots = torch.tensor(knots, device=device)  # (R,)
        self.labels = torch.cat(labels)  # (R, N), or (R, 1) for one individual

    def each(self, x: Tensor) -> Tensor:
        """Return the log-likelihood ``[R, N]`` of each tie, for clouds ``[K, N, d]``."""
        states = self.frame.states(x[self.knots])
        return self.program.log_prob(states, self.rows[self.labels], relative=True).double()

    def __call__(self, x: Tensor) -> Tensor:
        """Return the log-likelihood ``[K, N]`` of each point."""
        return x.new_zeros(x.shape[:2]).index_add(0, self.knots, self.each(x))

    def trade(self, x: Tensor) -> None:
        """Take a Metropolis step in which pairs of points exchange their rows."""
        order = torch.randperm(x.shape[1], device=x.device)
        other = torch.empty_like(order).scatter_(0, order, order.flip(0))
        before, labels = self.each(x), self.labels
        self.labels = labels[:, other]
        gain = self.each(x) - before
        draws = torch.rand_like(gain)[:, other.minimum(other[other])]
        self.labels = torch.where(draws.logit() < gain + gain[:, other], self.labels, labels)

    def source(self, label: int) -> tuple[Snapshot, int]:
        """Return the snapshot that holds one of the joined rows, and the row's place in it."""
        for _, item in self.snapshots:
            if label < len(item):
                return item, label
            label -= len(item)
        raise IndexError(label)


class PopulationRows:
    """``Σ_j log mean_i p(y_j | x_i)`` for plentiful rows, as a pull and a stiffness on each point.

    A step under the two is an EM step for the points' places. It needs many points to each row.
    Where a row is sharper than the gaps between points, they could only be drawn together, so they
    keep the places that ``cloud`` gave them in every direction that the likelihood sees.
    """

    def __init__(self, knot: int, snapshot: Snapshot, cloud: Tensor, frame: Frame) -> None:
        self.knot, self.snapshot, self.frame = knot, snapshot, frame
        part = snapshot.thinned(256)
        blocks = part.log_likelihoods(cloud, allow_unexplained=True, relative=True)
        shares = torch.cat(list(blocks), 1).clamp_min(IMPOSSIBLE).log_softmax(0)  # (N, m)
        overlap = (-(2 * shares).logsumexp(0)).exp().median()
        self.moves = bool(overlap >= _ENOUGH_OVERLAP) and snapshot.is_distribution
        owners = draw_columns(shares.T.exp(), 4).flatten()
        rows = torch.arange(len(part), device=cloud.device).repeat_interleave(4)
        self.precision = self._precision(part, rows, frame.coordinates(cloud[owners]))

    def _precision(self, part: Snapshot, rows: Tensor, x: Tensor) -> Tensor:
        """Return the curvature of one row's log-likelihood, as high as nine rows in ten have."""
        of_states = chain_likelihood(part, rows, self.frame.centre.shape)

        def gradient(points: Tensor) -> Tensor:
            with seeded(0):
                return value_and_gradient(lambda z: of_states(self.frame.states(z)), points)[1]

        steps = 0.1 * x.std(0).clamp_min(1e-3) * torch.randn_like(x)
        changes = (gradient(x + steps) - gradient(x))[None]
        mean = matrices.curvature(steps[None], changes)
        ratios = changes.norm(dim=-1) / matrices.times(mean, steps[None]).norm(dim=-1)
        return mean * ratios.nan_to_num(1.0, 1.0).quantile(0.9).clamp(1, 10)

    @property
    def stiffness(self) -> Tensor:
        """The curvature ``[1, ...]`` of the whole term at a point."""
        return len(self.snapshot) * self.precision

    def pull(self, x: Tensor, anchors: Tensor) -> Tensor:
        """Return the gradient ``[N, d]`` at the points ``x``, which began at ``anchors``."""
        if not self.moves:
            return matrices.times(self.stiffness, (anchors - x)[None])[0]
        snapshot = self.snapshot
        width = 1 + snapshot.rows.width // (32 if snapshot.program.has_fast_path else 1)
        part = snapshot.thinned(max(256, _PAIRS_PER_STEP // (len(x) * width)))
        weights = x.new_zeros(len(x))
        with torch.enable_grad():
            states = self.frame.states(x).requires_grad_()
            gradient = torch.zeros_like(states)
            for block in part.log_likelihoods(states, allow_unexplained=True, relative=True):
                shares = block.detach() - block.detach().amax(0).clamp_min(IMPOSSIBLE)
                shares = shares.clamp_min_(-30).exp_()
                shares = shares.mul_(len(x) / len(part) / shares.sum(0))
                gradient += torch.autograd.grad(block, states, shares)[0].nan_to_num(0, 0, 0)
                weights += shares.sum(1)
        mean = flatten(gradient * self.frame.spread).double() / weights.clamp_min(1)[:, None]
        # No step is longer than the instrument's noise. The stiffness bounds the true curvature
        # only from above, so the noise that it takes out of a step is put back.
        step = matrices.times(torch.linalg.pinv(self.precision, hermitian=True), mean[None])[0]
        mean = mean / (step * mean).sum(1, keepdim=True).clamp_min(1).sqrt()
        noise = matrices.times(matrices.root(self.precision), torch.randn_like(x)[None])[0]
        return len(snapshot) * mean + math.sqrt(len(snapshot)) * noise
