"""The map between the user's states and the internal ones."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import constraints

import pyro_isb as isb
from pyro_isb.equation.space import Scale
from tests.support import QUICK, close

SCALES = [
    Scale("log", 2.0),
    Scale("log", upper=-1.0),
    Scale("logit", -1.0, 3.0),
    Scale("asinh", cofactor=150.0),
]


@given(st.sampled_from(SCALES), st.floats(-8, 8))
def test_each_scale_has_its_inverse_and_its_derivatives(scale, value):
    z = torch.tensor(value, dtype=torch.float64)
    first = torch.func.grad(scale.outward)
    close(scale.inward(scale.outward(z)), z, 1e-8)
    close(scale.slope(z) / first(z), 1, 1e-8)
    close(scale.bend(z), torch.func.grad(first)(z) / first(z), 1e-8)


@given(st.floats(-1e4, 1e4), st.floats(0.1, 5))
def test_no_state_is_left_beyond_a_wall(value, width):
    assert 1 <= Scale("linear", 1.0, 1 + width).outward(torch.tensor(value).double()) <= 1 + width


def shares(count=300):
    first, last = dist.Beta(1.0, 8.0).sample((count, 1)), dist.Beta(8.0, 1.0).sample((count, 1))
    return torch.cat([first, (5 * first).floor()], 1), torch.cat([last, (5 * last).floor()], 1)


def test_nothing_leaves_the_support(tmp_path):
    """The second coordinate has zeros, so it is reflected."""
    first, last = shares()
    support = [constraints.unit_interval, constraints.nonnegative]
    model = isb.BridgeModel(first, last, support=support, num_steps=20)
    bridge = isb.fit(model, **QUICK | {"warm_start_steps": 200})
    seen = isb.Observations([0.5], [[0.5, 0.0]], likelihood=isb.likelihoods.Gaussian(0.2))
    with pytest.warns(UserWarning, match="assumed"):
        future = bridge.forecast(times=[30.0], seed=0)
    result = bridge.filter(seen, seed=0, num_particles=200)
    drawn = [bridge.sample(seed=0), bridge.sample(direction="backward", seed=0), future]
    for x in (*drawn, result.particles, result.smooth(50, seed=0), bridge(), model()):
        assert x.min() >= 0
        assert x[..., 0].max() <= 1
    close(drawn[0][-1].mean(0), last.mean(0), 0.15)
    assert "x[0] on the logit scale; x[1] reflected" in " ".join(bridge.summary().notes)
    bridge.save(tmp_path / "bridge")
    assert torch.equal(isb.load(tmp_path / "bridge").sample(seed=0), drawn[0])


def test_a_reflected_coordinate_beside_a_transformed_one_has_the_density_of_its_draws():
    first, last = shares()
    support = [constraints.unit_interval, constraints.nonnegative]
    process = isb.BridgeModel(first, last, support=support, diffusion=0.1, num_steps=4).process()
    on_wall = torch.zeros(20_000, 2)
    trace = pyro.poutine.trace(process.arrive).get_trace(on_wall, 1)
    site = trace.nodes["x_1"]
    assert trace.nodes["_RETURN"]["value"][:, 1].min() >= 0
    # Importance sampling integrates any density to one, only if the draws have that of `log_prob`.
    x = site["value"]
    other = dist.Normal(x.mean(0), x.std(0) / 2).log_prob(x).sum(1)
    close((other - site["fn"].log_prob(x)).exp().mean(), 1, 0.05)


def test_a_transform_is_the_fit_of_the_transformed_data_in_the_users_units():
    z = torch.randn(3, 200, 1) / 2 + torch.arange(3.0)[:, None, None]

    def fitted(x, **options):
        seen = isb.Observations([0.5] * 200, x[1])
        model = isb.BridgeModel(x[0], x[2], seen, num_steps=10, dynamics="brownian", **options)
        return isb.fit(model, **QUICK | {"iterations": 0})

    plain, bent = fitted(z), fitted(150 * z.sinh(), transform="asinh:150")
    paths = bent.sample(seed=0)
    close((paths / 150).asinh(), plain.sample(seed=0), 0.01)
    close(bent.to_arviz().observed_data.y.values.sum(), 150 * z[1].sinh().sum(), 1)
    steps = bent.sample(20_000, start=[[300.0]], start_time=0.5, times=[0.6], seed=0) - 300
    close(bent.drift([300.0], 0.5) / (steps.mean() / 0.1), 1, 0.15)
    assert isb.plot.paths(bent).get_yscale() == "asinh"
    held = z[1, :20]
    scores = [
        isb.compare({"": bridge}, isb.Observations([0.5] * 20, rows)).elpd.iloc[0]
        for bridge, rows in ((plain, held), (bent, 150 * held.sinh()))
    ]
    close(scores[0] - scores[1], (150 * held.cosh()).log().sum(), 0.1)


def test_the_sites_of_the_pyro_program_are_in_the_users_units():
    start = dist.LogNormal(torch.zeros(1), 1).to_event(1)
    model = isb.BridgeModel(start, diffusion=lambda x, t: 0.6 * x, num_steps=1)
    values = {"x_0": torch.tensor([2.0]), "x_1": torch.tensor([3.0])}
    trace = pyro.poutine.trace(pyro.condition(model, values)).get_trace()
    step = dist.LogNormal(math.log(2) - 0.18, 0.6).log_prob(values["x_1"])
    close(trace.log_prob_sum(), start.log_prob(values["x_0"]) + step[0], 1e-4)


ONE = torch.ones(5, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminal": -ONE, "support": constraints.positive}, "`terminal` holds -1 in row 0"),
        ({"initial": 0 * ONE, "support": constraints.positive}, "constraints.nonnegative"),
        ({"initial": 0 * ONE, "transform": "log"}, "asinh:COFACTOR"),
        ({"transform": "asinh"}, "`transform` must be"),
        ({"transform": "log", "support": constraints.positive}, "drop one"),
        ({"support": [constraints.positive]}, "`support` has 1 entries"),
        ({"support": constraints.simplex}, "leave out the last"),
        ({"support": "positive"}, "`support` must bound"),
        ({"initial": -ONE, "diffusion": lambda x, t: x}, "must be positive or zero"),
        ({"diffusion": lambda x, t: x[:, 0]}, r"has shape \[10\]"),
        (
            {"dynamics": lambda: isb.Dynamics(correlation=[[1, 0.5], [0.5, 1]])},
            "torch.linalg.cholesky",
        ),
    ],
)
def test_bad_declarations_are_refused_with_the_mend(options, message):
    with pytest.raises(ValueError, match=message):
        isb.BridgeModel(**{"initial": ONE, "terminal": ONE} | options)
