"""The keyword arguments that editors show are those that the functions take."""

import inspect
from dataclasses import fields

import pytest

import pyro_isb as isb
from pyro_isb.model import keywords
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.sources import read_anndata, read_table
from pyro_isb.tables.times import Spelling
from pyro_isb.training.options import Options


def keyword_only(function):
    parameters = inspect.signature(function).parameters.values()
    return {item.name for item in parameters if item.kind is item.KEYWORD_ONLY}


def test_the_models_keywords_are_all_listed():
    assert set(keywords.ModelOptions.__annotations__) == keyword_only(isb.BridgeModel)


@pytest.mark.parametrize(
    ("listed", "reader"),
    [(keywords.TableOptions, read_table), (keywords.AnnDataOptions, read_anndata)],
)
def test_the_readers_keywords_are_all_listed(listed, reader):
    taken = {item.name for kind in (Instrument, Roles, Spelling) for item in fields(kind)}
    taken |= keyword_only(reader) | keyword_only(isb.BridgeModel) | {"pooling", "to_state"}
    internal = {"instrument", "roles", "tracking", "choices", "condition", "replicate"}
    assert set(listed.__annotations__) == taken - internal


def test_every_option_of_a_fit_is_an_argument_of_fit():
    others = {"seed", "recipe", "progress", "checkpoint", "resume", "device"}
    assert {item.name for item in fields(Options)} == keyword_only(isb.fit) - others


def test_a_bridges_filter_takes_what_the_particle_filter_takes():
    assert keyword_only(isb.Bridge.filter) == keyword_only(isb.ParticleFilter) | {"memory", "seed"}
