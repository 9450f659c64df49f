"""From a file to its text, through any compression and encoding."""

import codecs
import re
import zipfile
from importlib import import_module
from pathlib import Path
from typing import IO

from pyro_isb.errors import FormatError
from pyro_isb.tables.guards import (
    as_format_error,
    require_memory_for_paths,
    require_modest_expansion,
)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMPRESSED = {  # by module, of which a build of Python may lack some
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh\d1AY&SY",
    "lzma": rb"\xfd7zXZ\x00",
}
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"\x89HDF": "an HDF5 file (for AnnData, use from_anndata or the suffix .h5ad)",
    b"ARROW1": "a Feather file",
    b"X\n\x00\x00\x00": "an RDS file of R",
    b"PK\x03\x04": "a packed workbook or archive",
    b"PAR1": "a packed Parquet file",
    b"FCS3.": "a packed FCS file",
}
_BYTES_PER_BYTE = 8  # of memory while reading, per byte of text


def read_text(path: Path, member: str | None, encoding: str | None, notes: list[str]) -> str:
    """Return the text of a file, or of that ``member`` of a zip archive."""
    data = _unpacked(path, member)
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise FormatError(f"{path} is {kind}, not a text table. Save it as CSV.")
    if not data.strip():
        raise FormatError(f"{path} is empty.")
    return _decode(data, path, encoding, notes)


def packed_alone(path: Path) -> str | None:
    """Return the name of the only file in a zip archive. What macOS adds does not count."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return None
    return names[0] if len(names) == 1 else None


def _unpacked(path: Path, member: str | None) -> bytes:
    with path.open("rb") as file:
        head = file.read(16)
        file.seek(0)
        module = next((name for name, magic in _COMPRESSED.items() if re.match(magic, head)), None)
        if module is None and member is None:
            require_memory_for_paths(_BYTES_PER_BYTE * path.stat().st_size, path)
            return file.read()
        fault = f"{path} is a damaged {module or 'zip'} file, or one that cannot be opened here"
        with as_format_error(fault, "Unpack it, or save it again.", but=(MemoryError,)):
            if module is not None:
                return _drain(import_module(module).open(file), file, path)
            return _drain(zipfile.ZipFile(file).open(str(member)), file, path)


def _drain(stream: IO[bytes], file: IO[bytes], path: Path) -> bytes:
    """Unpack a ``stream`` in pieces, and stop once it is too large for what it has read."""
    pieces: list[bytes] = []
    with stream:
        while piece := stream.read(2**22):
            pieces.append(piece)
            size = sum(map(len, pieces))
            require_modest_expansion(size, file.tell(), path)
            require_memory_for_paths(_BYTES_PER_BYTE * size, path)
    return b"".join(pieces)


def _decode(data: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    if marked is None and head.count(0) > len(head) // 4:  # UTF-16 without its mark
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding` {encoding!r} is unknown; try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise FormatError(
                f"{path} is not valid {error.encoding} at byte {error.start}; pass `encoding`."
            ) from None
    notes.append("The file is not UTF-8 and was read as Windows-1252; `encoding` names another.")
    return data.decode("cp1252", errors="replace")
