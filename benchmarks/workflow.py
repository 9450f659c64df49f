"""The generative program: its agreement with `fit` and a closed form, calibration, and speed."""

import math
from dataclasses import dataclass
from functools import partial

import fokker_planck
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from five_problems import PROBLEMS
from problems import timed_fit
from real_cells import unit
from report import seconds, table
from scipy.stats import multivariate_normal, norm

import pyro_isb as isb

START, SPREAD, READING, DIFFUSION = 1.0, 0.3, 0.3, 0.5
PRIORS = {"push": (0.0, 1.0), "scale": (-1.0, 0.5)}  # of `push`, and of the log of `scale`


@dataclass(frozen=True)
class Linear:
    """dx = (w (push + effect) - x) dt + g dβ from N(1, 0.3²), where w is a covariate or one.

    The constant `scale` is the instrument's noise; or g, if the rows are states.
    """

    individuals: int
    readings: int = 1
    diffusion: float = DIFFUSION
    effect: float = 0.0
    has_covariate: bool = False
    are_states: bool = False

    def dynamics(self):
        push, g = pyro.sample("push", dist.Normal(*PRIORS["push"])), self.diffusion
        if self.are_states:
            g = pyro.sample("scale", dist.LogNormal(*PRIORS["scale"]))
        with isb.each_individual():
            if self.effect:
                push = pyro.sample("own", dist.Normal(push, self.effect))[:, None]
            if self.has_covariate:
                push = push * isb.covariate("weight")[:, None]
        return isb.Dynamics(lambda x, t: push - x, g)

    def design(self):
        """Return the rows' times, individuals and weights."""
        random, shape = np.random.default_rng(0), (self.individuals, self.readings)
        times = np.sort(random.uniform(0.1, 2, shape).round(2), 1) + 1e-3 * np.arange(shape[1])
        if self.readings == 1:
            times = random.choice([0.5, 1.0, 2.0], shape)
        owners = np.repeat(np.arange(self.individuals), self.readings)
        weights = random.uniform(0.5, 2, self.individuals) if self.has_covariate else 1 + 0 * owners
        return times.ravel().clip(max=2), owners, weights[owners]

    def moments(self, push, scale):
        """Return the rows' exact mean and covariance, from the solution of the equation."""
        times, owners, weights = self.design()
        g, noise = (scale, 0.0) if self.are_states else (self.diffusion, scale)
        kept, gained = np.exp(-times), weights * -np.expm1(-times)
        shared = np.exp(-np.abs(times[:, None] - times)) - np.outer(kept, kept)
        covariance = SPREAD**2 * np.outer(kept, kept) + self.effect**2 * np.outer(gained, gained)
        covariance = (covariance + g**2 / 2 * shared) * (owners[:, None] == owners)
        return START * kept + push * gained, covariance + noise**2 * np.eye(len(times))

    def model(self, seed=0, num_steps=8):
        """Return the model, with rows that are drawn from those moments."""
        times, owners, weights = self.design()
        values = np.random.default_rng(seed).multivariate_normal(*self.moments(0.6, READING))
        noise = isb.likelihoods.Gaussian(dist.LogNormal(*PRIORS["scale"]))
        seen = isb.Observations(
            times,
            torch.tensor(values).float()[:, None],
            likelihood=None if self.are_states else noise,
            pooling=isb.pooling.Product() if self.individuals == 1 else None,
            individuals=owners if self.individuals > 1 < self.readings else None,
            covariates={"weight": weights} if self.has_covariate else None,
        )
        start = dist.Normal(torch.tensor([START]), SPREAD)
        options = {"time_span": (0, 2), "num_steps": num_steps, "dynamics": self.dynamics}
        return isb.BridgeModel(start, isb.Free(1), seen, **options)

    def log_likelihood(self, values, push, scale):
        """A track of states is conditioned on its first row."""
        mean, covariance = self.moments(push, scale)
        total = multivariate_normal(mean, covariance).logpdf(values)
        if self.are_states and self.readings > 1:
            first = slice(None, None, self.readings)
            deviations = np.sqrt(np.diag(covariance))
            total -= norm(mean[first], deviations[first]).logpdf(values[first]).sum()
        return total

    def exact(self, model):
        """Return the posterior mean and standard deviation of `push` and of log `scale`."""
        values = model.observations[0].values[:, 0].double().numpy()
        pushes, logs = np.linspace(-3, 4, 701), np.linspace(-3, 0.5, 71)
        table = []
        for log in logs:  # the log-likelihood is a parabola in `push`
            points = [self.log_likelihood(values, push, math.exp(log)) for push in (-1, 0, 1)]
            table.append(np.polyval(np.polyfit([-1, 0, 1], points, 2), pushes))
        table = table + norm(*PRIORS["push"]).logpdf(pushes)
        table = table + norm(*PRIORS["scale"]).logpdf(logs)[:, None]
        weights = np.exp(table - table.max())
        weights /= weights.sum()
        result = {}
        for name, grid, share in (
            ("push", pushes, weights.sum(0)),
            ("scale", logs, weights.sum(1)),
        ):
            mean = share @ grid
            result[name] = mean, math.sqrt(share @ (grid - mean) ** 2)
        return result

    def miss(self, model, draws):
        """Return the worst error of a mean or a standard deviation, in units of the latter."""
        own = {"push": draws["push"], "scale": draws["scale"].log()}
        return max(
            max(abs(own[name].mean() - mean), abs(own[name].std() - deviation)) / deviation
            for name, (mean, deviation) in self.exact(model).items()
        )


