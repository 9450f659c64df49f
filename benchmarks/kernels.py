"""The resampler, the filter and the training step, each against its alternatives."""

import time

import ot
import pyro.distributions as dist
import torch
from geomloss import SamplesLoss
from pyro.infer import SMCFilter
from report import seconds, table

import pyro_isb as isb
from pyro_isb.transport import sinkhorn

EPSILON, TOLERANCE = 0.01, 1e-3


def resampler(seeds):
    """1,000 standard normal particles in the plane, weighted by N((1, 1), I)."""

    def measurement(solve):
        def measure(seed):
            x = torch.randn(1000, 2, generator=torch.Generator().manual_seed(seed))
            weights = (-(x - 1).square().sum(1) / 2).softmax(0)
            run, plan = solve(x, weights, isb.OTResampler().cost(x))
            plan = plan / plan.sum(1, keepdim=True) / len(x)
            error = (plan.sum(0) - weights).abs().sum()
            return {
                "ms": 1000 * seconds(run, 1 if solve is pot else 5),
                "L1 error x 1000": 1000 * error,
            }

        return measure

    def ours(x, weights, cost):
        resample = isb.OTResampler(EPSILON, TOLERANCE)
        return lambda: resample(x, weights.log()), resample.plan(x, weights.log())

    def pot(x, weights, cost):
        def run(steps):
            uniform = torch.full_like(weights, 1 / len(x))
            return ot.sinkhorn(
                uniform, weights, cost, EPSILON, "sinkhorn_log", steps, 0, warn=False
            )

        low, high = 0, 640  # POT stops on another norm, so find the fewest steps that suffice
        while high - low > 20:
            middle = (low + high) // 2
            enough = (run(middle).sum(0) - weights).abs().sum() <= TOLERANCE
            low, high = (low, middle) if enough else (middle, high)
        return lambda: run(high), run(high)

    def annealed(x, weights):
        points = (x - x.mean(0)) / x.std(0, correction=0)  # |a - b|² / 2 is then our cost
        loss = SamplesLoss(blur=EPSILON**0.5, debias=False, potentials=True, backend="tensorized")
        return loss(torch.full_like(weights, 1 / len(x)), points, weights, points)[1][0] / EPSILON

    def geomloss(x, weights, cost):
        plan = (annealed(x, weights) + weights.log() - cost / EPSILON).softmax(1)
        return lambda: annealed(x, weights), plan

    def geomloss_then_ours(x, weights, cost):
        def run():
            options = {"tolerance": TOLERANCE, "max_steps": 5000, "potential": annealed(x, weights)}
            return sinkhorn.solve(cost / EPSILON, weights, **options).transition

        return run, run()

    solvers = {
        "`OTResampler`": ours,
        "POT `sinkhorn_log`": pot,
        "GeomLoss `SamplesLoss`": geomloss,
        "GeomLoss's annealing, then our steps": geomloss_then_ours,
    }
    means = table("Resampler", {name: measurement(solve) for name, solve in solvers.items()}, seeds)
    for name in list(solvers)[1:]:
        print(f"\n{name} / ours: {means[name]['ms'] / means['`OTResampler`']['ms']:.1f}")


def particle_filter(seeds):
    """1,000 particles, 100 steps, 10 readings, systematic resampling."""
    seen = isb.Observations(
        torch.linspace(0.1, 1, 10),
        torch.zeros(10, 2),
        likelihood=isb.likelihoods.Gaussian(0.5),
        pooling=isb.pooling.Product(),
    )
    initial = dist.Normal(torch.zeros(2), 1.0)
    model = isb.BridgeModel(initial, None, seen, diffusion=1.0, reference_drift=lambda x, t: -x)
    ours = isb.ParticleFilter(model, resampler=isb.SystematicResampler())

    def pyros():
        smc = SMCFilter(model, model.guide, 1000, max_plate_nesting=1)
        smc.init()
        for _ in range(model.grid.num_steps):
            smc.step()

    rows = {
        "`ParticleFilter`": lambda seed: {"ms": 1000 * seconds(ours.run, 10)},
        "Pyro's `SMCFilter`": lambda seed: {"ms": 1000 * seconds(pyros, 10)},
    }
    first, second = (row["ms"] for row in table("Filter", rows, seeds).values())
    print(f"\nSMCFilter / ours: {second / first:.1f}")


def training_step(seeds):
    """2,000 steps of the default MLP on batches of 256, start-up included. One seed is enough."""

    def train(fused=True, bfloat16=False, compiled=False):
        began, network = time.perf_counter(), isb.nn.MLP((5,))
        optimiser = torch.optim.Adam(network.parameters(), fused=fused)
        forward = torch.compile(network) if compiled else network
        x, t, goal = torch.randn(256, 5), torch.rand(256), torch.randn(256, 2, 5)
        for _ in range(2000):
            with torch.autocast("cpu", enabled=bfloat16):
                output = forward(x, t)
            optimiser.zero_grad()
            (output.float() - goal).square().mean().backward()
            optimiser.step()
        return {"seconds": time.perf_counter() - began}

    train()  # imports
    rows = {
        "fused Adam, float32 (used)": lambda seed: train(),
        "plain Adam": lambda seed: train(fused=False),
        "bfloat16": lambda seed: train(bfloat16=True),
        "`torch.compile`": lambda seed: train(compiled=True),
    }
    table("Training step", rows, seeds[:1])


def profile(seeds):
    """Where torch's time goes in the default fit of the embryoid body."""
    products = {f"aten::{name}" for name in ("mm", "addmm", "bmm", "mv", "addmv", "addmv_")}

    def measure(seed):
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profiler:
            isb.fit(isb.datasets.embryoid_body(), seed=seed, progress=False)
        spent = {item.key: item.self_cpu_time_total for item in profiler.key_averages()}
        shares = {"matrix products": sum(spent.pop(name, 0) for name in products)}
        total = shares["matrix products"] + sum(spent.values())
        shares |= {name: spent[name] for name in sorted(spent, key=spent.get, reverse=True)[:3]}
        return {name: value / total for name, value in shares.items()}

    table("Profile", {"share of the time in torch": measure}, seeds[:1])
