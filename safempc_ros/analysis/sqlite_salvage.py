"""Reads messages from the leaf pages of a cut-off SQLite file, whose tree SQLite cannot follow."""

import struct
from collections.abc import Iterator
from pathlib import Path

_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}


def _varints(page: bytes, at: int, count: int) -> tuple[list[int], int]:
    values = []
    for _ in range(count):
        value = 0
        while page[at] & 0x80:
            value, at = (value << 7) | (page[at] & 0x7F), at + 1
        values.append((value << 7) | page[at])
        at += 1
    return values, at


def _messages(page: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    """Rows shaped like a message: (id, topic, time, data). Those that overflow are skipped."""
    try:
        for at in struct.unpack_from(f">{int.from_bytes(page[3:5], 'big')}H", page, 8):
            (size, row), start = _varints(page, at, 2)
            (header, key, *kinds, blob), at = _varints(page, start, 5)
            is_message = not key and at == start + header and blob >= 12 and blob % 2 == 0
            if is_message and size <= len(page) - 35:
                numbers = []
                for kind in kinds:
                    end = at + _INTEGER_BYTES[kind]
                    numbers.append(kind - 8 if kind >= 8 else int.from_bytes(page[at:end], "big"))
                    at = end
                yield row, numbers[0], numbers[1], page[at : at + (blob - 12) // 2]
    except (struct.error, LookupError):
        return


def salvage(path: Path, after: int) -> Iterator[tuple[int, int, int, bytes]]:
    """The messages whose id is above `after`, in order."""
    with path.open("rb") as file:
        size = int.from_bytes(file.read(18)[16:], "big")
        size, leaves = 65536 if size == 1 else max(size, 512), []
        for offset in range(size, path.stat().st_size - size + 1, size):
            file.seek(offset)
            page = file.read(size)
            if page[0] == _LEAF and (first := next(_messages(page), None)):
                leaves.append((first[0], offset))
        for _, offset in sorted(leaves):
            file.seek(offset)
            for row in _messages(file.read(size)):
                if row[0] > after:
                    after = row[0]
                    yield row
