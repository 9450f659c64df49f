"""Agreement with torch, Pyro and the operating system, as they document themselves."""

from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import transforms

import pyro_isb as isb
from pyro_isb._support import memory, parallel
from pyro_isb._support.optimiser import Optimiser
from pyro_isb.model.marginals import Samples
from tests.support import QUICK, close, linear_model, small_model


@pytest.mark.parametrize(
    "layout",
    [lambda w: w.mT.contiguous().mT, lambda w: w.contiguous(memory_format=torch.channels_last)],
)
def test_a_parameter_trains_alike_in_any_layout(layout):
    start, goal = torch.randn(2, 2, 3, 4, 5)
    results = []
    for weight in (start.clone().requires_grad_(), layout(start).requires_grad_()):
        optimiser = Optimiser([weight], 0.1, 20)
        for _ in range(20):
            optimiser.step((weight - goal).square().sum())
        results.append(weight.detach())
    close(results[1], results[0], 1e-5)


def test_autocast_changes_neither_a_fit_nor_its_paths():
    model = small_model(num_steps=9, dynamics="brownian")
    expected = isb.fit(model, **QUICK).sample(20, seed=0)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torch.equal(isb.fit(model, **QUICK).sample(20, seed=0), expected)
        assert torch.is_autocast_enabled("cpu")


def test_filters_and_samples_work_inside_the_users_trace_and_plates(bridge):
    def program():
        with pyro.plate("particles", 3), pyro.plate("paths", 2):
            pyro.sample("own", dist.Normal(0.0, 1.0))
            runs = [isb.ParticleFilter(linear_model(), num_particles=20).run(0) for _ in range(2)]
            return runs, bridge.sample(5, seed=0)

    trace = poutine.trace(program).get_trace()
    runs, paths = trace.nodes["_RETURN"]["value"]
    assert torch.equal(paths, bridge.sample(5, seed=0))
    assert runs[0].log_evidence == runs[1].log_evidence
    assert trace.nodes["own"]["value"].shape == (2, 3)


def test_threads_draw_what_they_would_alone(bridge):
    def draw(seed):
        return bridge.sample(50, seed=seed)

    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(draw, range(8)), [draw(seed) for seed in range(8)]))


def test_an_end_of_samples_has_a_proper_density():
    end, grid = Samples(0.2 * torch.randn(300, 1)), torch.linspace(-2, 2, 2001)[:, None]
    density = end.log_prob(grid).exp()
    close(density.sum() * 0.002, 1.0, 1e-3)
    close((density * grid[:, 0].square()).sum() * 0.002, 0.044, 0.008)
    with pytest.raises(ValueError, match="as a distribution"):
        Samples(torch.zeros(1, 1)).log_prob(torch.ones(1))


def used_log_normal():
    end = dist.LogNormal(torch.zeros(1), 0.5)
    end.log_prob(end.sample()), end.transforms[0].inv
    return end


@pytest.mark.parametrize(
    ("make", "mean"),
    [
        (lambda: dist.Gumbel(torch.zeros(1), 1.0), 0.577),
        (
            lambda: dist.TransformedDistribution(
                dist.Exponential(torch.ones(1)), transforms.ExpTransform().inv
            ),
            -0.577,
        ),
        (used_log_normal, 1.133),
    ],
)
def test_transformed_distributions_are_ends(make, mean):
    model = isb.BridgeModel(make(), torch.zeros(5, 1).double(), num_steps=3)
    close(model.initial.sample((20_000,)).mean(), mean, 0.04)


def test_a_device_without_float64_gives_way_to_the_cpu():
    with pytest.warns(UserWarning, match="MPS has no float64"):
        assert small_model(device="mps").device.type == "cpu"


def test_each_rank_takes_its_own_gpu(monkeypatch):
    for name, value in {"WORLD_SIZE": "4", "MASTER_ADDR": "127.0.0.1", "LOCAL_RANK": "3"}.items():
        monkeypatch.setenv(name, value)
    found = [parallel.own_device(torch.device(name)) for name in ("cuda", "cuda:1", "cpu")]
    assert list(map(str, found)) == ["cuda:3", "cuda:1", "cpu"]


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": "5000", "slurm/job/step/memory.max": "max"},
        ),
        ("4:cpu,memory:/job\n3:pids:/", {"memory/job/memory.limit_in_bytes": "5000"}),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_limit_of_any_control_group_counts(tmp_path, monkeypatch, membership, limits):
    for name, text in {"cgroup": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.memory_limit() == 5000
