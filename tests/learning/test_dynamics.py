"""Learned dynamics, against the simulations that made the data."""

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from benchmarks.simulated import (
    branching,
    linear_system,
    rotation,
    simulate,
    snapshot_model,
    spiral,
    turn,
)
from pyro_isb.cli import main
from tests.support import QUICK, close, kalman, normal, small_model

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
LEARN = {"seed": 0, "progress": False, "iterations": 0, "warm_start_steps": 1}


def assert_recovered(posterior, truth, widest=0.08):
    for name, value in truth.items():
        draws = posterior[name]
        assert abs(draws.mean() - value) < 3.5 * draws.std() < 3.5 * widest


@pytest.fixture(scope="module")
def declared(tmp_path_factory):
    model, truth = linear_system(0, num_steps=40)
    path, options = tmp_path_factory.mktemp("dynamics") / "c", LEARN | {"warm_start_steps": 300}
    return isb.fit(model, checkpoint=path, **options), truth, path, options


def test_constants_are_recovered_and_the_forecast_has_the_true_moments(declared):
    bridge, truth, *_ = declared
    assert_recovered(bridge.posterior, truth)
    assert bridge.settings["dynamics"] == "spiral"
    true = simulate(lambda x: turn(x) - x / 2, 0.4, torch.ones(4000, 2), 1.5)
    found = bridge.forecast(4000, times=[3.5, 2.0], start=[1.0, 1.0], seed=0)
    close(found[0].mean(0), true.mean(0), 0.06)
    close(found[0].std(0), true.std(0), 0.04)
    close(found[1], 1, 0)


def test_it_is_saved_resumed_checked_exported_and_drawn(declared, tmp_path):
    bridge, _, checkpoint, options = declared
    expected = bridge.forecast(9, times=[3], seed=0)
    bridge.save(tmp_path / "bridge")
    resumed = isb.fit(
        linear_system(0, num_steps=40)[0], checkpoint=checkpoint, resume=True, **options
    )
    further = isb.fit(bridge.model, initial_drift=bridge, **QUICK)
    for other in (isb.load(tmp_path / "bridge", dynamics=spiral), resumed, further):
        assert torch.equal(other.forecast(9, times=[3], seed=0), expected)
    bare = isb.load(tmp_path / "bridge")
    assert torch.equal(bare.posterior["turn"], bridge.posterior["turn"])
    assert torch.equal(bare.sample(9, seed=0), bridge.sample(9, seed=0))
    with pytest.raises(ValueError, match="with your program 'spiral' as `dynamics`"):
        bare.forecast(times=[3])
    with pytest.raises(ValueError, match="unlike the program that was fitted"):
        isb.load(tmp_path / "bridge", dynamics=lambda: isb.Dynamics())
    summary = bridge.summary(num_samples=400)
    assert summary.warnings == []
    assert summary.notes[0] == "Dynamics: spiral, learned."
    assert summary.notes[1].startswith("Posterior: importance sampling")
    assert (summary.table.alone < 3 * summary.table.floor)[1:].all()
    table = az.summary(bridge.to_arviz(times=[1.0]), var_names=["decay", "turn"], kind="stats")
    close(table["mean"].to_numpy(), [0.5, 1], 0.05)
    assert len(isb.plot.forecast(bridge, 3.0, num_samples=64)) == 2


def test_noisy_rows_with_free_ends_give_the_same_constants():
    model, truth = linear_system(1, noise=0.3, num_steps=20)
    assert_recovered(isb.fit(model, **LEARN).posterior, truth)


def test_one_individuals_readings_agree_with_the_kalman_filters_optimum():
    path, times = [torch.zeros(1, 1)], np.arange(41) / 4
    for _ in times[1:]:
        path.append(simulate(lambda x: -0.7 * x, 0.8, path[-1], 0.25))
    values = torch.cat(path) + 0.2 * torch.randn(41, 1)
    readings = {round(t, 9): [float(y)] for t, y in zip(times, values, strict=True)}
    grid, scales = (np.arange(201) / 20).tolist(), np.linspace(0.4, 1.3, 10)
    best = max(scales, key=lambda g: kalman(grid, 0.7, g, 0.2, readings)[1])

    def program():
        return isb.Dynamics(lambda x, t: -0.7 * x, pyro.sample("g", dist.LogNormal(-1.0, 3.0)))

    noise, rule = isb.likelihoods.Gaussian(0.2), isb.pooling.Product()
    seen = isb.Observations(times, values, likelihood=noise, pooling=rule)
    model = isb.BridgeModel(
        normal([0.0]), isb.Free(1), seen, time_span=(0, 10), dynamics=program, num_steps=40
    )
    found = isb.fit(model, dynamics_steps=40, **LEARN).posterior["g"]
    close(found.median(), best, 0.12)
    assert 0.05 < found.std() < 0.35


