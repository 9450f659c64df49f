import functools
import hashlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pooch
import pytest
import torch

import pyro_isb as isb
from pyro_isb import datasets
from pyro_isb.datasets import embryoid
from tests.support import close

GENERATED = ["benes", "flyway", "s_curve", "shifted_gaussians", "two_circles", "two_moons"]


@pytest.mark.parametrize("name", GENERATED)
def test_generated_problems_are_repeatable_and_can_drop_their_observations(name):
    make, before = getattr(datasets, name), torch.get_rng_state()
    assert torch.equal(make().observations[0].values, make().observations[0].values)
    assert make(observed=False, diffusion=3.0).snapshots == {}
    assert torch.equal(torch.get_rng_state(), before)


def test_the_benes_marginal_is_that_of_its_sde():
    model = isb.BridgeModel(
        [[0.0]], time_span=(0, 3), diffusion=1.0, reference_drift=lambda x, t: x.tanh()
    )
    simulated = isb.ParticleFilter(model, num_particles=20_000).run(0).particles[-1]
    close(simulated.abs().mean(), datasets.benes_samples(9.0, 20_000).abs().mean(), 0.06)
    lattice = torch.linspace(-15, 15, 3001)
    density = datasets.benes_log_density(lattice, 3.0).exp() * 0.01
    close(density.sum(), 1, 1e-3)
    close(density @ lattice.abs(), simulated.abs().mean(), 0.06)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve four small stand-in files on loopback, with their hashes as the expected ones."""
    served = tmp_path / "served"
    served.mkdir()
    contents = [
        torch.zeros(4, 5),
        torch.randn(6, 5),
        torch.tensor([1.0, 2, 3] * 2),
        torch.ones(3, 5),
    ]
    for name, tensor in zip(list(embryoid._SHA256), contents, strict=True):
        torch.save(tensor, served / name)
        monkeypatch.setitem(
            embryoid._SHA256, name, hashlib.sha256((served / name).read_bytes()).hexdigest()
        )
    monkeypatch.delenv("PYRO_ISB_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    handler = functools.partial(SimpleHTTPRequestHandler, directory=served)
    with HTTPServer(("127.0.0.1", 0), handler) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield served, f"http://127.0.0.1:{http.server_port}/"
        http.shutdown()


def test_the_download_is_cached(server):
    served, url = server
    assert [len(cells) for cells in datasets.embryoid_body_snapshots(url=url)] == [4, 2, 2, 2, 3]
    (served / "init_dist.pkl").unlink()
    assert [item.time for item in datasets.embryoid_body(url=url, leave_out=2).all_snapshots] == [
        1,
        3,
    ]


def test_a_changed_file_is_refused(server, monkeypatch):
    served, url = server
    (served / "init_dist.pkl").write_bytes(b"other")
    with pytest.raises(ValueError, match="SHA256"):
        datasets.embryoid_body(url=url)
    monkeypatch.setenv("PYRO_ISB_DATA", str(served))
    with pytest.raises(ValueError, match="wrong SHA-256"):
        datasets.embryoid_body(url=url)


def test_a_failed_download_says_what_to_put_where(server):
    with pytest.raises(OSError, match=r"Put init_dist\.pkl.*PYRO_ISB_DATA"):
        datasets.embryoid_body(url=server[1] + "absent/")


@pytest.mark.usefixtures("data_folder")
def test_the_real_cells_are_all_read():
    cells = datasets.embryoid_body_snapshots()
    assert list(map(len, cells)) == [2381, 4163, 3278, 3665, 3332]


def test_the_movebank_export_is_read_as_degrees_and_days(data_folder):
    with pytest.warns(UserWarning, match="days since 2018-07-30"):
        model = isb.BridgeModel.from_table(data_folder / "white_storks.csv", time="timestamp")
    assert model.state_names == ("location-long", "location-lat")
    close(model.time_span, [0, 61.67], 0.01)
