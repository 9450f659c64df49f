"""The problems behind the stored files of format version 2.

Running this module wrote them, under the release that had that format. They are never written
again: the tests import the problems to resume the checkpoints and to supply the user's code.
"""

import warnings
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import safetensors.torch
import torch

import pyro_isb as isb
from tests.release.version1.make import _noise, paths

FOLDER = Path(__file__).parent


def relaxation():
    rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
    noise = pyro.sample("noise", dist.LogNormal(-1.0, 1.0))
    level = pyro.param("level", torch.tensor(0.25))
    pyro.deterministic("half_life", 0.693 / rate)
    return isb.Dynamics(lambda x, t: rate * (level - x), noise)


def selection():
    advantage = pyro.sample("advantage", dist.Normal(0.0, 1.0))
    return isb.Dynamics(None, 0.125, lambda x, t: advantage * (x[:, 0] > 0))


def _snapshots(clouds, **options):
    times = torch.arange(len(clouds)).repeat_interleave(len(clouds[0]))[len(clouds[0]) :]
    seen = isb.Observations(times[: -len(clouds[0])], torch.cat(clouds[1:-1]))
    span = (0, len(clouds) - 1)
    return isb.BridgeModel(clouds[0], clouds[-1], seen, time_span=span, num_steps=12, **options)


def _halving(dynamics):
    return _snapshots([4 / 2**k + _noise(k, 80, 1) for k in range(4)], dynamics=dynamics)


def _two_types(**options):
    sides = [torch.where(torch.arange(80)[:, None] < share, 2.0, -2.0) for share in (16, 32, 52)]
    return _snapshots([side + _noise(k, 80, 1) for k, side in enumerate(sides)], **options)


def with_counts():
    times = torch.arange(3).repeat_interleave(40)
    levels = torch.stack([2 + 4 * times, 12 - 4 * times, 5 + 0 * times, 1 + times], 1)
    counts = (levels * (1 + _noise(0, 120, 4))).round()
    seen = isb.Observations(times, counts, likelihood=isb.likelihoods.Counts(4, 1))
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, time_span=(0, 2), num_steps=8)


def with_tracks():
    """Twelve birds cross the date line."""
    days = torch.arange(5).repeat_interleave(12)
    places = _noise(0, 5, 12, 2).cumsum(0).flatten(0, 1).double() + _noise(1, 12, 2).repeat(5, 1)
    table = {
        "day": days,
        "lon": (places[:, 0] + 358 + days) % 360 - 180,
        "lat": places[:, 1] + 50,
        "bird": list("abcdefghijkl") * 5,
    }
    with warnings.catch_warnings(action="ignore"):
        return isb.BridgeModel.from_table(
            pd.DataFrame(table), time="day", individual="bird", num_steps=12
        )


def with_series(count=12, **options):
    times = torch.arange(count) / 4
    values = 3 / (1 + times[:, None]) + _noise(2, count, 1)
    noise, rule = isb.likelihoods.Gaussian(0.25), isb.pooling.Product()
    seen = isb.Observations(times, values, likelihood=noise, pooling=rule)
    span = (0, float(times[-1]))
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, time_span=span, num_steps=11, **options)


def with_many_times():
    """That release moved so many times to an even grid."""
    with warnings.catch_warnings(action="ignore"):
        return with_series(220, diffusion=0.25)


BRIDGES = {
    "declared": lambda: _halving(relaxation),
    "linear": lambda: _halving("linear"),
    "neural": lambda: _halving("neural"),
    "learned_growth": lambda: _two_types(growth="learn", sizes={0: 100, 2: 300}),
    "declared_growth": lambda: _two_types(dynamics=selection),
    "counts": with_counts,
    "tracks": with_tracks,
    "series": lambda: with_series(dynamics=relaxation),
}
CHECKPOINTS = {name: BRIDGES[name] for name in ("declared", "series", "tracks")}
CHECKPOINTS["many_times"] = with_many_times
PROGRAMS = {"declared": relaxation, "series": relaxation, "declared_growth": selection}


def options(model):
    """A small network keeps the files small."""
    network = isb.nn.MLP(model.event_shape, width=8, depth=2)
    short = {"warm_start_steps": 200, "steps": 20, "num_particles": 100}
    return {"seed": 3, "progress": False, "network": network, **short}


def results(bridge):
    """What a loaded bridge has to give again."""
    found = paths(bridge) | {f"posterior.{k}": v[:8] for k, v in bridge.posterior.items()}
    return found | {"weights": bridge.sample(4, seed=1, weights=True)[1]}


def forecast_moments(bridge):
    x = bridge.forecast(8000, times=[1.25 * bridge.model.time_span[1]], seed=0)[0]
    return torch.stack([x.mean(0), x.std(0)])


if __name__ == "__main__":
    expected = {}
    for name, make in (BRIDGES | CHECKPOINTS).items():
        torch.manual_seed(0)
        pyro.clear_param_store()
        model = make()
        checkpoint = FOLDER / f"{name}.checkpoint" if name in CHECKPOINTS else None
        bridge = isb.fit(model, iterations=1, checkpoint=checkpoint, **options(model))
        if name in BRIDGES:
            bridge.save(FOLDER / f"{name}.safetensors")
        expected |= {f"{name}.{key}": value for key, value in results(bridge).items()}
        if name in ("declared", "linear", "neural"):
            expected[f"{name}.forecast"] = forecast_moments(bridge)
    expected = {name: value.contiguous().clone() for name, value in expected.items()}
    safetensors.torch.save_file(expected, FOLDER / "results.safetensors")
