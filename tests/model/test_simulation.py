"""`simulate`, covariates of the dynamics, and absorbing bounds."""

import math
import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import constraints
from workflow import KINDS, Linear, clearance, subjects

import pyro_isb as isb
from pyro_isb.cli import main
from pyro_isb.likelihoods import Gaussian, Poisson
from pyro_isb.model.covariates import Covariates
from tests.support import QUICK, close

FREE = isb.Free(1), isb.Free(1)
TRUTH = {"push": 0.6, "scale": 0.3}


@pytest.mark.parametrize("name", KINDS)
def test_only_the_values_change_and_a_seed_fixes_them(name):
    model = KINDS[name].model()
    before, state = model.observations[0].values.clone(), torch.get_rng_state()
    first, again, other = (model.simulate(TRUTH, seed=seed) for seed in (1, 1, 2))
    old, new = model.observations[0], first.observations[0]
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(old.values, before)
    assert torch.equal(new.values, again.observations[0].values)
    assert not torch.equal(new.values, other.observations[0].values)
    assert torch.equal(new.times, old.times)
    assert (new.individuals, new.covariates) == (old.individuals, old.covariates)
    assert first.truth.keys() == {"push", "scale", "states"} | (
        {"own"} if KINDS[name].effect else set()
    )
    close(first.truth["push"], 0.6, 1e-6)
    close((new.values - first.truth["states"]).std(), 0.3 * (not KINDS[name].are_states), 0.15)
    assert model.truth == {}


def test_the_truth_has_the_effects_in_the_order_of_the_individuals():
    model = subjects().simulate({"scale": 1e-3}, seed=0)
    (seen,) = model.observations
    rates = model.truth["rate"].repeat_interleave(3)
    close(seen.values[:, 0], 5 * (-rates * seen.times).exp(), 5e-3)
    assert model.truth["rate"].std() > 0.05


def test_constants_come_from_their_priors():
    model = Linear(2).model(num_steps=1)
    pushes = torch.stack([model.simulate(seed=seed).truth["push"] for seed in range(40)])
    close([pushes.mean(), pushes.std()], [0, 1], 0.4)


@pytest.mark.parametrize("as_end", [False, True])
def test_a_first_snapshot_is_the_start_and_is_kept(as_end):
    first = (torch.randn(2000, 1) / 4).exp()
    times = torch.tensor([0.0, 1.0]).repeat_interleave(2000)[2000 * as_end :]
    seen = isb.Observations(times, first.repeat(2 - as_end, 1))
    options = {"diffusion": lambda x, t: 0.5 * x, "support": constraints.positive, "num_steps": 5}
    model = isb.BridgeModel(first if as_end else isb.Free(1), isb.Free(1), seen, **options)
    simulated = model.simulate(seed=0)
    values = simulated.observations[0].values
    assert torch.equal(simulated.initial if as_end else values[:2000], first)
    close([values[-2000:].log().mean(), values[-2000:].log().var()], [-0.125, 0.3125], 0.04)


def test_sets_dictionaries_and_missing_entries_keep_their_form():
    def assay(x, y=None, depth=None):
        y = y or dict.fromkeys(["count", "level"])
        count = pyro.sample("count", dist.Poisson(depth * x[..., 0].abs()), obs=y["count"])
        return {
            "count": count,
            "level": pyro.sample("level", dist.Normal(x[..., 0], 1e-3), obs=y["level"]),
        }

    values = {"count": [1.0, math.nan, math.nan], "level": [0.0, 0.0, math.nan]}
    alone = {"pooling": isb.pooling.Product()}
    sets = [
        isb.Observations(
            [1, 0.5, 0.2], values, likelihood=assay, covariates={"depth": [1e4] * 3}, **alone
        ),
        isb.Observations([0.5], [[0.0]], likelihood=Gaussian(1e-3), **alone),
        isb.Observations([0.5] * 4, torch.zeros(4, 1), likelihood=Gaussian(1e-3)),
    ]
    model = isb.BridgeModel([[5.0]], isb.Free(1), sets, diffusion=1.0, num_steps=4).simulate(seed=0)
    first, second, crowd = (item.values for item in model.observations)
    states = model.truth["states"][:, 0]
    assert first["count"].isnan().tolist() == [False, True, True]
    close(first["count"][0] / 1e4, states[0], 0.1)
    close([first["level"][1], second[0, 0]], states[1], 0.01)  # the two series are one individual
    close(crowd[:, 0], states[4:], 0.01)
    assert len(states.unique()) == 7


