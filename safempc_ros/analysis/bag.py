"""A rosbag2 as it comes: a folder or a file, split, compressed, or cut off."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
import zstandard
from tqdm import tqdm

from ..errors import InputError
from .bag_storage import ZSTD_MAGIC, DamagedError, Raw, read_storage
from .typestore import decode, typestore

JOINT_STATE = "sensor_msgs/msg/JointState"
_STORAGE = re.compile(r".*\.(mcap|db3)(\.zstd)?")
_LARGEST_MESSAGE = 1 << 26
_LARGEST_METADATA = 1 << 22


def _in_order(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


class Bag:
    """Iterating streams its messages. `notes` then says what was missing."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path}: no such bag")
        self.path = path.parent if path.name == "metadata.yaml" else path
        self.notes: list[str] = []
        self.topics: Counter[tuple[str, str]] = Counter()
        self._joints: dict[str, set[str]] = {}
        self._undecodable, self._expected = 0, 0
        self._files = self._find_files() if self.path.is_dir() else [path]

    def _find_files(self) -> list[Path]:
        # The folder decides, not the metadata, whose paths could lead anywhere.
        files = [
            each for each in self.path.iterdir() if _STORAGE.fullmatch(each.name) and each.is_file()
        ]
        files = sorted(
            (
                each
                for each in files
                if not (each.suffix == ".zstd" and each.with_suffix("") in files)
            ),
            key=_in_order,
        )
        if not files:
            raise InputError(f"{self.path}: no .mcap or .db3 file in this folder")
        try:
            with (self.path / "metadata.yaml").open("rb") as file:
                about = yaml.safe_load(file.read(_LARGEST_METADATA))["rosbag2_bagfile_information"]
            self._expected, present = (
                int(about["message_count"]),
                {each.name.removesuffix(".zstd") for each in files},
            )
            listed = [Path(name).name for name in about["relative_file_paths"]]
            self.notes += [
                f"{name} is missing" for name in listed if name.removesuffix(".zstd") not in present
            ]
        except (OSError, yaml.YAMLError, LookupError, TypeError, ValueError, RecursionError):
            self.notes.append(
                "metadata.yaml is missing or unreadable, so the recording may not have ended "
                "cleanly"
            )
        return files

    def __iter__(self) -> Iterator[Raw]:
        sizes, first, last = [each.stat().st_size for each in self._files], None, 0
        with tqdm(
            total=sum(sizes), unit="B", unit_scale=True, desc=self.path.name, delay=1, leave=False
        ) as bar:
            for k, file in enumerate(self._files):

                def advance(share: float, k: int = k) -> None:
                    bar.update(sum(sizes[:k]) + int(share * sizes[k]) - bar.n)

                try:
                    for raw in read_storage(file, advance):
                        first, last = raw.time if first is None else first, raw.time
                        key = raw.topic, raw.type
                        self.topics[key] += 1
                        if raw.data[:4] == ZSTD_MAGIC:
                            raw = raw._replace(data=self._inflate(raw.data))
                        if (
                            raw.type == JOINT_STATE
                            and self.topics[key] <= 100
                            and (state := self.decode(raw))
                        ):
                            self._joints.setdefault(raw.topic, set()).update(state.name)
                        yield raw
                except DamagedError as error:
                    seconds = (last - (last if first is None else first)) / 1e9
                    self.notes.append(
                        f"{file.name}: {error}; what it held after {seconds:.2f} s is missing"
                    )
        if (count := sum(self.topics.values())) < self._expected:
            self.notes.append(f"{self._expected - count} of {self._expected} messages are missing")
        if self._undecodable:
            self.notes.append(f"{self._undecodable} messages could not be decoded")

    @staticmethod
    def _inflate(data: bytes) -> bytes:
        try:
            return (
                zstandard.ZstdDecompressor()
                .stream_reader(data)
                .read(min(_LARGEST_MESSAGE, max(zstandard.frame_content_size(data), 0) or 1 << 20))
            )
        except zstandard.ZstdError:
            return b""

    def decode(self, raw: Raw) -> Any:
        """The message, or None if its bytes do not fit its type."""
        try:
            return decode(typestore(), raw.data, raw.type)
        except Exception:  # The decoder is generated code, and fails in many ways.
            self._undecodable += 1
            return None

    def unusable(self, why: str) -> InputError:
        """An error that lists what the bag does have. Call it after reading."""
        lines = [
            f"  {topic!r} ({kind!r}, {count} messages)"
            + (f", joints {sorted(self._joints[topic])}" if topic in self._joints else "")
            for (topic, kind), count in sorted(self.topics.items())
        ]
        return InputError(
            "\n".join([f"{self.path}: {why}. It has:", *(lines or ["  no messages"]), *self.notes])
        )
