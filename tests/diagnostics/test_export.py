"""These run unchanged under ArviZ 0.23 and 1.x."""

import arviz as az
import pyro
import pyro.distributions as dist
import torch

import pyro_isb as isb
from tests.support import QUICK, close, clouds, kalman, linear_model

plot_ppc = getattr(az, "plot_ppc", None) or az.plot_ppc_dist


def test_arviz_works_on_the_export(bridge, tmp_path):
    data = bridge.to_arviz(num_samples=400, times=[1.0, 3.0])
    assert data.posterior["x"].dims == ("chain", "draw", "time", "state")
    close(data.posterior["x"].sel(time=1.0, state="north").values.mean(), 1.5, 0.1)
    assert len(az.summary(data)) == 5  # two times by two coordinates, and the memory
    assert az.ess(data)["x"].min() > 200
    assert plot_ppc(data) is not None

    close(data.observed_data["y"].values, bridge.model.observations[0].values, 0)
    late = data.posterior_predictive["y"].sel(row=slice(300, None))
    close(late.mean(["chain", "draw", "row"]).values, [2, 1.5], 0.1)
    close(
        data.sample_stats["filter_ess"].sel(direction="backward").values,
        bridge.history.ess("backward"),
        0,
    )
    assert data.log_predictive["y"].shape == (600,)
    assert not hasattr(data, "log_likelihood")

    data.to_netcdf(str(tmp_path / "fit.nc"))
    again = az.from_netcdf(str(tmp_path / "fit.nc"))
    for group, name in (
        ("posterior", "x"),
        ("sample_stats", "filter_ess"),
        ("log_predictive", "y"),
    ):
        assert again[group][name].equals(data[group][name])


def test_a_filter_result_is_a_posterior_on_which_loo_is_right():
    readings = {0.25: [0.9], 0.5: [0.2, 0.6], 1.0: [0.3]}
    result = isb.ParticleFilter(linear_model(readings=readings)).run(0)
    times = result.times.tolist()
    exact = 0
    for time, values in readings.items():
        for value in values:
            rest = readings | {time: [y for y in values if y != value]}
            exact += kalman(times, readings=readings)[1] - kalman(times, readings=rest)[1]
    loo = az.loo(result.to_arviz(num_samples=2000))
    close(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo, exact, 0.2)
    tempered = isb.ParticleFilter(result.model, noise_factor=2, num_particles=50).run(0)
    assert not hasattr(tempered.to_arviz(num_samples=8), "log_likelihood")


def test_several_sets_and_dictionaries_are_drawn_by_their_own_programs():
    def assay(x, y=None, *, depth):
        y = y or {"count": None, "level": None}
        return {
            "count": pyro.sample(
                "count", dist.Poisson(depth * (0.01 * x[..., 0]).exp()), obs=y["count"]
            ),
            "level": pyro.sample("level", dist.Normal(x[..., 1], 1.0), obs=y["level"]),
        }

    values = {"count": [10, 99], "level": [1.0, 1.5]}
    sets = [
        isb.Observations(
            [0.5, 0.3], values, likelihood=assay, covariates={"depth": [10.0, 100.0]}, name="assay"
        ),
        isb.Observations([0.5], torch.ones(1, 2), name="fix"),
    ]
    bridge = isb.fit(isb.BridgeModel(*clouds()[:2], sets, num_steps=10), **QUICK)
    drawn = bridge.to_arviz().posterior_predictive
    assert set(drawn.data_vars) == {"count_assay", "level_assay", "y_fix"}
    close(drawn["count_assay"].mean(["chain", "draw"]).values, [10, 100], 2)
    assert bridge.summary(num_samples=200).table.divergence.notna().all()


def test_awkward_names_are_exported(tmp_path):
    def named(x, y=None):
        seen = None if y is None else y["row"]
        return {"row": pyro.sample("row", dist.Normal(x, 1.0).to_event(1), obs=seen)}

    first, second, third, last = clouds(10)
    sets = [
        isb.Observations([0.3] * 10, {"row": second}, likelihood=named, name="CD4/CD8"),
        isb.Observations([0.6] * 10, third, name="CD4_CD8"),
    ]
    for seen in (sets, sets[:1]):
        model = isb.BridgeModel(first, last, seen, num_steps=4, state_names=["a", "a"])
        isb.fit(model, **QUICK).to_arviz(path=tmp_path / f"{len(seen)}.nc")
        data = az.from_netcdf(tmp_path / f"{len(seen)}.nc")
        assert data.posterior.state.values.tolist() == ["a", "a.1"]
        assert len(data.posterior_predictive.data_vars) == len(seen)