def test_cohorts_have_their_own_effects():
    def walkers():
        with isb.each_individual():
            speed = pyro.sample("speed", dist.Normal(isb.covariate("pace"), 0.01))
        return isb.Dynamics(lambda x, t: speed[:, None] * (t > -1), 1e-3, initial=[0.0])

    noise, labels = Gaussian(1e-3), [None, "b", "b", "a", "a"]
    paces, times = torch.tensor([1.0, 2, 2, 3, 3, 4]), torch.tensor([1, 0.3, 0.9, 0.4, 0.6, 0.7])
    sets = [
        isb.Observations(
            times[:5],
            torch.zeros(5, 1),
            likelihood=noise,
            individuals=labels,
            covariates={"pace": paces[:5]},
        ),
        isb.Observations(times[5:], torch.zeros(1, 1), covariates={"pace": paces[5:]}),
    ]
    truth = isb.BridgeModel(*FREE, sets, dynamics=walkers, num_steps=4).simulate(seed=0).truth
    close(truth["speed"], [2, 3, 1, 4], 0.05)
    close(truth["states"][:, 0], paces * times, 0.05)


def test_steps_suit_constants_far_out_in_the_prior():
    def decay():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 0.1))
        return isb.Dynamics(lambda x, t: rate * (1 - x), 0.0, initial=[0.0])

    seen = isb.Observations([1.0], [[0.0]], likelihood=Gaussian(1e-3))
    model = isb.BridgeModel(*FREE, seen, dynamics=decay, num_steps=4)
    close(model.simulate({"rate": 300.0}).truth["states"], 1, 1e-3)


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"pusj": 1.0}, "`constants` has.*pusj.*push"),
        ({"own": 1.0}, "`constants` has.*own"),
        ({"scale": -1.0}, "'scale'.*support"),
        ({"push": math.nan}, "'push'"),
        ({"push": [1.0, 2.0]}, "'push'.*shape"),
    ],
)
def test_bad_constants_are_refused_by_name(constants, message):
    with pytest.raises(ValueError, match=message):
        KINDS["effects"].model().simulate(constants)


def test_a_simulation_that_blows_up_raises():
    seen = isb.Observations([1.0], [[0.0]], likelihood=Gaussian(1.0))
    model = isb.BridgeModel(
        [[9.0]], isb.Free(1), seen, reference_drift=lambda x, t: x**3, diffusion=1
    )
    with pytest.raises(isb.errors.DivergenceError, match="blow up"):
        model.simulate()


def test_a_constant_may_have_any_length_beside_effects():
    def dynamics():
        weights = pyro.sample("weights", dist.Normal(torch.zeros(37), 1.0).to_event(1))
        with isb.each_individual():
            own = pyro.sample("own", dist.Normal(torch.zeros(38), 1.0).to_event(1))
        return isb.Dynamics(lambda x, t: (weights.sum() + own.sum(1))[:, None], 0.0, initial=[0.0])

    seen = isb.Observations([1.0] * 37, torch.zeros(37, 1), likelihood=Gaussian(1.0))
    truth = isb.BridgeModel(*FREE, seen, dynamics=dynamics, num_steps=1).simulate().truth
    close(truth["states"][:, 0], truth["weights"].sum() + truth["own"].sum(1), 1e-4)


# Covariates


@given(st.lists(st.tuples(st.integers(0, 3), st.floats(-9, 9, width=32)), min_size=1, max_size=30))
def test_an_individuals_noise_selects_its_own_covariates(pairs):
    columns = dict(zip("ab", map(torch.tensor, zip(*pairs, strict=True)), strict=True))
    seen = isb.Observations([0.0] * len(pairs), torch.zeros(len(pairs)), covariates=columns)
    covariates = Covariates(columns)
    found = covariates.at(covariates.noise_of(seen, torch.arange(len(pairs))).float())
    assert all(torch.equal(found[name], column) for name, column in columns.items())


def dosed():
    rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
    with isb.each_individual():
        dose, own = isb.covariate("dose"), rate * isb.covariate("weight") / 70
    return isb.Dynamics(lambda x, t: -own[:, None] * x, 0.0, initial=[dose])


def trial():
    table = pd.DataFrame({"id": np.repeat(list("abcd"), 3), "time": [0.0, 0.5, 1.0] * 4})
    table = table.assign(dose=np.repeat([1, 1, 1, 4], 3), weight=np.repeat([70, 70, 70, 140], 3))
    return table.assign(level=table.dose * np.exp(-table.time * table.weight / 70))


def read(table, **options):
    usual = {"individual": "id", "likelihood": Gaussian(0.02), "ends": "free", "num_steps": 4}
    usual |= {"covariates": ["dose", "weight"], "dynamics": dosed}
    return isb.BridgeModel.from_table(table, **usual | options)


