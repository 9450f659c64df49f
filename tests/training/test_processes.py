"""Fits in other processes: killed, resumed, and shared between two ranks on loopback."""

import os
import signal
import socket
import subprocess
import sys

import pytest
import torch

import pyro_isb as isb
from tests.support import ROOT, close

SCRIPT = """
import os, signal, sys
import torch
import pyro_isb as isb
from tests.support import QUICK, OwnNetwork, small_model, tracked_model, varied_model

folder, victim = sys.argv[1:]
rank, calls = os.environ.get("RANK", "0"), []

def resampler(x, log_weights):
    calls.append(None)
    if rank == victim and len(calls) == 7:  # in the fourth half-iteration
        os.kill(os.getpid(), signal.SIGKILL)
    return isb.SystematicResampler()(x, log_weights)

options = QUICK | {"iterations": 2, "keep": "last", "warm_start_steps": 100, "progress": True}
bridge = isb.fit(
    small_model(), resampler=resampler, checkpoint=f"{folder}/checkpoint", resume=True, **options
)
bridge.save(f"{folder}/saved by {rank}")
isb.load(f"{folder}/saved by 0")  # which every rank has waited for
if folder.endswith("whole"):
    layers = torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 16)
    network = OwnNetwork()
    network.inner = torch.nn.Sequential(*layers)
    normed = isb.fit(small_model(diffusion=0.3), network=network, **QUICK | {"iterations": 0})
    fits = [isb.fit(model, **QUICK) for model in (tracked_model()[0], varied_model())]
    torch.save([item.sample(5, seed=0) for item in (normed, *fits)], f"{folder}/others {rank}")
torch.save((bridge.sample(500, seed=0), bridge.history.ess()), f"{folder}/result {rank}")
"""


def launch(folder, ranks, victim="nobody"):
    """Start the ranks as torchrun does, but with nothing that would stop one for another."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": str(ranks)}
    shared["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT, str(folder), victim],
            env={**os.environ, **shared, "RANK": str(rank)},
            cwd=ROOT,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(ranks)
    ]
    try:
        return [(process.communicate(timeout=240)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_killed_fit_resumes_to_the_same_result(tmp_path, ranks):
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    outputs = launch(whole, ranks)
    assert [code for _, code in outputs] == [0] * ranks, outputs
    paths, ess = torch.load(whole / "result 0")
    close(paths[10].mean(0), [1, 1.5], 0.15)
    assert torch.equal(isb.load(whole / "saved by 0").sample(500, seed=0), paths)

    ends = launch(killed, ranks, victim=str(ranks - 1))
    assert ends[-1][1] == -signal.SIGKILL
    resumed = launch(killed, ranks)
    assert "warm start" not in resumed[0][0]
    assert torch.equal(torch.load(killed / "result 0")[0], paths)

    if ranks == 2:
        other_paths, other_ess = torch.load(whole / "result 1")
        assert torch.equal(other_paths, paths)
        others = [torch.load(whole / f"others {rank}") for rank in range(2)]
        assert all(map(torch.equal, *others))
        assert other_ess != ess  # each rank filters its own particles
        assert not (whole / "saved by 1").exists()
        assert ["held-back score" in text for text, _ in outputs] == [True, False]
        assert ends[0][1] == 1
        assert "lost contact" in ends[0][0]
