"""Scoring dynamics on snapshots of states: move each cloud to the next, and compare."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from pyro_isb._support.arrays import flatten
from pyro_isb._support.random import draw_rows, seeded
from pyro_isb.learning.motion import Motion, Span
from pyro_isb.learning.objective import SIZE_ERROR, Objective, Terms
from pyro_isb.model.dynamics import Dynamics
from pyro_isb.smc.resampler import systematic_indices

_BATCH, _MOST_LEGS = 64, 12  # points of each cloud, and legs, in one gradient step
_MOST_ROWS = 1000  # of a cloud, behind the posterior
_SIMULATED, _COPIES = 2**13, 4  # particles over all legs, likewise; and the fewest for one row
_ROUNDING = 0.05  # of a cloud's mean variance, which every direction gains
_AXES = 4  # principal ones of a cloud, whose products and shapes are compared


@dataclass(frozen=True, eq=False)
class Leg:
    """Two clouds ``[n, *event]``. The end of one leg is often the start of the next."""

    span: Span
    start: Tensor
    end: Tensor
    log_masses: Tensor | None = (
        None  # (n,) by which the start's points multiply, if that is learned
    )

    def starts(self, count: int) -> Tensor:
        """Draw points of the start, in proportion to their masses."""
        if self.log_masses is None:
            return _some(self.start, count)
        return _some(self.start[systematic_indices(self.log_masses, count)], count)


class Legs(Objective):
    """The energy distance, and then a synthetic likelihood (Wood, 2010) of the clouds' moments.

    The first needs no scale and has no bias, so it finds the way. The second knows how the rows of
    each time err, as the end of one leg and the start of the next, so it gives the uncertainty.
    """

    def __init__(self, legs: Sequence[Leg], motion: Motion) -> None:
        self.legs, self.motion, self.spread = list(legs), motion, motion.problem.spread
        self.centre = motion.states.mean(0)
        self.metrics = torch.stack([_whitening(self._flat(leg.end)) for leg in legs])
        self.rows = sum(min(len(leg.end), _MOST_ROWS) for leg in legs)

    def loss(self, dynamics: Dynamics, own: Tensor, progress: float) -> Tensor:
        chosen = torch.randperm(len(self.legs), device="cpu")[:_MOST_LEGS]
        legs = [self.legs[k] for k in chosen.tolist()]
        starts = torch.stack([leg.starts(_BATCH) for leg in legs])
        x, log_growth = self.motion.move(dynamics, starts, [leg.span for leg in legs])
        y = torch.stack([_some(leg.end, _BATCH) for leg in legs])
        x, y = (self._flat(z, 2) @ self.metrics[chosen] for z in (x, y))
        weights = log_growth.softmax(1)
        within = (torch.cdist(x, x) * weights[:, None]).sum(2) / (1 - weights).clamp_min(1e-3)
        energy = (weights * (2 * torch.cdist(x, y).mean(2) - within)).sum(1)
        misses = self._size_misses(dynamics, log_growth - math.log(_BATCH), legs)
        return self.rows * (energy.mean() + misses.square().sum() / len(legs))

    def terms(self, dynamics: Dynamics, own: Tensor) -> list[Terms]:
        spans, seed = [leg.span for leg in self.legs], int(torch.randint(2**31, (), device="cpu"))
        clouds = {id(c): c[:_MOST_ROWS] for leg in self.legs for c in (leg.start, leg.end)}
        count = max(_SIMULATED // len(spans) // _COPIES, *map(len, clouds.values()))
        sources = [_in_turn(clouds[id(leg.start)], count).repeat(_COPIES) for leg in self.legs]
        starts = torch.stack(
            [leg.start[rows] for leg, rows in zip(self.legs, sources, strict=True)]
        )
        log_shares = torch.stack([-rows.bincount()[rows].double().log() for rows in sources])
        for k, leg in enumerate(self.legs):
            log_shares[k] += 0 if leg.log_masses is None else leg.log_masses[sources[k]]
        log_shares = log_shares.log_softmax(1)
        features = [_Features(self._flat(clouds[id(leg.end)])) for leg in self.legs]
        seen = [phi(phi.cloud) for phi in features]

        def moved(dynamics: Dynamics) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
            with seeded(seed):
                x, log_growth = self.motion.move(dynamics, starts, spans)
            weights = (log_growth + log_shares).softmax(1)
            found = [
                (phi(self._flat(z)), w) for phi, z, w in zip(features, x, weights, strict=True)
            ]
            return found, self._size_misses(dynamics, log_growth + log_shares, self.legs)

        # What each row adds to the residuals, as the end of one leg and the start of the next
        edges = [0, *accumulate(part.shape[1] for part in seen)]
        errors = {key: seen[0].new_zeros(len(cloud), edges[-1]) for key, cloud in clouds.items()}
        for k, (leg, (values, weights)) in enumerate(
            zip(self.legs, moved(dynamics)[0], strict=True)
        ):
            block, drawn = slice(edges[k], edges[k + 1]), values - weights @ values
            # The rows' own variances would favour the times at which they happen to be small.
            ratio = (weights @ drawn.square() / seen[k].var(0)).nan_to_num(1.0).clamp(0.5, 2)
            errors[id(leg.end)][:, block] += (
                (seen[k] - seen[k].mean(0)) * ratio.sqrt() / len(seen[k])
            )
            errors[id(leg.start)][:, block].index_add_(0, sources[k], -weights[:, None] * drawn)
        covariance = torch.stack([part.T @ part for part in errors.values()]).sum(0)
        rows = self.rows / len(spans)
        doubt = min(1.0, seen[0].shape[1] / rows)  # about the correlations that few rows show
        covariance = covariance.lerp(torch.diag(covariance.diagonal()), doubt)
        root = torch.linalg.cholesky(covariance + torch.diag(1e-4 / rows + 0 * covariance[0]))
        goal = torch.cat([part.mean(0) for part in seen])

        def residuals(dynamics: Dynamics, own: Tensor) -> Tensor:
            found, sizes = moved(dynamics)
            miss = torch.cat([weights @ values for values, weights in found]) - goal
            miss = torch.linalg.solve_triangular(root, miss[:, None], upper=False)[:, 0]
            return torch.cat([miss, sizes / SIZE_ERROR])

        return [Terms(residuals, squares=True)]

    def _size_misses(self, dynamics: Dynamics, log_weights: Tensor, legs: Sequence[Leg]) -> Tensor:
        """Return by how much the dynamics' own growth misses each known log ratio of sizes."""
        ratios = log_weights.new_tensor([self.motion.log_ratio(leg.span) for leg in legs])
        known = ratios.isfinite() & (dynamics.growth is not None)
        return log_weights.logsumexp(1)[known] - ratios[known]

    def _flat(self, x: Tensor, batch_dims: int = 1) -> Tensor:
        return flatten((x - self.centre) / self.spread, batch_dims)