def test_new_individuals_take_all_their_covariates_from_an_observed_one(tmp_path):
    options = {"seed": 0, "progress": False, "checkpoint": tmp_path / "checkpoint"}
    bridge = isb.fit(read(trial()), **options)
    close(bridge.posterior["rate"].mean(), 1, 0.02)
    close(bridge.paths_of("d", 20, times=[0, 1], seed=0)[..., 0].T, [4, 4 / math.e**2], 0.05)
    assert not bridge.summary().warnings
    assert "rate" in bridge.to_arviz().posterior
    bridge.save(tmp_path / "bridge")
    loaded = isb.load(tmp_path / "bridge", dynamics=dosed)
    resumed = isb.fit(read(trial()), resume=True, **options)
    for item in (bridge, loaded, resumed, pickle.loads(pickle.dumps(bridge))):
        first, last = item.sample(1000, times=[0, 1], seed=0)[..., 0]
        close((first > 2).float().mean(), 0.25, 0.05)
        close(last, torch.where(first > 2, 4 / math.e**2, 1 / math.e), 0.05)
        assert len(item.forecast(200, times=[2], seed=0).round(decimals=1).unique()) <= 2
    assert isb.load(tmp_path / "bridge").sample(5).isfinite().all()
    with pytest.raises(ValueError, match="data"):
        isb.fit(read(trial().assign(weight=80)), resume=True, **options)


def test_the_command_takes_covariates(tmp_path):
    trial().to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "law.py").write_text(
        "import pyro, pyro.distributions as dist, pyro_isb as isb\n"
        "def law():\n"
        "    rate = pyro.sample('rate', dist.LogNormal(0.5, 0.5))\n"
        "    with isb.each_individual():\n"
        "        own = rate * isb.covariate('weight') / 70\n"
        "    return isb.Dynamics(lambda x, t: -own[:, None] * x, 0.02)\n"
    )
    words = f"--individual id --columns level --covariates weight --dynamics {tmp_path}/law.py:law"
    words += f" --num-steps 4 --seed 0 --quiet --out {tmp_path}/run"
    assert not main(["fit", str(tmp_path / "trial.csv"), *words.split()])
    close(isb.load(tmp_path / "run/bridge.safetensors").posterior["rate"].mean(), 1, 0.03)


def test_anonymous_rows_of_the_last_time_keep_their_covariates():
    def law():
        with isb.each_individual():
            weight = isb.covariate("weight")
        return isb.Dynamics(lambda x, t: -weight[:, None] * x / 70, 0.1)

    options = {"columns": "level", "covariates": "weight", "dynamics": law}
    model = isb.BridgeModel.from_table(trial(), **options)
    assert isinstance(model.terminal, isb.Free)
    assert model.covariates.columns["weight"].tolist() == [70] * 6 + [140] * 2


def test_each_arm_has_its_own_covariates():
    arms = {
        dose: read(trial().eval(f"level = level * {dose}").eval(f"dose = dose * {dose}"))
        for dose in (1, 10)
    }
    bridges = isb.fit(isb.Experiment(arms), seed=0, progress=False)
    for dose in (1, 10):
        assert bridges[dose].sample(200, times=[0]).unique().tolist() == [dose, 4 * dose]


def test_a_likelihood_gets_only_the_covariates_that_it_takes():
    def scaled(x, y=None, *, gain):
        return pyro.sample("y", dist.Normal(gain * x, 0.1).to_event(1), obs=y)

    known = {"weight": [60.0, 80.0], "gain": [[1.0], [2.0]], "exposure": [1.0, 2.0]}
    for likelihood, taken in ((scaled, "gain"), (Poisson(), "exposure")):
        covariates = {name: known[name] for name in ("weight", taken)}
        seen = isb.Observations(
            [1, 1], [[1.0], [2.0]], likelihood=likelihood, covariates=covariates
        )
        model = isb.BridgeModel(*FREE, seen, dynamics=clearance)
        assert list(model.all_snapshots[0].rows.covariates) == [taken]
    seen = isb.Observations([1, 1], [[1.0], [2.0]], likelihood=scaled, covariates=known)
    with pytest.warns(UserWarning, match=r"no use for the covariates \['exposure'\]"):
        isb.BridgeModel(*FREE, seen, dynamics=clearance)
    with pytest.raises(isb.errors.LikelihoodError, match="no use for the covariates"):
        isb.BridgeModel(*FREE, seen)


def test_bad_covariates_are_refused_by_name():
    def outside():
        return isb.Dynamics(diffusion=isb.covariate("dose"))

    with pytest.raises(ValueError, match=r"covariate 'weight'.*\['dose'\]"):
        read(trial(), covariates="dose", columns="level")
    with pytest.raises(ValueError, match=r"'weight' varies within the individual 'b'"):
        read(trial().assign(weight=[70] * 4 + [71] + [70] * 7))
    with pytest.raises(ValueError, match=r"'weight' of `covariates` is missing.*row 11"):
        read(trial().assign(weight=[70] * 11 + [None]))
    with pytest.raises(ValueError, match="height"):
        read(trial(), covariates=["height"])
    with pytest.raises(ValueError, match="names of columns"):
        read(trial(), covariates={"dose": trial().dose})
    with pytest.raises(ValueError, match=r"covariate\('dose'\).*each_individual"):
        read(trial(), dynamics=outside)


