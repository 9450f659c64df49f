"""Fits in other processes: killed, resumed, and shared between two ranks on loopback."""

import multiprocessing
import signal
import socket
import sys
from datetime import timedelta

import pytest
import torch

import pyro_isb as isb
from pyro_isb._support import parallel
from pyro_isb._support.parallel import World
from tests.support import close, run_script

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
if folder.endswith("whole") and os.environ["WORLD_SIZE"] == "2":
    layers = torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 16)
    network = OwnNetwork()
    network.inner = torch.nn.Sequential(*layers)
    normed = isb.fit(small_model(diffusion=0.3), network=network, **QUICK | {"iterations": 0})
    fits = [isb.fit(model, **QUICK) for model in (tracked_model()[0], varied_model())]
    torch.save([item.sample(5, seed=0) for item in (normed, *fits)], f"{folder}/others {rank}")
torch.save((bridge.sample(500, seed=0), bridge.history.ess()), f"{folder}/result {rank}")
"""


ARMS = """
import os, sys, time
from datetime import timedelta
import torch
import pyro_isb as isb
from pyro_isb._support import parallel
from pyro_isb.experiments import fitting
from tests.support import QUICK, normal

if os.environ["RANK"] == "1":  # whose arm ends long after the others would have timed out
    run_plan, waits = fitting.run_plan, [9]
    fitting.run_plan = lambda *a: time.sleep(waits.pop() if waits else 0) or run_plan(*a)
parallel._TIMEOUT = timedelta(seconds=6)
models = {k: isb.BridgeModel(normal([0.0]), normal([float(k)]), num_steps=5) for k in (1, 2, 3)}
arms = isb.fit(isb.Experiment(models), **QUICK | {"progress": True})
paths = torch.stack([bridge.sample(9, seed=0) for bridge in arms.values()])
torch.save(paths, f"{sys.argv[1]}/{os.environ['RANK']} of {os.environ['WORLD_SIZE']}")
"""


def launch(folder, ranks, victim="nobody", script=SCRIPT):
    """Start the ranks in torchrun's environment, but with nothing that would stop one for another.

    They are forked from a server that has done the imports. Return each one's stderr and exit code.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": str(ranks)}
    shared["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    server = multiprocessing.get_context("forkserver")
    server.set_forkserver_preload(["pyro_isb.fitting", "tests.support", "ot"])
    logs = [folder.with_suffix(f".{rank}.log") for rank in range(ranks)]
    processes = [
        server.Process(
            target=run_script, args=(script, [str(folder), victim], shared | {"RANK": str(k)}, log)
        )
        for k, log in enumerate(logs)
    ]
    for process in processes:
        process.start()
    try:
        for process in processes:
            process.join(240)
        return [(log.read_text(), p.exitcode) for log, p in zip(logs, processes, strict=True)]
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


def test_two_ranks_share_out_the_arms_and_give_the_result_of_one(tmp_path):
    outputs = [launch(tmp_path, ranks, script=ARMS) for ranks in (1, 2)]
    assert [code for output in outputs for _, code in output] == [0, 0, 0], outputs
    assert ["arm 2" in output[0][0] for output in outputs] == [True, False]
    for name in ("0 of 2", "1 of 2"):
        assert torch.equal(torch.load(tmp_path / name), torch.load(tmp_path / "0 of 1"))


@pytest.mark.parametrize(
    ("config", "post"), [("cuda:nccl", "cuda:1"), ("cpu:gloo,cuda:nccl", None)]
)
def test_messages_go_where_the_callers_backend_can_send_them(monkeypatch, config, post):
    answers = {"is_initialized": True, "get_backend_config": config, "get_backend": "undefined"}
    for name, answer in (answers | {"get_rank": 1, "get_world_size": 2}).items():
        monkeypatch.setattr(torch.distributed, name, lambda answer=answer: answer)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    assert World.join(torch.device("cpu")).post == (post and torch.device(post))


@pytest.mark.parametrize(("outcome", "message"), [(None, "not done within"), ("failed", "failed")])
def test_a_rank_that_waits_in_vain_for_a_save_raises(monkeypatch, outcome, message):
    store = torch.distributed.HashStore()
    if outcome:
        store.set("pyro_isb/save/1", outcome)
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_rank", lambda: 1)
    monkeypatch.setattr(torch.distributed.distributed_c10d, "_get_default_store", lambda: store)
    monkeypatch.setattr(parallel, "_TIMEOUT", timedelta(seconds=0.1))
    with pytest.raises(RuntimeError, match=message):
        parallel.on_first("save", lambda: None)
