"""All the methods that can answer one question about a fit give the same answer."""

import copy
import math
import pickle
from functools import cache

import pytest
import torch
from pyro.infer import Predictive

import pyro_isb as isb
from pyro_isb.likelihoods import Gaussian
from tests.fitted import kinds
from tests.support import close

N, TIMES = 3000, [0.3, 1.2]
INDICES = [3, 12]
SILENT = isb.Observations([1.2], [[0.0]], likelihood=Gaussian(1e3))  # a reading that says nothing
STORED = ("series", "ODE", "effects")


@cache
def fitted(kind):
    if kind in ("arm", "at"):
        return arms()[2] if kind == "arm" else arms().at(2.5)
    return isb.fit(kinds.MODELS[kind](), iterations=0, **kinds.SHORT)


@cache
def arms():
    return isb.fit(kinds.doses(), iterations=0, **kinds.SHORT)


def moments(paths, weights=None):
    """Return the means and standard deviations at two times, and their correlation."""
    x = paths[..., 0].double()
    weights = torch.ones_like(x) if weights is None else weights.double()
    weights = weights / weights.sum(1, keepdim=True)
    means = (weights * x).sum(1)
    deviations = (weights * (x - means[:, None]).square()).sum(1).sqrt()
    return means, deviations, x.corrcoef()[0, 1]


def assert_agree(found, expected, *, as_paths=True):
    """The tolerances are about five standard errors of 1,000 paths."""
    close((found[0] - expected[0]) / expected[1], 0, 0.15)
    close(found[1] / expected[1], 1, 0.12)
    if as_paths:
        close(found[2], expected[2], 0.12)


def as_program(program):
    torch.manual_seed(0)
    sites = Predictive(program, num_samples=N, parallel=True)()
    return torch.stack([sites[f"x_{index}"].reshape(N, 1) for index in INDICES])


def check_the_population(bridge, kind):
    grows = kind == "growth"
    paths, weights = bridge.sample(N, times=TIMES, weights=True, seed=1)
    population = moments(paths, weights)
    assert_agree(moments(bridge.population(N, times=TIMES, seed=2)), population, as_paths=not grows)
    exported = bridge.to_arviz(num_samples=N, times=TIMES, seed=3).posterior["x"].values
    assert_agree(moments(torch.tensor(exported).flatten(0, 1).transpose(0, 1)), moments(paths))
    assert_agree(moments(as_program(bridge)), moments(paths))
    if kind not in ("counts", "series", "open constant"):  # whose rows are not states
        seen = bridge.predict(N, times=TIMES, seed=4)
        assert_agree(moments(seen), population, as_paths=not grows)
    if kind == "effects":
        with pytest.raises(ValueError, match="each_individual"):
            bridge.filter(SILENT)
        return
    assert_agree(moments(as_program(bridge.as_model())), moments(paths))
    result = bridge.filter(SILENT, num_particles=N, resampler=isb.SystematicResampler(), seed=5)
    assert_agree(moments(result.particles[INDICES]), population, as_paths=False)
    if not grows:
        assert_agree(moments(result.smooth(1000, seed=6)[INDICES]), population)


def check_paths_from_a_start(bridge, kind):
    start = bridge.sample(1, times=[0], seed=0)[0]
    expected = moments(bridge.sample(N, start=start, times=TIMES, seed=1))
    if kind != "effects":
        assert_agree(moments(as_program(bridge.as_model(initial=start))), expected)
    if kind in STORED:  # elsewhere, snapshots correct the paths but not a forecast
        ahead = bridge.forecast(N, start=start, start_time=0, times=TIMES, seed=2)
        assert_agree(moments(ahead), expected)
    x = bridge.sample(1, times=[1.0], seed=0)[0]
    where = {"start": x, "start_time": 1.0, "times": [1.01], "memory": math.inf}
    speeds = (bridge.sample(20 * N, **where, seed=3)[0] - x) / 0.01
    error = float(speeds.std()) * (5 / len(speeds) ** 0.5 + 0.01 * (kind == "effects")) + 0.05
    close(speeds.mean(0), bridge.drift(x[0], 1.0), error)


def answers(bridge, kind):
    start = {"start": [[1.0]], "start_time": 0.5, "times": [1.5], "seed": 0}
    found = [bridge.sample(9, seed=0), bridge.population(9, seed=0), bridge.sample(9, **start)]
    found += [bridge.drift([[1.0]], 0.5), bridge.growth([[1.0]], 0.5)]
    found += [bridge.forecast(9, times=[2.5], seed=0), *bridge.posterior.values()]
    found += [bridge.paths_of(label, 9, seed=0) for label in bridge.individuals[:1]]
    if kind != "effects":
        found.append(bridge.filter(SILENT, num_particles=50, seed=0).smooth(seed=0))
    return found


