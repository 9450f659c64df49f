"""What flags declare of a model: a ready one by name, or a function in the user's file."""

import re
import runpy
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyro_isb.equation.dynamics import FAMILIES
from pyro_isb.likelihoods.ready import Gaussian, NegativeBinomial, Poisson, StudentT
from pyro_isb.tables.instrument import Instrument
from pyro_isb.tables.roles import Roles
from pyro_isb.tables.time_course import TimeCourse

_DEGREES_OF_FREEDOM = 4.0


def as_instrument(arguments: Namespace) -> Instrument:
    """Return what ``--likelihood`` stands for, with any ``--ends`` and limits of detection."""
    instrument = _named_instrument(arguments.likelihood)
    limits = {k: v for k in ("lower", "upper") if (v := getattr(arguments, k)) is not None}
    if limits:
        likelihood = instrument.likelihood
        if (
            not isinstance(likelihood, Gaussian | StudentT)
            or likelihood.settings()["scale"] is None
        ):
            raise ValueError(
                "--lower and --upper need --likelihood gaussian:SCALE or student-t:SCALE."
            )
        instrument = Instrument(type(likelihood)(**likelihood.settings() | limits))
    ends = arguments.ends or ("free" if arguments.pooling == "Product" else instrument.ends)
    return replace(instrument, ends=ends)


def _named_instrument(choice: str | None) -> Instrument:
    if choice is None:
        return Instrument()
    if match := re.fullmatch(r"(.+\.py):(\w+)", choice):
        return Instrument(from_file("--likelihood", Path(match[1]), match[2]))
    name, _, argument = choice.partition(":")
    name = re.sub("[-_]", "", name.casefold())
    if not re.fullmatch(r"|[\d.]+(e-?\d+)?", argument):
        name = ""
    number = float(argument) if name and argument else None
    if name == "gaussian":
        return Instrument(None if number is None else Gaussian(number))
    if name == "studentt":
        return Instrument(StudentT(_DEGREES_OF_FREEDOM, number))
    if name == "counts" and (argument.isdigit() or not argument):
        return Instrument("counts", state_dim=int(argument) if argument else None)
    if name == "negativebinomial":
        return Instrument(NegativeBinomial(1.0, number or 10.0), ends="free")
    if name == "poisson" and number is None:
        return Instrument(Poisson(), ends="free")
    raise ValueError(
        f"--likelihood {choice!r} is not gaussian[:SCALE], student-t[:SCALE], counts[:DIM], "
        "poisson, negative-binomial[:CONCENTRATION], or file.py:function."
    )


def as_dynamics(choice: str | None) -> Any:
    """Return what ``--dynamics`` stands for."""
    if choice is not None and (match := re.fullmatch(r"(.+\.py):(\w+)", choice)):
        return from_file("--dynamics", Path(match[1]), match[2])
    if choice is not None and choice.casefold() not in FAMILIES:
        raise ValueError(f"--dynamics {choice!r} is not {', '.join(FAMILIES)} or file.py:function.")
    return choice and choice.casefold()


def as_roles(arguments: Namespace) -> Roles:
    """Return what the flags say of columns that are not coordinates, such as ``--label``."""
    growth, sizes, individual = arguments.growth, arguments.sizes, arguments.individual
    if growth is not None and (match := re.fullmatch(r"(.+\.py):(\w+)", growth)):
        growth = from_file("--growth", Path(match[1]), match[2])
    if sizes is not None:
        sizes = [word for item in sizes for word in item.split(",") if word]
        try:
            pairs = (pair.split("=") for pair in sizes)
            sizes = "rows" if sizes == ["rows"] else {float(t): float(n) for t, n in pairs}
        except ValueError:
            raise ValueError(f"--sizes takes rows, or pairs such as 0=100, not {sizes}.") from None
    off = individual is not None and individual.casefold() in ("none", "false")
    design = {"condition": arguments.condition, "replicate": arguments.replicate}
    return Roles(
        False if off else individual,
        growth,
        sizes,
        arguments.label,
        clone=arguments.clone,
        covariates=arguments.covariates,
        **design,
    )


def with_scale(course: TimeCourse) -> TimeCourse:
    """Give a Student-t without a scale the default likelihood's, which comes from the data."""
    likelihood = course.instrument.likelihood
    if not isinstance(likelihood, StudentT) or likelihood.settings()["scale"] is not None:
        return course
    snapshots: Any = replace(course, instrument=Instrument()).to_model().all_snapshots
    scale = snapshots[0].program.likelihood.scale if snapshots else 1.0
    instrument = replace(course.instrument, likelihood=StudentT(_DEGREES_OF_FREEDOM, scale))
    return replace(course, instrument=instrument)


def from_file(flag: str, path: Path, name: str) -> Any:
    """Return the function that a flag names as ``file.py:function``."""
    if not path.is_file():
        raise FileNotFoundError(f"{flag} names {path}, and there is no such file.")
    sys.path.insert(0, str(path.resolve().parent))  # as if it were run as a script
    try:
        contents = runpy.run_path(str(path))
    except Exception as error:
        raise ValueError(f"{flag}: {path} failed: {type(error).__name__}: {error}") from error
    if not callable(contents.get(name)):
        raise ValueError(f"{flag}: {path} defines no function {name!r}.")
    return contents[name]
