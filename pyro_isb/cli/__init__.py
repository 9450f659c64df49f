"""The ``pyro-isb`` command. Nothing heavy is imported until the arguments have been read."""

import atexit
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from pyro_isb.cli.arguments import build_parser

__all__ = ["main"]

_INTERRUPTED = 130
_LARGE_BLOCK = 30 * 2**20  # bytes; glibc takes no notice of one over 32 MiB
_EXPLAINED = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)
_SAME_NAME = (
    "basis bins columns decimal diffusion dynamics encoding iterations num_steps seed time "
    "time_format time_values sheet times growth sizes individual label condition replicate "
    "shared_start files transform clone recipe covariates steps warm_start_steps "
    "dynamics_steps max_seconds memory support layer end_time growth_penalty"
)
_FLAGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "individual=False": "--individual none",
    "compensate=False": "--no-compensation",
    "places=False": "--flat",
    "num_samples": "-n",
    "reference_drift": "--dynamics",
    "individuals": "--individual",
    "likelihood": "--likelihood",
    "num_particles": "--particles",
    **{name: "--" + name.replace("_", "-") for name in _SAME_NAME.split()},
}
_PHRASES = {
    "together in `time`": "with --time and --clock",
    'growth="learn"': "--growth learn",
    r"(pooling=isb\.)?pooling\.(Population|Product)\(\)": "--pooling \\2",
    r"(likelihood=)?Gaussian\(scale, (\w+)=\S+\)": "--likelihood gaussian:SCALE --\\2 LIMIT",
    "`lower=`": "--lower",
    'ends="free"': "--ends free",
    "likelihood='counts'": "--likelihood counts",
    "`memory=`": "--memory",
    "turn the warm start on": "drop --recipe",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack the letters of a name
            stream.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    arguments.words = list(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            with _loaded(arguments.command) as command:
                command.run(arguments)
        except KeyboardInterrupt:
            print("pyro-isb: interrupted", file=sys.stderr)
            return _INTERRUPTED
        except BrokenPipeError:  # the reader, such as head, has all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except Exception as error:
            if os.environ.get("PYRO_ISB_TRACEBACK"):
                raise
            message = with_flags(str(error))
            if not isinstance(error, _EXPLAINED):
                message = f"{type(error).__name__}: {message}. PYRO_ISB_TRACEBACK=1 shows where."
            print(f"pyro-isb: error: {message}", file=sys.stderr)
            return 1
    return 0


@contextmanager
def _loaded(command: str) -> Iterator[ModuleType]:
    """Import the module of a command, and spare it needless work on memory while it runs.

    Importing makes a million lasting objects, which the garbage collector would walk again and
    again. And glibc hands freed memory back to the system, to fault it in again for the next
    tensor, until it has seen one block freed that is larger than those tensors.
    """
    thresholds = gc.get_threshold()
    atexit.register(gc.freeze)  # or the collector walks them all once more at the exit
    try:
        gc.set_threshold(0)
        module = import_module(f"pyro_isb.cli.{command}")
        gc.freeze()
        gc.set_threshold(200_000, *thresholds[1:])
        bytes(_LARGE_BLOCK)
        yield module
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)


def with_flags(message: str) -> str:
    """Name the library's arguments by their flags."""
    for phrase, flag in _PHRASES.items():
        message = re.sub(phrase, flag, message)
    return re.sub(r"`([\w=]+)`", lambda match: _FLAGS.get(match[1], match[0]), message)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"pyro-isb: warning: {with_flags(str(message))}", file=sys.stderr)
