"""Dynamical systems with known equations, and the sections on learned dynamics."""

from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from problems import data_file, posterior_only, timed_fit
from report import table
from simulated import linear_system, rotation, simulate, snapshot_model

import pyro_isb as isb
from pyro_isb.metrics import wasserstein


def lotka_volterra(x, rates):
    prey, predator = x.unbind(-1)
    meals = prey * predator
    return torch.stack(
        [rates[0] * prey - rates[1] * meals, rates[2] * meals - rates[3] * predator], -1
    )


def repressilator(x, rates, repressor=None):
    repressor = (x if repressor is None else repressor).roll(1, -1).clamp_min(1e-6)
    return rates[0] / (1 + (repressor / rates[1]) ** rates[2]) - rates[3] * x


def hidden_proteins(x, rates):
    genes, proteins = x[:, :3], x[:, 3:]
    made = rates[4] * genes - rates[5] * proteins
    return torch.cat([repressilator(genes, rates, proteins), made], 1)


# The file, the equations, the true constants where they are known, and the priors' medians.
SYSTEMS = {
    "Lotka-Volterra": ("lotka_volterra", lotka_volterra, [1, 0.4, 0.1, 0.4], [0.4, 1, 0.3, 1]),
    "repressilator": ("repressilator", repressilator, [10, 1, 3, 1], [4, 2, 1.4, 0.4]),
    "hidden proteins": ("repressilator_hidden", hidden_proteins, [], [4, 2, 1.4, 0.4, 2.2, 0.45]),
}


def declared(equations, medians):
    def program():
        rates = pyro.sample("rates", dist.LogNormal(torch.tensor(medians).log(), 1.0).to_event(1))
        noise = pyro.sample("noise", dist.LogNormal(-2.0, 1.0))
        return isb.Dynamics(lambda x, t: equations(x, rates), noise)

    return program


def system_scores(name, given, seed):
    file, equations, truth, medians = SYSTEMS[name]
    rows = pd.read_csv(data_file(f"systems/{file}.csv"))
    seen, between, future = (
        rows[rows.role == role].drop(columns="role") for role in ("fit", "between", "future")
    )
    dynamics, size = declared(equations, medians) if given else None, rows.shape[1] - 2
    model = isb.BridgeModel.from_table(seen, dynamics=None if not truth else dynamics)
    if given and not truth:
        torch.manual_seed(seed)
        start = torch.cat([model.initial, 0.1 * torch.rand_like(model.initial)], 1)
        later, genes = (
            seen[seen.time > 0],
            isb.likelihoods.Gaussian(0.03, transform=torch.eye(3, 6)),
        )
        readings = isb.Observations(later.time, later.iloc[:, 1:], likelihood=genes)
        model = isb.BridgeModel(start, isb.Free(6), readings, time_span=(0, 9), dynamics=dynamics)
    bridge, seconds = timed_fit(model, seed=seed)
    times = between.time.unique()
    paths = bridge.sample(200, times=times, seed=seed)[..., :size]
    errors = [
        wasserstein(x, between[between.time == t].iloc[:, 1:])
        for x, t in zip(paths, times, strict=True)
    ]
    scores = {"between": np.mean(errors)}
    for label, start_time in (("forecast", None), ("from the first snapshot", 0)):
        x = bridge.forecast(200, times=[10], start_time=start_time, seed=seed)[0, :, :size]
        scores[label] = wasserstein(x, future.iloc[:, 1:])
    if given and truth:
        found = bridge.posterior["rates"].mean(0)
        scores["worst constant"] = (found / torch.tensor(truth) - 1).abs().max()
    return scores | {"seconds": seconds}


def systems(seeds):
    rows = {name: partial(system_scores, name, True) for name in SYSTEMS}
    table("Given the equations", rows, seeds)


def no_hint(seeds):
    def turning(seed):
        torch.manual_seed(seed)
        times = np.arange(5) * 1.5
        bridge, _ = timed_fit(snapshot_model(times, rotation(times)), seed=seed)
        paths = bridge.sample(1000, times=times[:-1] + 0.75, seed=seed)
        return {"W2": np.mean(list(map(wasserstein, paths, rotation(times[:-1] + 0.75, 1000))))}

    def individual(seed):
        torch.manual_seed(seed)
        times = np.arange(5) / 2
        clouds = [simulate(torch.neg, 1.0, 3 + 0.3 * torch.randn(1000, 2), t) for t in times]
        bridge, _ = timed_fit(snapshot_model(times, clouds), seed=seed)
        now = clouds[2][:500]
        paths = bridge.sample(200 * 500, start=now, start_time=1, times=[2], seed=seed)
        low, high = paths.view(200, 500, 2).quantile(torch.tensor([0.05, 0.95]), 0)
        later = simulate(torch.neg, 1.0, now, 1.0)
        held = ((low < later) & (later < high)).float().mean()
        return {"held by 90% intervals": held, "g": np.mean(bridge.settings["diffusion"])}

    rows = {name: partial(system_scores, name, False) for name in SYSTEMS}
    table("With no hint", rows | {"rotation": turning, "one individual": individual}, seeds)


def _coverage(noise, _):
    """Fit a hundred data sets of a declared linear system."""
    held, errors, widths = [], [], []
    for seed in range(100):
        model, truth = linear_system(seed, noise)
        posterior = posterior_only(model, seed)
        draws = torch.stack([posterior[name] for name in truth], 1)
        low, high = draws.quantile(torch.tensor([0.05, 0.95]), 0)
        values = torch.tensor(list(truth.values()))
        held.append((low < values) & (values < high))
        errors.append(draws.mean(0) - values)
        widths.append(draws.std(0))
    ratios = torch.stack(widths).mean(0) / torch.stack(errors).square().mean(0).sqrt()
    shares = torch.stack(held).float().mean(0)
    return dict(zip(truth, shares, strict=True)) | {
        "all": shares.mean(),
        "width / error, least": ratios.min(),
        "most": ratios.max(),
    }


def coverage(seeds):
    table("Coverage of 90% intervals", {"states": partial(_coverage, None)}, seeds[:1])


def coverage_through_noise(seeds):
    table("Coverage of 90% intervals", {"through noise 0.3": partial(_coverage, 0.3)}, seeds[:1])


SECTIONS = [systems, no_hint, coverage, coverage_through_noise]