def test_parameters_are_point_estimates_and_open_constants_stay_wide():
    def program():
        rate = pyro.param("rate", torch.tensor(0.3), constraint=dist.constraints.positive)
        first, second = pyro.sample("halves", dist.LogNormal(0.0, 1.0).expand([2]).to_event(1))
        return isb.Dynamics(lambda x, t: rate * turn(x) - first * second * x, 0.4)

    bridge = isb.fit(linear_system(2, dynamics=program, num_steps=20)[0], **LEARN)
    close(pyro.param("rate"), 1, 0.05)
    halves = bridge.posterior["halves"]
    close(halves.prod(1).quantile(torch.tensor([0.05, 0.95])), 0.5, 0.06)
    close(halves.log().std(0), 0.71, 0.15)
    assert "do not determine halves[0], halves[1]" in str(bridge.summary(num_samples=100))
    expected = bridge.forecast(5, times=[3], seed=0)
    pyro.param("rate").unconstrained().data.zero_()
    assert torch.equal(bridge.forecast(5, times=[3], seed=0), expected)


def test_a_drift_that_blows_up_or_fails_under_trial_values_is_still_learned():
    def program():
        rate, power = pyro.sample("c", dist.Normal(torch.tensor([6.0, 3.0]), 4.0).to_event(1))
        return isb.Dynamics(lambda x, t: rate * x**power * (1 + 0 * t), 0.2)

    times = [0.0, 0.5, 1.0, 2.0]
    clouds = [
        simulate(lambda x: -0.5 * x * x, 0.2, 2 + 0.2 * torch.randn(300, 1), t) for t in times
    ]
    found = isb.fit(snapshot_model(times, clouds, dynamics=program, num_steps=20), **LEARN)
    close(found.posterior["c"].mean(0), [-0.5, 2], 0.25)


def test_a_drift_that_changes_with_time_is_followed():
    def program():
        push = pyro.sample("push", dist.Normal(0.0, 3.0))
        return isb.Dynamics(lambda x, t: push * t.to(x) + 0 * x, 0.1)

    clouds = [0.2 * torch.randn(200, 1) + t**2 for t in (0, 1, 2)]
    bridge = isb.fit(snapshot_model([0, 1, 2], clouds, dynamics=program, num_steps=12), **LEARN)
    close(bridge.forecast(times=[3], seed=0).mean(), 9, 0.15)


@pytest.mark.parametrize(("scale", "clock"), [(1.0, 1.0), (1000.0, 365.0)])
def test_the_default_takes_a_linear_drift_in_any_units_and_loads_without_code(
    scale, clock, tmp_path
):
    times = np.arange(5) * 1.5
    clouds = [scale * (cloud + 10) for cloud in rotation(times)]
    bridge = isb.fit(snapshot_model(clock * times, clouds, num_steps=40), **LEARN)
    assert bridge.settings["dynamics"] == "linear"
    close(clock * bridge.posterior["matrix"].mean(0), [[0, -1], [1, 0]], 0.05)
    bridge.save(tmp_path / "bridge")
    found = isb.load(tmp_path / "bridge").forecast(times=[7.5 * clock], seed=0)[0] / scale - 10
    assert isb.metrics.wasserstein(found, rotation([7.5])[0]) < 0.25


@pytest.mark.parametrize("dynamics", [None, "brownian"])
def test_a_cloud_that_only_spreads_gives_its_diffusion(dynamics):
    clouds = [(0.1 + 0.49 * t) ** 0.5 * torch.randn(500, 2) for t in range(4)]
    bridge = isb.fit(snapshot_model(range(4), clouds, dynamics=dynamics), **LEARN)
    assert bridge.settings["dynamics"] == "brownian"
    close(bridge.posterior["diffusion"].mean(0), 0.7, 0.07)


