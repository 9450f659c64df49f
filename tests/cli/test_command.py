import gc
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pyro_isb as isb
from pyro_isb.cli import fit, main, results
from tests.support import close, clouds, write_fcs


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A table with dates and a formula for a name. Fits of it are cut short."""
    short = {"warm_start_steps": 30, "steps": 5, "dynamics_steps": 30}
    monkeypatch.setattr(fit, "fit", lambda model, **options: isb.fit(model, **short, **options))
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(clouds(40).flatten(0, 1).numpy(), columns=["=1+1", "b"])
    frame.assign(date=np.repeat(pd.date_range("2024-03-01", periods=4), 40)).to_csv("table.csv")
    return ["fit", "table.csv", "--time", "date", "--particles", "50", "--num-steps", "12"]


def test_the_command_leaves_the_garbage_collector_as_it_was(table):
    before = gc.get_threshold()
    assert main([*table, "--dry-run"]) == 0
    assert (gc.get_threshold(), gc.get_freeze_count()) == (before, 0)


def test_help_does_not_import_torch():
    code = "import sys, pyro_isb.cli as c\ntry: c.main(['fit', '-h'])\n"
    code += "finally: print('torch' in sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "--dry-run" in output
    assert output.endswith("False\n")


def test_fit_then_sample_and_nothing_is_overwritten(table, tmp_path, capsys):
    assert main([*table, "--out", "run", "--iterations", "1"]) == 0
    names = {path.name for path in (tmp_path / "run").iterdir()}
    assert names >= {"bridge.safetensors", "summary.txt", "arviz.nc", "paths.png", "ess.png"}
    saved = (tmp_path / "run" / "bridge.safetensors").read_bytes()

    sample = [
        "sample",
        "run/bridge.safetensors",
        "--times",
        "2024-03-02",
        "3",
        "--out",
        "paths.csv.gz",
    ]
    assert main([*sample, "-n", "200"]) == 0
    paths = pd.read_csv("paths.csv.gz")
    assert list(paths.columns) == ["path", "time", "'=1+1", "b", "date"]
    assert paths.pop("date")[1] == "2024-03-04T00:00:00+00:00"
    close(paths.groupby("time").mean().iloc[:, 1:].to_numpy(), [[1, 1.5], [3, 0]], 0.25)

    capsys.readouterr()
    assert main(sample) == main([*table, "--out", "run"]) == 1
    assert capsys.readouterr().err.count("--overwrite") == 2
    assert (tmp_path / "run" / "bridge.safetensors").read_bytes() == saved
    assert main([*table, "--out", "run", "--resume", "--iterations", "2"]) == 0
    assert isb.load("run/bridge.safetensors").history.iterations == 2


def test_a_dry_run_prints_what_was_read_and_writes_nothing(table, tmp_path, capsys):
    assert main([*table, "--dry-run", "--out", "run", "--columns", "B"]) == 0
    output = capsys.readouterr()
    assert "160 rows, 4 times, columns: b" in output.out
    assert "Plan:\n1. Try the dynamics brownian" in output.out
    assert f"{clouds(40)[1, :, 1].mean():.4f}"[:-1] in output.out
    assert "'=1+1' (not asked for)" in output.err
    assert not (tmp_path / "run").exists()


def test_a_likelihood_comes_from_the_users_file(table, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import pyro\ndef wide(x, y=None):\n"
        "    return pyro.sample('y', pyro.distributions.Normal(x, 50.0).to_event(1), obs=y)\n"
    )
    flags = "--out run --iterations 1 --dynamics brownian --likelihood mine.py:wide"
    assert main([*table, *flags.split()]) == 0
    close(isb.load("run/bridge.safetensors").history.ess(), 50, 0.01)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ([], "--out FOLDER is required"),
        (["--dry-run", "--time", "age"], "name the time column with --time"),
        (["--dry-run", "--likelihood", "cauchy"], "is not gaussian"),
        (["--dry-run", "--likelihood", "poisson"], "Row 2, column '=1+1'"),
        (["--dry-run", "--likelihood", "absent.py:f"], "no such file"),
        (["--out", "run", "--particles", "1000000000000"], "Lower --particles"),
    ],
)
def test_errors_are_one_message_and_a_failing_status(table, capsys, extra, message):
    assert main([*table, *extra]) == 1
    (error,) = [line for line in capsys.readouterr().err.splitlines() if "note:" not in line]
    assert message in error


def test_a_name_is_printed_on_a_console_that_lacks_its_letters(tmp_path, monkeypatch):
    (tmp_path / "table.csv").write_text("time,IFN-γ\n0,1.5\n1,2.5\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["fit", str(tmp_path / "table.csv"), "--dry-run"]) == 0
    assert b"IFN-" in console.buffer.getvalue()


def test_a_fault_in_the_users_code_gives_no_traceback(table, tmp_path, capsys):
    (tmp_path / "mine.py").write_text("def broken():\n    return 1 / 0\n")
    assert main([*table, "--dry-run", "--dynamics", "mine.py:broken"]) == 1
    assert "error: ZeroDivisionError" in capsys.readouterr().err


def test_an_experiment_is_fitted_by_arm_and_sampled_between_its_doses(table, tmp_path, capsys):
    rows = pd.DataFrame(
        {"date": [0, 1] * 80, "dose": np.repeat([1, 3], 80), "run": [1, 1, 2, 2] * 40}
    )
    rows["x"] = rows.date * rows.dose + np.random.default_rng(0).normal(size=160) / 5
    rows.assign(type=np.where(rows.x > 2, "high", "low")).to_csv("table.csv")
    design = ["--condition", "dose", "--replicate", "run", "--shared-start", "--label", "type"]
    assert main([*table, *design, "--out", "run", "--iterations", "0"]) == 0
    for name in ("arms.png", "dose_response.png", "arviz.nc", "arms/2_3/fates.csv"):
        assert (tmp_path / "run" / name).is_file()
    high = pd.read_csv("run/contrasts.csv").set_index("to").loc["high"]
    assert (high.condition, high.against, high.replicates) == (3, 1, 2)
    close(high.difference, 1, 0.1)

    capsys.readouterr()
    assert main(["sample", "run", "--times", "1"]) == 0
    means = pd.read_csv(io.StringIO(capsys.readouterr().out)).groupby("condition").x.mean()
    close(means[[1, 3]].to_numpy(), [1, 3], 0.1)
    assert main(["sample", "run", "--times", "1", "--condition", "2"]) == 0
    close(pd.read_csv(io.StringIO(capsys.readouterr().out)).x.mean(), 2, 0.1)
    assert main(["sample", "run", "--condition", "wt"]) == main(
        [*table, "--shared-start", "--dry-run"]
    )
    assert "the arms are ['1', '3']" in capsys.readouterr().err


def test_a_sheet_of_fcs_files_becomes_arms_and_a_later_failure_loses_nothing(
    table, tmp_path, monkeypatch
):
    random, lines = np.random.default_rng(0), ["file,date,drug"]
    for number, (day, drug) in enumerate([(0, "none"), (1, "../a"), (1, "=b")]):
        rows = pd.DataFrame({"CD4": np.exp(4 + 2 * number + random.normal(size=80) / 4)})
        write_fcs(tmp_path / f"{number}.fcs", rows)
        lines.append(f"{number}.fcs,{day},{drug}")
    (tmp_path / "table.csv").write_text("\n".join(lines))
    command = [*table, "--files", "file", "--condition", "drug", "--transform", "asinh:5"]
    assert main([*command, "--out", "run", "--iterations", "0"]) == 0
    assert {path.parent.name for path in tmp_path.rglob("paths.png")} == {"1_a", "2_b"}
    ends = [
        arm.sample(times=[1], seed=0).log().mean()
        for arm in isb.load("run/bridge.safetensors").values()
    ]
    close(np.array(ends), [6, 8], 0.15)

    monkeypatch.setattr(results, "write_report", lambda *_: 1 / 0)
    assert main([*command, "--out", "run", "--iterations", "0", "--resume"]) == 1
    assert "condition" in (tmp_path / "run" / "summary.txt").read_text()
    assert list(isb.load("run/bridge.safetensors")) == ["../a", "=b"]
