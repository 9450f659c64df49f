"""``--likelihood``: a ready likelihood by name, or a function in the user's file."""

import re
import runpy
import sys
from pathlib import Path
from typing import Any

import numpy as np

from pyro_isb.likelihoods.ready import Gaussian, NegativeBinomial, Poisson, StudentT
from pyro_isb.tables.time_course import TimeCourse

_DEGREES_OF_FREEDOM = 4.0


def model_options(choice: str | None, course: TimeCourse) -> dict[str, Any]:
    """Return the arguments of ``course.to_model`` that ``--likelihood`` stands for."""
    if choice is None:
        return {}
    if match := re.fullmatch(r"(.+\.py):(\w+)", choice):
        return {"likelihood": _from_file(Path(match[1]), match[2])}
    name, _, argument = choice.partition(":")
    name = re.sub("[-_]", "", name.casefold())
    if not re.fullmatch(r"|[\d.]+(e-?\d+)?", argument):
        name = ""
    number = float(argument) if name and argument else None
    if name == "gaussian":
        return {} if number is None else {"likelihood": Gaussian(number)}
    if name == "studentt":
        scale = _default_scale(course) if number is None else number
        return {"likelihood": StudentT(_DEGREES_OF_FREEDOM, scale)}
    if name == "negativebinomial" or (name == "poisson" and number is None):
        return _for_counts(
            Poisson() if name == "poisson" else NegativeBinomial(1.0, number or 10.0), course
        )
    raise ValueError(
        f"--likelihood {choice!r} is not gaussian[:SCALE], student-t[:SCALE], poisson, "
        "negative-binomial[:CONCENTRATION], or file.py:function."
    )


def _default_scale(course: TimeCourse) -> Any:
    snapshots: Any = course.to_model().all_snapshots
    return snapshots[0].program.likelihood.scale if snapshots else 1.0


def _for_counts(likelihood: Any, course: TimeCourse) -> dict[str, Any]:
    bad = course.values.mask((course.values >= 0) & (course.values % 1 == 0)).stack().dropna()
    if len(bad):
        row, column = bad.index[0]
        raise ValueError(
            f"Row {row}, column {column!r}: {bad.iloc[0]:g} is not a count. Correct it, or choose "
            "another --likelihood."
        )
    course.notes.append("States are log mean counts, and the ends are log(count + 0.5).")
    return {"likelihood": likelihood, "to_state": lambda counts: np.log(counts + 0.5)}


def _from_file(path: Path, name: str) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"--likelihood names {path}, and there is no such file.")
    sys.path.insert(0, str(path.resolve().parent))  # as if it were run as a script
    try:
        contents = runpy.run_path(str(path))
    except Exception as error:
        raise ValueError(f"--likelihood: {path} failed: {type(error).__name__}: {error}") from error
    if not callable(contents.get(name)):
        raise ValueError(f"--likelihood: {path} defines no function {name!r}.")
    return contents[name]
