"""Real series and tracks of other kinds, each with a reference that shares no code with a fit."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.linalg import expm
from series import by_importance, log_normal, series_model

import pyro_isb as isb

MONTH = 2 * math.pi / 12
STAT5_PRIORS = {
    "decay": (-1.5, 0.5),
    "exp_het": (-4.0, 1.0),
    "exp_hom": (-2.0, 0.5),
    "imp_het": (-2.0, 0.5),
    "imp_hom": (2.0, 1.0),
    "phos": (4.0, 0.5),
}
WARFARIN_MEANS = [0.0, -4.0, 2.0]  # of log ka, log ke and log v


def positive(name, centre):
    return pyro.sample(name, dist.LogNormal(centre, 1.0))


def kalman(values, seen, noises, start, steps):
    """Return the log evidence for many sets of constants. `steps` yields each flow and noise."""
    (mean, covariance), evidence = start, 0.0
    for y, noise, (flow, added) in zip(values, noises, steps, strict=True):
        mean, covariance = flow @ mean, flow @ covariance @ flow.swapaxes(-1, -2) + added
        if np.isnan(y).any():
            continue
        total, miss = seen @ covariance @ seen.T + noise, y[:, None] - seen @ mean
        inverse = np.linalg.inv(total)
        squares = (miss.swapaxes(-1, -2) @ inverse @ miss)[..., 0, 0]
        evidence = evidence - (squares + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        gain = covariance @ seen.T @ inverse
        mean, covariance = mean + gain @ miss, covariance - gain @ seen @ covariance
        covariance = (covariance + covariance.swapaxes(-1, -2)) / 2
    return evidence


# A seal's place and velocity


def swimming():
    rate, g = positive("rate", -1.0), positive("g", 3.0)
    start = dist.Normal(0.0, torch.tensor([5.0, 5.0, 20.0, 20.0]))
    noise = g * torch.tensor([0.0, 0.0, 1.0, 1.0])
    return isb.Dynamics(
        lambda x, t: torch.cat([x[:, 2:], -rate * x[:, 2:]], 1), noise, initial=start
    )


def fix(x, y=None, *, root):
    return pyro.sample("y", dist.MultivariateNormal(x[..., :2], scale_tril=root), obs=y)


def _ellipses(table):
    return table[["var_east", "covariance", "covariance", "var_north"]].to_numpy().reshape(-1, 2, 2)


def seal(table):
    seen = isb.Observations(
        table.day,
        table[["east", "north"]],
        likelihood=fix,
        covariates={"root": np.linalg.cholesky(_ellipses(table))},
        pooling=isb.pooling.Product(),
    )
    return isb.BridgeModel(isb.Free(4), isb.Free(4), seen, dynamics=swimming)


def seal_reference(table):
    def log_density(z):
        r, g = np.exp(z.T)

        def step(h):
            one, two = -np.expm1(-r * h) / r, -np.expm1(-2 * r * h) / (2 * r)
            flow = np.array([[1 + 0 * r, one], [0 * r, np.exp(-r * h)]])
            added = g**2 * np.array([[(h - 2 * one + two) / r**2, one**2 / 2], [one**2 / 2, two]])
            return [np.kron(part.transpose(2, 0, 1), np.eye(2)) for part in (flow, added)]

        start = np.zeros((4, 1)), np.diag([25.0, 25, 400, 400])
        rows, steps = table[["east", "north"]].to_numpy(), map(step, np.diff(table.day, prepend=0))
        evidence = kalman(rows, np.eye(2, 4), _ellipses(table), start, steps)
        return evidence + log_normal(z, np.array([-1, 3]), 1).sum(1)

    z, evidence = by_importance(log_density, [-2.0, 2.85], count=20_000)
    return {"rate": z[:, 0], "g": z[:, 1]}, evidence


# Road casualties: a level, its slope, and a pair that turns once a year


def structural():
    level, slope, season = (
        positive("level", -3.5),
        positive("slope", -7.0),
        positive("season", -5.0),
    )
    start = dist.Normal(torch.tensor([7.4, 0, 0, 0]), torch.tensor([0.3, 0.01, 0.2, 0.2]))

    def drift(x, t):
        return torch.stack([x[:, 1], 0 * x[:, 1], MONTH * x[:, 3], -MONTH * x[:, 2]], 1)

    return isb.Dynamics(drift, torch.stack([level, slope, season, season]), initial=start)


def uk_drivers(table):
    noise = isb.likelihoods.Gaussian(dist.LogNormal(-2.5, 1.0), transform=[[1.0, 0.0, 1.0, 0.0]])
    return series_model(table.month, table[["log_casualties"]], noise, structural, 4)


def uk_drivers_reference(table):
    flow = expm(np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, MONTH], [0, 0, -MONTH, 0]]))
    shapes = np.zeros((3, 4, 4))
    shapes[0, 0, 0], shapes[1, :2, :2], shapes[2, 2:, 2:] = 1, [[1 / 3, 0.5], [0.5, 1]], np.eye(2)

    def log_density(z):
        variances, count = np.exp(2 * z), len(table)
        steps = [(np.eye(4), 0.0)] + [(flow, np.tensordot(variances[:, :3], shapes, 1))] * (
            count - 1
        )
        start = np.array([[7.4], [0], [0], [0]]), np.diag([0.3, 0.01, 0.2, 0.2]) ** 2
        rows, noises = table[["log_casualties"]].to_numpy(), [variances[:, 3, None, None]] * count
        evidence = kalman(rows, np.array([[1.0, 0, 1, 0]]), noises, start, steps)
        return evidence + log_normal(z, np.array([-3.5, -7, -5, -2.5]), 1).sum(1)

    z, evidence = by_importance(log_density, [-3.7, -7.3, -5.5, -2.4], count=30_000)
    return dict(zip(("level", "slope", "season", "scale"), z.T, strict=True)), evidence


# An enzyme that binds its substrate quickly


def _binding(on, off, cat, substrate, bound):
    binding = on * (1 - bound) * substrate - off * bound
    return [-binding, binding - cat * bound, cat * bound]


def catalysis():
    rates = positive("on", 1.0), positive("off", 2.0), positive("cat", -1.0)
    return isb.Dynamics(
        lambda x, t: torch.stack(_binding(*rates, x[:, 0], x[:, 1]), 1), 0.0, initial=[10.0, 0, 0]
    )


def enzyme(table):
    noise = isb.likelihoods.Gaussian(0.1, transform=[[0.0, 0.0, 1.0]])
    span = (0, table.time.max())
    return series_model(table.time, table[["product"]], noise, catalysis, 3, time_span=span)


def enzyme_reference(table, steps=200):
    """Backward Euler steps are a quadratic equation here, so they follow any rates."""

    def log_density(z):
        (on, off, cat), bound, product, total = np.exp(z.T), 0.0, 0.0, 0.0
        for gap, y in zip(np.diff(table.time, prepend=0), table["product"], strict=True):
            for h in [gap / steps] * steps:
                left, a = 10 - product, 1 + h * cat
                b = 1 + h * (on * (left + a) + off + cat)
                c = bound + h * on * left
                bound, before = 2 * c / (b + np.sqrt(b**2 - 4 * h * on * a * c)), bound
                product = product + h * cat * (bound + before) / 2
            total = total + log_normal(y, product, 0.1)
        return total + log_normal(z, np.array([1, 2, -1]), 1).sum(1)

    random, centres = np.random.default_rng(0), np.array([1, 2, -0.5])
    z = centres + random.normal(size=(400_000, 3))  # as wide as the priors, since a ridge is long
    logs = log_density(z) - log_normal(z, centres, 1).sum(1)
    weights = np.exp(logs) / np.exp(logs).sum()
    z = z[random.choice(len(z), 20_000, p=weights)]
    return dict(zip(("on", "off", "cat"), z.T, strict=True)), np.log(np.exp(logs).mean())


# Two pools of carbon in a soil


def pools():
    k1, k2, a21, a12 = (pyro.sample(k, dist.HalfNormal(1.0)) for k in ("k1", "k2", "a21", "a12"))
    share = pyro.sample("gamma", dist.Beta(10.0, 1.0))

    def drift(x, t):
        fast, slow = x.unbind(1)
        return torch.stack([a12 * k2 * slow - k1 * fast, a21 * k1 * fast - k2 * slow], 1)

    return isb.Dynamics(drift, 0.0, initial=[7.7 * share, 7.7 * (1 - share)])


def respired(x, y=None):
    noise = isb.constant("noise", dist.HalfCauchy(1.0))
    return pyro.sample("y", dist.Normal(7.7 - x.sum(-1), noise), obs=y)


def soil(table):
    return series_model(table.day, table.co2, respired, pools, 2, time_span=(0, table.day.max()))


def soil_reference(table, batches=200):
    """The posterior has long thin ridges, so millions of draws from the priors are weighed."""
    random, kept = np.random.default_rng(0), []
    t, y = table.day.to_numpy()[:, None], table.co2.to_numpy()[:, None]
    for _ in range(batches):
        k1, k2, a21, a12 = rates = np.abs(random.normal(size=(4, 100_000)))
        share, log_noise = random.beta(10, 1, len(k1)), random.normal(-1.0, 0.25, len(k1))
        mean, half = -(k1 + k2) / 2, np.sqrt((k1 - k2) ** 2 / 4 + a12 * a21 * k1 * k2)
        tilt = (k1 * (a21 - 1) * share + k2 * (a12 - 1) * (1 - share) - mean) / half
        left = (
            (1 + tilt) * np.exp(np.minimum((mean + half) * t, 50))
            + (1 - tilt) * np.exp((mean - half) * t)
        ) / 2
        prior = np.log(2 / np.pi) + log_noise - np.log1p(np.exp(2 * log_noise))
        logs = log_normal(y, 7.7 * (1 - left), np.exp(log_noise)).sum(0) + prior
        logs -= log_normal(log_noise, -1.0, 0.25)
        kept.append(np.stack([*np.log(rates), log_noise, logs])[:, logs > -40])
    *z, logs = np.concatenate(kept, 1)
    rows = random.choice(len(logs), 20_000, p=np.exp(logs) / np.exp(logs).sum())
    draws = dict(zip(("k1", "k2", "a21", "a12", "noise"), np.array(z)[:, rows], strict=True))
    return draws, math.log(np.exp(logs).sum() / batches / 100_000)


# STAT5's dimers, which enter the nucleus far faster than anything else happens


def _signalling(rates, x, stimulus):
    _, exp_het, exp_hom, imp_het, imp_hom, phos = rates
    (a, b, aa, ab, bb, naa, nab, nbb), e, c = x, 1.25e-7 * phos * stimulus, 0.45 / 1.4
    pairs = e * a * a, e * a * b, e * b * b
    entering, leaving = (
        (imp_hom * aa, imp_het * ab, imp_hom * bb),
        (exp_hom * naa, exp_het * nab, exp_hom * nbb),
    )
    return [
        *(c * (2 * leaving[k] + leaving[1]) - 2 * pairs[k] - pairs[1] for k in (0, 2)),
        *(made - gone for made, gone in zip(pairs, entering, strict=True)),
        *(come / c - gone for come, gone in zip(entering, leaving, strict=True)),
    ]


def _shares(a, b, aa, ab, bb):
    first, second = ab + 0.214 * aa, ab + 1.786 * bb
    every_a, every_b = first + 0.107 * a, second + 0.893 * b
    return [100 * first / every_a, 100 * second / every_b, 100 * every_a / (every_a + every_b)]


def signalling():
    rates = [10 ** pyro.sample(name, dist.Normal(*prior)) for name, prior in STAT5_PRIORS.items()]

    def drift(x, t):
        return torch.stack(_signalling(rates, x.unbind(1), (-rates[0] * t).exp().to(x)), 1)

    return isb.Dynamics(drift, 0.0, initial=[143.87, 63.73, 0, 0, 0, 0, 0, 0])


def blot(x, y=None):
    noise = 10 ** isb.constant("noise", dist.Normal(torch.full((3,), 0.5), 0.3))
    shares = torch.stack(_shares(*x.unbind(-1)[:5]), -1)
    return pyro.sample("y", dist.Normal(shares, noise).to_event(1), obs=y)


def stat5(table):
    return series_model(table.minute, table.iloc[:, 1:], blot, signalling, 8)


def stat5_reference(table, length=0.25):
    """Midpoint steps, in which the dimers' entry into the nucleus is solved exactly."""
    means, scales = np.array([*STAT5_PRIORS.values(), *[(0.5, 0.3)] * 3]).T

    def advanced(rates, x, middle, time, h):
        change = h * np.array(_signalling(rates, middle, np.exp(-rates[0] * time)))
        for k in (2, 4):
            made, z = change[k] + h * rates[4] * middle[k], h * rates[4]
            new = x[k] * np.exp(-z) - made * np.expm1(-z) / z
            change[k + 3] += (change[k] - (new - x[k])) * 1.4 / 0.45
            change[k] = new - x[k]
        return x + change

    def log_density(z):
        rates, total, now = 10 ** z.T[:6], log_normal(z, means, scales).sum(1), 0.0
        x = np.array([143.87, 63.73, 0, 0, 0, 0, 0, 0])[:, None].repeat(len(z), 1)
        for time, *y in table.to_numpy():
            count = math.ceil((time - now) / (length * (1 + now / 20)))
            for start in np.linspace(now, time, count + 1)[:-1]:
                h = (time - now) / count
                x = advanced(rates, x, advanced(rates, x, x, start, h / 2), start + h / 2, h)
            noise, now = 10 ** z.T[6:], time
            total = total + log_normal(np.array(y)[:, None], np.array(_shares(*x[:5])), noise).sum(
                0
            )
        return total

    start = [-1.57, -4.2, -2.2, -1.79, 2.2, 4.2, 0.6, 0.8, 0.5]
    z, evidence = by_importance(log_density, start, count=30_000)
    return dict(zip(STAT5_PRIORS, z.T, strict=False)) | {"noise": z[:, 6:]}, evidence


