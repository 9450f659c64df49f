import pyro
import pyro.distributions as dist
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb._support import files
from pyro_isb.errors import FormatError
from tests.support import QUICK, OwnNetwork, small_model


def assert_round_trip(bridge, path, **given):
    bridge.save(path)
    loaded = isb.load(path, **given)
    for options in ({}, {"direction": "backward"}, {"times": [0.333]}):
        assert torch.equal(
            loaded.sample(20, seed=1, **options), bridge.sample(20, seed=1, **options)
        )
    assert (loaded.history, loaded.settings) == (bridge.history, bridge.settings)
    return loaded


def test_a_loaded_bridge_samples_and_diagnoses_identically(bridge, tmp_path):
    loaded = assert_round_trip(bridge, tmp_path / "new" / "bridge.safetensors")
    assert loaded.state_names == ("east", "north")
    assert str(loaded.summary(num_samples=100)) == str(bridge.summary(num_samples=100))


@pytest.mark.parametrize(
    "initial",
    [
        torch.distributions.Normal(torch.zeros(2), 1.0),
        dist.Normal(0.0, 1.0).expand([2]).to_event(1),
        dist.Delta(torch.ones(2), event_dim=1),
        dist.Uniform(torch.zeros(2), 1.0),
        dist.MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double() + 0.5),
        dist.MixtureSameFamily(
            dist.Categorical(logits=torch.zeros(2)), dist.Normal(torch.eye(2), 0.1).to_event(1)
        ),
        dist.TransformedDistribution(
            dist.Normal(torch.zeros(2), 1.0), [dist.transforms.ExpTransform()]
        ),
        torch.randn(30, 8, 8),
    ],
    ids=lambda end: type(end).__name__,
)
def test_ends_of_every_kind_are_saved(initial, tmp_path):
    model = isb.BridgeModel(initial, initial, diffusion=lambda t: 1 + t, num_steps=4)
    assert_round_trip(isb.fit(model, **QUICK | {"iterations": 0}), tmp_path / "bridge")


def test_the_users_code_is_asked_for_only_where_it_is_needed(tmp_path):
    def program(x, y=None):
        return pyro.sample("y", dist.Laplace(x, 0.3).to_event(1), obs=y)

    model, path = small_model(program, reference_drift=lambda x, t: -x), tmp_path / "bridge"
    bridge = isb.fit(model, network=OwnNetwork(), **QUICK)
    loaded = assert_round_trip(bridge, path, network=OwnNetwork())
    assert "pass its `likelihood`" in str(loaded.summary(num_samples=100))
    with pytest.raises(ValueError, match="pass `reference_drift`"):
        isb.fit(loaded.model)
    assert_round_trip(loaded, path, network=OwnNetwork())
    whole = isb.load(path, network=OwnNetwork(), likelihood=program)
    assert str(whole.summary(num_samples=100)) == str(bridge.summary(num_samples=100))
    with pytest.raises(ValueError, match="your own OwnNetwork"):
        isb.load(path)
    with pytest.raises(ValueError, match="not like the saved"):
        isb.load(path, network=OwnNetwork(3))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-10], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: b"time,x\n0,1\n1,2\n", "not a saved bridge"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: safetensors.torch.save({"w": torch.ones(1)}), "not a bridge saved by"),
        (lambda data: data.replace(b'format_version\\": 5', b'format_version\\": 9'), "Upgrade"),
    ],
)
def test_bad_files_get_a_clear_error(bridge, tmp_path, damage, message):
    path = tmp_path / "bridge"
    bridge.save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(FormatError, match=message):
        isb.load(path)


def test_a_failed_write_leaves_the_old_file(bridge, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "bridge").write_text("earlier")
    monkeypatch.setattr(files.os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        bridge.save(tmp_path / "bridge")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_saving_over_a_file_keeps_its_mode(bridge, tmp_path):
    path = tmp_path / "private"
    path.touch(0o600)
    bridge.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.fixture(scope="module")
def saved(bridge, tmp_path_factory):
    bridge.save(path := tmp_path_factory.mktemp("saved") / "bridge")
    return path


@settings(max_examples=200)
@given(st.data())
def test_a_change_to_any_byte_is_refused(saved, data):
    content = bytearray(saved.read_bytes())
    header = 8 + int.from_bytes(content[:8], "little")
    place = data.draw(st.integers(0, header) | st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.sampled_from([1, 2, 4]) | st.integers(1, 255))
    saved.with_name("changed").write_bytes(content)
    with pytest.raises(FormatError):
        isb.load(saved.with_name("changed"))


@pytest.mark.parametrize(
    "size", [{"width": 10**6}, {"depth": 10**9}, {"width": 64}, {"event_shape": [10**9]}]
)
def test_a_network_that_the_tensors_do_not_have_is_refused_before_it_is_built(saved, size):
    tensors, content, _ = files.read(saved, "bridge")
    content["network"]["arguments"] |= size
    files.write(saved.with_name("large"), "bridge", tensors, content)
    with pytest.raises(FormatError, match="do not fit its MLP"):
        isb.load(saved.with_name("large"))


def test_no_depth_lets_a_huge_width_be_built(saved, monkeypatch):
    tensors, content, _ = files.read(saved, "bridge")
    content["network"]["arguments"] |= {"width": 10**9, "depth": 0}
    files.write(saved.with_name("large"), "bridge", tensors, content)
    monkeypatch.setattr(isb.nn.MLP, "__init__", lambda *_, **__: pytest.fail("it was built"))
    with pytest.raises(FormatError, match="do not fit its MLP"):
        isb.load(saved.with_name("large"))
