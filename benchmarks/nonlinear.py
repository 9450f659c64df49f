"""Nonlinear models that are drawn at random, with their answers from a grid.

The three constants are the logs of factors on the drift, the noise and the instrument's parameter.
"""

import math
import time
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import fokker_planck
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import ndimage, special, stats
from scipy.interpolate import CubicSpline

import pyro_isb as isb

STEP, UNTIL, DIFFUSION = 0.1, 15, 0.7  # all times are multiples of the step
WIDTHS = {"rate": 0.5, "noise": 0.25, "instrument": 0.4}  # of the priors, around zero
DRIFTS = {  # of coordinates x and y, with the functions of `m`, which is NumPy or torch
    "two wells": lambda m, x: [x - x**3],
    "switch": lambda m, x: [3 * m.tanh(2 * x) / 2 + 0.2 - 1.5 * x],
    "periodic": lambda m, x: [m.sin(3 * x) - 0.5 * x],
    "saturating": lambda m, x: [0.4 - 2 * x / m.sqrt(0.25 + x**2)],
    "toggle": lambda m, x, y: [-1.3 * m.tanh(2 * y) - 1.2 * x, -1.3 * m.tanh(2 * x) - 1.2 * y],
    "limit cycle": lambda m, x, y: [(1 - x**2 - y**2) * x - y, (1 - x**2 - y**2) * y + x],
}


