import gc
import os
from pathlib import Path

import arviz  # noqa: F401  # before the workers start, which would race to write its daily stamp
import matplotlib.pyplot as plt
import pyro
import pytest
import torch
from hypothesis import settings

import pyro_isb as isb
from tests.support import QUICK, small_model

plt.switch_backend("Agg")
gc.set_threshold(100_000)  # or the collector walks torch's objects again and again
bytes(30 * 2**20)  # or glibc hands each freed tensor back to the system, as the command explains
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _fresh_state():
    pyro.clear_param_store()
    torch.manual_seed(0)
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def bridge():
    """A sound fit with named coordinates, and plentiful observations at two times."""
    return isb.fit(small_model(), **{**QUICK, "warm_start_steps": 300, "num_particles": 200})


@pytest.fixture(scope="session")
def network_bridge():
    """The same, from the network's own warm start."""
    options = {
        "warm_start_steps": 300,
        "num_particles": 200,
        "network": isb.nn.MLP([2], knots=[1 / 3, 2 / 3]),
    }
    return isb.fit(small_model(), **QUICK | options)


@pytest.fixture
def data_folder():
    return Path(os.environ["PYRO_ISB_DATA"])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that read real data, and skip them where there are none."""
    folder = os.environ.get("PYRO_ISB_DATA")
    is_missing = not folder or not Path(folder, "white_storks.csv").is_file()
    for item in items:
        if "data_folder" in item.fixturenames:
            item.add_marker("data")
        if is_missing and item.get_closest_marker("data"):
            item.add_marker(pytest.mark.skip("PYRO_ISB_DATA does not name the folder of real data"))
