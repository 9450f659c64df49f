"""pyro-isb beside its peers, its default accuracy, its robustness, and the ablation."""

import os
import subprocess
import sys
import tempfile
import time
from functools import cache, partial

import conditions
import conversion
import hard
import kernels
import lineage
import noise
import numpy as np
import objective
import posteriors
import problems
import real_cells
import real_individuals
import systems
import torch
import verdicts
import workflow
from peers import OTCFM
from problems import Storks, fitted
from report import main, seconds, table

import pyro_isb as isb
from pyro_isb.datasets import embryoid_body, embryoid_body_snapshots, two_circles
from pyro_isb.metrics import wasserstein


def peers(seeds):
    cells = embryoid_body_snapshots()

    def flow_matching(seed):
        flow, start = (
            OTCFM(dict(enumerate(cells)), seed),
            cells[0][torch.randperm(len(cells[0]))[:1000]],
        )
        scores = {f"W2 at {t}": wasserstein(flow.move(start, 0, t), cells[t]) for t in (1, 2, 3, 4)}
        return scores | {"seconds": flow.seconds}

    brownian = partial(embryoid_body, dynamics="brownian")
    rows = {
        "OT-CFM": flow_matching,
        "pyro-isb": fitted(embryoid_body, problems.embryoid_scores),
        "with `dynamics='brownian'`": fitted(brownian, problems.embryoid_scores),
    }
    means = table("Embryoid body", rows, seeds)
    ratios = (
        f"{key} {value / means['OT-CFM'][key]:.2f}" for key, value in means["pyro-isb"].items()
    )
    print("\nOurs / OT-CFM:", ", ".join(ratios))


def command(seeds):
    """The whole command from a fresh process, and beyond a process's time for the same fit."""
    source = problems.data_file("embryoid_body.csv")
    code = "import sys, time, pyro_isb as isb; fit, model = isb.fit, isb.BridgeModel.from_table("
    code += "sys.argv[1]); began = time.perf_counter(); fit(model, seed=int(sys.argv[2]), "
    code += "progress=False); print(time.perf_counter() - began)"
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    blood = problems.data_file("haematopoiesis.h5ad"), "--time", "time_info"
    blood += "--growth", "learn", "--label", "state_info"

    def python(*words):
        line = [sys.executable, *map(str, words)]
        return subprocess.run(line, env=environment, check=True, capture_output=True).stdout

    def whole(seed, *words):
        with tempfile.TemporaryDirectory() as folder:
            flags = ("--out", folder, "--seed", seed, "--quiet")
            return seconds(lambda: python("-m", "pyro_isb", "fit", *words, *flags))

    def measure(seed):
        taken = {"blood": whole(seed, *blood)}
        unit = real_cells.unit(seed)
        taken["embryoid body, beyond the fit"] = whole(seed, source) - float(
            python("-c", code, source, seed)
        )
        return taken | {f"{name} / U": value / unit for name, value in taken.items()}

    table("The command's seconds", {"": measure}, seeds)


def validation(seeds):
    """The README's table."""

    @cache
    def validated(seed):
        began = time.perf_counter()
        scores = isb.validate(embryoid_body(), seed=seed, progress=False)
        return scores, (time.perf_counter() - began) / 3

    def measure(method, seed):
        rows = validated(seed)[0].loc[lambda rows: rows.method == method]
        scores = {f"W1 at {row.time:g}": row.w1 for row in rows.itertuples()}
        return scores | {"variance": rows.variance.mean(), "seconds a time": validated(seed)[1]}

    methods = ("bridge", "transport", "pooled", "previous", "floor")
    table("Left-out times of the embryoid body", {k: partial(measure, k) for k in methods}, seeds)


def leave_one_out(seeds):
    cells = embryoid_body_snapshots()

    def flow_matching(seed):
        scores = {}
        for t in (1, 2, 3):
            flow = OTCFM({k: cloud for k, cloud in enumerate(cells) if k != t}, seed)
            scores[f"W1 at {t}"] = wasserstein(flow.move(cells[t - 1], t - 1, t), cells[t], p=1)
        return scores | {"mean": np.mean(list(scores.values()))}

    rows = {
        "pyro-isb": problems.leave_one_out_scores,
        "pyro-isb, `smooth_mean=False`": partial(problems.leave_one_out_scores, smooth_mean=False),
        "OT-CFM": flow_matching,
    }
    table("Leave one time out", rows, seeds)


def accuracy(seeds):
    storks, row = Storks(), partial(fitted, timed=False)
    rows = {
        "storks": row(storks.model, storks.scores),
        "storks, no observations": row(partial(storks.model, observed=False), storks.scores),
        "two circles": row(two_circles, problems.circles_scores),
        "two circles, default noises": row(
            partial(two_circles, diffusion=None, likelihood=None), problems.circles_scores
        ),
    }
    for name, dimensions, settings in (
        ("shift by 10", 2, {}),
        ("the same, reference drift −x", 2, {"decay": 1.0}),
        ("50 dimensions, shift by 2", 50, {"shift": 2.0}),
    ):
        model = partial(problems.gaussian_model, dimensions, **settings)
        rows[name] = row(model, partial(problems.gaussian_errors, **settings))
    rows["50 dimensions, through 1,000 observations"] = problems.detour_scores
    table("Default accuracy", rows, seeds)


