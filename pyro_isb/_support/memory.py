"""Budgets of memory, and refusing, before any work, a request that cannot fit in it."""

import sys
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from pyro_isb.errors import TooLargeError

STORED_ENTRIES = 2**23  # the most tensor entries in one working store of paths or their Jacobians
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """Return the bytes of memory that this machine has, or its container or batch job allows."""
    limits = [int(psutil.virtual_memory().total), *_group_limits(_MEMBERSHIP, _GROUPS)]
    if sys.platform == "linux":  # where `ulimit -v` bounds the address space
        process = psutil.Process()
        if (addresses := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(max(0, addresses - process.memory_info().vms))
    return min(limits)


@cache
def _group_limits(membership: Path, root: Path) -> list[int]:
    """Return the limits of this process's control group and all above it, of version 1 or 2."""
    places = [(root, "memory.max", "/"), (root / "memory", "memory.limit_in_bytes", "/")]
    for line in _text(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            places.append((*places[bool(controllers)][:2], group))
    found = [
        _text(folder / level.relative_to("/") / name).strip()
        for folder, name, group in places
        for level in (PurePosixPath(group), *PurePosixPath(group).parents)
    ]
    return [int(text) for text in found if text.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def require_memory(num_bytes: float, request: str, mend: str) -> None:
    """Raise :class:`TooLargeError` if ``request`` needs more memory than there is."""
    limit = memory_limit()
    if num_bytes > limit:
        raise TooLargeError(
            f"{request} would need about {num_bytes / 1e9:,.1f} GB of memory, and this process "
            f"can have {limit / 1e9:,.1f} GB. {mend}"
        )
