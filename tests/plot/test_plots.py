import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from PIL import Image

import pyro_isb as isb
from tests.support import QUICK, close


def quick_fit(*shape, names=None):
    start = torch.randn(40, *shape)
    seen = isb.Observations([0.5] * 5, start[:5])
    return isb.fit(isb.BridgeModel(start, start + 1, seen, num_steps=6, state_names=names), **QUICK)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_every_figure_draws_in_any_dimension_with_the_users_names(size, tmp_path):
    bridge = quick_fit(size, names=[f"$cost_{k}_$" for k in range(size)])
    for name in ("paths", "marginals", "drift", "predictive_check"):
        ax = np.ravel(getattr(isb.plot, name)(bridge))[0]
        ax.figure.canvas.draw()
        assert ax.has_data()
        assert "cost_0" in ax.get_xlabel() + ax.get_ylabel()
    isb.plot.animate(bridge, frames=3).save(tmp_path / "paths.gif", writer="pillow")
    assert Image.open(tmp_path / "paths.gif").n_frames == 3


def test_figures_show_the_bridges_numbers_on_the_callers_axes(bridge):
    left, right = plt.subplots(1, 2)[1]
    assert isb.plot.paths(bridge, dims="north", num_samples=3, ax=left) is left
    close(left.lines[0].get_ydata(), bridge.sample(3, seed=0)[:, 0, 1], 0)
    assert isb.plot.ess(bridge, ax=right) is right
    close(right.lines[1].get_ydata(), bridge.history.ess()[0][1], 0)
    with pytest.raises(ValueError, match="'east', 'north'"):
        isb.plot.paths(bridge, dims=["west"])


@pytest.mark.filterwarnings("ignore::pyro_isb.errors.WeightCollapseWarning")
def test_images_are_tiled_by_time_and_path():
    ax = isb.plot.images(quick_fit(8, 10), times=[0, 1], num_samples=3)
    assert ax.images[0].get_array().shape == (16, 30)