# Warfarin in 32 subjects, each with its own absorption, elimination and volume


def oral_dose():
    means = pyro.sample("means", dist.Normal(torch.tensor(WARFARIN_MEANS), 1.0).to_event(1))
    spreads = pyro.sample("spreads", dist.LogNormal(-torch.ones(3), 1.0).to_event(1))
    with isb.each_individual():
        ka, ke, v = pyro.sample("own", dist.Normal(means, spreads).to_event(1)).exp().unbind(-1)
        dose, v = isb.covariate("dose"), v * isb.covariate("weight") / 70

    def drift(x, t):
        return torch.stack([-ka * x[:, 0], ka * x[:, 0] / v - ke * x[:, 1]], 1)

    return isb.Dynamics(drift, 0.0, initial=[dose, 0.0])


def assay(x, y=None):
    noise = isb.constant("noise", dist.LogNormal(0.0, 1.0))
    return pyro.sample("y", dist.Normal(x[..., 1], noise), obs=y)


def warfarin(table):
    own = {"covariates": {"dose": table.dose, "weight": table.weight}, "individuals": table.subject}
    seen = isb.Observations(table.hour, table.concentration, likelihood=assay, **own)
    ends, span = (isb.Free(2), isb.Free(2)), (0, table.hour.max())
    return isb.BridgeModel(*ends, seen, time_span=span, dynamics=oral_dose)


