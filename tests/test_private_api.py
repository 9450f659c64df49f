"""Each private name of torch or Pyro that the package relies on still means what it did."""

import re
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample

import pyro_isb
from pyro_isb._support import private_api
from pyro_isb.model.modules import bayesian_modules


def test_no_other_module_is_excused_from_the_rule_on_private_names():
    package = Path(pyro_isb.__file__).parent
    pattern = re.compile(r"noqa: SLF001|from (torch|pyro)\b[\w.]* import .*\b_[A-Za-z]")
    users = {path.name for path in package.rglob("*.py") if pattern.search(path.read_text("utf-8"))}
    assert users == {"private_api.py", "workbook.py"}  # the second is about openpyxl


def test_the_handler_stack_can_be_set_aside():
    with pyro.poutine.trace() as tracer:
        with private_api.handler_stack([]) as outer:
            pyro.sample("hidden", dist.Normal(0.0, 1.0))
        pyro.sample("shown", dist.Normal(0.0, 1.0))
    assert outer == [tracer]
    assert list(tracer.trace.nodes) == ["shown"]


def test_a_plates_dimension_can_be_released():
    assert private_api.rightmost_dim_is_free()
    with pyro.plate("outer", 3):
        assert not private_api.rightmost_dim_is_free()
        with private_api.plate_dims_released(), (inner := pyro.plate("inner", 3)):
            assert inner.dim == -1
        assert not private_api.rightmost_dim_is_free()


def test_deterministic_sites_are_told_from_others():
    with pyro.poutine.trace() as tracer:
        pyro.deterministic("double", 2 * pyro.sample("z", dist.Normal(0.0, 1.0)))
    flags = [private_api.is_deterministic_site(site) for site in tracer.trace.nodes.values()]
    assert flags == [False, True]


def test_what_a_distribution_was_built_from_can_be_read():
    logits, mask = torch.zeros(2), torch.tensor([True, False])
    assert private_api.given_parameter(dist.Bernoulli(logits=logits)) is not None
    assert torch.equal(private_api.given_parameter(dist.Bernoulli(logits=logits)), logits)
    assert torch.equal(private_api.mask_of(dist.Normal(logits, 1.0).mask(mask)), mask)


@pytest.mark.parametrize("value", [False, True])
def test_torchs_default_for_validation_can_be_read(value):
    before = private_api.validates_arguments()
    torch.distributions.Distribution.set_default_validate_args(value)
    seen = private_api.validates_arguments()
    torch.distributions.Distribution.set_default_validate_args(before)
    assert seen is value


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="torch has no oneDNN here")
def test_onednn_gives_the_affine_map():
    x, weight, bias = torch.randn(200, 8), torch.randn(4, 8), torch.randn(4)
    assert private_api.HAS_ONEDNN_LINEAR
    assert torch.allclose(
        private_api.onednn_linear(x, weight, bias), x @ weight.T + bias, atol=1e-5
    )
    assert hasattr(torch.cpu, "_is_avx512_bf16_supported")


def test_the_process_groups_store_can_be_reached():
    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        assert private_api.process_group_store().add("calls", 2) == 2
    finally:
        torch.distributed.destroy_process_group()


class Decorated(PyroModule):
    @PyroSample
    def rate(self):
        return dist.Normal(0.0, 1.0)


REGISTRY = {"layers": [Decorated()]}


def _through_a_helper():
    return REGISTRY["layers"][0].rate


def test_a_modules_sample_is_a_site_in_its_call_context():
    module = Decorated()
    assert private_api.has_pyro_samples(module)
    assert not private_api.has_pyro_samples(PyroModule())
    with pyro.poutine.trace() as tracer, private_api.call_context(module):
        value = module.rate
    assert tracer.trace.nodes["rate"]["value"] is value


def test_modules_are_found_through_closures_globals_and_methods():
    own = Decorated()

    class Holder:
        def program(self):
            return lambda x, t: _through_a_helper() * x

    assert bayesian_modules(lambda: own.rate) == [own]
    assert bayesian_modules(Holder().program) == REGISTRY["layers"]
    assert bayesian_modules(lambda: torch.zeros(1)) == []
