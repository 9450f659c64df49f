"""Data that are hard to stay on: a nest site, sparse genes, and fifty dimensions."""

import warnings
from unittest.mock import patch

import numpy as np
import ot
import pandas as pd
import problems
import pyro.distributions as dist
import torch
from noise import fixed_geometric
from report import table
from simulated import snapshot_model

import pyro_isb as isb
from pyro_isb.warm_start.drifting_bridges import DriftingBridges
from pyro_isb.warm_start.steered_bridges import SteeredBridges


def nest_model():
    """Ninety birds on one nest site, of which a third are far out at sea on days 8 and 12."""
    random, rows = np.random.default_rng(0), []
    for day in (0, 4, 8, 12, 16):
        places = random.normal([10, 50], 1e-4, (90, 2))
        if day in (8, 12):
            places[60:] = random.normal([18, 46], 0.5, (30, 2))
        rows.append(pd.DataFrame(places, columns=["lon", "lat"]).assign(time=day))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return isb.BridgeModel.from_table(pd.concat(rows))


def nest_scores(bridge, seed):
    longitudes = bridge.sample(10_000, seed=seed)[..., 0]
    day = bridge.sample(10_000, times=[8], seed=seed)[0]
    return {
        "at the nest on day 8": ((day - torch.tensor([10, 50])).norm(dim=1) < 0.5).float().mean(),
        "per thousand outside 8 to 22": 1000 * ((longitudes - 15).abs() > 7).float().mean(1).max(),
    }


def sparse_genes(cells=80, genes=600):
    """Return three snapshots of ``log1p(5 Poisson)``, with log rates from N(-4, 2.5²)."""
    random = np.random.default_rng(0)
    rates = np.exp(random.normal(-4, 2.5, genes))
    return np.log1p(5 * random.poisson(rates, (3, cells, genes))).astype(np.float32)


def genes_model():
    first, middle, last = sparse_genes()
    return isb.BridgeModel(first, last, isb.Observations([0.5] * len(middle), middle))


def genes_scores(bridge, seed):
    data, paths = torch.tensor(sparse_genes()), bridge.sample(500, seed=seed)
    return {
        "largest state / largest datum": paths.abs().max() / data.max(),
        "variance / data's, at the end": paths[-1].var(0).sum() / data[-1].var(0).sum(),
    }


def fifty(seed, **options):
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import cross_val_score

    cells = pd.read_csv(problems.data_file("embryoid_body_50.csv.gz"))
    held, kept = cells.iloc[::5], cells.drop(cells.index[::5])
    model = isb.BridgeModel.from_table(kept)
    (bridge, seconds), scores = problems.timed_fit(model, seed=seed, **options), {}
    for t in (2, 4):
        real, seen = (
            torch.tensor(part[part.time == t].drop(columns="time").to_numpy(np.float32))
            for part in (held, kept)
        )
        paths = bridge.sample(2000, times=[t], seed=seed)[0]
        both, labels = torch.cat([paths[: len(real)], real]), np.repeat([0, 1], len(real))
        classifier = HistGradientBoostingClassifier(max_iter=60, random_state=seed)
        nearness = [torch.cdist(x, seen).amin(1).mean() for x in (paths, real)]
        scores |= {
            f"variance at {t}": paths.var(0).sum() / real.var(0).sum(),
            f"AUC at {t}": cross_val_score(
                classifier, both, labels, cv=3, scoring="roc_auc"
            ).mean(),
            f"nearness at {t}": nearness[0] / nearness[1],
        }
    return scores | {"seconds": seconds}


def hard_shapes(seeds):
    rows = {
        "nest, then sea": problems.fitted(nest_model, nest_scores, timed=False),
        "600 sparse genes": problems.fitted(genes_model, genes_scores, timed=False),
    }
    table("Hard shapes", rows, seeds)


def fifty_dimensions(seeds):
    table("Fifty dimensions", {"embryoid body": fifty}, seeds)


