"""Five nonlinear problems on files in `nonlinear/`, each with its reference from a grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import fokker_planck
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from problems import data_file
from scipy import stats

import pyro_isb as isb

SERIES_PRIORS = {"k": (0, 1), "g": (0, 1), "scale": (-1.2, 0.5)}


@dataclass(frozen=True)
class Problem:
    """The equation's functions take the state and the constants, in NumPy or torch.

    Attributes:
        priors: The mean and standard deviation of each constant's log; for `c` and `s`, its own.
        start: The name of its distribution and that one's arguments, or a point.
        reading: Returns the same for a reading, unless the rows are states.
    """

    file: str
    priors: dict
    drift: Callable
    noise: Callable
    start: tuple | float
    nodes: np.ndarray
    reading: Callable | None = None
    is_series: bool = False
    support: object = None

    @cached_property
    def table(self):
        return pd.read_csv(data_file(f"nonlinear/{self.file}.csv"))

    def _constants(self):
        return {
            name: isb.constant(
                name, (dist.Normal if name in "cs" else dist.LogNormal)(*map(float, prior))
            )
            for name, prior in self.priors.items()
        }

    def dynamics(self):
        own = self._constants()
        start = (
            [self.start]
            if isinstance(self.start, float)
            else getattr(dist, self.start[0])(*self.start[1:])
        )
        noise = own["g"] if "g" in own else lambda x, t: self.noise(x, **own)
        return isb.Dynamics(lambda x, t: self.drift(x, **own), noise, initial=start)

    def likelihood(self, x, y=None):
        own = {"scale": self._constants()["scale"]} if "scale" in self.priors else {}
        name, *arguments = self.reading(x[..., 0], **own)
        return pyro.sample("y", getattr(dist, name)(*arguments), obs=y)

    def model(self):
        times, values = self.table.time, torch.tensor(self.table.iloc[:, 1].to_numpy()).float()
        seen = isb.Observations(
            times,
            values,
            likelihood=self.reading and self.likelihood,
            pooling=isb.pooling.Product() if self.is_series else None,
        )
        options = {
            "time_span": (0, times.max()),
            "dynamics": self.dynamics,
            "support": self.support,
        }
        return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, **options)

    def natural(self, z):
        return np.where([name in "cs" for name in self.priors], z, np.exp(z))

    def log_likelihood(self, z):
        own, x = dict(zip(self.priors, self.natural(z), strict=True)), self.nodes
        times, y = self.table.to_numpy().T
        length = np.gcd.reduce((100 * times).round().astype(int)) / 100
        step = fokker_planck.birth_and_death(
            x, self.drift(x, **own), self.noise(x, **own) ** 2 + 0 * x, length
        )
        masses = (
            1.0 * np.isclose(x, self.start)
            if isinstance(self.start, float)
            else _density(x, *self.start)
        )
        masses, steps = masses / masses.sum(), (times / length).round().astype(int)
        if self.reading:
            values, rows = np.unique(y, return_inverse=True)
            scale = {"scale": own["scale"]} if "scale" in own else {}
            readings = _density(values[:, None], *self.reading(x, **scale))[rows]
        if self.is_series:
            return fokker_planck.filtered(masses, lambda p, a, b: step(p, b - a), steps, readings)[
                0
            ]
        total, now = 0.0, 0
        for number in np.unique(steps):
            masses, now, rows = step(masses, number - now), number, steps == number
            densities = readings[rows] @ masses if self.reading else np.interp(y[rows], x, masses)
            total += np.log(densities + 1e-300).sum()
        return total

    def reference(self):
        """Return weighted draws of the constants, in their own units."""
        z, weights = fokker_planck.posterior(
            self.log_likelihood, *zip(*self.priors.values(), strict=True), 1024
        )
        return self.natural(z), weights

    def miss(self, bridge, reference):
        return fokker_planck.miss(
            np.stack([bridge.posterior[k] for k in self.priors], 1), *reference
        )


def _density(y, name, *arguments):
    functions = {
        "Normal": stats.norm.pdf,
        "LogNormal": lambda y, mean, width: stats.lognorm.pdf(y, width, 0, np.exp(mean)),
        "StudentT": stats.t.pdf,
        "Poisson": stats.poisson.pmf,
        "Binomial": stats.binom.pmf,
    }
    return functions[name](y, *arguments)


def _production(x, k0, k1, K):
    return k0 + k1 * x**4 / (K**4 + x**4)


PROBLEMS = {
    "wells": Problem(
        "wells",
        {"a": (0, 1), "b": (0, 1), "c": (0, 0.5), "g": (-0.5, 1)},
        lambda x, a, b, c, g: a * x - b * x**3 + c,
        lambda x, g, **_: g,
        ("Normal", 0.0, 0.3),
        np.linspace(-2.8, 2.8, 201),
    ),
    "gene": Problem(
        "gene",
        {"k0": (2, 0.707), "k1": (4, 0.707), "K": (3.3, 0.5)},
        lambda x, **own: _production(x, **own) - x,
        lambda x, **own: (_production(x, **own) + x) ** 0.5,
        ("LogNormal", 3.0, 0.3),
        np.linspace(0, 120, 241),
        lambda x: ("Poisson", x),
        support=dist.constraints.positive,
    ),
    "alleles": Problem(
        "alleles",
        {"N": (3, 1), "s": (0, 0.1)},
        lambda x, s, **_: s * x * (1 - x),
        lambda x, N, s: (x * (1 - x) / (2 * N)) ** 0.5,
        0.5,
        np.linspace(0, 1, 201),
        lambda x: ("Binomial", 32, x),
        support=dist.constraints.unit_interval,
    ),
    "outliers": Problem(
        "outliers",
        SERIES_PRIORS,
        lambda x, k, **_: -k * x,
        lambda x, g, **_: g,
        ("Normal", 1.0, 0.5),
        np.linspace(-7, 7, 241),
        lambda x, scale: ("StudentT", 2.0, x, scale),
        is_series=True,
    ),
    "hopping": Problem(
        "hopping",
        SERIES_PRIORS,
        lambda x, k, **_: k * x * (1 - x**2),
        lambda x, g, **_: g,
        ("Normal", 1.0, 0.5),
        np.linspace(-3.5, 3.5, 201),
        lambda x, scale: ("Normal", x, scale),
        is_series=True,
    ),
}
