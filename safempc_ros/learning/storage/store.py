"""Keeps transitions and the latest model on disk, so that learning survives a restart."""

import sqlite3
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...core.model.learned import Model, Transition
from ...core.safety.system import System
from ...errors import InputError
from .model_format import load_model, save_model

STORE_FORMAT = 1
#: The most transitions that wait for a disk. Beyond that the oldest are never written.
MOST_QUEUED = 400_000
_SCHEMA = """
CREATE TABLE about (plant TEXT NOT NULL, episodes INTEGER NOT NULL);
CREATE TABLE transitions (
    run INTEGER NOT NULL, sequence INTEGER NOT NULL, numbers BLOB NOT NULL,
    breach INTEGER NOT NULL, alarm INTEGER NOT NULL, UNIQUE (run, sequence));
"""

#: A transition's run and sequence number.
Key = tuple[int, int]


class Store:
    """A folder with `transitions.sqlite` and `model.npz`. What cannot be written yet is kept."""

    def __init__(self, folder: Path, system: System) -> None:
        self.folder, self._system = folder, system
        self._database: sqlite3.Connection | None = None
        self._rows = deque[tuple[int, int, bytes, bool, bool]](maxlen=MOST_QUEUED)
        self._dropped = 0
        self._model: Model | None = None
        self._saved_episodes = self.episodes = 0

    def load(self) -> tuple[dict[Key, Transition], Model | None]:
        """All that earlier runs stored, at once."""
        return dict(self.transitions()), self.model()

    def transitions(self) -> Iterator[tuple[Key, Transition]]:
        """The stored transitions, oldest first, read as they are needed. It sets `episodes`."""
        path, prior = self.folder / "transitions.sqlite", self._system.prior
        first, second = prior.size, prior.size + prior.outputs
        try:
            if path.exists() and self._check(database := self._connect()):
                for run, sequence, blob, breach, alarm in database.execute(
                    "SELECT * FROM transitions ORDER BY rowid"
                ):
                    numbers = np.frombuffer(blob, "<f8", second + prior.inputs)
                    parts = numbers[:first], numbers[first:second], numbers[second:]
                    yield (run, sequence), Transition(*parts, bool(breach), bool(alarm))
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise InputError(
                f"{path}: not a readable transition store ({error}); it is left as it is"
            ) from None

    def model(self) -> Model | None:
        """The stored model, if there is one."""
        path = self.folder / "model.npz"
        return load_model(self._system, path) if path.exists() else None

    def _connect(self) -> sqlite3.Connection:
        if self._database is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(self.folder / "transitions.sqlite", timeout=1.0)
        return self._database

    def _check(self, database: sqlite3.Connection) -> bool:
        """False for a database that has no tables yet."""
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if version > STORE_FORMAT:
            raise InputError(f"{self.folder}: store format {version} needs a newer safempc_ros")
        if version:
            plant, self.episodes = database.execute("SELECT plant, episodes FROM about").fetchone()
            self._saved_episodes = self.episodes
            if plant != self._system.fingerprint:
                raise InputError(
                    f"{self.folder}: holds another plant's data; choose another folder"
                )
        return bool(version)

    def add(self, key: Key, transition: Transition) -> None:
        """Queue a transition for the next `flush`."""
        blob = np.concatenate(transition[:3]).astype("<f8").tobytes()
        self._dropped += len(self._rows) == self._rows.maxlen
        self._rows.append((*key, blob, transition.breach, transition.alarm))

    def keep_model(self, model: Model) -> None:
        """Queue a model for the next `flush`."""
        self._model = model

    def flush(self) -> str:
        """Write what is queued, in one transaction. Returns the cause if that is not possible."""
        try:
            if self._rows or self.episodes != self._saved_episodes:
                database = self._connect()
                if not database.execute("PRAGMA user_version").fetchone()[0]:
                    database.executescript(
                        f"BEGIN; {_SCHEMA} INSERT INTO about VALUES "
                        f"('{self._system.fingerprint}', 0);"
                        f"PRAGMA user_version = {STORE_FORMAT}; COMMIT;"
                    )
                with database:
                    database.executemany(
                        "INSERT OR IGNORE INTO transitions VALUES (?, ?, ?, ?, ?)", self._rows
                    )
                    database.execute("UPDATE about SET episodes = ?", [self.episodes])
                self._rows.clear()
                self._saved_episodes, self._dropped = self.episodes, 0
            if self._model is not None:
                save_model(self._model, self.folder / "model.npz")
                self._model = None
        except (OSError, sqlite3.Error) as error:
            self.close()
            but = f", but for the oldest {self._dropped} transitions" if self._dropped else ""
            return f"cannot write to {self.folder} ({error}); keeping the data in memory{but}"
        return ""

    def close(self) -> None:
        """Release the database."""
        if self._database is not None:
            self._database.close()
            self._database = None
