import random
import sys

import numpy as np
import psutil
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import pyro_isb as isb
from pyro_isb.errors import ConvergenceWarning
from pyro_isb.training.loop import Loop
from tests.support import QUICK, OwnNetwork, close, normal, small_model


def draw(bridge):
    return bridge.sample(50, seed=0)


def test_a_seed_fixes_the_fit_and_global_state_is_untouched():
    def state():
        generators = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        flags = (torch.get_num_threads(), torch.is_grad_enabled(), dist.Normal._validate_args)
        return generators, flags, torch.get_default_dtype(), list(pyro.get_param_store())

    before = state()
    options = QUICK | {"keep": "last"}  # since no seed changes the closed form of one Gaussian
    first, again, other = (isb.fit(small_model(), **options | {"seed": s}) for s in (1, 1, 2))
    first.summary(num_samples=100)
    assert torch.equal(draw(first), draw(again))
    assert not torch.equal(draw(first), draw(other))
    assert state() == before


@pytest.mark.parametrize("shape", [(), (2, 3), (1, 9, 8)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_event_shape_and_dtype(shape, dtype):
    start = torch.randn(60, *shape, dtype=dtype)
    seen = isb.Observations([0.5] * 2, start[:2] + 1, likelihood=isb.likelihoods.Gaussian(3.0))
    paths = isb.fit(isb.BridgeModel(start, start + 2, seen, num_steps=6), **QUICK).sample(
        300, seed=0
    )
    assert (paths.shape, paths.dtype) == ((7, 300, *shape), dtype)
    close((paths[-1] - paths[0]).mean(), 2, 0.25)


def test_two_point_masses_give_the_brownian_bridge():
    model = isb.BridgeModel([[0.0]], dist.Delta(torch.tensor([3.0])), diffusion=1.0)
    middle, end = isb.fit(model, **QUICK).sample(5000, times=[0.5, 1], seed=0)
    close(torch.cat([middle.mean(0), middle.var(0), end.mean(0)]), [1.5, 0.25, 3], 0.04)


def test_the_users_network_is_trained_as_a_copy():
    network = OwnNetwork()
    before = nn.utils.parameters_to_vector(network.parameters())
    bridge = isb.fit(small_model(), network=network, **QUICK)
    assert torch.equal(nn.utils.parameters_to_vector(network.parameters()), before)
    for drift in (bridge.forward_drift, bridge.backward_drift):
        assert not torch.equal(nn.utils.parameters_to_vector(drift.network.parameters()), before)


def test_a_start_from_an_earlier_bridge_begins_where_that_ended(bridge):
    seen = isb.Observations([1.37], [[1.3, 1.6]], likelihood=isb.likelihoods.Gaussian(5.0))
    model = isb.BridgeModel(bridge.model.initial, bridge.model.terminal, seen, time_span=(0, 3))
    before = draw(bridge)
    refined = isb.fit(model, initial_drift=bridge, **QUICK)
    close(refined.sample(times=[2.0], seed=0)[0].mean(0), [2, 1.5], 0.2)
    assert torch.equal(draw(bridge), before)


def test_a_start_from_the_reference_keeps_its_bend_and_one_from_zero_does_not():
    model = isb.BridgeModel(
        normal([0.0]), normal([0.0]), diffusion=1.0, reference_drift=lambda x, t: 8 - 16 * t
    )
    for start, height in (("reference", 2), ("zero", 0)):
        bridge = isb.fit(model, initial_drift=start, **QUICK | {"num_particles": 2000})
        close(bridge.sample(times=[0.5], seed=0).mean(), height, 0.15)


@pytest.mark.parametrize("network", [None, OwnNetwork()])
def test_the_cache_is_refreshed_and_kept_within_its_budget(network, monkeypatch):
    caches, run = [], Loop.filter
    monkeypatch.setattr(Loop, "filter", lambda *args: caches.append(run(*args)) or caches[-1])
    isb.fit(small_model(), refresh_every=4, cache_megabytes=0.02, network=network, **QUICK)
    assert len(caches) == 2 * 3
    means = 0 if network is None else caches[0].step_means.nbytes
    assert all(cache.particles.nbytes + means < 20_000 for cache in caches)
    assert caches[0].updates[0].predicted.shape == (64, 2)


def test_a_worse_iteration_is_not_kept_and_ends_the_fit():
    options = QUICK | {"iterations": None, "resampler": lambda x, log_weights: x + 5, "steps": 200}
    harmed = isb.fit(small_model(), **options)
    assert (harmed.history.iterations, harmed.history.best_iteration) == (1, 0)
    assert torch.equal(draw(harmed), draw(isb.fit(small_model(), **QUICK | {"iterations": 0})))


@pytest.mark.parametrize("start", [None, "zero"])
def test_a_diverging_loss_warns_and_leaves_a_usable_result(start):
    with pytest.warns(ConvergenceWarning, match="diverged.*learning_rate"):
        bridge = isb.fit(small_model(), learning_rate=1e6, initial_drift=start, **QUICK)
    assert bridge.history.stopped.startswith("diverged")
    assert draw(bridge).abs().max() < 10


@pytest.mark.parametrize("start", [None, "zero"])
def test_ctrl_c_keeps_the_best_and_resuming_ends_the_same(tmp_path, monkeypatch, start):
    options = QUICK | {"iterations": 2, "keep": "last", "initial_drift": start}
    whole, first = (isb.fit(small_model(), **options | {"iterations": n}) for n in (2, 1))
    run, checkpoint = Loop.half_iteration, tmp_path / "fit.checkpoint"

    def interrupted(loop, iteration, forward):
        run(loop, iteration, forward)
        if (iteration, forward) == (2, False):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Loop, "half_iteration", interrupted)
        with pytest.warns(ConvergenceWarning, match="interrupted.*iteration 1"):
            assert torch.equal(
                draw(isb.fit(small_model(), checkpoint=checkpoint, **options)), draw(first)
            )
    resumed = isb.fit(small_model(), checkpoint=checkpoint, resume=True, **options | {"seed": None})
    assert torch.equal(draw(resumed), draw(whole))
    with pytest.raises(ValueError, match="another fit.*data"):
        isb.fit(small_model(diffusion=2.0), checkpoint=checkpoint, resume=True, **options)
    with pytest.raises(FileExistsError, match="resume=True"):
        isb.fit(small_model(), checkpoint=checkpoint, **options)


@pytest.mark.parametrize(
    "changes",
    [{}, {"likelihood": isb.likelihoods.StudentT(4, 0.2), "reference_drift": lambda x, t: x.sin()}],
)
def test_no_tensor_is_made_on_the_default_device(changes, tmp_path):
    """With another default device, a tensor that does not follow the model's raises an error."""
    model = small_model(num_steps=6, **changes)
    with torch.device("meta"):
        bridge = isb.fit(model, device="cpu", loss="paper", **QUICK)
        isb.fit(model, initial_drift=bridge, **QUICK).save(tmp_path / "bridge")
        found = draw(bridge)
        draw(isb.load(tmp_path / "bridge"))
        smc = isb.ParticleFilter(model, num_particles=50, proposal="guided", ess_threshold=0.5)
        smc.run(0).smooth(5)
    assert torch.equal(found, draw(isb.fit(model, loss="paper", **QUICK)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": -1}, "`iterations`"),
        ({"seed": 1.5}, "`seed`"),
        ({"initial_drift": "zero", "warm_start": True}, "replaces the warm start"),
        ({"initial_drift": "none"}, "'zero' or 'reference'"),
        ({"schedule": lambda iteration: 0.0}, r"schedule\(1\)"),
        ({"network": nn.Linear(2, 2)}, "`network` must map"),
        ({"resume": True}, "needs `checkpoint`"),
        ({"learn_likelihood": True}, "no likelihood has a parameter"),
        ({"num_particles": 10**12}, "GB.*`num_particles`"),
        ({"batch_size": 10**12}, "GB.*`batch_size`"),
    ],
)
def test_bad_options_are_refused_before_any_training(options, message, monkeypatch):
    monkeypatch.delattr(Loop, "run")
    with pytest.raises(ValueError, match=message):
        isb.fit(small_model(), **QUICK | options)


def test_a_model_without_a_terminal_end_cannot_be_fitted():
    with pytest.raises(ValueError, match="`terminal`"):
        isb.fit(isb.BridgeModel([[0.0]]))


def test_schedules_give_the_papers_factors():
    assert isb.schedules.Constant(0.7)(5) == 0.7
    close([isb.schedules.Exponential(0.5, 1.25)(k) for k in (1, 3)], [0.5, 0.78125], 1e-6)
    close([isb.schedules.Bilinear(2, 1, 4)(k) ** 2 for k in (1, 2, 4, 7)], [4, 3, 1, 4], 1e-6)


def test_stages_that_were_cut_short_are_done_again_with_more_time_and_else_still_warn(tmp_path):
    options = QUICK | {"checkpoint": tmp_path / "checkpoint", "resume": True}
    model = small_model(dynamics="linear")
    cut = isb.fit(model, max_seconds=1e-3, **options).settings["cut_short"]
    assert "the descent on the dynamics" in cut
    assert isb.fit(model, max_seconds=1e-3, **options).settings["cut_short"] == cut
    resumed = isb.fit(model, **options)
    assert resumed.settings["cut_short"] == []
    assert torch.equal(resumed.sample(9, seed=0), isb.fit(model, **QUICK).sample(9, seed=0))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux bounds the address space")
def test_a_limit_on_the_address_space_refuses_a_sample_by_name(bridge):
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**29, before[1]))
    try:
        with pytest.raises(isb.errors.TooLargeError, match="Lower `num_samples`"):
            bridge.sample(3_000_000)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
