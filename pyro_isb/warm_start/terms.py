"""The likelihood terms under which the Langevin sampler moves its clouds of states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_columns, draw_rows, seeded
from pyro_isb.likelihoods.rows import Rows
from pyro_isb.model.snapshot import Snapshot
from pyro_isb.smc.modes import state_log_likelihood, value_and_gradient
from pyro_isb.warm_start import matrices

MIN_LOG_LIKELIHOOD = -1e12  # stands for -inf, but leaves a float64 sum its other terms
_MIN_ESS = 10  # effective number of points that explain the median row, for EM steps to be taken
_PAIRS_PER_STEP = 2**22  # budget of points × rows, weighted by the cost of one likelihood


@dataclass(frozen=True, eq=False)
class Frame:
    """The standardisation ``(state − centre) / spread``, to flat float64 coordinates."""

    centre: Tensor  # (*event)
    spread: Tensor

    def coordinates(self, states: Tensor) -> Tensor:
        """Standardise and flatten states ``[n, *event]`` to ``[n, d]``."""
        return flatten((states.double() - self.centre) / self.spread)

    def states(self, x: Tensor) -> Tensor:
        """Map standardised coordinates ``[..., d]`` back to states ``[..., *event]``."""
        shaped = x.reshape(*x.shape[:-1], *self.centre.shape)
        return (self.centre + self.spread * shaped).to(self.centre.dtype)


class PathLikelihood:
    """The log-likelihood of one set of observations, as a factor of each sampled path's density.

    If the observations are of one individual, each applies to every point at its time. If they are
    of a population, each is assigned an equal share of the points, and applies only to those.

    Args:
        snapshots: Each snapshot, after the position of its time among the sampler's ``K`` times.
        count: The number ``N`` of points at each time.
        frame: The map from the points' coordinates to states.
    """

    def __init__(self, snapshots: Sequence[tuple[int, Snapshot]], count: int, frame: Frame) -> None:
        first = snapshots[0][1]
        device = frame.centre.device
        self.snapshots, self.frame = snapshots, frame
        self.program = first.program
        self.is_population = not first.pooling.one_individual
        self.rows = Rows.join([item.rows for _, item in snapshots])
        knots, labels, start = [], [], 0
        for knot, item in snapshots:
            if self.is_population:
                assigned = draw_rows(len(item), count, device)[None]
            else:
                assigned = torch.arange(len(item), device=device)[:, None]
            labels.append(start + assigned)
            knots += [knot] * len(labels[-1])
            start += len(item)
        self.knots = torch.tensor(knots, device=device)  # (R,) the time of each factor
        self.labels = torch.cat(labels)  # (R, N) each point's row, or (R, 1) for one individual

    def factors(self, x: Tensor) -> Tensor:
        """Return the separate log-likelihood factors ``[R, N]`` at the points ``x`` ``[K, N, d]``.

        There is one factor for each snapshot of a population, or each observation of one
        individual.
        """
        states = self.frame.states(x[self.knots])
        return self.program.log_prob(states, self.rows[self.labels], relative=True).double()

    def __call__(self, x: Tensor) -> Tensor:
        """Return the total log-likelihood ``[K, N]`` of each of the points ``x`` ``[K, N, d]``."""
        return x.new_zeros(x.shape[:2]).index_add(0, self.knots, self.factors(x))

    def swap_rows(self, x: Tensor) -> None:
        """Take an MCMC step in which random pairs of points ``x`` swap their assigned observations.

        A swap is accepted with the probability ``sigmoid(change of log-likelihood)`` (Barker,
        1965).
        """
        order = torch.randperm(x.shape[1], device=x.device)
        other = torch.empty_like(order).scatter_(0, order, order.flip(0))
        before = self.factors(x)
        labels = self.labels
        self.labels = labels[:, other]
        change = self.factors(x) - before
        uniforms = torch.rand_like(change)[:, other.minimum(other[other])]  # one for each pair
        accepted = uniforms.logit() < change + change[:, other]
        self.labels = torch.where(accepted, self.labels, labels)

    def source(self, label: int) -> tuple[Snapshot, int]:
        """Return the snapshot and the row in it for ``label``, an index into all their rows."""
        for _, item in self.snapshots:
            if label < len(item):
                return item, label
            label -= len(item)
        raise IndexError(label)


class PopulationLikelihood:
    """The term ``Σ_j log mean_i p(y_j | x_i)`` of a snapshot, as a quadratic in each point ``x_i``.

    A Newton step on the quadratic is an EM step for the points' locations, which needs many points
    to explain each observation. If the likelihood is narrower than the gaps between points, EM
    would collapse them. They are then held at their initial locations, in every observed direction.

    Args:
        knot: The position of the snapshot's time among the sampler's times.
        cloud: Initial states at that time, on which the likelihood's width is measured.
        frame: The map from the points' coordinates to states.
    """

    def __init__(self, knot: int, snapshot: Snapshot, cloud: Tensor, frame: Frame) -> None:
        self.knot, self.snapshot, self.frame = knot, snapshot, frame
        part = snapshot.thinned(256)
        blocks = part.log_likelihoods(cloud, allow_unexplained=True, relative=True)
        matrix = torch.cat(list(blocks), 1)  # (points, rows)
        log_responsibilities = matrix.clamp_min(MIN_LOG_LIKELIHOOD).log_softmax(0)
        ess = (-(2 * log_responsibilities).logsumexp(0)).exp().median()
        self.takes_em_steps = bool(ess >= _MIN_ESS) and snapshot.is_large_sample
        points = draw_columns(log_responsibilities.T.exp(), 4).flatten()
        rows = torch.arange(len(part), device=cloud.device).repeat_interleave(4)
        self.precision = self._precision(part, rows, frame.coordinates(cloud[points]))

    def _precision(self, part: Snapshot, rows: Tensor, x: Tensor) -> Tensor:
        """Estimate minus the Hessian of one observation's log-likelihood, as a batch of one matrix.

        Point ``x[i]`` is scored on row ``rows[i]`` of ``part``, and one matrix is fitted to the
        changes of all their gradients under small random steps. That matrix is scaled up, by at
        most 10, until it predicts a change at least as large as the actual one at 90% of the
        points.
        """
        of_states = state_log_likelihood(part, rows, self.frame.centre.shape)

        def gradient(points: Tensor) -> Tensor:
            with seeded(0):
                return value_and_gradient(lambda z: of_states(self.frame.states(z)), points)[1]

        steps = 0.1 * x.std(0).clamp_min(1e-3) * torch.randn_like(x)
        changes = (gradient(x + steps) - gradient(x))[None]
        mean = matrices.curvature(steps[None], changes)
        ratios = changes.norm(dim=-1) / matrices.times(mean, steps[None]).norm(dim=-1)
        return mean * ratios.nan_to_num(1.0, 1.0).quantile(0.9).clamp(1, 10)

    @property
    def curvature(self) -> Tensor:
        """Minus the Hessian of the snapshot's log-likelihood in one point of the cloud.

        It is an upper estimate: the number of observations times the precision of one.
        """
        return len(self.snapshot) * self.precision

    def gradient(self, x: Tensor, initial: Tensor) -> Tensor:
        """Return the gradient ``[N, d]`` of the quadratic surrogate of the log-likelihood at ``x``.

        For a snapshot of ``M`` rows ``y_j``, each of precision ``P``, the result at point ``x_i``
        is ``M g_i + √M P^½ ξ``, with standard normal ``ξ`` and the EM gradient::

            g_i = Σ_j r_ij ∇log p(y_j | x_i) / max(1, Σ_j r_ij)

        The responsibilities ``r_ij ∝ p(y_j | x_i)`` sum to ``N / M`` over the points, and ``g_i``
        is clipped so that ``g_iᵀ P⁻¹ g_i ≤ 1``. If too few points explain each row, or the rows are
        few, the result is instead ``M P (initial − x)``, which holds the points at their
        ``initial`` locations.
        """
        if not self.takes_em_steps:
            return matrices.times(self.curvature, (initial - x)[None])[0]
        snapshot = self.snapshot
        cost = 1 + snapshot.rows.width // (32 if snapshot.program.has_fast_path else 1)
        part = snapshot.thinned(max(256, _PAIRS_PER_STEP // (len(x) * cost)))
        totals = x.new_zeros(len(x))
        with torch.enable_grad():
            states = self.frame.states(x).requires_grad_()
            gradient = torch.zeros_like(states)
            for block in part.log_likelihoods(states, allow_unexplained=True, relative=True):
                r = block.detach() - block.detach().amax(0).clamp_min(MIN_LOG_LIKELIHOOD)
                r = r.clamp_min_(-30).exp_()
                r = r.mul_(len(x) / len(part) / r.sum(0))
                gradient += torch.autograd.grad(block, states, r)[0].nan_to_num(0, 0, 0)
                totals += r.sum(1)
        g = flatten(gradient * self.frame.spread).double() / totals.clamp_min(1)[:, None]
        # Clip the Newton step to one standard deviation of the observation noise. M P is only an
        # upper bound on the true curvature, so the variance that it removes from a step is added.
        newton_step = matrices.times(torch.linalg.pinv(self.precision, hermitian=True), g[None])[0]
        g = g / (newton_step * g).sum(1, keepdim=True).clamp_min(1).sqrt()
        noise = matrices.times(matrices.root(self.precision), torch.randn_like(x)[None])[0]
        return len(snapshot) * g + math.sqrt(len(snapshot)) * noise