class _Features:
    """Functions of a state whose means pin down one cloud: its place, its size and its shape."""

    def __init__(self, cloud: Tensor) -> None:
        self.cloud, cloud = cloud, cloud.double()
        self.mean, self.scale = cloud.mean(0), cloud.std(0, correction=0).clamp_min(0.02)
        z = (cloud - self.mean) / self.scale
        sizes, axes = torch.linalg.eigh(z.T @ z / len(z))
        kept = min(_AXES, len(sizes), len(cloud) // 40)  # few rows say too little about a shape
        self.axes = (axes / sizes.clamp_min(0.01).sqrt()).flip(1)[:, :kept]
        self.pairs = torch.triu_indices(kept, kept, 1, device=cloud.device)

    def __call__(self, x: Tensor) -> Tensor:
        z = (x.double() - self.mean) / self.scale
        turned = z @ self.axes
        bounded = turned / (1 + turned.square() / 4).sqrt()
        products = bounded[:, self.pairs[0]] * bounded[:, self.pairs[1]]
        return torch.cat([z, (1 + z.square()).sqrt(), products, (1.5 * turned).sin()], 1)


def _whitening(cloud: Tensor) -> Tensor:
    """Return a map that gives the cloud the size one, and makes it nearly round."""
    centred = (cloud - cloud.mean(0)).double()
    sizes, axes = torch.linalg.eigh(centred.T @ centred / len(cloud))
    sizes = sizes.clamp_min(0) + _ROUNDING * sizes.mean() + 0.0025
    return (axes / (sizes * len(sizes)).sqrt()).to(cloud)


def _some(cloud: Tensor, count: int) -> Tensor:
    return cloud[draw_rows(len(cloud), count, cloud.device)]


def _in_turn(cloud: Tensor, count: int) -> Tensor:
    return torch.arange(count, device=cloud.device) % len(cloud)
