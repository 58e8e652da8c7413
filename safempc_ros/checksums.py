"""Tells a whole cache entry from one that was cut or garbled, before anything loads it."""

import hashlib
import json
from pathlib import Path

from .files import atomic_path

_DIGEST_BYTES = hashlib.sha256().digest_size
_MANIFEST = "checksums"


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + b"\0" + content).digest()


def write_checked(path: Path, content: bytes) -> None:
    """Write a file that ends in a checksum of its name and content. A library still loads."""
    with atomic_path(path) as partial:
        partial.write_bytes(content + _digest(path.name, content))


def read_checked(path: Path) -> bytes | None:
    """What `write_checked` wrote, or None if the file is missing or has changed."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    content = data[:-_DIGEST_BYTES]
    return content if data[-_DIGEST_BYTES:] == _digest(path.name, content) else None


def _checksum_of(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def seal_folder(folder: Path) -> None:
    """Note the checksums of all files under a folder, for `is_whole`."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != _MANIFEST)
    checksums = {str(path.relative_to(folder)): _checksum_of(path) for path in files}
    write_checked(folder / _MANIFEST, json.dumps(checksums).encode())


def is_whole(folder: Path) -> bool:
    """Whether a folder was sealed, and each file that it had then is unchanged."""
    if (manifest := read_checked(folder / _MANIFEST)) is None:
        return False
    try:
        return all(_checksum_of(folder / name) == own for name, own in json.loads(manifest).items())
    except OSError:
        return False
