"""Refusing, before any work, a request that cannot fit in memory."""

from pathlib import Path

import psutil

from pyro_isb.errors import TooLargeError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_limit() -> int:
    """Return the bytes of memory that this machine, or its container, has."""
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return total


def require_memory(num_bytes: float, request: str, mend: str) -> None:
    """Raise :class:`TooLargeError` if ``request`` needs more memory than there is."""
    limit = memory_limit()
    if num_bytes > limit:
        raise TooLargeError(
            f"{request} would need about {num_bytes / 1e9:,.1f} GB of memory, and this machine "
            f"has {limit / 1e9:,.1f} GB. {mend}"
        )
