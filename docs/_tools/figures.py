"""Draw the figures of the manual's pages: `make figures`. The tutorials draw their own."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import pyro_isb as isb

DOCS = Path(__file__).parents[1]
BLUE, RED = "#3d7ea6", "#d1495b"


def save(path):
    plt.savefig(path, dpi=90)
    plt.close("all")


def examples():
    """Run each example that an image follows, and save its figure as that image."""
    pattern = re.compile(r"^```python\n((?:(?!```).)*)```\n\n!\[[^]]*\]\((.*?)\)", re.M | re.S)
    for code, image in pattern.findall((DOCS / "start.md").read_text(encoding="utf-8")):
        torch.manual_seed(0)
        exec(code, {})
        save(DOCS / image)


def blood():
    """The README's picture of fates, and the example of a report."""
    adata = isb.datasets.haematopoiesis()
    model = isb.BridgeModel.from_anndata(adata, "time_info", growth="learn", label="state_info")
    bridge, types = isb.fit(model, seed=0, progress=False), {"label": "state_info"}
    validation = isb.validate(model, seed=0, progress=False)
    bridge.report(DOCS / "example_report.html", adata, validation=validation, **types)
    axes = plt.subplots(1, 2, figsize=(12, 4.4), layout="constrained")[1]
    isb.plot.streams(bridge, adata, ax=axes[0], **types)
    days = [{"start_time": day, "end_time": day + 2, "of": "population"} for day in (2, 4)]
    isb.plot.flows([bridge.transitions(adata, **types, **span) for span in days], ax=axes[1])
    axes[1].set_xlabel("day")
    save(DOCS / "figures" / "blood.png")


def method():
    """One problem under the reference, with its two ends, through the filter, and solved."""
    torch.manual_seed(0)
    start, end = 0.3 * torch.randn(500, 1), 2 + 0.3 * torch.randn(500, 1)
    noise, once = isb.likelihoods.Gaussian(0.25), isb.pooling.Product()
    seen = isb.Observations([0.5], [[-0.5]], likelihood=noise, pooling=once)
    model = isb.BridgeModel(start, end, seen, diffusion=1.5)
    plain = isb.fit(isb.BridgeModel(start, end, diffusion=1.5), seed=0, progress=False)
    solved = isb.fit(model, seed=0, progress=False)
    reference = isb.ParticleFilter(isb.BridgeModel(start, diffusion=1.5), num_particles=60).run(0)
    panels = {
        "1. the reference": (reference.times, reference.particles),
        "2. the Schrödinger bridge": (plain.times, plain.sample(60, seed=0)),
        "3. one pass of the filter": (
            (result := plain.filter(seen, num_particles=60, seed=0)).times,
            result.particles,
        ),
        "4. the smoothing bridge": (solved.times, solved.sample(60, seed=0)),
    }
    axes = plt.subplots(2, 2, figsize=(9, 5.6), sharex=True, sharey=True, layout="constrained")[1]
    for ax, (title, (times, paths)) in zip(axes.flat, panels.items(), strict=True):
        ax.plot(times, paths[..., 0], color=BLUE, alpha=0.3, linewidth=0.7)
        ax.scatter(np.repeat([0, 1], 80), torch.cat([start[:80], end[:80]]), 6, "black", zorder=3)
        ax.errorbar(0.5, -0.5, 0.5, fmt="o", color=RED, zorder=3)
        ax.set(title=title, xlabel="time", ylabel="state")
        ax.label_outer()
    save(DOCS / "figures" / "method.png")


def _course(draw, likelihood=None, pooling=None, **options):
    """Return the model of three snapshots, ``draw(t)`` for t = 0, 1 and 2."""
    middle = draw(1)
    seen = isb.Observations([1.0] * len(middle), middle, likelihood=likelihood, pooling=pooling)
    return isb.BridgeModel(draw(0), draw(2), seen, time_span=(0, 2), **options)


def _cloud(t):
    return 2 * t + 0.5 * torch.randn(400, 1)


def _groups(upper, distance=6.0):
    return 0.4 * torch.randn(400, 1) + distance * (torch.arange(400) < 400 * upper)[:, None]


def _wrong_equation():
    return isb.Dynamics(lambda x, t: -x, diffusion=0.5)


def _series_with_a_wild_reading():
    values = torch.linspace(0, 1, 12)[:, None].index_fill(0, torch.tensor(6), 6.0)
    noise, once = isb.likelihoods.Gaussian(0.1), isb.pooling.Product()
    seen = isb.Observations(torch.arange(12), values, likelihood=noise, pooling=once)
    walk = lambda: isb.Dynamics(diffusion=0.1)  # noqa: E731
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, dynamics=walk)


def spoiled_fits():
    """Return, by the warning that it must raise, a model and the options of its fit."""
    noise, nearest = isb.likelihoods.Gaussian, isb.pooling.NearestKernel(1)
    cold, warm = {"initial_drift": "zero", "iterations": 1, "steps": 100}, {"iterations": 0}

    def fork(t):
        return _groups(0.5, 7.0 * (t == 1)) - 1.5 * (t == 1)

    def limited(t):
        return _cloud(t / 4).index_fill(0, torch.arange(200), 7.0)

    return {
        "end missed": (_course(_cloud, diffusion=0.3), cold),
        "mode lost": (_course(fork, noise(0.2), nearest, diffusion=1.0), cold | {"iterations": 3}),
        "paths too narrow": (_course(_cloud, noise(0.3), isb.pooling.Product()), warm),
        "paths too wide": (_course(_cloud, diffusion=3.0), warm | {"network": isb.nn.MLP([1])}),
        "paths cross empty space": (_course(lambda t: _groups(0.2 + 0.3 * t)), warm),
        "values at a limit": (_course(limited), warm),
        "dynamics miss the data": (_course(_cloud, dynamics=_wrong_equation), warm),
        "readings unexplained": (_series_with_a_wild_reading(), {}),
    }


def faults():
    """Draw each spoiled fit, after checking that its summary gives the warning in its title."""
    torch.manual_seed(0)
    axes = plt.subplots(4, 2, figsize=(9, 10.5), layout="constrained")[1]
    for ax, (cause, (model, options)) in zip(axes.flat, spoiled_fits().items(), strict=True):
        bridge = isb.fit(model, seed=0, progress=False, **options)
        assert cause in (found := bridge.summary().causes), f"{cause}: the summary has {found}"
        if cause == "dynamics miss the data":
            isb.plot.forecast(bridge, 3.0, axes=[ax])
        else:
            isb.plot.paths(bridge, num_samples=80, ax=ax)
        if isinstance(model.terminal, torch.Tensor):
            ax.scatter([2] * 80, model.terminal[::5], 6, "black", zorder=3)
        ax.set_title(cause)
        ax.get_legend().remove()
    save(DOCS / "figures" / "faults.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plt.switch_backend("Agg")
    for draw in (examples, blood, method, faults):
        draw()
