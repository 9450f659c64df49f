"""Clouds at several times, moved together to the minimum of the objective.

The points are linked into paths. Steps that re-link them alternate with Metropolis steps that move
them under the likelihoods and the pull of both neighbours. With many points this is the mean-field
Langevin dynamics of Chizat, Zhang, Heitz and Schiebinger (2022), preconditioned so that the step
for a Gaussian likelihood is a fresh draw.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb._support.random import seeded
from pyro_isb.smc.modes import value_and_gradient
from pyro_isb.transport.permutations import reshuffle, sorted_pairing, take
from pyro_isb.warm_start import matrices, moves
from pyro_isb.warm_start.langevin import adapted, langevin_step
from pyro_isb.warm_start.matrices import times
from pyro_isb.warm_start.terms import IMPOSSIBLE, PopulationRows, TiedRows
from pyro_isb.warm_start.transitions import LinearisedTransitions

_STEPS = 160
_REFRESH_EVERY = 10
_KEPT = 4  # clouds, from the last steps
_UNSEEN_BELOW = 1e-4  # a likelihood's curvature, per squared spread


class Ensemble:
    """Points ``x`` ``[K, N, d]``, of which the ``fixed`` times stay where they are."""

    def __init__(
        self,
        x: Tensor,
        fixed: list[bool],
        transitions: LinearisedTransitions,
        tied: Sequence[TiedRows],
        evidence: Sequence[PopulationRows],
    ) -> None:
        self.x, self.anchors, self.fixed = x, x, fixed
        self.transitions, self.tied, self.evidence = transitions, tied, evidence
        self.partners = sorted_pairing(*self._whitened())  # (K - 1, N)
        self.identity = matrices.diagonal(torch.ones_like(x[:, 0]))
        self.curvature = torch.zeros_like(self.identity)  # of the tied rows
        self.stiffness = torch.zeros_like(self.identity)  # of the evidence
        for term in evidence:
            self.stiffness[term.knot] += term.stiffness[0]
        self.tether = torch.zeros_like(self.identity)

    def run(self, *, nearly_there: bool) -> Tensor:
        """Return the clouds of the last few steps, joined: ``[K, several N, d]``."""
        cycle, kept = moves.cycle(self.fixed, self.x), []
        steps = _STEPS if len(cycle) == 1 else 2 * _STEPS
        steps = steps // 5 if nearly_there and not self.tied else steps
        steps = max(4 * _KEPT, round(steps * self.transitions.problem.effort))
        for step in range(steps):
            if step % _REFRESH_EVERY == 0:
                self._refresh()
            if step % min(len(cycle), 3) == 0:
                self._relink()
            move = cycle[step % len(cycle)]
            self._step(move, settling=step < steps // 4)
            if self.tied and step % 4 == 0:
                self._step(move, blind=True)
            if (steps - 1 - step) % (steps // (4 * _KEPT)) == 0:
                kept.append(self.x)
                if len(kept) >= _KEPT and is_late("the search for the states"):
                    break
        return torch.cat(kept[-_KEPT:], 1)

    def _log_likelihoods(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tied rows' value ``[K, N]`` and gradient."""
        if not self.tied:
            return x.new_zeros(x.shape[:2]), torch.zeros_like(x)
        value, gradient = value_and_gradient(
            lambda z: torch.stack([term(z) for term in self.tied]).sum(0), x
        )
        return value.clamp_min(IMPOSSIBLE), gradient

    def _refresh(self) -> None:
        """Trade rows between points, and renew all that is held constant between steps."""
        for term in self.tied:
            if term.shared:
                term.trade(self.x)
        self.transitions.follow(self.x)
        steps = 0.3 * self.x.std(1, keepdim=True).clamp_min(1e-4) * torch.randn_like(self.x)
        with seeded(0):
            before = self._log_likelihoods(self.x)[1]
        with seeded(0):
            self.curvature = matrices.curvature(
                steps, self._log_likelihoods(self.x + steps)[1] - before
            )
        self.value, self.gradient = self._log_likelihoods(self.x)
        if not self.fixed[0] and not self.fixed[-1]:
            # Nothing decides a direction that no row sees, so there the start stays as it began.
            seen = (self.curvature + self.stiffness).sum(0)
            self.tether[0] = torch.linalg.inv(self.identity[0] + seen / _UNSEEN_BELOW)

    def _whitened(self) -> tuple[Tensor, Tensor]:
        """Return both ends of each segment, centred, in units of the reference's noise."""
        first, second = (
            times(self.transitions.whitening, cloud - cloud.mean(1, keepdim=True))
            for cloud in (self.transitions.means(self.x), self.x[1:])
        )
        return first, second

    def _relink(self) -> None:
        self.partners = reshuffle(*self._whitened(), self.partners)
        paths = [torch.arange(self.x.shape[1], device=self.x.device)]
        for partners in self.partners:
            paths.append(partners[paths[-1]])
        self.paths = torch.stack(paths)  # (K, N) the point of each path
        self.owners = torch.empty_like(self.paths).scatter_(
            1, self.paths, paths[0].expand_as(self.paths)
        )

    def _step(
        self, move: moves.MultigridMove, *, settling: bool = False, blind: bool = False
    ) -> None:
        """Propose a shift of each stretch of each path, and accept or reject it.

        A ``blind`` proposal ignores the tied rows, so it can reach another of their modes.
        """
        stiffness, pull = self.stiffness + self.tether, self._pull(move)
        precision = self._precision(move, stiffness if blind else stiffness + self.curvature)
        root = torch.linalg.inv(torch.linalg.cholesky(precision)).mT  # of the covariance
        size = torch.ones_like(move.sizes[..., None]) if blind else move.sizes[..., None]
        x, value, gradient = self.x, self.value, self.gradient

        def target() -> tuple[Tensor, Tensor]:
            """Return each stretch's log density at ``x``, and its gradient in root units."""
            back = times(stiffness, x - self.x)
            own = value + ((pull - back / 2) * (x - self.x)).sum(-1)
            total, slope = self._along_paths(move, x, own, pull - back + (0 if blind else gradient))
            return total, times(root.mT, slope)

        def shifted(shift: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal x, value, gradient
            x = self.x + take(torch.tensordot(move.tents.T, times(root, shift), 1), self.owners)
            value, gradient = self._log_likelihoods(x)
            return target()

        accepted = langevin_step(target(), shifted, size, settling=settling).to(x)  # (B, N)
        if not blind:
            move.sizes = adapted(move.sizes, accepted.mean(1, keepdim=True))
        moved = take(move.knots.T @ accepted, self.owners) > 0
        self.value = torch.where(moved, value, self.value)
        self.x = torch.where(moved[..., None], x, self.x)
        self.gradient = torch.where(moved[..., None], gradient, self.gradient)

    def _pull(self, move: moves.MultigridMove) -> Tensor:
        """Return the gradient of the terms that a step treats as quadratic."""
        pull = times(self.tether, self.anchors.mean(1, keepdim=True) - self.x)
        for term in self.evidence:
            if move.tents[:, term.knot].any():
                pull[term.knot] += term.pull(self.x[term.knot], self.anchors[term.knot])
        return pull

    def _precision(self, move: moves.MultigridMove, of_knots: Tensor) -> Tensor:
        """Return the curvature of each stretch's log density in its shift."""
        flow, tents = self.transitions.flow, move.tents
        weighted = self.transitions.precision @ flow
        parts = (
            (tents.square(), of_knots),
            (tents[:, 1:].square(), self.transitions.precision),
            (tents[:, :-1].square(), flow.mT @ weighted),
            (-tents[:, 1:] * tents[:, :-1], weighted + weighted.mT),
        )
        return torch.stack([torch.tensordot(a, b, 1) for a, b in parts]).sum(0)

    def _along_paths(
        self, move: moves.MultigridMove, x: Tensor, value: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Add the reference to the points' terms, and sum over each stretch of each path."""
        transitions, paths = self.transitions, self.paths
        miss = take(x[1:], paths[1:]) - take(transitions.means(x), paths[:-1])  # (K - 1, N, d)
        spring = times(transitions.precision, miss)
        gradient = take(gradient, paths)
        gradient[1:] -= spring
        gradient[:-1] += times(transitions.flow.mT, spring)
        total = move.knots @ take(value, paths) - move.segments @ (miss * spring).sum(-1) / 2
        return total, torch.tensordot(move.tents, gradient, 1)
