"""Write arrays to a netCDF file atomically, and check the file for damage on reading it."""

import errno
import io
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Final

import numpy as np

from pm_mvhmm.results.labelling import Variables

FORMAT: Final = "pm_mvhmm"
FORMAT_VERSION: Final = 5  # the latest

_HDF5_SIGNATURE: Final = b"\x89HDF\r\n\x1a\n"
# How a file system says that it does not offer an operation.
_NOT_OFFERED: Final = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
# HDF5 and h5netcdf report damage through all of these.
_SIGNS_OF_DAMAGE: Final = (OSError, LookupError, OverflowError, RuntimeError, TypeError, ValueError)


def characters(texts: Iterable[str]) -> np.ndarray:
    """Return `texts` as netCDF keeps them: UTF-8 bytes, (text, character)."""
    encoded = np.array([text.encode(errors="backslashreplace") for text in texts], dtype=bytes)
    return encoded.view("S1").reshape(len(encoded), -1)


def texts(array: np.ndarray) -> list[str]:
    """Invert `characters`."""
    return [row.tobytes().rstrip(b"\0").decode() for row in array]


def write(path: str | os.PathLike[str], variables: Variables, attrs: Mapping[str, Any]) -> None:
    """Write a file. Whatever was at `path` stays until the new file is whole and on disk."""
    import h5netcdf

    target = _writable(path)
    # HDF5 can crash when a disk fills up, so it writes to memory only.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        checksum = _checksum({name: array for name, (_, array) in variables.items()})
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, checksum=checksum, **attrs)
        file.dimensions = {
            dim: size
            for dims, array in variables.values()
            for dim, size in zip(dims, array.shape, strict=True)
        }
        for name, (dims, array) in variables.items():
            if array.dtype.kind == "S":
                text = file.create_variable(name, dims, data=array, compression="gzip")
                text.attrs["_Encoding"] = "utf-8"
            else:
                file.create_variable(name, dims, data=array)
    _replace(target, buffer)


def _writable(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Add a file name.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot save to {path}: it is read-only, or not an ordinary file.")
    return target


def _replace(target: Path, buffer: io.BytesIO) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        _write_draft(draft, target, buffer)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, f"Nothing was saved: {error.strerror}", str(target)) from error
    finally:
        with suppress(OSError):  # Failing to tidy up must not hide how the save went.
            draft.unlink()


def _write_draft(draft: Path, target: Path, buffer: io.BytesIO) -> None:
    """Write the file that will replace `target`, with its permissions as far as is allowed."""
    is_new = not target.exists()
    # Creating the draft with the target's mode keeps it as private, even if chmod is refused.
    mode = 0o666 if is_new else target.stat().st_mode & 0o777
    with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
        if not is_new:
            with suppress(OSError):  # Network shares often refuse it.
                shutil.copymode(target, draft)
        file.write(buffer.getbuffer())
        file.flush()
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _NOT_OFFERED:
                raise


def read(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Return the variables of a file that `write` made, exactly as they were written."""
    foreign = f"{path} is not a file that `Fit.save` or `Selection.save` wrote."
    damaged = f"{path} is cut off or damaged. Copy it again, or fit and save again."
    with Path(path).expanduser().open("rb") as stream:
        start = stream.read(len(_HDF5_SIGNATURE))
        if start != _HDF5_SIGNATURE:
            raise ValueError(damaged if _HDF5_SIGNATURE.startswith(start) else foreign)
        try:
            attrs, variables = _contents(stream)
        except _SIGNS_OF_DAMAGE as error:
            if _is_from_the_system(error):
                error.add_note(f"This happened while reading {path}.")
                raise
            raise ValueError(damaged) from error
    if attrs.get("format") != FORMAT:
        raise ValueError(foreign)
    version = attrs.get("format_version", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release of pm_mvhmm reads up to "
            f"version {FORMAT_VERSION}. Upgrade pm_mvhmm to open it."
        )
    if not variables or attrs.get("checksum") != _checksum(variables):
        raise ValueError(damaged)
    return variables


def _is_from_the_system(error: Exception) -> bool:
    """Whether the operating system failed to read the file, which may well be intact."""
    if not isinstance(error, OSError):
        return False
    # Damage shows as a bare OSError with no errno, or as EINVAL from seeking to a corrupt address.
    return type(error) is not OSError or error.errno not in (None, errno.EINVAL)


def _contents(stream: BinaryIO) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """Read the attributes as text, and the variables only if the format and version are ours."""
    import h5netcdf

    with h5netcdf.File(stream, "r", phony_dims="access") as file:
        attrs = {name: str(value) for name, value in file.attrs.items()}
        versions = [str(version + 1) for version in range(FORMAT_VERSION)]
        if attrs.get("format") != FORMAT or attrs.get("format_version") not in versions:
            return attrs, {}
        return attrs, {name: variable[...] for name, variable in file.variables.items()}


def _checksum(variables: Mapping[str, np.ndarray]) -> str:
    """Return the CRC-32 of the variables' little-endian bytes, in the order of their names."""
    checksum = 0
    for _, array in sorted(variables.items()):
        plain = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        checksum = zlib.crc32(plain.ravel().view(np.uint8).data, checksum)
    return f"{checksum:08x}"
