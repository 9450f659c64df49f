"""The errors that every reader of files gives in the same words."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from pyro_isb._support.memory import require_memory
from pyro_isb.errors import FormatError, TooLargeError

_ALWAYS_ALLOWED = 250e6  # bytes to which any file may expand
_MOST_EXPANSION = 500  # beyond that; sparse counts reach about 100


@contextmanager
def as_format_error(fault: str, mend: str, but: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Report whatever a library raises, as its classes are many, and some are private."""
    try:
        yield
    except but:
        raise
    except Exception as error:
        raise FormatError(f"{fault} ({error}). {mend}") from None


def require_memory_for_paths(size: int, path: Path) -> None:
    """Refuse to read ``path`` if that takes ``size`` bytes that are not there."""
    require_memory(size, f"Reading {path}", "Keep fewer rows or columns in it.")


def require_modest_expansion(size: int, packed: int, path: Path, slowness: int = 1) -> None:
    """Refuse ``packed`` bytes that expand to ``size``, if no real table would.

    Both limits are divided by the format's ``slowness``.
    """
    allowed, ratio = _ALWAYS_ALLOWED / slowness, _MOST_EXPANSION / slowness
    if size > max(allowed, ratio * packed):
        raise TooLargeError(
            f"{path} expands to over {allowed / 1e6:.0f} MB and over {ratio:.0f} times its size, "
            "which is the limit. If it is a real table, unpack it or save it as plain CSV."
        )


def require(module: str, extra: str, path: Path) -> Any:
    """Import a package that only some files need."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading {path} needs {module}: pip install 'pyro-isb[{extra}]'"
        ) from None