@pytest.mark.filterwarnings("ignore:.*forecast")
@pytest.mark.parametrize("kind", [*kinds.MODELS, "arm", "at"])
def test_one_fit_gives_one_answer(kind, tmp_path):
    bridge = fitted(kind)
    check_the_population(bridge, kind)
    check_paths_from_a_start(bridge, kind)

    bridge.save(tmp_path / "bridge")
    code = {"dynamics": bridge.model.program, "growth": kinds.growth}
    copies = isb.load(tmp_path / "bridge", **code), pickle.loads(pickle.dumps(bridge))
    expected = answers(bridge, kind)
    for other in (*copies, copy.deepcopy(bridge)):
        for found, value in zip(answers(other, kind), expected, strict=True):
            close(found, value, 1e-4)


def test_a_series_from_a_new_start_follows_its_dynamics():
    bridge = fitted("series")
    found = bridge.sample(N, start=[[6.0]], times=[1.0], seed=0)
    close(found.mean(), (6 * (-bridge.posterior["rate"]).exp()).mean(), 0.05)


def test_a_constant_that_the_snapshots_leave_open_widens_the_paths_between_them():
    bridge = fitted("open constant")
    variance = 0.3**2 + 0.2**2 + (2 / math.pi) ** 2 * bridge.posterior["size"].var()
    paths = bridge.sample(N, times=[1.0, 2.0], seed=0)[..., 0]
    close(paths.std(1), [variance**0.5, bridge.model.terminal.std()], 0.04)
    close(bridge.forecast(N, times=[1.0], start_time=0.0, seed=0).std(), variance**0.5, 0.04)
    assert bridge.posterior["size"].std() > 0.8


@pytest.mark.parametrize("kind", ["series", "effects"])
def test_a_past_that_the_state_does_not_decide_is_refused_by_name(kind):
    with pytest.raises(ValueError, match="direction='backward' from a `start` does not work"):
        fitted(kind).sample(start=[[0.5]], direction="backward")
    with pytest.raises(ValueError, match="direction='backward' in drift"):
        fitted(kind).drift([[0.5]], 1.0, direction="backward")


def test_an_ode_runs_backward_from_a_start():
    bridge = fitted("ODE")
    found = bridge.sample(N, start=[[1.0]], start_time=1.0, times=[0.0], direction="backward")
    close(found.mean(), bridge.posterior["rate"].exp().mean(), 0.02)


def test_a_dose_next_to_an_arm_has_that_arms_diffusion_and_memory():
    near, arm = arms().at(1.001), arms()[1]
    assert (near.settings["diffusion"], near.posterior) == (2.0, {})
    assert_agree(*(moments(b.sample(N, times=TIMES, seed=0)) for b in (near, arm)))
    assert torch.equal(
        pickle.loads(pickle.dumps(arms()))[1].sample(5, seed=0), arm.sample(5, seed=0)
    )


def test_a_tracked_individuals_paths_have_the_memory_between_its_readings():
    bridge = isb.fit(kinds.tracks(60, diffusion=0.1, memory=0.5), iterations=0, **kinds.SHORT)
    first, second = kinds.paths(60)[1:3, 0]
    paths = bridge.sample(40_000, start=[first.tolist()], start_time=0.5, times=[0.7, 1.0], seed=0)
    passing = paths[0, (paths[1, :, 0] - second).abs() < 0.03]
    own = bridge.paths_of(0, 1000, seed=0)
    close(own[[5, 10], :, 0], torch.stack([first, second]), 1e-4)
    close((own[7].mean() - passing.mean()) / passing.std(), 0, 0.25)
    close(own[7].std() / passing.std(), 1, 0.15)


def test_bad_starts_and_memories_are_named():
    bridge = fitted("snapshots")
    with pytest.warns(UserWarning, match="far outside all the data"):
        bridge.fates([[100.0]], 0.0, states=[[0.0], [1.0]], labels=["low", "high"])
    with pytest.raises(ValueError, match="`memory` must be positive"):
        bridge.sample(2, memory=torch.tensor([1.0, -1.0]))
    with pytest.raises(ValueError, match="`memory` does not work with one series"):
        fitted("series").sample(memory=1.0)
    with pytest.raises(ValueError, match="has no learned drift to start from"):
        isb.fit(kinds.snapshots(), initial_drift=fitted("series"))