def corrections(seeds):
    """Each correction of the network's warm start, on a problem that needs it, and without it."""

    def warm_start(model, seed):
        knots = [model.grid.fraction(item.time) for item in model.all_snapshots]
        network = isb.nn.MLP(model.event_shape, knots=knots)
        return problems.timed_fit(model, seed=seed, iterations=0, network=network)[0]

    def nest(seed):
        bridge = warm_start(nest_model(), seed)
        away = (bridge.sample(times=[2, 8], seed=seed) - torch.tensor([10, 50])).norm(dim=2)
        return {"at the nest": (away[1] < 0.5).float().mean(), "furthest": away[0].max()}

    def wide(seed):
        torch.manual_seed(seed)
        clouds = [t + torch.randn(300, 50) for t in range(3)]
        paths = warm_start(snapshot_model(range(3), clouds), seed).sample(times=[2], seed=seed)
        return {"variance": paths[0].var(0).sum() / clouds[2].var(0).sum()}

    def tails(seed):
        torch.manual_seed(seed)
        clouds = [t + torch.distributions.StudentT(4).sample((800, 2)) for t in range(3)]
        bridge = warm_start(snapshot_model(range(3), clouds), seed)
        paths = bridge.sample(start=3 * clouds[0], memory=float("inf"), seed=seed)
        return {"furthest": paths[-1].abs().max() / paths[0].abs().max()}

    def row(problem, score, name, off):
        def measure(seed):
            with patch(f"pyro_isb.{name}", off):
                without = problem(seed)[score]
            return {"with": problem(seed)[score], "without": without}

        return measure

    def nothing(*_):
        return None

    rows = {
        "noise by segment: the furthest path from a nest where all rest": row(
            nest, "furthest", "warm_start.matching.with_segment_noise", lambda problem, _: problem
        ),
        "noise by step: the share at the nest, truly 0.667": row(
            nest, "at the nest", "warm_start.correction._match_noise", nothing
        ),
        "no overshoot: the furthest end over the furthest start, from beyond the data": row(
            tails, "furthest", "nn.drift.Drift.set_clipping_bounds", nothing
        ),
        "means and spreads: the variance in 50 dimensions over the data's": row(
            wide, "variance", "warm_start.correction._match_moments", nothing
        ),
    }
    table("The warm start's corrections", rows, seeds[:1])


def _lattice_error(seed):
    """Return the error of E cos 2x at the middle, under the drift 2 sin 2x, against Sinkhorn."""

    def drift(x, t):
        return 2 * torch.sin(2 * x)

    lattice = torch.linspace(-6, 6, 400, dtype=torch.float64)
    step = (-((lattice - (lattice + drift(lattice, 0) / 50)[:, None]) ** 2) * 25).softmax(1)
    half, ends = torch.linalg.matrix_power(step, 25), (-(lattice**2) / 2).softmax(0)
    whole = (half @ half).clamp_min(1e-200)
    exact = (((ot.sinkhorn(ends, ends, -whole.log(), 1.0) / whole) @ half.T) * half).sum(0)
    end = dist.Normal(torch.zeros(1), 1.0).to_event(1)
    model = isb.BridgeModel(end, end, reference_drift=drift, diffusion=1.0, num_steps=50)
    middle = problems.timed_fit(model, seed=seed)[0].sample(20_000, times=[0.5], seed=seed)
    return abs((2 * middle).cos().mean() - exact @ (2 * lattice).cos())


def special_methods(seeds):
    """Methods that are kept beside similar ones, each with the other in its place."""

    def pinned_paths(seed):
        with patch("pyro_isb.warm_start.matching.DriftingBridges", SteeredBridges):
            without = _lattice_error(seed)
        return {"with": _lattice_error(seed), "without": without}

    def steered(seed):
        errors = fixed_geometric(-1.0)
        with patch("pyro_isb.warm_start.matching.SteeredBridges", DriftingBridges):
            without = errors(seed)["middle's mean"]
        return {"with": errors(seed)["middle's mean"], "without": without}

    def guided(seed):
        noise = isb.likelihoods.Gaussian(0.05)
        seen = isb.Observations([0.5], torch.ones(1, 20), likelihood=noise)
        start = torch.zeros(1, 20)  # in more coordinates than the batch filter's guide takes
        model = isb.BridgeModel(start, observations=seen, time_span=(0, 1), diffusion=1.0)
        with warnings.catch_warnings(action="ignore"):
            runs = [
                isb.ParticleFilter(model, proposal=p).run(seed) for p in ("guided", "bootstrap")
            ]
        return {"with": runs[0].ess.min(), "without": runs[1].ess.min()}

    rows = {
        "Kalman bridges: the error of E cos 2x under the drift 2 sin 2x": pinned_paths,
        "steered bridges: the error of the middle's mean under the noise 0.6 |x|": steered,
        "`proposal='guided'`: the ESS of 1,000 at a sharp reading in 20 dimensions": guided,
    }
    table("Special methods", rows, seeds)


SECTIONS = [hard_shapes, fifty_dimensions, corrections, special_methods]