def warfarin_reference(table, chains=200, rounds=4000):
    """Metropolis within Gibbs, on the curve's closed form and with every effect as an unknown."""
    random, owners = np.random.default_rng(0), table.subject.factorize()[0]
    members, t = np.eye(owners.max() + 1)[owners], table.hour.to_numpy()
    factor, y = (table.dose * 70 / table.weight).to_numpy(), table.concentration.to_numpy()

    def squares(own):
        ka, ke, v = np.exp(own)[:, :, owners]
        curve = factor * ka / v / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))
        return (y - curve) ** 2 @ members

    def step(x, log_density, size):
        new = x + size * random.normal(size=x.shape)
        gain = log_density(new) - log_density(x)
        return np.where(np.log(random.random(gain.shape)) < gain, new, x)

    centres = np.array(WARFARIN_MEANS)[:, None, None]
    own, count = centres + 0.1 * random.normal(size=(3, chains, members.shape[1])), members.shape[1]
    means, spreads, noise, kept = centres, -np.ones((3, chains, 1)), np.zeros((chains, 1)), []
    for number in range(rounds):

        def of_effects(x, means=means, spreads=spreads, noise=noise):
            return log_normal(x, means, np.exp(spreads)).sum(0) - squares(x) / 2 / np.exp(2 * noise)

        own = step(own, of_effects, np.array([0.4, 0.12, 0.05])[:, None, None] * (1 + number % 2))
        precision = 1 + count / np.exp(2 * spreads)
        means = (centres + own.sum(2, keepdims=True) / np.exp(2 * spreads)) / precision
        means = means + random.normal(size=means.shape) / np.sqrt(precision)
        scatter, misfit = ((own - means) ** 2).sum(2, keepdims=True), squares(own).sum(1)[:, None]
        spreads = step(
            spreads, lambda s, q=scatter: -q / 2 / np.exp(2 * s) - count * s - (s + 1) ** 2 / 2, 0.3
        )
        noise = step(noise, lambda s, q=misfit: -q / 2 / np.exp(2 * s) - len(y) * s - s**2 / 2, 0.1)
        if number > rounds / 3 and number % 25 == 0:
            kept.append(np.concatenate([means[..., 0].T, spreads[..., 0].T, noise], 1))
    z = np.concatenate(kept)
    return {"means": z[:, :3], "spreads": z[:, 3:6], "noise": z[:, 6]}, None


