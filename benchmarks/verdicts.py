"""How often the summary is wrong: false alarms on sound fits, and misses on spoiled ones."""

import copy
import math
import warnings
from dataclasses import replace
from functools import partial

import hard
import problems
import pyro.distributions as dist
import torch
from simulated import snapshot_model

import pyro_isb as isb
from pyro_isb.likelihoods import Gaussian, NegativeBinomial, Poisson, StudentT
from pyro_isb.model.bridge_model import redeclare
from pyro_isb.nn.drift import Drifts


def _course(draw, times=3, **options):
    return snapshot_model(list(range(times)), [draw(t) for t in range(times)], **options)


def _seen(likelihood, noise, rows=400, **options):
    """N(0, I) to N(2, I), with a likelihood's rows in between."""
    seen = isb.Observations(
        [0.5] * rows, noise(1 + torch.randn(rows, 2)), likelihood=likelihood, **options
    )
    return isb.BridgeModel(torch.randn(800, 2), 2 + torch.randn(800, 2), seen)


def _groups(shares, rows=1000, size=2):
    counts = torch.tensor([round(share * rows) for share in shares])
    x = torch.randn(int(counts.sum()), size)
    x[:, 0] += 10 * torch.arange(len(shares)).repeat_interleave(counts)
    return x


def _ring(t):
    angles = 2 * math.pi * torch.rand(800)
    return (1 + t) * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(800, 2)


def _fork(t):
    return 0.3 * torch.randn(600, 2) + t * torch.tensor([[1.0, 1], [1, -1]]).repeat(300, 1)


def _blobs(size=2, rows=600):
    return _course(lambda t: t + torch.randn(rows, size))


SOUND = {
    "a moving Gaussian": _blobs,
    "one dimension": partial(_blobs, 1),
    "twenty dimensions": partial(_blobs, 20),
    "forty rows a time": partial(_blobs, 2, 40),
    "two groups": partial(_course, lambda t: t + _groups([0.5, 0.5])),
    "three uneven groups": partial(_course, lambda t: t + _groups([0.7, 0.2, 0.1], size=5)),
    "a fork": partial(_course, _fork, 4),
    "a growing ring": partial(_course, _ring),
    "heavy tails": partial(_course, lambda t: t + dist.StudentT(4).sample((800, 2))),
    "skewed": partial(_course, lambda t: (0.3 * t + 0.6 * torch.randn(800, 3)).exp()),
    "a thousandfold spread": partial(_course, lambda t: 30.0**t * torch.randn(500, 2)),
    "a constant column": partial(_course, lambda t: (t + torch.randn(500, 3)) * torch.arange(3)),
    "a point to a cloud": lambda: isb.BridgeModel(torch.zeros(1, 2), 3 + torch.randn(500, 2)),
    "two distributions": problems.gaussian_model,
    "a reference drift": partial(problems.gaussian_model, decay=1.0),
    "Gaussian noise": partial(_seen, Gaussian(0.5), lambda x: x + 0.5 * torch.randn_like(x)),
    "Student noise": partial(_seen, StudentT(4, 0.3), lambda x: dist.StudentT(4, x, 0.3).sample()),
    "Poisson counts": partial(_seen, Poisson(), lambda x: torch.poisson(x.exp())),
    "five sightings": partial(_seen, Gaussian(0.5), lambda x: x, 5),
    "nest, then sea": hard.nest_model,
    "600 sparse genes": hard.genes_model,
    "embryoid body": isb.datasets.embryoid_body,
    "storks": lambda: problems.Storks().model(),
    "two circles": isb.datasets.two_circles,
}


def _other_data(name, change):
    """Judge a sound fit against a last snapshot that it did not see."""

    def spoil(fits, seed):
        fitted = fits[name].fitted
        model = redeclare(fitted.model, terminal=change(fitted.model.terminal))
        return isb.Bridge(replace(fitted, model=model))

    return spoil


def _other_drift(name, change):
    """Change the drift of a fit from the network's warm start."""

    def spoil(fits, seed):
        model = fits[name].model
        knots = [model.grid.fraction(item.time) for item in model.all_snapshots]
        network = isb.nn.MLP(model.event_shape, knots=knots)
        bridge = isb.fit(model, seed=seed, progress=False, network=network, iterations=0)
        drifts = [copy.deepcopy(item) for item in (bridge.forward_drift, bridge.backward_drift)]
        drifts[0].min_arrival.fill_(-math.inf)
        drifts[0].max_arrival.fill_(math.inf)
        change(drifts[0])
        return isb.Bridge(replace(bridge.fitted, drifts=Drifts(*drifts)))

    return spoil


