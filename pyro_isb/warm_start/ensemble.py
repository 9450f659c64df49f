"""Langevin sampling of the states at several times at once, to minimise the fit's objective.

The points of neighbouring clouds are linked one to one into paths. Steps that permute the links
alternate with Metropolis-adjusted Langevin steps that move the points under the likelihoods and
the reference's transition densities. With many points this is the mean-field Langevin dynamics of
Chizat, Zhang, Heitz and Schiebinger (2022), preconditioned so that under a Gaussian likelihood a
step is an independent draw.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_isb._support.deadline import is_late
from pyro_isb._support.random import seeded
from pyro_isb.smc.modes import value_and_gradient
from pyro_isb.transport.permutations import reshuffle, sorted_pairing, take
from pyro_isb.warm_start import matrices, moves
from pyro_isb.warm_start.langevin import adapted_step_size, langevin_step
from pyro_isb.warm_start.matrices import times
from pyro_isb.warm_start.terms import MIN_LOG_LIKELIHOOD, PathLikelihood, PopulationLikelihood
from pyro_isb.warm_start.transitions import LinearisedTransitions

_STEPS = 160  # twice as many if there are several moves
_REFRESH_EVERY = 10  # steps
_KEPT = 4  # iterates from the last quarter of the steps, which are pooled into the result
_UNSEEN_BELOW = 1e-4  # likelihood curvature, per squared spread, of an unobserved direction


class CloudSampler:
    """An MCMC sampler of ``N`` paths through ``K`` times, under the reference and the likelihoods.

    A *curvature* here is an estimate of minus the Hessian of a log density.

    Args:
        x: The initial points ``[K, N, d]``, in standardised coordinates.
        fixed: For each time, whether its points must stay where they are.
        transitions: The reference's transition densities between neighbouring times.
        path_terms: Likelihoods that are factors of each path's density.
        population_terms: Likelihoods of a whole cloud, which a step treats as quadratic.
    """

    def __init__(
        self,
        x: Tensor,
        fixed: list[bool],
        transitions: LinearisedTransitions,
        path_terms: Sequence[PathLikelihood],
        population_terms: Sequence[PopulationLikelihood],
    ) -> None:
        self.x = self.initial = x
        self.fixed, self.transitions = fixed, transitions
        self.path_terms, self.population_terms = path_terms, population_terms
        self.partners = sorted_pairing(*self._whitened())  # (K - 1, N) each point's successor
        self.identity = matrices.diagonal(torch.ones_like(x[:, 0]))
        self.path_curvature = torch.zeros_like(self.identity)
        self.population_curvature = torch.zeros_like(self.identity)
        for term in population_terms:
            self.population_curvature[term.knot] += term.curvature[0]
        self.prior_precision = torch.zeros_like(self.identity)

    def run(self, *, nearly_converged: bool) -> Tensor:
        """Run the sampler of ``N`` paths through ``K`` times, and pool four late iterates.

        The result is ``[K, 4 N, d]``. If the initial points are ``nearly_converged`` and no
        likelihood acts on single paths, it takes a fifth of the steps. It stops early if time is
        running out.
        """
        cycle = moves.cycle(self.fixed, self.x)
        kept = []
        steps = _STEPS if len(cycle) == 1 else 2 * _STEPS
        steps = steps // 5 if nearly_converged and not self.path_terms else steps
        steps = max(4 * _KEPT, round(steps * self.transitions.problem.effort))
        for step in range(steps):
            if step % _REFRESH_EVERY == 0:
                self._refresh()
            if step % min(len(cycle), 3) == 0:
                self._relink()
            move = cycle[step % len(cycle)]
            self._step(move, burn_in=step < steps // 4)
            if self.path_terms and step % 4 == 0:
                self._step(move, ignore_path_terms=True)
            if (steps - 1 - step) % (steps // (4 * _KEPT)) == 0:
                kept.append(self.x)
                if len(kept) >= _KEPT and is_late("the search for the states"):
                    break
        return torch.cat(kept[-_KEPT:], 1)

    def _log_likelihoods(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sum ``[K, N]`` of the per-path log-likelihoods at ``x``, and its gradient."""
        if not self.path_terms:
            return x.new_zeros(x.shape[:2]), torch.zeros_like(x)
        value, gradient = value_and_gradient(
            lambda z: torch.stack([term(z) for term in self.path_terms]).sum(0), x
        )
        return value.clamp_min(MIN_LOG_LIKELIHOOD), gradient

    def _refresh(self) -> None:
        """Update what the Langevin steps hold constant.

        That is the assignment of observations to points, the intercepts of the linearised
        transitions, the per-path log-likelihoods with their gradients and Hessian estimate and, if
        both ends are free, the prior precision of the first cloud.
        """
        for term in self.path_terms:
            if term.is_population:
                term.swap_rows(self.x)
        self.transitions.update_offsets(self.x)
        perturbations = 0.3 * self.x.std(1, keepdim=True).clamp_min(1e-4) * torch.randn_like(self.x)
        with seeded(0):
            before = self._log_likelihoods(self.x)[1]
        with seeded(0):
            after = self._log_likelihoods(self.x + perturbations)[1]
        self.path_curvature = matrices.curvature(perturbations, after - before)
        self.value, self.gradient = self._log_likelihoods(self.x)
        if not self.fixed[0] and not self.fixed[-1]:
            # The target is improper in a direction that no likelihood constrains. There alone, the
            # first cloud gets a unit Gaussian prior about its initial mean.
            observed = (self.path_curvature + self.population_curvature).sum(0)
            self.prior_precision[0] = torch.linalg.inv(self.identity[0] + observed / _UNSEEN_BELOW)

    def _whitened(self) -> tuple[Tensor, Tensor]:
        """Return each transition's predicted means and its arrival points, both ``[K − 1, N, d]``.

        They are centred and whitened, so the transition density is ``exp(−|a − b|²/2)`` up to
        factors that do not affect the coupling.
        """
        first, second = (
            times(self.transitions.whitening, cloud - cloud.mean(1, keepdim=True))
            for cloud in (self.transitions.means(self.x), self.x[1:])
        )
        return first, second

    def _relink(self) -> None:
        """Resample the pairing of neighbouring clouds by swaps, and rebuild the paths from it."""
        self.partners = reshuffle(*self._whitened(), self.partners)
        paths = [torch.arange(self.x.shape[1], device=self.x.device)]
        for partners in self.partners:
            paths.append(partners[paths[-1]])
        self.paths = torch.stack(paths)  # (K, N) the point of each path
        numbers = paths[0].expand_as(self.paths)
        self.path_of = torch.empty_like(self.paths).scatter_(1, self.paths, numbers)  # the inverse

    def _step(
        self, move: moves.MultigridMove, *, burn_in: bool = False, ignore_path_terms: bool = False
    ) -> None:
        """Take one Metropolis-adjusted Langevin step for each path and each block of ``move``.

        Args:
            move: The blocks of consecutive times. Each is shifted, and accepted, on its own.
            burn_in: Accept every proposal that raises the density.
            ignore_path_terms: Propose without the per-path likelihoods' gradient and curvature, so
                that a point can jump between their modes. They still enter the acceptance ratio.
        """
        # The population terms and the prior are gᵀu − uᵀHu/2 in a point's displacement u.
        H = self.population_curvature + self.prior_precision
        g = self._quadratic_gradient(move)
        precision = self._precision(move, H if ignore_path_terms else H + self.path_curvature)
        root = torch.linalg.inv(torch.linalg.cholesky(precision)).mT  # of the covariance
        step_size = move.step_sizes[..., None]
        if ignore_path_terms:
            step_size = torch.ones_like(step_size)
        x, value, gradient = self.x, self.value, self.gradient

        def target() -> tuple[Tensor, Tensor]:
            """Return each block's log density at ``x``, and its gradient in the whitened shift."""
            restoring = times(H, x - self.x)
            of_points = value + ((g - restoring / 2) * (x - self.x)).sum(-1)
            point_gradient = g - restoring + (0 if ignore_path_terms else gradient)
            total, slope = self._along_paths(move, x, of_points, point_gradient)
            return total, times(root.mT, slope)

        def shifted(shift: Tensor) -> tuple[Tensor, Tensor]:
            """Set ``x`` to the proposal for a whitened ``shift``, and return ``target()``."""
            nonlocal x, value, gradient
            x = self.x + take(torch.tensordot(move.tents.T, times(root, shift), 1), self.path_of)
            value, gradient = self._log_likelihoods(x)
            return target()

        accepted = langevin_step(target(), shifted, step_size, burn_in=burn_in).to(x)  # (B, N)
        if not ignore_path_terms:
            move.step_sizes = adapted_step_size(move.step_sizes, accepted.mean(1, keepdim=True))
        moved = take(move.knots.T @ accepted, self.path_of) > 0
        self.value = torch.where(moved, value, self.value)
        self.x = torch.where(moved[..., None], x, self.x)
        self.gradient = torch.where(moved[..., None], gradient, self.gradient)

    def _quadratic_gradient(self, move: moves.MultigridMove) -> Tensor:
        """Return the gradient ``[times, points, d]`` of the terms that a step treats as quadratic.

        They are the Gaussian log prior of the first time's points, and the log-likelihoods of whole
        populations, whose gradients may include noise. Likelihoods at times that ``move`` leaves in
        place are skipped.
        """
        gradient = times(self.prior_precision, self.initial.mean(1, keepdim=True) - self.x)
        for term in self.population_terms:
            if move.tents[:, term.knot].any():
                gradient[term.knot] += term.gradient(self.x[term.knot], self.initial[term.knot])
        return gradient

    def _precision(self, move: moves.MultigridMove, curvature: Tensor) -> Tensor:
        """Return minus the Hessian of each block's log density, with respect to the block's shift.

        A block of ``move`` is a run of consecutive times. Its shift ``u`` moves time ``k`` by
        ``w_k u``, for tent-shaped weights ``w``. With the likelihoods' ``curvature`` ``H_k``, and
        transitions of matrix ``F_k`` and precision ``P_k``::

            Σ_k w_k² H_k + (w_{k+1} I − w_k F_k)ᵀ P_k (w_{k+1} I − w_k F_k)
        """
        flow, tents = self.transitions.flow, move.tents
        weighted = self.transitions.precision @ flow
        parts = (
            (tents.square(), curvature),
            (tents[:, 1:].square(), self.transitions.precision),
            (tents[:, :-1].square(), flow.mT @ weighted),
            (-tents[:, 1:] * tents[:, :-1], weighted + weighted.mT),
        )
        return torch.stack([torch.tensordot(a, b, 1) for a, b in parts]).sum(0)

    def _along_paths(
        self, move: moves.MultigridMove, x: Tensor, value: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the log density ``[B, N]`` of each path's blocks, and its gradient in a shift.

        ``value`` ``[K, N]`` and ``gradient`` ``[K, N, d]`` are the log-likelihood terms at the
        points ``x``. The log transition densities along the paths are added to them, and all are
        summed over each of the ``B`` blocks of consecutive times that ``move`` shifts. The gradient
        ``[B, N, d]`` weights each time by how far the block's shift moves it.
        """
        transitions, paths = self.transitions, self.paths
        residual = take(x[1:], paths[1:]) - take(transitions.means(x), paths[:-1])
        weighted = times(transitions.precision, residual)
        gradient = take(gradient, paths)
        gradient[1:] -= weighted
        gradient[:-1] += times(transitions.flow.mT, weighted)
        mahalanobis = (residual * weighted).sum(-1)  # (K - 1, N) squared distances
        total = move.knots @ take(value, paths) - move.segments @ mahalanobis / 2
        return total, torch.tensordot(move.tents, gradient, 1)
