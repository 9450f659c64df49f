"""The errors that every reader of files gives in the same words."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyro_isb._support.memory import require_memory
from pyro_isb.errors import FormatError


@contextmanager
def as_format_error(fault: str, mend: str, but: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Report whatever a library raises, as its classes are many, and some are private."""
    try:
        yield
    except but:
        raise
    except Exception as error:
        raise FormatError(f"{fault} ({error}). {mend}") from None


def require_room(size: int, path: Path) -> None:
    """Refuse to read ``path`` if that takes ``size`` bytes that are not there."""
    require_memory(size, f"Reading {path}", "Keep fewer rows or columns in it.")
