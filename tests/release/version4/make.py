"""The problems behind the stored files of format version 4.

Running this module wrote them, under the release that had that format. They are never written
again: the tests import the problems to resume the checkpoints and to supply the user's code.
"""

import math
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pyro
import pyro.distributions as dist
import safetensors.torch
import torch

import pyro_isb as isb
from tests.release.version1.make import _noise
from tests.release.version2.make import _snapshots, _two_types
from tests.release.version3.make import _rising, decay, with_series

FOLDER = Path(__file__).parent


def swing():
    """The snapshots leave its size open, so the file has tables of displacements."""
    size = pyro.sample("size", dist.Normal(0.0, 1.0))
    return isb.Dynamics(lambda x, t: size * torch.sin(math.pi * t) + 0 * x, 0.25)


def with_memory():
    return _snapshots([k + _noise(k, 200, 2) for k in range(3)])


def cells():
    """Each clone has one cell on each day, and sisters lie close together."""
    day, x = torch.arange(2).repeat_interleave(100), _noise(0, 100).repeat(2) + _noise(1, 200) / 2
    rows = pd.DataFrame({"day": day, "x": x + day, "clone": list(range(100)) * 2})
    return rows.assign(type=["high" if value > 0 else "low" for value in x])


def with_clones():
    return isb.BridgeModel.from_table(
        cells(), "day", ["x"], clone="clone", label="type", num_steps=12
    )


def with_open_constant():
    ends = _noise(0, 80, 1), 1.5 * _noise(1, 80, 1)
    return isb.BridgeModel(*ends, time_span=(0, 2), dynamics=swing, num_steps=6)


MODELS = {
    "memory": with_memory,
    "growth": lambda: _two_types(growth="learn"),
    "clones": with_clones,
    "displaced": with_open_constant,
    "series": with_series,
    "arms": lambda: isb.Experiment({name: _rising(k) for k, name in enumerate(("none", "drug"))}),
}
CHECKPOINTS = ("memory", "growth", "arms")
PROGRAMS = {"displaced": swing, "series": decay}


def fit(name, **options):
    """Fit with the default network, which is made narrow to keep the files small."""
    short = {"warm_start_steps": 300, "steps": 20, "num_particles": 100, "dynamics_steps": 100}

    def narrow(shape, width, knots):
        return isb.nn.MLP(shape, width=8, depth=2, knots=knots)

    with patch("pyro_isb.training.networks.MLP", narrow):
        return isb.fit(MODELS[name](), seed=3, progress=False, **short | options)


def results(fitted):
    """What a loaded bridge, or each arm, has to give again.

    Single paths are those without memory. With it, their law is pinned by moments.
    """
    if isinstance(fitted, isb.Bridges):
        return {f"{k}.{key}": v for k, arm in fitted.items() for key, v in results(arm).items()}
    start, end = fitted.model.time_span
    unmixed = {"memory": math.inf} if "memory" in fitted.posterior else {}
    forward, descendants = fitted.sample(4, seed=1, weights=True, **unmixed)
    x = fitted.sample(8000, times=[start, (start + end) / 2, end], seed=0)[..., 0]
    return {
        "forward": forward,
        "descendants": descendants,
        "backward": fitted.sample(4, seed=2, direction="backward", **unmixed),
        "between": fitted.sample(4, seed=3, times=[0.31 * end], **unmixed),
        "law": torch.cat([x.mean(1), x.std(1), x.corrcoef()[0, 1:]]),
        **{f"posterior.{key}": draws[:8] for key, draws in fitted.posterior.items()},
    }


if __name__ == "__main__":
    expected = {}
    for name in MODELS:
        torch.manual_seed(0)
        checkpoint = FOLDER / f"{name}.checkpoint" if name in CHECKPOINTS else None
        fitted = fit(name, iterations=1, checkpoint=checkpoint)
        fitted.save(FOLDER / f"{name}.safetensors")
        expected |= {f"{name}.{key}": value for key, value in results(fitted).items()}
    expected = {name: value.contiguous().clone() for name, value in expected.items()}
    safetensors.torch.save_file(expected, FOLDER / "results.safetensors")
