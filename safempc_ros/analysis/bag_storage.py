"""Streams the raw messages of one storage file, from its start, without needing an index.

The readers of `rosbags` need the index and the metadata, which a power loss takes away.
"""

import contextlib
import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import zstandard
from mcap.exceptions import McapError
from mcap.records import Channel, Message, Schema
from mcap.stream_reader import StreamReader

from ..errors import InputError
from .sqlite_salvage import salvage

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_LARGEST_RECORD = 1 << 28
_PAGE = 500


class Raw(NamedTuple):
    """One message as it is stored. `time` is when it was recorded, in nanoseconds."""

    topic: str
    type: str
    time: int
    data: bytes


class DamagedError(Exception):
    """A file ends early or is corrupt. What came before has been yielded."""


class _Exact:
    """A stream that raises where it would return too few bytes, so no torn message gets through."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LARGEST_RECORD or len(data := self._stream.read(size)) < size:
            raise DamagedError("it is cut off")
        return data


def _mcap(stream: IO[bytes], advance: Callable[[], None]) -> Iterator[Raw]:
    schemas, channels = dict[int, str](), dict[int, Channel]()
    reader = StreamReader(_Exact(stream), record_size_limit=_LARGEST_RECORD)  # type: ignore[arg-type]
    for count, record in enumerate(reader.records):
        if isinstance(record, Message) and (channel := channels.get(record.channel_id)):
            yield Raw(
                channel.topic, schemas.get(channel.schema_id, ""), record.log_time, record.data
            )
        elif isinstance(record, Channel):
            channels[record.id] = record
        elif isinstance(record, Schema):
            schemas[record.id] = record.name
        if count % _PAGE == 0:
            advance()


def _rows(database: sqlite3.Connection, path: Path) -> Iterator[tuple[int, int, int, bytes]]:
    last = 0
    try:
        for row in database.execute(
            "SELECT id, topic_id, timestamp, data FROM messages ORDER BY id"
        ):
            last = row[0]
            yield row
    except sqlite3.DatabaseError:
        yield from salvage(path, last)
        raise


def _sqlite(path: Path, advance: Callable[[float], None]) -> Iterator[Raw]:
    with contextlib.closing(
        sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
    ) as database:
        # The first lets a truncated file open. The second keeps its views from calling functions.
        database.executescript("PRAGMA writable_schema = ON; PRAGMA trusted_schema = OFF;")
        kinds = dict(database.execute("SELECT name, type FROM sqlite_master"))
        if (kinds.get("topics"), kinds.get("messages")) != ("table", "table"):
            raise InputError(f"{path}: an SQLite database, but not a rosbag2")
        topics = {
            key: (str(name), str(kind))
            for key, name, kind in database.execute("SELECT id, name, type FROM topics")
        }
        size, read = path.stat().st_size, 0
        for count, (_, topic, time, data) in enumerate(_rows(database, path)):
            if topic in topics and isinstance(data, bytes) and isinstance(time, int):
                yield Raw(*topics[topic], time, data)
                read += len(data) + 40
            if count % _PAGE == 0:
                advance(min(read / size, 1.0))
        pages, page = (
            database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "page_size")
        )
        if pages * page > size and not path.with_name(path.name + "-wal").exists():
            raise DamagedError("it is cut off")


def read_storage(path: Path, advance: Callable[[float], None]) -> Iterator[Raw]:
    """The messages of an MCAP or SQLite file, compressed or not. `advance` gets the share read."""
    size = max(path.stat().st_size, 1)
    try:
        with path.open("rb") as file, contextlib.ExitStack() as stack:
            compressed = file.read(4) == ZSTD_MAGIC

            def from_start() -> IO[bytes]:
                file.seek(0)
                return (
                    zstandard.ZstdDecompressor().stream_reader(
                        file, read_across_frames=True, closefd=False
                    )
                    if compressed
                    else file
                )

            magic = from_start().read(6)
            if magic == b"\x89MCAP0":
                yield from _mcap(from_start(), lambda: advance(file.tell() / size))
            elif magic == b"SQLite":
                journals = [
                    each
                    for end in ("-wal", "-journal")
                    if (each := path.with_name(path.name + end)).exists()
                ]
                if compressed or journals:
                    # SQLite needs a plain file, and recovers a journal only where it can write.
                    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
                    with copy.open("wb") as plain:
                        shutil.copyfileobj(from_start(), plain)
                    for journal in journals:
                        shutil.copyfile(journal, copy.with_name(journal.name))
                    with (
                        contextlib.closing(sqlite3.connect(copy)) as database,
                        contextlib.suppress(sqlite3.Error),
                    ):
                        database.execute("PRAGMA journal_mode = DELETE")
                    path = copy
                yield from _sqlite(path, advance)
            elif len(magic) < 6 or not any(magic):
                raise DamagedError("it is empty")
            else:
                raise InputError(
                    f"{path}: neither MCAP nor SQLite. ROS 1 bags need converting first"
                )
    except (
        McapError,
        sqlite3.Error,
        zstandard.ZstdError,
        struct.error,
        ValueError,
        RuntimeError,
        OverflowError,
        MemoryError,
    ) as error:
        raise DamagedError(f"it is cut off or corrupt ({error or type(error).__name__})") from None
