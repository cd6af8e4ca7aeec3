"""The container of a saved solution: a ZIP file of NumPy arrays and one JSON document.

``docs/formats.md`` gives the format. Nothing here communicates.
"""

import json
import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firedarcy.support.atomic import atomic_path
from firedarcy.support.errors import InvalidFileError, InvalidProblemError
from firedarcy.support.reading import MOST_BYTES, check_file

FORMAT = "firedarcy solution"
VERSION = 2
_METADATA = "metadata.json"
_MAX_METADATA_BYTES = 2**26
_ZIP_SIGNATURE = b"PK\x03\x04"


def write_archive(
    path: str | os.PathLike[str], metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write the file atomically."""
    # ZIP's own list of members has no checksum, so an optional array could vanish from it unseen.
    header = {"format": FORMAT, "version": VERSION, "arrays": list(arrays)}
    document = json.dumps({**header, **metadata}, indent=1)
    size = len(document) + sum(array.nbytes + 128 for array in arrays.values())
    if size > MOST_BYTES:
        raise InvalidProblemError(f"Cannot write {path}: it {_too_large(size)}.")
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_METADATA), document)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the metadata and the arrays, once their sizes and checksums have proved right."""
    check_file(path)
    with open(path, "rb") as file:
        start = file.read(len(_ZIP_SIGNATURE))
        if not start:
            raise InvalidFileError("it is empty.")
        if not _ZIP_SIGNATURE.startswith(start):
            raise InvalidFileError("it is not a file that save_solution wrote.")
        with zipfile.ZipFile(file) as archive:
            metadata = _read_metadata(archive)
            _check_sizes(archive, path.stat().st_size)
            return metadata, {name: _read_array(archive, name) for name in metadata["arrays"]}


def _read_metadata(archive: zipfile.ZipFile) -> dict[str, Any]:
    metadata = None
    if _METADATA in archive.namelist():
        with archive.open(_METADATA) as member:
            metadata = json.loads(member.read(_MAX_METADATA_BYTES))
    if not isinstance(metadata, dict) or metadata.get("format") != FORMAT:
        raise InvalidFileError(
            "it is a ZIP or NumPy archive, but not one that save_solution wrote."
        )
    version = metadata.get("version")
    if type(version) is not int or version < 1:
        raise InvalidFileError(f"it is damaged (its format version is {version!r}).")
    if version > VERSION:
        raise InvalidFileError(
            f"it has format version {version}, and this firedarcy reads up to version {VERSION}. "
            "Upgrade firedarcy."
        )
    return metadata


def _check_sizes(archive: zipfile.ZipFile, size: int) -> None:
    claimed = sum(member.file_size for member in archive.infolist())
    if claimed > MOST_BYTES:
        raise InvalidFileError(f"it {_too_large(claimed)}.")
    if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
        raise InvalidFileError("it has been compressed since it was saved. Repack it with zip -0.")
    if claimed > size:
        raise InvalidFileError(f"it is damaged (it claims {claimed:,} bytes, and has {size:,}).")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    if f"{name}.npy" not in archive.namelist():
        raise InvalidFileError(f"it is damaged (it lacks the array {name}).")
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        claimed = math.prod(shape) * dtype.itemsize
        held = archive.getinfo(f"{name}.npy").file_size - member.tell()
        if claimed > MOST_BYTES:
            raise InvalidFileError(f"its array {name} {_too_large(claimed)}.")
        if claimed != held:
            raise InvalidFileError(
                f"it is damaged ({name} claims {claimed:,} bytes, and has {held:,})."
            )
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _too_large(size: int) -> str:
    return f"would take {size / 2**30:,.1f} GiB, and the limit is {MOST_BYTES // 2**30} GiB"
