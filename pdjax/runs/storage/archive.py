"""The file that results are saved in: a zip of one JSON header and NumPy arrays, with no pickle.

The zip's comment ends in the SHA-256 of every byte before it. That and the header's `version` are
the only things that a later format must keep.
"""

import contextlib
import functools
import hashlib
import json
import os
import pathlib
import secrets
import sys
import zipfile
from typing import Any, BinaryIO

import numpy as np

VERSION = 2
_HEADER = "header.json"
_SEAL = b"pdjax sha256 "
_DIGEST = 64  # characters
_ARRAY = "$array"


def release() -> str:
    """The version of the running package."""
    return sys.modules[__name__.partition(".")[0]].__version__


def _digest(file: BinaryIO, size: int) -> bytes:
    file.seek(0)
    found = hashlib.sha256()
    for start in range(0, size, 2**22):
        found.update(file.read(min(2**22, size - start)))
    return found.hexdigest().encode()


def _packed(content: Any, name: str, archive: zipfile.ZipFile) -> Any:
    """`content` as plain JSON, with its arrays moved into the archive."""
    if isinstance(content, dict):
        return {key: _packed(part, f"{name}/{key}", archive) for key, part in content.items()}
    if isinstance(content, list | tuple):
        return [_packed(part, f"{name}/{key}", archive) for key, part in enumerate(content)]
    if content is None or type(content) in (str, bool, int, float):
        return content
    if isinstance(content, np.generic):
        return content.item()
    values, member = np.asarray(content), name.lstrip("/") + ".npy"
    with archive.open(member, "w", force_zip64=True) as file:
        # NumPy's format has no name for narrow floats such as bfloat16.
        values = values.astype(np.float32) if values.dtype.kind == "V" else values
        np.lib.format.write_array(file, values, allow_pickle=False)
    return {_ARRAY: member}


def destination(path: Any, name: str = "path") -> pathlib.Path:
    """Where a file named `path` would be written, if it can be."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be the path of a file; got {path!r}.")
    place = pathlib.Path(path).expanduser().resolve()
    if place.exists() and not place.is_file():
        raise ValueError(f"`{name}` must name a file, and {place} is not one.")
    if not place.parent.is_dir() or not os.access(place.parent, os.W_OK):
        raise ValueError(f"`{name}` is in {place.parent}, which is not a folder you can write to.")
    return place


def write(path: Any, content: dict[str, Any]) -> None:
    """Save nested dicts and lists of numbers, text and arrays. The file is whole, or unchanged."""
    place = destination(path)
    temporary = place.with_name(f".{place.name[:50]}.{secrets.token_hex(4)}.tmp")
    old = place.stat() if place.exists() else None
    try:
        # What replaces a private file must not be readable while it is written, either.
        create = functools.partial(os.open, mode=0o600 if old else 0o666)
        with open(temporary, "xb+", opener=create) as file:
            with zipfile.ZipFile(file, "w") as archive:
                header = _packed(content, "", archive) | {"version": VERSION, "pdjax": release()}
                archive.writestr(_HEADER, json.dumps(header))
                archive.comment = _SEAL + b"0" * _DIGEST
            size = file.seek(0, os.SEEK_END) - _DIGEST
            digest = _digest(file, size)
            file.seek(size)
            file.write(digest)
            file.flush()
            os.fsync(file.fileno())
        if old:
            # Windows has no groups, and only its members may give a file to a group.
            with contextlib.suppress(AttributeError, OSError):
                os.chown(temporary, -1, old.st_gid)
            with contextlib.suppress(OSError):  # some file systems have no modes
                temporary.chmod(old.st_mode & 0o777)
        os.replace(temporary, place)
    finally:
        temporary.unlink(missing_ok=True)
    # The new name must survive a power cut too. Some systems cannot open a folder.
    with contextlib.suppress(OSError):
        folder = os.open(place.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: Any) -> dict[str, Any]:
    """What `write` saved. A file that is cut, corrupt or of a newer format is refused."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be the path of a file; got {path!r}.")
    with open(os.path.expanduser(path), "rb") as file:
        size = file.seek(0, os.SEEK_END) - _DIGEST
        file.seek(max(size - len(_SEAL), 0))
        ending = file.read()
        if not ending.startswith(_SEAL):
            raise ValueError(
                f"{path} is cut short or corrupt, or is not a file that pdjax saved. Copy it again."
            )
        if ending[len(_SEAL) :] != _digest(file, size):
            raise ValueError(f"{path} is corrupt: its checksum does not match. Use another copy.")
        with zipfile.ZipFile(file) as archive:
            text = archive.read(_HEADER)
            header = json.loads(text)
            if header["version"] > VERSION:
                raise ValueError(
                    f"{path} has format version {header['version']}, from pdjax {header['pdjax']}, "
                    f"which is newer than the version {VERSION} that this one reads. Upgrade pdjax."
                )

            def unpacked(entry: dict[str, Any]) -> Any:
                if _ARRAY not in entry:
                    return entry
                with archive.open(entry[_ARRAY]) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            return json.loads(text, object_hook=unpacked)
