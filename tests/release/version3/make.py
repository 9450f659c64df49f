"""The problems behind the stored files of format version 3.

Running this module wrote them, under the release that had that format. They are never written
again: the tests import the problems to resume the checkpoints and to supply the user's code.
"""

import math
from pathlib import Path

import pyro
import pyro.distributions as dist
import safetensors.torch
import torch

import pyro_isb as isb
from tests.release.version1.make import _noise, paths
from tests.release.version2.make import _snapshots

FOLDER = Path(__file__).parent


def decay():
    rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
    return isb.Dynamics(lambda x, t: -rate * x, 0.25, initial=dist.Normal(3.0, 0.5))


def walkers():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with isb.each_individual():
        speed = pyro.sample("speed", dist.Normal(mean, 0.25))
    return isb.Dynamics(lambda x, t: speed[:, None], 0.0, initial=[0.0])


def crowding():
    volatility = pyro.sample("volatility", dist.LogNormal(-1.0, 0.5))
    return isb.Dynamics(lambda x, t: 1 - x / 4, lambda x, t: volatility * x.sqrt())


def uptake(dose):
    top = pyro.sample("top", dist.LogNormal(0.0, 1.0))
    return isb.Dynamics(lambda x, t: top * dose / (1 + dose), 0.25)


def _rising(step, **options):
    return _snapshots([4 + step * k + _noise(k, 60, 1) for k in range(3)], **options)


def with_memory():
    clouds = [k + _noise(k, 60, 2) for k in range(2)]
    return isb.BridgeModel(*clouds, memory=dist.LogNormal(-1.0, 0.25), num_steps=12)


def with_series():
    times = torch.arange(7) / 4
    values = 3 / (1 + times[:, None]) + _noise(2, 7, 1)
    noise = isb.likelihoods.Gaussian(dist.LogNormal(-1.0, 0.5))
    seen = isb.Observations(times, values, likelihood=noise, pooling=isb.pooling.Product())
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=decay, num_steps=6)


def with_effects():
    times = torch.arange(1, 4).repeat_interleave(4)
    values = times[:, None] * (0.5 + _noise(3, 4, 1)).repeat(3, 1) + _noise(4, 12, 1) / 2
    noise = isb.likelihoods.Gaussian(0.125)
    seen = isb.Observations(times, values, likelihood=noise, individuals=list("abcd") * 3)
    options = {"time_span": (0, 3), "dynamics": walkers, "num_steps": 6}
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, **options)


def with_tracks():
    """So many individuals that a bridge with memory competes with the learned dynamics."""
    places = torch.tensor([0, 2, 0, 2])[:, None, None] + _noise(5, 4, 60, 1)
    times, labels = torch.arange(4).repeat_interleave(60), list(range(60)) * 4
    seen = isb.Observations(times, places.flatten(0, 1), individuals=labels)
    return isb.BridgeModel(places[0], places[-1], seen, time_span=(0, 3), num_steps=12)


BRIDGES = {
    "memory": with_memory,
    "series": with_series,
    "effects": with_effects,
    "transform": lambda: _rising(2, transform="log"),
    "state_noise": lambda: _rising(0, dynamics=crowding),
}
EXPERIMENTS = {
    "arms": lambda: isb.Experiment({name: _rising(k) for k, name in enumerate(("none", "drug"))}),
    "doses": lambda: isb.Experiment({d: _rising(d / (1 + d), dynamics=uptake) for d in (1, 3)}),
}
CHECKPOINTS = {
    "memory": with_memory,
    "series": with_series,
    "tracks": with_tracks,
    "doses": EXPERIMENTS["doses"],
}
WITH_MEMORY = ("memory", "transform", "arms")
PROGRAMS = {"series": decay, "effects": walkers, "state_noise": crowding, "doses": uptake}


def options(name):
    """A small network keeps the files small. The tracks' fit has the warm start alone."""
    network = isb.nn.MLP((2 if name == "memory" else 1,), width=8, depth=2)
    short = {"warm_start_steps": 100, "steps": 20, "num_particles": 100, "dynamics_steps": 100}
    iterations = 0 if name == "tracks" else 1
    return {"seed": 3, "progress": False, "network": network, "iterations": iterations, **short}


def results(fitted):
    """What a loaded bridge, or each arm, has to give again."""
    if isinstance(fitted, isb.Bridges):
        return {f"{k}.{key}": v for k, arm in fitted.items() for key, v in results(arm).items()}
    draws = {f"posterior.{k}": v[:8] for k, v in (fitted.posterior | fitted.effects).items()}
    return paths(fitted) | draws


def without_mixing(fitted):
    """For a fit with memory: its drifts' paths, and the correlation that the memory leaves."""
    if isinstance(fitted, isb.Bridges):
        return {
            f"{k}.{key}": v for k, arm in fitted.items() for key, v in without_mixing(arm).items()
        }
    x = fitted.sample(8000, times=fitted.model.time_span, seed=0)[..., 0]
    return {
        "forward": fitted.sample(4, seed=1, memory=math.inf),
        "backward": fitted.sample(4, seed=2, direction="backward", memory=math.inf),
        "correlation": x.corrcoef()[0, 1],
    }


def forecast_moments(bridge):
    x = bridge.forecast(4000, times=[1.25 * bridge.model.time_span[1]], seed=0)[0]
    return torch.stack([x.mean(0), x.std(0)])


def save_without_mixing():
    fits = {name: isb.load(FOLDER / f"{name}.safetensors") for name in WITH_MEMORY}
    found = {
        f"{k}.{key}": v.clone() for k, fit in fits.items() for key, v in without_mixing(fit).items()
    }
    safetensors.torch.save_file(found, FOLDER / "without_mixing.safetensors")


def save_with_few_rows():
    """The network learns 80 rows by heart, so its paths clump. That release's correlation: 0.70."""
    clouds = [k + torch.randn(80, 2, generator=torch.Generator().manual_seed(k)) for k in range(3)]
    model = isb.BridgeModel(
        clouds[0], clouds[2], isb.Observations([1.0] * 80, clouds[1]), time_span=(0, 2)
    )
    isb.fit(model, seed=0, progress=False).save(FOLDER / "few_rows.safetensors")


if __name__ == "__main__":
    expected = {}
    for name, make in (BRIDGES | EXPERIMENTS | CHECKPOINTS).items():
        torch.manual_seed(0)
        checkpoint = FOLDER / f"{name}.checkpoint" if name in CHECKPOINTS else None
        fitted = isb.fit(make(), checkpoint=checkpoint, **options(name))
        if name in BRIDGES | EXPERIMENTS:
            fitted.save(FOLDER / f"{name}.safetensors")
        expected |= {f"{name}.{key}": value for key, value in results(fitted).items()}
        if name in BRIDGES and name in PROGRAMS:
            expected[f"{name}.forecast"] = forecast_moments(fitted)
    expected = {name: value.contiguous().clone() for name, value in expected.items()}
    safetensors.torch.save_file(expected, FOLDER / "results.safetensors")
    save_without_mixing()
    save_with_few_rows()
