"""The container of saved bridges and checkpoints: safetensors with versioned JSON metadata."""

import hashlib
import json
import os
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from pyro_isb._version import __version__
from pyro_isb.errors import FormatError

FORMAT_VERSION = 5
_KEY = "pyro_isb"
_BLANK = "0" * 64  # stands in the place of the checksum while that is computed


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of ``path`` only once it is whole.

    A file that is replaced keeps its mode.
    """
    if path.is_dir():
        raise IsADirectoryError(f"`path` {path} is a folder; name a file in it.")
    if path.exists() and not path.is_file():  # a device or a pipe, which must not be replaced
        yield path
        return
    path = path.resolve()  # so that a link stays one
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    try:
        scratch.touch(0o666 if mode is None else 0o600)
        yield scratch
        with scratch.open("rb+") as handle:
            os.fsync(handle.fileno())
        if mode is not None:
            scratch.chmod(mode)
        scratch.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        cause = f"{os.strerror(error.errno)}. Nothing was written, and any earlier file is intact"
        raise OSError(error.errno, cause, str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def write(path: Path, kind: str, tensors: Mapping[str, Tensor], content: Any) -> None:
    """Write tensors and JSON-compatible ``content``, atomically."""
    packed = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    header = {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "sha256": _BLANK,
        "content": content,
    }
    data = safetensors.torch.save(packed, {_KEY: json.dumps(header)})
    with replacing(path) as scratch:
        checksum = hashlib.sha256(data).hexdigest()
        scratch.write_bytes(data.replace(_BLANK.encode(), checksum.encode(), 1))


class Contents(NamedTuple):
    """What a file holds, as it was written."""

    tensors: dict[str, Tensor]
    content: Any
    version: int


def read(path: Path, kind: str) -> Contents:
    """Invert :func:`write`, or raise :class:`FormatError` with the cause.

    The checksum may be that of the whole file, or that of its tensors.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}; check the path of the {kind}.")
    try:
        with safetensors.safe_open(path, "pt") as handle:
            names, metadata = handle.keys(), handle.metadata() or {}
            header = _read_header(path, metadata, kind)
            tensors = {name: handle.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, RuntimeError) as error:
        raise FormatError(
            f"{path} is truncated, or is not a saved {kind} ({error}). Copy or save it again."
        ) from None
    stated = str(header.get("sha256"))
    whole = hashlib.sha256(path.read_bytes().replace(stated.encode(), _BLANK.encode(), 1))
    if stated != whole.hexdigest() and stated != digest(tensors):
        raise FormatError(f"{path} is damaged: its checksum is wrong. Copy or save it again.")
    return Contents(tensors, header["content"], int(header["format_version"]))


def _read_header(path: Path, metadata: Mapping[str, str], kind: str) -> dict[str, Any]:
    if _KEY not in metadata:
        raise FormatError(f"{path} is a safetensors file, but not a {kind} saved by pyro-isb.")
    try:
        header = json.loads(metadata[_KEY])
        version, found, _ = int(header["format_version"]), header["kind"], header["content"]
    except (ValueError, KeyError, TypeError):
        raise FormatError(f"{path} has damaged metadata. Copy or save it again.") from None
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            f"pyro-isb {__version__} reads. Upgrade pyro-isb."
        )
    if found != kind:
        raise FormatError(f"{path} holds a {found}, not a {kind}.")
    return header


def digest(tensors: Mapping[str, Tensor]) -> str:
    """Return a SHA-256 of the tensors' names and bytes."""
    total = hashlib.sha256()
    for name in sorted(tensors):
        flat = tensors[name].detach().cpu().reshape(-1).clone(memory_format=torch.contiguous_format)
        total.update(name.encode())
        total.update(flat.view(torch.uint8).numpy().tobytes() if len(flat) else b"")
    return total.hexdigest()


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return copies of ``tensors`` under names that start with ``prefix``."""
    return {f"{prefix}.{name}": value.detach().clone() for name, value in tensors.items()}


def section(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Invert :func:`prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): v for name, v in tensors.items() if name.startswith(start)}