def robustness(seeds):
    """Each score as a ratio to the default fit's, with the same seed."""
    storks = Storks()

    def cells_score(bridge, seed, scale=1.0, shift=0.0, clock=1.0):
        paths = (bridge.sample(times=clock * np.arange(1, 5), seed=seed) - shift) / scale
        return np.mean(list(map(wasserstein, paths, embryoid_body_snapshots()[1:])))

    def storks_score(bridge, seed, *units):
        return Storks(*units).scores(bridge, seed)["mean W2"]

    def benes_score(bridge, seed, scale=1.0, shift=0.0, clock=1.0):
        middle = (bridge.sample(times=[6 * clock], seed=seed)[0] - shift) / scale
        return wasserstein(middle, isb.datasets.benes_samples(6.0, 5000))

    def ratios(make_model, score, make_other):
        def measure(seed):
            bridge = problems.timed_fit(make_model(), seed=seed)[0]
            longer = problems.timed_fit(
                make_model(), seed=seed, iterations=3 * bridge.history.iterations
            )[0]
            other, base = problems.timed_fit(make_other(), seed=seed)[0], score(bridge, seed)
            return {
                "other units": score(other, seed, *UNITS) / base,
                "three times the iterations": score(longer, seed) / base,
            }

        return measure

    instrument, benes = isb.likelihoods.Gaussian(0.7 * UNITS[0]), problems.benes_model
    rows = {
        "embryoid body": ratios(embryoid_body, cells_score, lambda: _rescaled(embryoid_body())),
        "storks": ratios(storks.model, storks_score, Storks(*UNITS).model),
        "Beneš": ratios(benes, benes_score, lambda: _rescaled(benes(), instrument, 1.0)),
    }
    table("Robustness", rows, seeds)


UNITS = (1000.0, 10_000.0, 365.0)  # scale, shift, clock


def _rescaled(model, likelihood=None, diffusion=None):
    (scale, shift, clock), (seen,) = UNITS, model.observations
    return isb.BridgeModel(
        scale * model.initial + shift,
        scale * model.terminal + shift,
        isb.Observations(clock * seen.times, scale * seen.values + shift, likelihood=likelihood),
        time_span=[clock * time for time in model.time_span],
        diffusion=diffusion and diffusion * scale / clock**0.5,
        num_steps=model.num_steps,
    )


def ablation(seeds):
    """Pooling rules are compared where they act: from a zero drift, with g = 1."""

    def cells(bridge, seed):
        return {"cells: mean W2": np.mean(list(problems.embryoid_scores(bridge, seed).values()))}

    def benes(bridge, seed):
        scores = problems.benes_scores(bridge, seed)
        share = scores["upper mode"]
        return {"Beneš: W2": scores["W2, middle"], "Beneš: smaller mode": min(share, 1 - share)}

    def both(cell_settings=None, pooling=None, **options):
        plentiful = partial(embryoid_body, pooling=pooling, **cell_settings or {})
        sparse = partial(problems.benes_model, pooling=pooling)
        parts = [
            fitted(plentiful, cells, False, **options),
            fitted(sparse, benes, False, **options),
        ]
        return lambda seed: parts[0](seed) | parts[1](seed)

    cold = {"initial_drift": "zero", "iterations": 4}
    wide = {"diffusion": 1.0, "likelihood": isb.likelihoods.Gaussian(0.3)}
    rows = {
        "both (the default)": both(),
        "warm start alone": both(iterations=0),
        "filter iterations alone": both(**cold),
        "warm start, then two iterations": both(iterations=2, keep="last"),
        "the same with `loss='paper'`": both(iterations=2, keep="last", loss="paper"),
    }
    rules = isb.pooling
    for rule in (rules.Population(), rules.NearestKernel(1), rules.NearestSum(10), rules.Product()):
        rows[f"from zero, g = 1, `{rule}`"] = both(wide, rule, **cold)
    table("Ablation", rows, seeds)


if __name__ == "__main__":
    timed = [peers, command, kernels.resampler, kernels.particle_filter, kernels.training_step]
    sections = [
        *real_cells.SECTIONS,
        *objective.SECTIONS,
        *systems.SECTIONS,
        *posteriors.SECTIONS,
        *workflow.SECTIONS,
        *noise.SECTIONS,
        *lineage.SECTIONS,
        *conversion.SECTIONS,
        *real_individuals.SECTIONS,
        *conditions.SECTIONS,
        *hard.SECTIONS,
        *verdicts.SECTIONS,
        *timed,
        kernels.profile,
        validation,
        leave_one_out,
        accuracy,
        robustness,
        ablation,
    ]
    main(__doc__, {section.__name__: section for section in sections})
