"""The problems behind the stored files of format version 1.

Running this module wrote them, under the release that had that format. They are never written
again: the tests import the problems to resume the checkpoints and to supply the user's code.
"""

from pathlib import Path

import pyro
import pyro.distributions as dist
import safetensors.torch
import torch

import pyro_isb as isb

FOLDER = Path(__file__).parent


def _noise(seed, *shape):
    """Multiples of 1/64, which are the same bytes on every processor."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(-16, 17, (*shape, 3), generator=generator).sum(-1) / 64


def sighting(x, y=None):
    return pyro.sample("y", dist.Laplace(x, 0.3).to_event(1), obs=y)


def swirl(x, t):
    return torch.stack([-x[:, 1], x[:, 0]], 1) / 2


def with_likelihoods():
    counts = isb.Observations(
        [0.5] * 4,
        [[3, 1], [5, 0], [4, float("nan")], [9, 2]],
        likelihood=isb.likelihoods.NegativeBinomial(2.0, 5.0),
        covariates={"exposure": [1.0, 1.0, 1.0, 2.0]},
        name="counts",
    )
    own = isb.Observations(
        [0.75], [[1.0, 0.5]], likelihood=sighting, pooling=isb.pooling.Product(), name="own"
    )
    start = dist.Normal(torch.zeros(2), 0.25).to_event(1)
    return isb.BridgeModel(start, 1 + _noise(0, 60, 2), [counts, own], diffusion=0.5, num_steps=12)


def with_reference_drift():
    ends = 1 + _noise(1, 60, 2), _noise(2, 60, 2) + torch.tensor([0.0, 1.5])
    return isb.BridgeModel(
        *ends, diffusion=lambda t: 0.5 - t / 4, reference_drift=swirl, num_steps=12
    )


def with_images():
    return isb.BridgeModel(_noise(3, 20, 8, 8), 1 + _noise(4, 20, 8, 8), num_steps=6)


def with_snapshots():
    seen = isb.Observations([1.0] * 80, _noise(6, 80, 2) + torch.tensor([1.0, 1.5]))
    last = _noise(7, 80, 2) + torch.tensor([2.0, 0.0])
    return isb.BridgeModel(_noise(5, 80, 2), last, seen, time_span=(0, 2))


def with_readings():
    readings = isb.Observations(
        [0.5], [[1.5]], likelihood=isb.likelihoods.Gaussian(0.5), pooling=isb.pooling.Product()
    )
    return isb.BridgeModel(_noise(8, 80, 1), _noise(9, 80, 1), readings, diffusion=1.0)


BRIDGES = {
    "likelihoods": with_likelihoods,
    "reference_drift": with_reference_drift,
    "images": with_images,
}
CHECKPOINTS = {"snapshots": with_snapshots, "readings": with_readings}


def options(model):
    """A small network keeps the files small; the other options are the defaults."""
    shape = model.event_shape
    small = isb.nn.UNet(shape, width=2) if len(shape) == 2 else isb.nn.MLP(shape, width=12, depth=2)
    return {"seed": 3, "progress": False, "network": small}


def paths(bridge):
    between = [0.31 * bridge.model.time_span[1]]
    return {
        "forward": bridge.sample(4, seed=1),
        "backward": bridge.sample(4, seed=2, direction="backward"),
        "between": bridge.sample(4, seed=3, times=between),
    }


if __name__ == "__main__":
    torch.manual_seed(0)
    expected = {}
    for name, make in (BRIDGES | CHECKPOINTS).items():
        model = make()
        if name in BRIDGES:
            short = {"warm_start_steps": 100, "steps": 20, "num_particles": 100}
            bridge = isb.fit(model, iterations=1, **short, **options(model))
            bridge.save(FOLDER / f"{name}.safetensors")
        else:
            checkpoint = FOLDER / f"{name}.checkpoint"
            bridge = isb.fit(model, iterations=1, checkpoint=checkpoint, **options(model))
        expected |= {f"{name}.{key}": value for key, value in paths(bridge).items()}
    safetensors.torch.save_file(expected, FOLDER / "paths.safetensors")