@dataclass(frozen=True)
class Case:
    seed: int
    rows: str
    drift: str
    ends: bool  # whether the drift gives way to a weak linear one after a time
    noise: str
    reading: str
    modes: int
    start_of: str
    unknown: tuple
    fineness: int = 1  # the grid's cells are its square root times smaller, and any steps shorter
    per_time: int = 120  # the rows of a snapshot

    @classmethod
    def draw(cls, seed):
        """Draw each choice by itself. Every fourth seed has two coordinates."""
        random = np.random.default_rng([seed, 1])

        def pick(*options):
            return options[random.integers(len(options))]

        rows = pick("series", "tracks", "population", "states")
        names = list(WIDTHS)[: 2 if rows == "states" else 3]
        return cls(
            seed,
            rows,
            drift=pick(*list(DRIFTS)[slice(4) if seed % 4 else slice(4, None)]),
            ends=pick(False, False, True),
            noise=pick("constant", "varying"),
            reading=pick("Gaussian", "heavy-tailed", "counts", "square", "yes or no"),
            modes=pick(1, 2),
            start_of=pick("model", "dynamics"),
            unknown=tuple(map(str, sorted(random.permutation(names)[: pick(1, 2, 3)]))),
        )

    @property
    def size(self):
        return 1 if self.seed % 4 else 2

    # The model, for NumPy and torch alike

    def factors(self, m, u):
        return dict.fromkeys(WIDTHS, 1.0) | {
            k: m.exp(v) for k, v in zip(self.unknown, u, strict=True)
        }

    def velocity(self, m, x, rate, is_early):
        own = rate * m.stack(DRIFTS[self.drift](m, *(x[..., k] for k in range(self.size))), -1)
        return own * is_early - 0.3 * x * ~is_early if self.ends else own

    def shape(self, x):
        """Return how the noise varies with the state."""
        return (1 + x**2 / 4) ** 0.5 if self.noise == "varying" else 1 + 0 * x

    @property
    def centres(self):
        return [0.3] if self.modes == 1 else [-0.8, 1.0]

    def start(self):
        parts = dist.Normal(torch.tensor(self.centres).expand(self.size, -1), 0.35)
        if self.modes == 1:
            return dist.Normal(parts.loc[:, 0], 0.35).to_event(1)
        return dist.MixtureSameFamily(dist.Categorical(torch.ones(self.size, 2)), parts).to_event(1)

    def _factor(self, name):
        return (
            isb.constant(name, dist.Normal(0.0, WIDTHS[name])).exp()
            if name in self.unknown
            else 1.0
        )

    def dynamics(self):
        rate, g = self._factor("rate"), DIFFUSION * self._factor("noise")

        def drift(x, t):
            return self.velocity(torch, x, rate, t < UNTIL * STEP if self.ends else None)

        diffusion = (lambda x, t: g * self.shape(x)) if self.noise == "varying" else g
        return isb.Dynamics(
            drift, diffusion, initial=self.start() if self.start_of == "dynamics" else None
        )

    def likelihood(self, x, y=None):
        c = self._factor("instrument")
        readings = {
            "Gaussian": lambda: dist.Normal(x, 0.35 * c),
            "heavy-tailed": lambda: dist.StudentT(2.5, x, 0.3 * c),
            "counts": lambda: dist.Poisson(4 * c * x.exp()),
            "square": lambda: dist.Normal(x**2, 0.5 * c),
            "yes or no": lambda: dist.Bernoulli(logits=3 * c * x),
        }
        return pyro.sample("y", readings[self.reading]().to_event(1), obs=y)

    def instrument(self, x, c):
        """Return the same reading as a distribution of SciPy, and its density."""
        name, *arguments = {
            "Gaussian": ("norm", x, 0.35 * c),
            "heavy-tailed": ("t", 2.5, x, 0.3 * c),
            "counts": ("poisson", 4 * c * np.exp(x)),
            "square": ("norm", x**2, 0.5 * c),
            "yes or no": ("bernoulli", special.expit(3 * c * x)),
        }[self.reading]
        family = getattr(stats, name)
        density = getattr(family, "pdf", None) or family.pmf
        return lambda random: family.rvs(*arguments, random_state=random), lambda y: density(
            y, *arguments
        )

    @cached_property
    def truth(self):
        random = np.random.default_rng([self.seed, 3])
        return random.normal(0, [WIDTHS[name] for name in self.unknown]).clip(-0.6, 0.6)

    @cached_property
    def data(self):
        """Return each individual's steps, and its rows, from fine Euler steps."""
        random, factors = np.random.default_rng([self.seed, 4]), self.factors(np, self.truth)
        if self.rows == "series":
            steps = np.arange(3, 91, 3)[None]
        elif self.rows == "tracks":
            steps = np.stack([np.sort(random.choice(np.arange(1, 31), 8, False)) for _ in range(4)])
        else:
            steps = np.repeat([5, 10, 20, 30], self.per_time)[:, None]
        shape, h = (len(steps), self.size), STEP / 50
        x, path = random.choice(self.centres, shape) + 0.35 * random.normal(size=shape), []
        for number in range(50 * steps.max() + 1):
            path += [x] * (number % 50 == 0)
            noise = DIFFUSION * factors["noise"] * self.shape(x) * random.normal(size=shape)
            x = (
                x
                + h * self.velocity(np, x, factors["rate"], np.bool_(number < 50 * UNTIL))
                + h**0.5 * noise
            )
        x = np.array(path)[steps, np.arange(len(steps))[:, None]]
        if self.rows != "states":
            x = self.instrument(x, factors["instrument"])[0](random).reshape(x.shape)
        return steps, x

    def model(self):
        steps, values = self.data
        seen = isb.Observations(
            STEP * steps.ravel(),
            values.reshape(-1, self.size).astype("f4"),
            likelihood=None if self.rows == "states" else self.likelihood,
            pooling=isb.pooling.Product() if self.rows == "series" else None,
            individuals=np.repeat(range(4), 8) if self.rows == "tracks" else None,
        )
        first = self.start() if self.start_of == "model" else isb.Free(self.size)
        options = {"time_span": (0, STEP * steps.max()), "dynamics": self.dynamics}
        return isb.BridgeModel(first, isb.Free(self.size), seen, **options)

    # The truth

    @cached_property
    def nodes(self):
        """The grid's axis, its states, and their cells' widths.

        The axis is Lamperti's transform of the state, on which the noise is constant.
        """
        reach, count = (5.5, 161) if self.size == 1 else (3.9, 53)
        axis = np.linspace(-reach, reach, round(count * self.fineness**0.5))
        x = 2 * np.sinh(axis / 2) if self.noise == "varying" else axis
        return axis, x, np.gradient(x)

    def advance(self, factors):
        """Return the function that carries a distribution on the grid between two steps."""
        axis, g = self.nodes[0], DIFFUSION * factors["noise"]

        def phase(is_early):
            def velocity(x):
                return self.velocity(np, x, factors["rate"], np.bool_(is_early))

            def transformed(z):
                own = 2 * np.sinh(z / 2)
                return (velocity(own) - g**2 * own / 8) / self.shape(own)

            drift = transformed if self.noise == "varying" else velocity
            if self.size == 1:
                return fokker_planck.birth_and_death(axis, drift(axis[:, None])[:, 0], g**2, STEP)
            length = STEP / self.fineness
            step = fokker_planck.splitting(axis, lambda z: drift(z).clip(-20, 20), g, length)
            return lambda masses, count: step(masses, count * self.fineness)

        early = phase(True)
        late = phase(False) if self.ends else early

        def advance(masses, before, after):
            middle = min(max(before, UNTIL), after)
            masses = early(masses, middle - before) if middle > before else masses
            return late(masses, after - middle) if after > middle else masses

        return advance

    def _joint(self, parts):
        """Return the product `[..., nodes]` of a function `[..., coordinates, axis]` of each."""
        if self.size == 1:
            return parts[..., 0, :]
        return (parts[..., 0, :, None] * parts[..., 1, None, :]).reshape(*parts.shape[:-2], -1)

    def _pieces(self, u):
        """Return the start on the grid, its propagator, and each reading's likelihood by axis."""
        factors, (_, x, widths) = self.factors(np, u), self.nodes
        start = widths * stats.norm.pdf(x[:, None], self.centres, 0.35).mean(1)
        readings = None
        if self.rows != "states":
            readings = self.instrument(x, factors["instrument"])[1](self.data[1][..., None])
        return self._joint(np.stack([start] * self.size)), self.advance(factors), readings

    def log_likelihood(self, u):
        (steps, values), (masses, advance, readings) = self.data, self._pieces(u)
        if self.rows in ("series", "tracks"):
            pairs = zip(steps, self._joint(readings), strict=True)
            return sum(fokker_planck.filtered(masses, advance, *pair)[0] for pair in pairs)
        total, now, (_, x, widths) = 0.0, 0, self.nodes
        for step in np.unique(steps):
            masses, now, rows = advance(masses, now, step), step, steps[:, 0] == step
            if self.rows == "population":
                total += np.log(self._joint(readings[rows, 0]) @ masses + 1e-300).sum()
                continue
            logs = np.log(masses / self._joint(np.stack([widths] * self.size)) + 1e-30)
            places = CubicSpline(x, np.arange(len(x)))(values[rows, 0]).T
            table = logs.reshape([len(x)] * self.size)
            total += ndimage.map_coordinates(table, places, mode="nearest").sum()
        return total

    def below(self, u, cuts):
        """Return the probability that the first coordinate is at most each of these nodes.

        That is at step 15 of a population, or at the first individual's middle reading.
        """
        (masses, advance, readings), steps = self._pieces(u), self.data[0][0]
        nodes = np.arange(len(masses)) * len(self.nodes[1]) // len(masses)
        if self.rows in ("population", "states"):
            return advance(masses, 0, 15) @ (nodes[:, None] <= cuts)
        totals = []
        for cut in (*cuts, math.inf):
            own = self._joint(readings[0]).copy()
            own[len(steps) // 2] *= nodes <= cut
            totals.append(fokker_planck.filtered(masses, advance, steps, own)[0])
        return np.exp(np.array(totals[:-1]) - totals[-1])

    def reference(self):
        """Return weighted draws of the constants.

        Snapshots of states, and any in the plane, show the grid's error. A finer grid's gain
        in log-likelihood is fitted by a quadratic on some draws, and the posterior found again.
        For states in the plane that is repeated, as the gain may leave the first draws behind.
        """
        widths = [WIDTHS[name] for name in self.unknown]
        prior = [0] * len(widths), widths
        z, weights = fokker_planck.posterior(self.log_likelihood, *prior)
        if self.rows in ("series", "tracks") or (self.size, self.rows) == (1, "population"):
            return z, weights

        def monomials(u):
            return np.outer([1, *u], [1, *u])[np.triu_indices(1 + len(u))]

        def corrected(z, weights):
            finer, count = replace(self, fineness=4), 3 * len(monomials(z[0]))
            tempered = weights**0.3 / (weights**0.3).sum()
            some = np.random.default_rng(0).choice(z, count, replace=False, p=tempered)
            gains = [finer.log_likelihood(u) - self.log_likelihood(u) for u in some]
            fitted = np.linalg.lstsq([monomials(u) for u in some], gains)[0]
            box = some.min(0), some.max(0)
            return fokker_planck.posterior(
                lambda u: self.log_likelihood(u) + monomials(u.clip(*box)) @ fitted, *prior
            )

        first = corrected(z, weights)
        return corrected(*first) if (self.size, self.rows) == (2, "states") else first

    def misses(self, bridge, reference):
        """Return the worst quantile's error in sd, and that of a state's distribution function."""
        draws = np.stack([bridge.posterior[name] for name in self.unknown], 1)
        (z, weights), steps, x = reference, self.data[0][0], self.nodes[1]
        times = {"times": [STEP * steps[len(steps) // 2] if len(steps) > 1 else 1.5], "seed": 0}
        paths = (
            bridge.paths_of(0, 1000, **times) if self.rows == "tracks" else bridge.sample(**times)
        )
        states = paths[0, :, 0].numpy()
        cuts = (x.searchsorted(np.quantile(states, [0.1, 0.3, 0.5, 0.7, 0.9])) - 1).clip(
            0, len(x) - 2
        )
        some = z[
            np.argsort(z[:, 0])[
                weights[np.argsort(z[:, 0])].cumsum().searchsorted(np.arange(0.5, 12) / 12)
            ]
        ]
        exact = np.mean([self.below(u, cuts) for u in some], 0)
        shares = (states[:, None] < (x[cuts] + x[cuts + 1]) / 2).mean(0)
        return fokker_planck.miss(draws, z, weights), float(np.abs(shares - exact).max())


def timed_fit(case):
    """Return the fit, its warnings, and its seconds."""
    model = case.model()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        bridge = isb.fit(model, seed=case.seed, progress=False)
        seconds = time.perf_counter() - began
    complaints = [str(item.message) for item in caught] + bridge.summary().warnings
    return bridge, complaints, seconds


def judge(case, reference=None):
    """Return the two misses, the warnings, and the seconds of the fit."""
    bridge, complaints, seconds = timed_fit(case)
    return *case.misses(bridge, reference or case.reference()), complaints, seconds
