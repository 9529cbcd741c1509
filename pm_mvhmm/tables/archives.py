"""Expand compressed files, unless what they hold could not be read in the memory available."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pm_mvhmm.support.memory import format_size, require_memory

ZIP = b"PK\x03\x04"

_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
_MEMORY_PER_BYTE = 8  # The least that reading text takes, with its copies and its fields.
_CHUNK = 2**24
_SAMPLE = 4 * _CHUNK  # A stream's size is foreseen once this much of it has been expanded.


class _SmallReads(io.BytesIO):
    """Gives out a little at a time, so that its position shows how much has been expanded."""

    def read(self, size: int | None = -1, /) -> bytes:
        most = 16 + self.tell() // 256
        return super().read(most if size is None or size < 0 else min(size, most))


def decompress(content: bytes) -> bytes:
    """Expand gzip, bzip2 or xz, and return anything else as it is.

    None of them states its size reliably, so that is foreseen from the part expanded so far.
    """
    opener = next((o for magic, o in _OPENERS.items() if re.match(magic, content)), None)
    if opener is None:
        return content
    source, expanded = _SmallReads(content), io.BytesIO()
    with refusing_damage(), opener(source) as stream:
        while expanded.write(stream.read(_CHUNK)):
            size = expanded.tell()
            if size < _SAMPLE:
                require_room(size, "The file", "at least", held=size)
            else:
                share = source.tell() / len(content)
                require_room(size / share, "The file", "about", held=size)
    return expanded.getvalue()


def open_zip(content: bytes) -> tuple[zipfile.ZipFile, list[str]]:
    """Return a zip, and the names of the files that someone put in it."""
    with refusing_damage():
        archive = zipfile.ZipFile(io.BytesIO(content))
    clutter = r"^__MACOSX|/$|(^|/)\.DS_Store$"
    return archive, [name for name in archive.namelist() if not re.search(clutter, name)]


def extract(archive: zipfile.ZipFile, name: str) -> bytes:
    """Expand one file of a zip, to no more than the size that the zip states."""
    size = archive.getinfo(name).file_size
    require_room(size, f"{name!r} in the zip")
    with refusing_damage(), archive.open(name) as member:
        return member.read(size + 1)  # Reading past the end checks the checksum.


def require_room(size: float, what: str, qualifier: str = "", held: int = 0) -> None:
    """Refuse something that expands to `size` bytes, of which `held` are already in memory."""
    expands = " ".join(filter(None, [f"{what} expands to", qualifier, format_size(size)]))
    remedy = "Export fewer records, or save the columns that you need as Parquet."
    require_memory(_MEMORY_PER_BYTE * size - held, f"{expands}. Reading it", remedy)


@contextmanager
def refusing_damage(*others: type[Exception]) -> Iterator[None]:
    """Turn a library's complaint about a broken file into a `ValueError`."""
    complaints: tuple[type[Exception], ...] = (*_DAMAGE, *others)
    try:
        yield
    except complaints as error:
        raise ValueError(f"The file is damaged or cut off, or has a password: {error}") from error
