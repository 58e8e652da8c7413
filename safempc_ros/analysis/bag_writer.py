"""Writes a standard rosbag2 (MCAP) that is readable up to the last flush, whatever happens."""

import contextlib
import os
from pathlib import Path

from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer, WriterError
from rosbags.rosbag2.storage_mcap import McapWriter

from ..errors import InputError
from .typestore import typestore


class BagWriter:
    """After a write error it records nothing more, and `trouble` has the cause."""

    def __init__(self, path: Path) -> None:
        try:
            self._writer = Writer(path, version=8, storage_plugin=StoragePlugin.MCAP)
            self._writer.open()
        except (OSError, WriterError) as error:
            raise InputError(f"cannot record in {path}: {error}") from None
        self.trouble = ""

    def add_topic(self, name: str, message_type: str, latched: bool = False) -> int:
        """Declare a topic with its definition, and return its channel."""
        durability = QosDurability.TRANSIENT_LOCAL if latched else QosDurability.VOLATILE
        never = QosTime(0, 0)
        offered = Qos(
            QosHistory.KEEP_LAST,
            10,
            QosReliability.RELIABLE,
            durability,
            never,
            never,
            QosLiveliness.AUTOMATIC,
            never,
            False,
        )
        self._writer.add_connection(
            name, message_type, typestore=typestore(), offered_qos_profiles=[offered]
        )
        return len(self._writer.connections) - 1

    def write(self, channel: int, stamp: int, data: bytes) -> None:
        """Add one serialised message."""
        try:
            if not self.trouble:
                self._writer.write(self._writer.connections[channel], stamp, data)
        except OSError as error:
            self.trouble = str(error)

    def flush(self) -> None:
        """Put all messages so far on the disk. `rosbags` alone would hold a megabyte back."""
        storage = self._writer.storage
        assert isinstance(storage, McapWriter)
        try:
            if not self.trouble and storage.chunk.msgs:
                storage.close_chunk()
                storage.bio.flush()
                os.fsync(storage.bio.fileno())
        except OSError as error:
            self.trouble = str(error)

    def close(self) -> None:
        """Write the index and the metadata."""
        with contextlib.suppress(OSError):
            self._writer.abort() if self.trouble else self._writer.close()
