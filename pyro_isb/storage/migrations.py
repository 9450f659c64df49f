"""All that knows of earlier file formats. Whatever is read through here is in today's format.

The functions ``_from_N`` take a bridge's content from version N to the next, in place. Format 5
only adds tensors that a bridge may lack, so format 4 needs none.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pyro_isb._support import files
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.errors import FormatError
from pyro_isb.model.bridge_model import BridgeModel, redeclare
from pyro_isb.model.posterior import GIVEN, Tensors
from pyro_isb.tables.instrument import Instrument

Content = dict[str, Any]

_NEUTRAL_TABLES = {"least": -math.inf, "most": math.inf, "noise": 1.0, "trust": 1.0}
_RENAMED_IN_4 = {
    "dynamics.numbers.": "dynamics.effects_noise.",
    "dynamics.states.path_numbers": "dynamics.states.path_noise",
    "ledger.": "tempering.",
}
_EARLIER_READING = (
    "The checkpoint was begun when tables were read without tracks, places, outlier flags or free "
    "ends for counts, and the fit goes on in that way. Start again to use them."
)
_EARLIER_GRID = (
    "The checkpoint was begun when so many readings were moved to evenly spaced times, and the fit "
    "goes on in that way. Start again to keep each at its own time."
)


def read(path: Path, kind: str) -> tuple[Tensors, Content]:
    """Read a ``"bridge"`` or a ``"checkpoint"`` of any format."""
    tensors, content, version = files.read(path, kind)
    try:
        if version < 2:
            _add_bounds_to_drifts(tensors)
        if version < 4:
            tensors = {_renamed(name): value for name, value in tensors.items()}
        if kind == "checkpoint" and version < 4:
            content["identity"].pop("memory", None)
            content["omitted"] = ["displacement"] if version == 3 else ["displacement", "memory"]
        elif kind == "bridge":
            for prefix, bridge in _bridges(content):
                for step in _BRIDGE_STEPS[version - 1 :]:
                    step(bridge, files.section(prefix, tensors) if prefix else tensors)
    except KeyError as error:
        raise FormatError(f"{path} is damaged: it lacks {error}. Copy or save it again.") from None
    return tensors, content


def earlier_models(model: BridgeModel) -> Iterator[tuple[BridgeModel, str]]:
    """Yield the models that earlier releases made of the same input, each with its warning."""
    course, options = model.declaration.table or (None, {})
    if course is not None and course.read_again is not None:
        for places in (True, False):  # format 1 knew only one spelling of the location's columns
            plain = course.read_again(instrument=course.instrument, tracking=False, places=places)
            yield plain.to_model(**options).to(model.device), _EARLIER_READING
    if course is not None and course.instrument.ends == "free":
        given = replace(course, instrument=Instrument(course.instrument.likelihood))
        arguments = options | {"to_state": lambda counts: np.log(counts + 0.5)}
        could_be_ends = course.values.min(axis=None) >= 0 and model.at_centres.initial is None
        if could_be_ends and not course.instrument.decodes:
            yield given.to_model(**arguments).to(model.device), _EARLIER_READING
    even = TimeGrid(np.linspace(*model.time_span, model.num_steps + 1))
    yield redeclare(model, layout=replace(model.layout, grid=even)), _EARLIER_GRID


def _bridges(content: Content) -> list[tuple[str, Content]]:
    """Return each bridge's description, with the prefix of its tensors."""
    if "arms" not in content:
        return [("", content)]
    return [(f"arm{number}", arm["bridge"]) for number, arm in enumerate(content["arms"])]


def _renamed(name: str) -> str:
    for old, new in _RENAMED_IN_4.items():
        if name.startswith(old) or f".{old}" in name:
            return name.replace(old, new, 1)
    return name


def _add_bounds_to_drifts(tensors: Tensors) -> None:
    """Give each drift the tables that format 2 added, with values that change nothing."""
    for name in [name for name in tensors if name.endswith(("forward.gain", "backward.gain"))]:
        for table, value in _NEUTRAL_TABLES.items():
            tensors[name.removesuffix("gain") + table] = torch.full_like(tensors[name], value)


def _from_1(content: Content, tensors: Tensors) -> None:
    content |= dict.fromkeys(("dynamics", "growth", "source", "places"))
    content["reference_is_open"] = content["settings"]["smooth_mean"]
    for observations in content["observations"]:
        observations["individuals"] = None


def _from_2(content: Content, tensors: Tensors) -> None:
    content |= dict.fromkeys(("memory", "transform", "correlation")) | {"scales": [{}]}
    if content["dynamics"] not in (None, GIVEN):  # whose drift was recorded as if it were given
        content["reference_drift"] = False
    used = "code" if content["diffusion"] is None else content["diffusion"]
    content["given_diffusion"] = None if content["reference_is_open"] else used


def _from_3(content: Content, tensors: Tensors) -> None:
    name = content["dynamics"] = content["dynamics"] or GIVEN
    is_family = any(key.startswith("dynamics.family.") for key in tensors)
    content["declared_dynamics"] = None if name == GIVEN else name if is_family else "code"
    content |= dict.fromkeys(("labels", "clones"))
    content["declared_memory"] = content["memory"]
    if "dynamics.states.paths" in tensors:  # whose drifts only imitated those paths
        content["network"] = None


_BRIDGE_STEPS: list[Callable[[Content, Tensors], None]] = [_from_1, _from_2, _from_3]