KINDS = {
    "series": Linear(1, 12),
    "ODE": Linear(1, 12, diffusion=0.0),
    "tracks": Linear(8, 3),
    "tracks of states": Linear(8, 4, are_states=True),
    "effects": Linear(8, 3, effect=0.4),
    "covariates": Linear(8, 3, has_covariate=True),
    "both": Linear(8, 3, effect=0.4, has_covariate=True),
    "noisy snapshots": Linear(90),
    "noisy snapshots with covariates": Linear(90, has_covariate=True),
    "snapshots of states": Linear(90, are_states=True),
    "snapshots of states with covariates": Linear(90, are_states=True, has_covariate=True),
}


def nuts(model, seed, draws=500, warm_up=150):
    pyro.set_rng_seed(seed)
    kernel = pyro.infer.NUTS(model.generative(), max_tree_depth=6)
    chain = pyro.infer.MCMC(kernel, draws, warm_up, disable_progbar=True)
    chain.run()
    return chain.get_samples()


def generative_agreement(seeds):
    def measure(kind, seed):
        model = kind.model(seed, num_steps=4)
        fitted = timed_fit(model, seed=seed)[0].posterior
        return {"fit": kind.miss(model, fitted), "NUTS": kind.miss(model, nuts(model, seed))}

    rows = {name: partial(measure, kind) for name, kind in KINDS.items()}
    table("Errors against the closed form, in standard deviations", rows, seeds)


def clearance():
    typical = pyro.sample("typical", dist.Normal(-0.5, 0.3))
    power = pyro.sample("power", dist.Normal(0.75, 0.5))
    spread = pyro.sample("spread", dist.LogNormal(-1.2, 0.3))
    with isb.each_individual():
        centre = typical + power * (isb.covariate("weight") / 70).log()
        rate = pyro.sample("rate", dist.LogNormal(centre, spread))
    return isb.Dynamics(lambda x, t: -rate[:, None] * x, 0.0, initial=[5.0])


def subjects(count=12, times=(0.5, 1.5, 3.0)):
    """Return a model of `clearance`, whose values are placeholders."""
    seen = isb.Observations(
        np.tile(times, count),
        torch.ones(count * len(times), 1),
        likelihood=isb.likelihoods.Gaussian(dist.LogNormal(-1.5, 0.3)),
        individuals=np.repeat(np.arange(count), len(times)),
        covariates={"weight": np.repeat(np.linspace(40, 120, count), len(times))},
    )
    options = {"time_span": (0, max(times)), "dynamics": clearance, "num_steps": 12}
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, **options)


def calibration_with_effects(_):
    """Simulation-based calibration: a hundred data sets from the prior."""
    held = {}
    for seed in range(100):
        model = subjects().simulate(seed=seed)
        bridge = timed_fit(model, seed=seed)[0]
        for name, draws in (bridge.posterior | bridge.effects).items():
            ranks = (draws < model.truth[name]).float().mean(0)
            held.setdefault(name, []).append(((ranks - 0.5).abs() < 0.45).float().mean())
    row = {name: np.mean(shares) for name, shares in held.items()}
    table("Held by 90% intervals", {"effects and a covariate": lambda _: row}, [0])


def simulation_speed(seeds):
    def measure(seed):
        model = Linear(10_000, effect=0.4)
        seen = isb.Observations(
            torch.full((10_000,), 2.0),
            torch.ones(10_000, 1),
            likelihood=isb.likelihoods.Gaussian(1),
        )
        start = dist.Normal(torch.ones(1), 1.0)
        blank = isb.BridgeModel(start, isb.Free(1), seen, time_span=(0, 2), dynamics=model.dynamics)
        taken = seconds(lambda: blank.simulate(seed=seed))
        return {"seconds": taken, "/ U": taken / unit(seed)}

    table("Simulating 10,000 individuals for 100 steps", {"": measure}, seeds)


def fixation(seeds):
    """The share of lines whose allele is fixed or lost, beside a grid's under its own posterior."""
    problem, times = PROBLEMS["alleles"], (30, 50, 100)
    x, (draws, weights) = problem.nodes, problem.reference()
    chosen = np.random.default_rng(0).choice(draws, 40, p=weights)

    def exact(time, N, s):
        variance = problem.noise(x, N=N, s=s) ** 2
        step = fokker_planck.birth_and_death(x, problem.drift(x, s=s), variance, time)
        return step(1.0 * np.isclose(x, problem.start), 1)[[0, -1]].sum()

    def measure(seed):
        ahead = timed_fit(problem.model(), seed=seed)[0].forecast(4000, times=times, seed=seed)
        shares = ((ahead == 0) | (ahead == 1)).float().mean((1, 2))
        return {f"at {time}": share for time, share in zip(times, shares, strict=True)}

    truth = {f"at {time}": np.mean([exact(time, *draw) for draw in chosen]) for time in times}
    table("Fixed alleles", {"the grid": lambda _: truth, "forecast": measure}, seeds)


SECTIONS = [generative_agreement, calibration_with_effects, simulation_speed, fixation]