# Absorbing bounds


def population(drift, noise, start, time, **options):
    seen = isb.Observations([time] * 4000, torch.ones(4000, 1), likelihood=Gaussian(1.0))
    law = isb.Dynamics(drift, noise, initial=[start])
    return isb.BridgeModel(*FREE, seen, time_span=(0, time), dynamics=lambda: law, **options)


def test_alleles_are_fixed_with_kimuras_probability():
    drift, noise = (lambda x, t: 0.05 * x * (1 - x)), (lambda x, t: (x * (1 - x) / 26).sqrt())
    model = population(drift, noise, 0.3, 200.0, support=constraints.unit_interval, num_steps=400)
    x = model.simulate(seed=0).truth["states"]
    close(((x == 0) | (x == 1)).float().mean(), 1, 0.01)
    close(x.mean(), math.expm1(-2.6 * 0.3) / math.expm1(-2.6), 0.03)


@pytest.mark.parametrize("unit", [1.0, 0.01])
def test_noise_that_vanishes_at_the_start_and_at_the_other_bound_is_still_drawn(unit):
    # Wright-Fisher with mutation: the stationary law is Beta(2, 2), whose variance is 1 / 20.
    drift, noise = (lambda x, t: unit - 2 * x), (lambda x, t: (x * (unit - x)).sqrt())
    model = population(drift, noise, 0.0, 3.0, support=constraints.interval(0.0, unit))
    close((model.simulate(seed=0).truth["states"] / unit).var(), 1 / 20, 0.006)


@pytest.mark.parametrize("support", [None, constraints.nonnegative])
def test_square_root_noise_gives_fellers_extinction(support):
    model = population(lambda x, t: 0.2 * x, lambda x, t: x.sqrt(), 1.0, 3.0, support=support)
    x = model.simulate(seed=0).truth["states"]
    close((x == 0).float().mean(), math.exp(0.4 / math.expm1(-0.6)), 0.03)
    assert x.min() == 0


def test_an_unsigned_covariate_can_index():
    groups = {"group": np.array([1, 0], np.uint8)}

    def likelihood(x, y=None, group=None):
        return pyro.sample("y", dist.Normal(torch.tensor([-9.0, 9.0])[group] + x[..., 0], 1), obs=y)

    seen = isb.Observations([1.0, 1.0], [0.0, 0.0], likelihood=likelihood, covariates=groups)
    law = isb.Dynamics(lambda x, t: -x, 0.1, initial=[0.0])
    model = isb.BridgeModel(*FREE, seen, time_span=(0, 1), dynamics=lambda: law)
    close(model.simulate(seed=0).observations[0].values.flatten(), [9, -9], 4)


def test_a_bound_that_the_drift_leaves_does_not_absorb():
    for drift in (lambda x, t: 0.2 - x, lambda x, t: 0.2 * (t > 2) - x):
        model = population(drift, lambda x, t: x.sqrt(), 1.0, 3.0, support=constraints.nonnegative)
        assert not model.space.absorbs
        assert (model.simulate(seed=0).truth["states"] == 0).float().mean() < 0.01


def test_a_fitted_path_that_was_absorbed_stays_so(tmp_path):
    model = population(lambda x, t: 0 * x, lambda x, t: x.sqrt(), 1.0, 3.0, num_steps=20)
    bridge = isb.fit(model.simulate(seed=0), **QUICK | {"iterations": 0})
    bridge.save(tmp_path / "bridge")
    for item in (bridge, isb.load(tmp_path / "bridge", dynamics=model.dynamics)):
        is_extinct = item.sample(500, seed=0)[..., 0] == 0
        assert is_extinct[-1].float().mean() > 0.2
        assert (is_extinct[1:] >= is_extinct[:-1]).all()
    assert "absorbed at 0" in str(bridge.summary())


@pytest.mark.parametrize("name", ["dose", "zn", "y"])
def test_dynamics_take_the_condition_under_any_name(name):
    law = eval(f"lambda {name}: isb.Dynamics(lambda x, t: {name} + 0 * x, 1e-3, initial=[0.0])")
    seen = isb.Observations([1.0], [[0.0]], likelihood=Gaussian(1.0))
    model = isb.BridgeModel(*FREE, seen, dynamics=law, num_steps=2)
    close(isb.Experiment({1: model, 3: model})[3].simulate().truth["states"], 3, 0.01)