def _bad_fit(make_model, **options):
    return lambda fits, seed: isb.fit(make_model(), seed=seed, progress=False, **options)


def _stretched(factor):
    return lambda x: x.mean(0) + torch.as_tensor(factor) * (x - x.mean(0))


def _detour(drift):
    """Send the paths far out between two snapshots, and bring them back in time."""
    steps, away = len(drift.centre) // 8, 20 * drift.scale[0].clone()
    shifts = [away * max(0, min(k, 2 * steps - k)) / steps for k in range(2 * steps + 1)]
    maps = [isb.nn.drift.Affine(0 * away, 1 + 0 * away, shift) for shift in shifts]
    for step in range(2 * steps):
        drift.conjugate(step, maps[step], maps[step + 1])


COLD = {"initial_drift": "zero", "iterations": 1, "steps": 100}
UNTRAINED = {"warm_start_steps": 1, "iterations": 0, "network": isb.nn.MLP([2])}
SPOILED = {
    "shifted by 0.6": _other_data("a moving Gaussian", lambda x: x + 0.6),
    "too narrow": _other_data("a moving Gaussian", _stretched(1.3)),
    "too wide": _other_data("one dimension", _stretched(0.7)),
    "0.85 of the variance": _other_data("twenty dimensions", _stretched(0.85**-0.5)),
    "one narrow coordinate": _other_data("twenty dimensions", _stretched([1.8] + [1.0] * 19)),
    "50:50 for 40:60": _other_data("two groups", lambda x: 2 + _groups([0.4, 0.6])),
    "wrong small groups": _other_data(
        "three uneven groups", lambda x: 2 + _groups([0.7, 0.1, 0.2], size=5)
    ),
    "a lost group": _other_data("two groups", lambda x: 2 + _groups([0.42, 0.42, 0.16])),
    "an invented branch": _other_data("a fork", lambda x: x[x[:, 1] > 0]),
    "a ring for a blob": _other_data("a growing ring", lambda x: x.std() * torch.randn_like(x)),
    "a lost correlation": _other_data("a moving Gaussian", lambda x: x[:, [0, 0]]),
    "a detour": _other_drift("a moving Gaussian", _detour),
    "no network": _other_drift("a fork", lambda drift: drift.gain.zero_()),
    "a third less drift": _other_drift("embryoid body", lambda d: d.intercept.mul_(0.67)),
    "four times the noise": _other_drift("two circles", lambda drift: drift.noise.mul_(4)),
    "untrained groups": _bad_fit(partial(_course, lambda t: _groups([0.5, 0.5]) * t), **UNTRAINED),
    "a cold start": _bad_fit(partial(problems.gaussian_model, diffusion=0.3), **COLD),
    "a huge diffusion": _bad_fit(partial(_course, _fork, diffusion=10.0), iterations=0),
    "a population as one individual": _bad_fit(
        partial(_seen, Gaussian(0.5), lambda x: x, pooling=isb.pooling.Product()), iterations=0
    ),
    "too wide a likelihood": _bad_fit(partial(_seen, Gaussian(2.0), lambda x: x), iterations=0),
    "too dispersed counts": _bad_fit(
        partial(_seen, NegativeBinomial(0.2), lambda x: torch.poisson(x.exp())), iterations=0
    ),
    "growth left out": _bad_fit(
        partial(_course, lambda t: _groups([0.2 + 0.3 * t, 0.8 - 0.3 * t])), iterations=0
    ),
    "a checksum": _bad_fit(
        partial(_course, lambda t: torch.randn(300, 3) * torch.tensor([1, 1, 1e9])), iterations=0
    ),
}


def verdicts(seeds):
    """One seed, since the cases are the sample."""
    seed, fits, wrong = seeds[0], {}, {"False alarms": [], "Misses": []}
    warnings.simplefilter("ignore")
    print("\n### The summary's verdicts\n\n| Fit | Sound | Found |\n|---|---|---|")
    for name in (*SOUND, *SPOILED):
        torch.manual_seed(seed)
        if name in SOUND:
            bridge = fits[name] = isb.fit(SOUND[name](), seed=seed, progress=False)
        else:
            bridge = SPOILED[name](fits, seed)
        causes = bridge.summary().causes
        print(f"| {name} | {name in SOUND} | {causes or ''} |", flush=True)
        if bool(causes) == (name in SOUND):
            wrong["False alarms" if causes else "Misses"].append(name)
    for (kind, names), cases in zip(wrong.items(), (SOUND, SPOILED), strict=True):
        print(f"\n{kind}: {len(names)} of {len(cases)} {names or ''}")


SECTIONS = [verdicts]