# Anonymous individuals, each of which grows at a rate of its own


def own_growth():
    mean, spread = pyro.sample("mean", dist.Normal(2.0, 2.0)), positive("spread", -1.0)
    with isb.each_individual():
        rate = pyro.sample("rate", dist.Normal(mean, spread))
    return isb.Dynamics(lambda x, t: rate[:, None] * x, 0.0, initial=dist.Normal(5.0, 0.5))


def anonymous_rows():
    random, times = np.random.default_rng(0), np.repeat([0.25, 0.5, 0.75, 1.0], 100)
    x = random.normal(5, 0.5, 400) * np.exp(random.normal(3, 0.6, 400) * times)
    return times, x + random.normal(0, 0.5, 400)


def anonymous_rates(rows):
    seen = isb.Observations(*rows, likelihood=isb.likelihoods.Gaussian(0.5))
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, time_span=(0, 1), dynamics=own_growth)


def anonymous_rates_reference(rows):
    rates = np.linspace(-1, 7, 801)
    factors = np.exp(rates[:, None] * rows[0])
    densities = np.exp(log_normal(rows[1], 5 * factors, 0.5 * np.hypot(factors, 1))) / 100

    def log_density(z):
        shares = np.exp(log_normal(rates, z[:, :1], np.exp(z[:, 1:])))
        return (
            np.log(shares @ densities).sum(1)
            + log_normal(z[:, 0], 2, 2)
            + log_normal(z[:, 1], -1, 1)
        )

    z, evidence = by_importance(log_density, [3.0, -0.5], count=20_000)
    return {"mean": z[:, 0], "spread": z[:, 1]}, evidence


PROBLEMS = {  # the file, the model, its reference, and the constants that are not compared as logs
    "seal": ("seal", seal, seal_reference, ()),
    "UK drivers": ("uk_drivers", uk_drivers, uk_drivers_reference, ()),
    "enzyme": ("enzyme", enzyme, enzyme_reference, ()),
    "soil": ("soil_carbon", soil, soil_reference, ()),
    "STAT5": ("stat5", stat5, stat5_reference, (*STAT5_PRIORS, "noise")),
    "warfarin": ("warfarin", warfarin, warfarin_reference, ("means",)),
    "anonymous rates": (None, anonymous_rates, anonymous_rates_reference, ("mean",)),
}
