import pytest
import torch

from pyro_isb.nn import MLP, UNet
from tests.support import close


@pytest.mark.parametrize(
    ("kind", "shape"), [(MLP, ()), (MLP, (3,)), (MLP, (2, 3)), (UNet, (9, 13)), (UNet, (3, 8, 8))]
)
def test_networks_start_at_zero_with_one_output_per_direction(kind, shape):
    assert torch.equal(
        kind(shape)(torch.randn(5, *shape), torch.rand(5)), torch.zeros(5, 2, *shape)
    )


def test_allowing_more_jumps_leaves_the_function_alone():
    network, x, t = MLP((2,), knots=[0.5]), torch.randn(50, 2), torch.rand(50)
    torch.nn.init.normal_(network.exit.weight)
    before = network(x, t).detach()
    network.allow_jumps([0.25, 0.5, 0.9])
    rebuilt = MLP(**network.config)
    rebuilt.load_state_dict(network.state_dict())
    assert len(rebuilt.time.segments) == 4
    close(rebuilt(x, t), before, 1e-6)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("times", [1, 300])
def test_simulation_and_training_see_the_same_network(times):
    network, x, t = MLP((3,)), torch.randn(2, 300, 3), torch.rand(times)
    torch.nn.init.normal_(network.exit.weight)
    expected = torch.stack([network(part, t).detach() for part in x])
    with torch.no_grad():
        close(network(x[0], t), expected[0], 1e-4)
        close(torch.vmap(lambda part: network(part, t))(x), expected, 1e-4)
