"""Where files live, and how they are written."""

import codecs
import fcntl
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from .errors import InputError

#: What text that is not Unicode is taken for: the code page of Western European Windows.
GUESSED_ENCODING = "cp1252"


def cache_dir() -> Path:
    """The folder for everything that can be computed again."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("SAFEMPC_CACHE") or base / "safempc_ros")


def data_path(*parts: str) -> Path:
    """A shipped file, such as `config/cartpole.yaml`, in a checkout or any installation."""
    package = Path(__file__).resolve().parent
    roots = [package / "share", package.parent]
    roots += [prefix / "share" / "safempc_ros" for prefix in package.parents]
    return next(root for root in roots if (root / "config/cartpole.yaml").exists()).joinpath(*parts)


def encoding_of(start: bytes) -> str:
    """The encoding of a text file that begins with these bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return GUESSED_ENCODING
    return "utf-8-sig"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.{path.name}")
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _locked(file: IO[str], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        time.sleep(0.05)
    return False


@contextmanager
def one_maker(path: Path, patience: float = 60.0) -> Iterator[None]:
    """Processes that lack the same cache entry wait for the first one, and need not make it too.

    After `patience` seconds they go ahead, since the first may have been suspended.
    """
    with ExitStack() as held:
        if not path.exists():
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                if _locked(held.enter_context(path.with_suffix(".lock").open("w")), patience):
                    held.callback(path.with_suffix(".lock").unlink, missing_ok=True)
        yield


def write_text(path: Path, text: str) -> None:
    """Write a whole file or leave the old one."""
    with atomic_path(path) as partial:
        # A file name in the text keeps its bytes, also if the locale could not decode them.
        partial.write_text(text, encoding="utf-8", errors="surrogateescape")


def require_writable(path: Path) -> None:
    """Refuse an output path before the work that would fill it."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir():
        raise InputError(f"{path} is a folder, expected a file name")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder")


def write_new(path: Path, text: str) -> None:
    """Write a whole file where there is none. Taking the name first keeps another's file safe."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(exist_ok=False)
    try:
        write_text(path, text)
    except BaseException:
        path.unlink()
        raise
