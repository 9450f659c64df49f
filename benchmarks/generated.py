"""Linear-Gaussian models that are drawn at random, with their exact answers.

Each has the states z, for which dz = (A z + force sin(2πτ)) dτ + G dβ over τ in [0, 1], and one
unknown constant u with the prior Normal(0, 0.5). The user's states and times are made from those.
"""

import math
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_isb as isb

ROWS = ("series", "tracks", "population", "tracks of states", "snapshots of states")
GRID = np.linspace(-2.5, 2.5, 201)  # of u
PRIOR, START, BEND, TURN = 0.5, 0.4, 0.3, 2 * math.pi
ROUNDING = 2e-7  # of float32, which is the only noise on rows that are states
NO_ROWS = (), np.empty(0)
LEVELS = [0.05, 0.5, 0.95]


@dataclass(frozen=True)
class Case:
    seed: int
    rows: str
    size: int
    seen: int
    logarithmic: bool
    noise: str
    drift: str
    unknown: str
    unit: float
    span: float
    origin: float
    afterwards: str

    @classmethod
    def draw(cls, seed):
        """Draw each choice by itself, until they make a model whose constant the data inform."""
        random = np.random.default_rng([seed, 1])

        def pick(*options):
            return options[random.integers(len(options))]

        rows = pick(*ROWS)
        while True:
            size = pick(1, 2, 3, 4)
            case = cls(
                seed,
                rows,
                size,
                seen=size if "states" in rows else pick(size, pick(*range(1, size + 1))),
                logarithmic=pick(False, True),
                noise=pick("plain", "correlated", "partial", "none"),
                drift=pick("autonomous", "forced", "forced through NumPy", "stiff"),
                unknown=pick("rate", "noise", "correlation", "start", "instrument"),
                unit=pick(1.0, 300.0),
                span=pick(1.0, 40.0),
                origin=pick(0.0, 1900.0),
                afterwards=pick("used", "loaded", "an arm"),
            )
            if case.makes_sense:
                return case

    @property
    def makes_sense(self):
        needs_two = self.noise in ("correlated", "partial") or self.drift == "stiff"
        return not (
            (needs_two and self.size == 1)
            or (self.unknown == "correlation" and self.noise != "correlated")
            or (self.noise == "none" and (self.unknown == "noise" or self.rows == ROWS[3]))
            or (self.unknown == "instrument" and "states" in self.rows)
            or (self.unknown == "start" and self.rows == ROWS[3])
        )

    # The model

    def parts(self, u):
        """Return A, the noise's sizes, its correlation's factor, the start and the instrument."""
        random, size = np.random.default_rng([self.seed, 2]), self.size
        factors = dict.fromkeys(("rate", "noise", "start", "instrument"), 1 + 0 * u)
        factors[self.unknown] = u.exp()
        rates = random.uniform(1.0, 1.5, size) * 1.6 ** np.arange(size)
        rates[-1] *= 100 if self.drift == "stiff" else 1
        first, chain = np.diag(np.arange(size) == 0), np.diag(rates[1:], -1) - np.diag(rates)
        matrix = u.new_tensor(chain) - (factors["rate"] - 1) * u.new_tensor(rates[0] * first)
        sizes = random.uniform(0.6, 1.0, size) * (self.noise != "none")
        sizes[1:] *= self.noise != "partial"
        rho = (2 * u).tanh() if self.unknown == "correlation" else 0 * u + 0.6
        rho, cell = rho * (self.noise == "correlated"), torch.eye(size + 1, dtype=u.dtype)[:, :size]
        factor = cell[:size] + cell[1].outer(rho * cell[0] + ((1 - rho**2).sqrt() - 1) * cell[1])
        start = 2 * factors["start"] * u.new_ones(size)
        noise = factors["noise"] * u.new_tensor(sizes)
        return matrix, noise, factor, start, 0.2 * factors["instrument"]

    @property
    def force(self):
        return 3.0 * self.drift.startswith("forced") * (np.arange(self.size) == 0)

    def outward(self, z):
        return self.unit * (np.exp(BEND * z) if self.logarithmic else z)

    def inward(self, x):
        x = np.asarray(x, float) / self.unit
        return np.log(x) / BEND if self.logarithmic else x

    def clock(self, shares):
        return self.origin + self.span * np.asarray(shares)

    def dynamics(self):
        matrix, g, factor, start, _ = self.parts(isb.constant("u", dist.Normal(0.0, PRIOR)))
        force, unit, span = torch.tensor(self.force, dtype=torch.float32), self.unit, self.span

        def velocity(z, t):
            if not force.any():
                return z @ matrix.T
            phase = TURN * (t - self.origin) / span
            wave = np.sin(np.asarray(phase)).item() if "NumPy" in self.drift else torch.sin(phase)
            return z @ matrix.T + force * wave

        def geometric(x, t):
            return x * (BEND * velocity((x / unit).log() / BEND, t) + (BEND * g) ** 2 / 2) / span

        if self.logarithmic:
            parts = geometric, lambda x, t: x * BEND * g / span**0.5
            initial = dist.LogNormal(math.log(unit) + BEND * start, BEND * START)
        else:
            parts = lambda x, t: unit * velocity(x / unit, t) / span, unit * g / span**0.5
            initial = dist.Normal(unit * start, unit * START)
        return isb.Dynamics(
            *parts,
            initial=None if self.rows == "tracks of states" else initial,
            correlation=factor if self.noise == "correlated" else None,
        )

    def likelihood(self, x, y=None):
        scale = self.parts(isb.constant("u", dist.Normal(0.0, PRIOR)))[-1]
        x = x[..., : self.seen]
        noise = (
            dist.LogNormal(x.log(), BEND * scale)
            if self.logarithmic
            else dist.Normal(x, self.unit * scale)
        )
        return pyro.sample("y", noise.to_event(1), obs=y)

    def model(self, individuals):
        shares = np.concatenate([times for times, _ in individuals])
        labels = np.repeat(range(len(individuals)), [len(times) for times, _ in individuals])
        seen = isb.Observations(
            self.clock(shares),
            self.outward(np.concatenate([y for _, y in individuals])).astype("f4"),
            likelihood=None if "states" in self.rows else self.likelihood,
            pooling=isb.pooling.Product() if self.rows == "series" else None,
            individuals=labels if "tracks" in self.rows else None,
        )
        return isb.BridgeModel(
            isb.Free(self.size),
            isb.Free(self.size),
            seen,
            time_span=self.clock([0, 1]),
            dynamics=self.dynamics,
            support=dist.constraints.positive if self.logarithmic else None,
        )

    # The truth

    def law(self, u, shares, start=None):
        """Return the mean and the covariance of z at all these times, from the start at 0."""
        matrix, g, factor, mean, _ = (p.numpy() for p in self.parts(torch.tensor(u).double()))
        (rates, axes), t = np.linalg.eig(matrix), np.asarray(shares, float)[:, None]
        inverse, root = np.linalg.inv(axes), g[:, None] * factor
        steady = -(inverse @ root @ root.T @ inverse.T) / (rates[:, None] + rates)
        decay = np.exp(rates * t)
        wave = (TURN * decay - TURN * np.cos(TURN * t) - rates * np.sin(TURN * t)) / (
            rates**2 + TURN**2
        )
        means = decay * (inverse @ (mean if start is None else start)) + wave * (
            inverse @ self.force
        )
        first = START**2 * (start is None) * inverse @ inverse.T
        lags = (t - t.T)[:, :, None, None]
        blocks = steady * np.exp(np.where(lags > 0, rates[:, None] * lags, -rates * lags))
        blocks = blocks + (first - steady) * decay[:, None, :, None] * decay[None, :, None, :]
        blocks = (axes @ blocks @ axes.T).transpose(0, 2, 1, 3)
        return (means @ axes.T).ravel(), blocks.reshape(means.size, -1)

    def of_rows(self, u, shares, others=()):
        """Return the law of the rows at these times, followed by z at the other times."""
        mean, covariance = self.law(u, [*shares, *others])
        is_row = np.arange(len(mean)) < len(shares) * self.size
        kept = ~is_row | (np.arange(len(mean)) % self.size < self.seen)
        scale = ROUNDING if "states" in self.rows else float(self.parts(torch.tensor(u))[-1])
        return mean[kept], (covariance + np.diag(is_row * scale**2))[kept][:, kept]

    @cached_property
    def truth(self):
        return float(np.random.default_rng([self.seed, 3]).normal(0, PRIOR))

    def simulate(self, arm):
        """Return the times and the rows of each individual."""
        random = np.random.default_rng([self.seed, 4, arm])
        if self.rows == "series":
            schedules = [np.linspace(0, 1, 25)]
        elif "tracks" in self.rows:
            gaps = [random.uniform(0.3, 1.7, random.integers(6, 11)) for _ in range(5)]
            schedules = [(item.cumsum() / item.sum())[:-1] for item in gaps]
        else:
            schedules = [np.array([share]) for share in np.linspace(0, 1, 5).repeat(100)]
        laws = {tuple(times): self.of_rows(self.truth, times) for times in schedules}
        rows = [
            random.multivariate_normal(*laws[tuple(times)], method="eigh") for times in schedules
        ]
        return [
            (times, y.reshape(len(times), -1)) for times, y in zip(schedules, rows, strict=True)
        ]

    def posterior(self, individuals):
        """Return 2,000 draws of u. Tracks of states are conditioned on their first rows."""
        groups, logs = {}, -((GRID / PRIOR) ** 2) / 2
        for times, y in individuals:
            groups.setdefault(tuple(times), []).append(y.ravel())
        for k, u in enumerate(GRID):
            for times, rows in groups.items():
                mean, covariance = self.of_rows(u, times)
                sizes, axes = np.linalg.eigh(covariance)  # which rounding may leave just negative
                root = np.linalg.cholesky((axes * sizes.clip(ROUNDING**2)) @ axes.T)
                terms = np.linalg.solve(root, (rows - mean).T).T ** 2 / 2 + np.log(root.diagonal())
                logs[k] -= terms[:, self.size * (self.rows == "tracks of states") :].sum()
        from scipy.interpolate import CubicSpline

        fine = np.linspace(GRID[0], GRID[-1], 50_001)
        weights = np.exp(CubicSpline(GRID, logs - logs.max())(fine))
        return np.interp((np.arange(2000) + 0.5) / 2000, weights.cumsum() / weights.sum(), fine)

    def states(self, draws, shares, rows=NO_ROWS, start=None):
        """Draw z at these times under the posterior, given one individual's rows or a start."""
        random, found, count = np.random.default_rng(0), [], rows[1].size
        for u in np.sort(draws)[len(draws) // 200 :: len(draws) // 100]:
            mean, joint = self.of_rows(u, rows[0], shares) if count else self.law(u, shares, start)
            gain = np.linalg.solve(joint[:count, :count], joint[:count, count:]).T
            mean = mean[count:] + gain @ (rows[1].ravel() - mean[:count])
            joint = joint[count:, count:] - gain @ joint[:count, count:]
            found.append(random.multivariate_normal(mean, joint, 100, "ignore", method="eigh"))
        return np.concatenate(found).reshape(-1, len(shares), self.size).swapaxes(0, 1)


def miss(found, exact):
    """Return the largest miss of a quantile, in standard deviations, of draws on the first axis."""
    gaps = np.quantile(np.asarray(found), LEVELS, axis=0) - np.quantile(exact, LEVELS, axis=0)
    return float((np.abs(gaps) / np.maximum(exact.std(0), 2e-3)).max())


def fit(case, arms):
    """Return the bridge of the first arm, as the case says to use it, and the seconds for it."""
    began, models = time.perf_counter(), dict(enumerate(map(case.model, arms)))
    if len(arms) > 1:
        bridge = isb.fit(isb.Experiment(models), seed=case.seed, progress=False)[0]
    else:
        bridge = isb.fit(models[0], seed=case.seed, progress=False)
    seconds = (time.perf_counter() - began) / len(arms)
    if case.afterwards == "loaded":
        with tempfile.TemporaryDirectory() as folder:
            bridge.save(Path(folder, "bridge"))
            bridge = isb.load(
                Path(folder, "bridge"), dynamics=case.dynamics, likelihood=case.likelihood
            )
    return bridge, seconds


def judge(case):
    """Return each method's miss in standard deviations, the warnings, and the seconds."""
    arms = [case.simulate(arm) for arm in range(1 + (case.afterwards == "an arm"))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bridge, seconds = fit(case, arms)
    found = bridge.posterior["u"].double().numpy()
    if "dispersion" in bridge.fitted.posterior.estimate.sampler:  # a cautious, synthetic likelihood
        low, high = np.quantile(found, [0.005, 0.995])
        draws = found
        misses = {"u": float(not low < case.truth < high or found.std() > 0.8 * PRIOR)}
    else:
        draws = case.posterior([item for arm in arms for item in arm])
        misses = {"u": miss(found, draws)}

    def compare(name, paths, exact):
        misses[name] = miss(case.inward(paths).swapaxes(0, 1), exact.swapaxes(0, 1))

    between, start = [0.137, 0.613], np.ones(case.size)
    ahead = {"start": [case.outward(start)], "start_time": case.origin, "seed": 0}
    future = bridge.forecast(2000, times=case.clock([0.4, 1.2]), **ahead)
    compare("forecast from a start", future, case.states(draws, [0.4, 1.2], start=start))
    if case.rows == "series":
        own, times = arms[0][0], case.clock(between)
        compare("sample", bridge.sample(times=times, seed=0), case.states(draws, between, own))
        future = bridge.forecast(times=case.clock([1.2]), seed=0)
        compare("forecast", future, case.states(draws, [1.2], own))
    elif "tracks" in case.rows:
        shares = np.interp(between, [0, 1], arms[0][0][0][[0, -1]])
        paths = bridge.paths_of(0, 1000, times=case.clock(shares), seed=0)
        compare("paths_of", paths, case.states(draws, shares, arms[0][0]))
    else:
        clouds = bridge.population(2000, times=case.clock(between), seed=0)
        compare("population", clouds, case.states(draws, between))
    complaints = [str(item.message) for item in caught] + bridge.summary().warnings
    return misses, complaints, seconds