@pytest.mark.parametrize("speed", [1.0, 15.0])
def test_a_cloud_that_only_shifts_goes_on_shifting_although_its_mixing_is_unknown(speed):
    clouds = [torch.randn(200, 2) + torch.tensor([speed * t, 0]) for t in range(5)]
    bridge = isb.fit(snapshot_model(range(5), clouds, num_steps=20), **LEARN)
    assert bridge.settings["dynamics"] == "linear"
    restoring, noise = -bridge.posterior["matrix"][:, 1, 1], bridge.posterior["diffusion"][:, 1]
    low, high = restoring.quantile(torch.tensor([0.16, 0.84])).log()  # its prior reaches below zero
    assert (high - low) / 2 > 0.25  # as it trades off with the noise, at a variance of one
    close((noise**2 / (2 * restoring)).median(), 1, 0.2)
    found = bridge.forecast(2000, times=[7], seed=0)[0]
    close(found.mean(0), [7 * speed, 0], 1.2)  # five noisy means, carried three times on
    assert 0.8 < found.std(0).min() < found.std(0).max() < 2


def test_a_neural_drift_is_taken_for_two_wells_and_forecasts_after_loading(tmp_path):
    def wells(time):
        return simulate(lambda x: x - x**3, 0.15, torch.linspace(-0.2, 2.6, 400)[:, None], time)

    times = [0.0, 0.1, 0.3, 0.6, 1.0]
    model = snapshot_model(times, [wells(t) for t in times], dynamics="neural", num_steps=20)
    isb.fit(model, dynamics_steps=120, **LEARN).save(tmp_path / "bridge")
    found = isb.load(tmp_path / "bridge").forecast(times=[1.5], seed=0)[0]
    assert (
        isb.metrics.wasserstein(found, wells(1.5))
        < 0.1
        < isb.metrics.wasserstein(wells(0.6), wells(1.5))
    )


def test_the_default_finds_two_wells_with_their_diffusion_although_a_line_comes_close():
    bridge = isb.fit(snapshot_model(range(5), branching(), num_steps=20), **LEARN)
    assert bridge.settings["dynamics"] == "neural"
    close(bridge.posterior["diffusion"].mean(0), 0.3, 0.08)


def test_snapshots_that_no_family_explains_keep_the_assumed_diffusion_and_say_so():
    model = small_model()
    bridge = isb.fit(model, **LEARN)
    assert (list(bridge.posterior), bridge.model.diffusion) == (["memory"], model.diffusion)
    assert "The diffusion is assumed" in str(bridge.summary(num_samples=100))
    with pytest.warns(UserWarning, match="No dynamics were learned"):
        bridge.forecast(times=[4])
    with pytest.raises(ValueError, match="before the forecast begins"):
        bridge.forecast(times=[2])


def test_the_model_shows_its_constants_to_pyro():
    model = isb.BridgeModel(normal([1.0, 0.0], 1e-4), dynamics=spiral, num_steps=4)
    values = {"decay": torch.tensor(0.0001), "turn": torch.tensor(1.0), "noise": torch.tensor(1e-4)}
    close(pyro.poutine.condition(model, values)()[-1], [np.cos(1), np.sin(1)], 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": lambda: (torch.neg, 1.0)}, "returned a tuple"),
        ({"dynamics": lambda x: x}, "program of no arguments"),
        ({"dynamics": "cubic"}, "`dynamics` must be 'brownian'"),
        ({"dynamics": lambda: isb.Dynamics(lambda x, t: x[:, :1])}, "drift of `dynamics` returned"),
        ({"dynamics": lambda: isb.Dynamics(diffusion=-1.0)}, "`diffusion` must be positive"),
        (
            {"dynamics": lambda: isb.Dynamics(None, 1 + pyro.sample("k", dist.Poisson(1.0)))},
            "discrete",
        ),
        (
            {"dynamics": lambda: isb.Dynamics(None, 9 + torch.nn.Linear(1, 2).bias)},
            "new parameters",
        ),
        ({"dynamics": "linear", "diffusion": 1.0}, "`dynamics` and `diffusion`"),
        ({"dynamics": spiral, "reference_drift": torch.add}, "`dynamics` and `reference_drift`"),
    ],
)
def test_bad_dynamics_are_refused_when_the_model_is_built(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small_model(**options)


def test_the_command_forecasts_with_the_users_file(declared, tmp_path, capsys):
    declared[0].save(tmp_path / "bridge.safetensors")
    (tmp_path / "own.py").write_text("from benchmarks.simulated import spiral\n")
    command = ["sample", str(tmp_path), "-n", "3", "--times", "1", "--forecast", "3"]
    assert main(command) == 1
    assert "as --dynamics" in capsys.readouterr().err
    assert main([*command, "--dynamics", f"{tmp_path / 'own.py'}:spiral"]) == 0
    assert [row.split(",")[1] for row in capsys.readouterr().out.split()[1:]] == ["1.0", "3.0"] * 3
